//! Names that live on only for programs written against an earlier version. The product never
//! uses them: it only re-exports each one at the path where it was released.

use std::os::fd::BorrowedFd;
use std::path::Path;

use anyhow::Result;

use crate::api::Stats;
use crate::config::{self, AppliedBy, Config};
pub use crate::ctl::doctor;
use crate::dataplane::{Pins, PreviousMaps, Program};
use crate::engine::{Engine, Outage, RestartKey};
// A trait can have no type alias, and an enum's variants cannot be imported through one.
pub use crate::engine::{EngineIo as Link, PuntReason as Parcel};
use crate::proto::bfd;
use crate::proto::time::Instant;
use crate::wire::bfd::Control;

#[deprecated = "use `PreviousMaps`"]
pub type Inheritance = PreviousMaps;

#[deprecated = "use `RestartKey`"]
pub type Lineage = RestartKey;

#[deprecated = "use `Vccv`"]
pub type Service = config::Vccv;

/// The benchmark's programs. The linker leaves them out of a program that never loads one.
static BASELINES: &[u8] = aya::include_bytes_aligned!("../bpf/baselines.bpf.o");
const BASELINE_ENTRIES: [&str; 4] = ["vccv_empty", "vccv_redirect", "vccv_reflect", "vccv_swap"];

/// Examines the host as `vccvctl doctor` does when there is no configuration.
#[deprecated = "run `vccvctl doctor --json`, which also checks the configuration"]
pub fn examine(
    pin_dir: &Path,
    interfaces: &[String],
    running: Option<&Stats>,
) -> Result<Vec<doctor::Finding>> {
    doctor::examine_with(&Config::default(), pin_dir, interfaces, running)
}

impl config::Daemon {
    /// Returns the first key that differs, among those that a reload cannot apply.
    #[deprecated = "run `vccvctl reload --dry-run`"]
    pub fn needs_restart_for(&self, new: &Self) -> Option<&'static str> {
        self.changed_keys(new).find(|&(_, by)| by != AppliedBy::Reload).map(|(key, _)| key)
    }
}

impl bfd::Session {
    #[deprecated = "use `is_from_unexpected_peer`"]
    pub fn is_from_stranger(&self, packet: &Control) -> bool {
        self.is_from_unexpected_peer(packet)
    }
}

impl Engine {
    #[deprecated = "the daemon says when a device has no receive socket"]
    pub fn set_deaf(&mut self, applies: bool, now: Instant) {
        self.set_outage(Outage::NoReceiveSocket, applies, now);
    }

    #[deprecated = "the daemon says when its XDP program is not attached"]
    pub fn set_blind(&mut self, applies: bool, now: Instant) {
        self.set_outage(Outage::NotAttached, applies, now);
    }
}

impl Pins {
    #[deprecated = "use `previous_maps`"]
    pub fn inheritance(&self) -> Option<Result<PreviousMaps>> {
        self.previous_maps()
    }
}

impl Program {
    #[deprecated = "use `maps_for_successor`"]
    pub fn bequest(&self) -> Result<Vec<(&'static str, BorrowedFd<'_>)>> {
        self.maps_for_successor()
    }

    /// Loads a program that passes every frame unread.
    #[deprecated = "use `load_entry`, with an object that has such a program"]
    pub fn load_empty(_object: &[u8]) -> Result<Self> {
        Self::load_entry(BASELINES, "vccv_empty")
    }

    /// Loads one of the benchmark's programs, which callers expect to find in the product's object.
    #[deprecated = "use `load_entry`, with an object that has the program"]
    pub fn load_baseline(object: &[u8], entry: &'static str) -> Result<Self> {
        Self::load_entry(if BASELINE_ENTRIES.contains(&entry) { BASELINES } else { object }, entry)
    }
}

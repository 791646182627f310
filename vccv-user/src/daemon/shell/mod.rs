//! The shell round the PE: it does the input and output, on one tokio thread. Its tasks share a
//! [`Daemon`], and none keeps the PE borrowed across an `await`.

mod driver;
mod hooks;
mod kernel_changes;
mod run;
mod watchdog;

use std::cell::{Ref, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use driver::Rounds;
use hooks::Hooks;
use kernel_changes::Lane;
use nix::sys::signal::Signal;
pub use run::{Feeds, run};
use tokio::sync::{Mutex, Notify};
use watchdog::Watchdog;

use super::clients::{Captures, NearMisses};
use super::interfaces::devices::DeviceThread;
use super::monitors::engines::Engines;
use super::pe::Pe;
use super::pseudowires::ldp::sockets::Sockets;
use super::restart::Process;
use crate::api;
use crate::dataplane::CounterMaps;

pub struct Daemon {
    pub process: Process,
    pe: RefCell<Pe>,
    pub engines: Arc<Engines>,
    pub devices: DeviceThread,
    /// LDP's sockets, if it is on.
    pub ldp: Option<RefCell<Sockets>>,
    pub counters: CounterMaps,
    pub near_misses: NearMisses,
    pub captures: Captures,
    pub hooks: Hooks,
    pub watchdog: Watchdog,
    /// A reload, an `add`, a `remove`, a restart and a stop take turns. Nothing else waits for this.
    pub planning: Mutex<()>,
    /// The signals that have come, and whose reload or stop is not over.
    pub waiting_signals: RefCell<BTreeSet<Signal>>,
    pub rounds: Rounds,
    /// A port's carrier must not wait behind many solicitations, so each kind has a lane.
    link_changes: Lane,
    solicitations: Lane,
    /// This wakes the task that accepts clients, when it must leave them to a successor.
    pub handover: Notify,
}

impl Daemon {
    pub fn new(
        process: Process,
        pe: Pe,
        (engines, devices): (Arc<Engines>, DeviceThread),
        (counters, near_misses): (CounterMaps, NearMisses),
    ) -> Self {
        Self {
            process,
            ldp: pe.settings.context.ldp.clone().map(|config| RefCell::new(Sockets::new(config))),
            pe: RefCell::new(pe),
            engines,
            devices,
            counters,
            near_misses,
            captures: Captures::default(),
            hooks: Hooks::default(),
            watchdog: Watchdog::default(),
            planning: Mutex::default(),
            waiting_signals: RefCell::default(),
            rounds: Rounds::default(),
            link_changes: Lane::default(),
            solicitations: Lane::default(),
            handover: Notify::new(),
        }
    }

    pub fn pe(&self) -> Ref<'_, Pe> {
        self.pe.borrow()
    }

    /// Changes the PE, and has it polled.
    pub fn change<T>(&self, change: impl FnOnce(&mut Pe) -> T) -> T {
        self.rounds.request();
        change(&mut self.pe.borrow_mut())
    }

    pub async fn handover_begun(&self) {
        self.handover.notified().await;
    }

    pub fn describe_ldp(&self) -> anyhow::Result<api::Ldp> {
        let (pe, fault) = (self.pe(), self.ldp.as_ref().and_then(|it| it.borrow().fault.clone()));
        pe.ldp.describe(pe.now(), fault)
    }
}

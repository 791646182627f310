//! The configuration file, read into validated types. `docs/configuration.md`
//! is the reference.
//!
//! The reader walks `toml`'s tree by hand. Serde would stop at the first error, could give no
//! line for a rule between two keys, and would hold a large file's whole tree at once.

mod actions;
mod auth;
mod characters;
mod circuits;
mod conflicts;
mod daemon;
mod describe;
mod error;
mod fec;
mod fields;
mod forwarding;
mod include;
mod l2tp;
mod ldp;
mod mep;
mod pieces;
mod profile;
mod pseudowire;
mod reader;
mod session;
mod suggestions;
mod syntax;
mod text;
mod values;
mod vccv;
mod warnings;

use std::collections::HashMap;
use std::path::Path;

pub use actions::Actions;
pub(crate) use daemon::AppliedBy;
pub use daemon::{DEFAULT_PIN_DIR, DEFAULT_SOCKET, Daemon, Transmit};
pub(crate) use describe::SHARED_TOPICS;
pub use error::Error;
pub use forwarding::Forward;
pub use ldp::Ldp;
pub use reader::{Context, Reader};
pub use session::{Kind, NextHop, Routing, Session};
pub use text::read as read_text;
pub use vccv::Vccv;

#[allow(deprecated)]
pub use crate::compat::Service;
pub use crate::dataplane::{MAX_TUNNEL_LABELS, XdpMode};
use crate::proto::bfd::Role;
pub use crate::proto::negotiation::{Negotiation, Signalled};

/// The newest file format that this release reads.
pub const VERSION: u32 = 1;
pub const MAX_SESSIONS: usize = 500_000;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub context: Context,
    pub sessions: Vec<Session>,
    /// The source locations: where each interface is first named, as `file:line`.
    pub mentions: HashMap<String, String>,
}

pub(crate) fn count_circuits<'a>(sessions: impl IntoIterator<Item = &'a Session>) -> usize {
    sessions.into_iter().filter_map(Session::forward).filter(|f| f.backup_for.is_none()).count()
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` names the file in messages, and key files are relative to its folder.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        Reader::new(text, path).map(Reader::finish)
    }

    /// The number of sessions that the maps are made for.
    pub fn capacity(&self) -> usize {
        let roomy = (self.sessions.len() + self.sessions.len() / 8).clamp(32_768, MAX_SESSIONS);
        self.context.daemon.max_sessions.unwrap_or(roomy)
    }

    /// The number of circuits that the forwarder's maps are made for.
    pub(crate) fn circuit_capacity(&self) -> usize {
        let count = count_circuits(&self.sessions);
        self.context.daemon.max_circuits.unwrap_or((count + count / 8).max(if count == 0 {
            256
        } else {
            8192
        }))
    }

    /// Packets a second that we send, and receive, if peers accept our intervals.
    /// Jitter shortens the average gap.
    pub fn packet_rate(&self) -> (f64, f64) {
        self.sessions.iter().fold((0.0, 0.0), |(tx, rx), session| {
            let plan = &session.plan;
            let share = if plan.timers.multiplier == 1 { 0.825 } else { 0.875 };
            let verifies = plan.mep.as_ref().is_some_and(|ids| ids.local.or(ids.remote).is_some());
            let rate = |us: u32, unless: Role| {
                let is_idle = plan.profile.role == unless
                    || (plan.profile.role == Role::Off && session.negotiation().is_none());
                if is_idle {
                    0.0
                } else {
                    1e6 / (f64::from(us) * share) + f64::from(u8::from(verifies))
                }
            };
            (tx + rate(plan.timers.tx, Role::Tail), rx + rate(plan.timers.rx, Role::Head))
        })
    }
}

#[cfg(test)]
mod tests;

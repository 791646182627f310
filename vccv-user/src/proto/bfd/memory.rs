//! What a session hands to its successor in another process.

use super::{History, Remote, Role, Session};
use crate::proto::time::Instant;
use crate::wire::bfd::{Diag, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    pub state: State,
    pub diag: Diag,
    pub silent: bool,
    pub remote: Remote,
    /// The intervals that the peer is known to have accepted.
    pub tx_in_force: u32,
    pub rx_in_force: u32,
}

impl Session {
    pub fn memory(&self) -> Memory {
        let (tx_in_force, rx_in_force) = (self.timers.tx_in_force(), self.timers.rx_in_force());
        Memory {
            state: self.state,
            diag: self.diag,
            silent: self.silent,
            remote: self.remote,
            tx_in_force,
            rx_in_force,
        }
    }

    /// Carries on from `memory`, with a detection time that starts now. If our
    /// timers differ from those in force, a poll follows.
    pub fn resume(&mut self, now: Instant, last_tx: Instant, memory: Memory) {
        self.resume_with(now, last_tx, memory, History::implied_by(&memory));
    }

    pub(crate) fn resume_with(
        &mut self,
        now: Instant,
        last_tx: Instant,
        memory: Memory,
        history: History,
    ) {
        (self.state, self.diag, self.silent) = (memory.state, memory.diag, memory.silent);
        self.history = history;
        if memory.remote.multiplier != 0 && !matches!(self.profile().role, Role::Head | Role::Off) {
            (self.remote, self.last_rx) = (memory.remote, now);
        }
        if self.state == State::Up {
            self.timers.resume(memory.tx_in_force, memory.rx_in_force);
            (self.last_tx, self.has_sent) = (last_tx.min(now), true);
        }
        // The path may have gone while no daemon ran.
        let hold = self.hold.take();
        self.hold_down(hold);
    }
}

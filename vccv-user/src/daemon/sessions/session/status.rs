//! The status bits that a pseudowire sends: its faults, and its part in a redundant set.

use anyhow::{Result, ensure};

use super::Session;
use crate::proto::assessment::Assessment;
use crate::proto::redundancy::Preference;
use crate::proto::time::Instant;
use crate::wire::bfd::State;
use crate::wire::status::Status;

impl Session {
    /// What we tell the peer outside BFD.
    pub fn local_status(&self) -> Status {
        let is_disabled = self.condition.state == State::AdminDown;
        // Some peers start BFD, or answer pings, only while our status is clear. So a check
        // that has never passed reports nothing, and nor do pings that nobody asked for.
        let has_passed = self.condition.has_been_up
            || (self.persisted.pings.was_answered
                && self.inputs.reachable == Some(false)
                && self.service().is_some_and(|service| service.requires_pings));
        self.inputs.circuit
            | Status::NOT_FORWARDING.when(is_disabled)
            | Status::PSN_RECEIVE.when(!is_disabled && self.condition.deaf && has_passed)
            | Status::STANDBY.when(self.is_standby())
            | Status::REQUEST_SWITCHOVER.when(self.switchover.is_requested())
    }

    pub(super) fn is_standby(&self) -> bool {
        self.persisted.standby.unwrap_or(self.service().is_some_and(|service| service.standby))
    }

    /// True if that is a change.
    fn set_standby(&mut self, standby: bool) -> bool {
        let (before, configured) = (self.is_standby(), self.service().is_some_and(|s| s.standby));
        self.persisted.standby = (standby != configured).then_some(standby);
        before != standby
    }

    pub fn set_preference(&mut self, now: Instant, preference: Preference) -> Result<()> {
        let name = self.name();
        ensure!(
            self.service().is_some_and(|service| service.signals_status()),
            "{name:?} has no way to tell its peer; that needs static_status = true, or signalling"
        );
        if preference == Preference::Request {
            ensure!(
                self.condition.assessment == Assessment::Working,
                "{name:?} does not work, so it cannot take over; `vccvctl show` says why"
            );
            self.switchover.request(now);
        } else {
            self.switchover.cancel();
            self.set_standby(preference == Preference::Standby);
        }
        Ok(())
    }

    /// Returns when to call again, and whether the pseudowire has left standby.
    pub fn poll_switchover(&mut self, now: Instant) -> (Instant, bool) {
        let works = self.condition.assessment == Assessment::Working;
        let is_activated = self.switchover.poll(now, works, self.condition.peer_status);
        (self.switchover.deadline(), is_activated && self.set_standby(false))
    }
}

//! The status bits that a pseudowire sends: its faults, and its part in a redundant set.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Pseudowire;
use crate::daemon::monitors::Monitor;
use crate::proto::assessment::Assessment;
use crate::proto::monitor::Inputs;
use crate::proto::protection::Role;
use crate::proto::redundancy::Preference;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::bfd::State;
use crate::wire::status::Status;

/// Some peers stop BFD while our status is not clear, and then the defect could never end.
/// So we report it only for this long; the peer's own BFD holds the pseudowire down after that.
const RECEIVE_FAULT_TIME: Nanos = 30 * SECOND;

/// How far the report of BFD's receive defect has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultReport {
    #[default]
    None,
    UntilNs(u64),
    Over,
}

impl Pseudowire {
    /// Returns what we tell the peer outside BFD. `inputs` may be newer than the monitor's.
    pub fn local_status(&self, monitor: &Monitor, inputs: Inputs) -> Status {
        let is_disabled = monitor.condition().state == State::AdminDown;
        inputs.circuit
            | Status::NOT_FORWARDING.when(is_disabled)
            | Status::PSN_RECEIVE.when(!is_disabled && self.reports_receive_fault(monitor, inputs))
            | Status::STANDBY.when(self.is_standby(monitor.config()))
            | Status::REQUEST_SWITCHOVER
                .when(self.role.map_or(self.switchover.is_requested(), |role| role.requests))
    }

    /// Some peers start BFD, or answer pings, only while our status is clear. So a check that
    /// has never passed reports nothing, and nor do pings that nobody asked for.
    fn reports_receive_fault(&self, monitor: &Monitor, inputs: Inputs) -> bool {
        let condition = monitor.condition();
        let by_bfd = condition.deaf
            && condition.has_been_up
            && self.learned.fault_report != FaultReport::Over;
        let by_pings = inputs.reachable == Some(false)
            && monitor.ping_record().was_answered
            && monitor.config().vccv().is_some_and(|vccv| vccv.requires_pings);
        let by_link = inputs.link_down && !inputs.unsignalled && !monitor.encapsulation().has_bfd();
        by_bfd || by_pings || by_link
    }

    /// Runs the timers behind the status bits. `role` is the pseudowire's part in a pair, if it is
    /// in one. Returns when to call again.
    pub fn poll(&mut self, now: Instant, monitor: &Monitor, role: Option<Role>) -> Instant {
        let (config, condition) = (monitor.config(), monitor.condition());
        let fault_report = match self.learned.fault_report {
            _ if !condition.deaf => FaultReport::None,
            FaultReport::None => FaultReport::UntilNs((now + RECEIVE_FAULT_TIME).0),
            FaultReport::UntilNs(end) if end <= now.0 => FaultReport::Over,
            unchanged => unchanged,
        };
        let is_spare = role.is_some_and(|role| role.standby);
        if (fault_report, is_spare) != (self.learned.fault_report, self.learned.is_spare) {
            self.learn(|learned| {
                (learned.fault_report, learned.is_spare) = (fault_report, is_spare)
            });
        }
        self.role = role;
        let works = condition.assessment == Assessment::Working;
        let is_activated = self.switchover.poll(now, works, condition.peer_status).is_some();
        if is_activated && role.is_none() && self.learned.is_kept_in_standby(config) {
            self.learn(|learned| learned.set_standby(config, false));
        }
        match fault_report {
            FaultReport::UntilNs(end) => self.switchover.deadline().min(Instant(end)),
            _ => self.switchover.deadline(),
        }
    }

    pub fn check_signals_status(monitor: &Monitor) -> Result<()> {
        ensure!(
            monitor.config().vccv().is_some_and(|vccv| vccv.signals_status()),
            "{:?} has no way to tell its peer; that needs static_status = true, or signalling",
            monitor.name()
        );
        Ok(())
    }

    /// Asks the peer to make this pseudowire active, or ends such a request.
    pub fn handle_preference(
        &mut self,
        now: Instant,
        monitor: &Monitor,
        preference: Preference,
    ) -> Result<()> {
        if preference != Preference::Request {
            self.switchover.cancel();
            return Ok(());
        }
        let name = monitor.name();
        ensure!(self.role.is_none(), "{name:?} is one of a pair; use `vccvctl switchover`");
        ensure!(
            monitor.condition().assessment == Assessment::Working,
            "{name:?} does not work, so it cannot take over; `vccvctl show` says why"
        );
        self.switchover.request(now);
        Ok(())
    }
}

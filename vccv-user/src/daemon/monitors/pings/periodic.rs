//! Sends a monitor's periodic pings.

use super::Pinger;
use crate::daemon::monitors::Monitor;
use crate::daemon::monitors::engines::Order;
use crate::daemon::paths::Paths;
use crate::proto::limiter::Limiter;
use crate::proto::ping::{FALLBACK_INTERVAL, PeriodicPing, PingRecord, PingType, Reply, Schedule};
use crate::proto::time::{Instant, MILLISECOND, Nanos};
use crate::wire::bfd::State;

/// The handle of every periodic ping. On-demand pings use the others.
const HANDLE: u16 = 0;
/// The first pings of pseudowires that come up together are this far apart. A router polices
/// pings, and would answer few of a burst.
const SPACING: Nanos = 5 * MILLISECOND;

/// Spreads out the pings that nobody waits for.
#[derive(Default)]
pub(super) struct Spacer {
    free_at: Instant,
}

impl Spacer {
    fn first_ping(&mut self, now: Instant, schedule: Schedule) -> Instant {
        if schedule.is_required {
            return now;
        }
        let wait = self.free_at - now;
        self.free_at = now + wait + SPACING;
        now + wait % schedule.interval
    }
}

/// One monitor's pings.
#[derive(Default)]
pub struct Pings {
    pub record: PingRecord,
    periodic: Option<Box<PeriodicPing>>,
    pub(super) replies: Limiter,
}

impl Pings {
    pub fn start_from(&mut self, record: PingRecord) {
        (self.record, self.periodic) = (record, None);
    }

    /// Returns true if the reply counts.
    pub(super) fn handle_reply(&mut self, reply: Reply, is_on_demand: bool) -> bool {
        let sequence = (reply.handle == HANDLE).then_some(reply.sequence);
        let is_ours = reply.is_good() && (sequence.is_some() || is_on_demand);
        is_ours && self.periodic.as_mut().is_some_and(|ping| ping.handle_reply(sequence))
    }
}

impl Monitor {
    /// Returns `None` if the monitor sends no periodic pings.
    pub fn ping_schedule(&self) -> Option<Schedule> {
        let (vccv, channel) = (self.config().vccv()?, self.channel()?);
        let is_ldp = vccv.negotiation.as_ref().is_some_and(|n| n.ldp_mtu.is_some());
        let fallback = (is_ldp && !self.encapsulation().has_bfd()).then_some(FALLBACK_INTERVAL);
        let interval = vccv.ping_interval.map(|span| span.as_nanos() as Nanos).or(fallback)?;
        let can_ping = channel.pings != 0
            && channel.local_address?.is_ipv4() == vccv.remote_address?.is_ipv4();
        let (multiplier, is_required) = (self.plan().timers.multiplier, vccv.requires_pings);
        can_ping.then_some(Schedule { interval, multiplier, is_required })
    }
}

impl Pinger {
    /// Sends the ping that is due, and updates the monitor's record. Returns when the next is due.
    pub fn poll(
        &mut self,
        now: Instant,
        monitor: &mut Monitor,
        paths: &Paths,
        orders: &mut Vec<Order>,
    ) -> Instant {
        let is_paused = monitor.condition().state == State::AdminDown || monitor.inputs().link_down;
        let record = monitor.pings.record;
        let Some(schedule) = monitor.ping_schedule().filter(|_| !is_paused) else {
            monitor.pings.start_from(record.unconfirmed());
            return Instant::NEVER;
        };
        let new = || Box::new(PeriodicPing::new(record, self.spacer.first_ping(now, schedule)));
        let ping = monitor.pings.periodic.get_or_insert_with(new);
        let (due, next) = (ping.poll(now, schedule, fastrand::f64()), ping.deadline());
        monitor.pings.record = ping.record();
        if let Some(sequence) = due {
            // LSP ping also checks that the label leads to the right pseudowire.
            let probe = |kind: PingType| monitor.probe(kind, HANDLE).ok();
            let probe = probe(PingType::Lsp).or_else(|| probe(PingType::Icmp));
            let request = probe.and_then(|probe| monitor.ping_request(paths, &probe, sequence));
            orders.extend(request.map(Order::Send));
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_pings_are_spread_over_one_interval_unless_they_are_required() {
        let schedule = Schedule { interval: 3 * SPACING, multiplier: 3, is_required: false };
        let mut spacer = Spacer::default();
        let firsts = [false, false, true, false, false]
            .map(|is_required| spacer.first_ping(Instant(0), Schedule { is_required, ..schedule }));
        assert_eq!(firsts, [0, 1, 0, 2, 0].map(|steps| Instant(steps * SPACING)));
    }
}

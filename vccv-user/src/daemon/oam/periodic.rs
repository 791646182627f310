//! Sends a pseudowire's periodic pings.

use super::ping::{probe, request};
use crate::daemon::SessionId;
use crate::daemon::engines::Outbound;
use crate::daemon::sessions::Session;
use crate::proto::ping::{PeriodicPing, PingRecord, PingType, Reply, Schedule};
use crate::proto::time::{Instant, MILLISECOND, Nanos};
use crate::wire::bfd::State;

/// The handle of every periodic ping. On-demand pings use the others.
const HANDLE: u16 = 0;
/// Between the first pings of pseudowires that come up together. A router polices pings,
/// and would answer few of a burst.
const SPACING: Nanos = 5 * MILLISECOND;

/// Spreads out the pings that nobody waits for.
#[derive(Default)]
pub struct Spacer {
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

#[derive(Default)]
pub struct Pinger(Option<PeriodicPing>);

impl Pinger {
    /// Sends the ping that is due. Returns when the next one is, and what is known.
    pub fn poll(
        &mut self,
        now: Instant,
        id: SessionId,
        session: &Session,
        spacer: &mut Spacer,
        frames: &mut Vec<Outbound>,
    ) -> (Instant, PingRecord) {
        let record = session.persisted().pings;
        let is_paused = session.condition().state == State::AdminDown || session.inputs().link_down;
        let Some(schedule) = session.ping_schedule().filter(|_| !is_paused) else {
            self.0 = None;
            return (Instant::NEVER, record.unconfirmed());
        };
        let new = || PeriodicPing::new(record, spacer.first_ping(now, schedule));
        let ping = self.0.get_or_insert_with(new);
        if let Some(sequence) = ping.poll(now, schedule, fastrand::f64()) {
            // LSP ping also checks that the label leads to the right pseudowire.
            let probe = |kind: PingType| probe(session, kind, HANDLE).ok();
            let probe = probe(PingType::Lsp).or_else(|| probe(PingType::Icmp));
            frames.extend(probe.and_then(|probe| request(id, session, &probe, sequence)));
        }
        (ping.deadline(), ping.record())
    }

    /// True if the reply counts.
    pub fn handle_reply(&mut self, reply: Reply, is_on_demand: bool) -> bool {
        let sequence = (reply.handle == HANDLE).then_some(reply.sequence);
        let is_ours = reply.is_good() && (sequence.is_some() || is_on_demand);
        is_ours && self.0.as_mut().is_some_and(|ping| ping.handle_reply(sequence))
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

//! When to send periodic pings, and what their answers prove.

use serde::{Deserialize, Serialize};

use crate::proto::time::{Instant, Nanos, SECOND};

/// For a signalled pseudowire that shares no BFD type with its peer. A router answers
/// on its control processor, so the rate is low.
pub const FALLBACK_INTERVAL: Nanos = 10 * SECOND;
/// The first tries come no further apart, so that a result does not take long.
const QUICK_INTERVAL: Nanos = SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub interval: Nanos,
    /// This many unanswered pings in a row are a loss.
    pub multiplier: u8,
    /// The operator asked for them. Otherwise the peer may just not answer pings, and
    /// their loss means nothing until it has answered one.
    pub is_required: bool,
}

/// What pings have shown. It outlasts a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PingRecord {
    /// `None` until that is known.
    pub reachable: Option<bool>,
    pub was_answered: bool,
}

impl PingRecord {
    /// Whether a loss is a failure.
    pub fn is_binding(&self, schedule: Schedule) -> bool {
        schedule.is_required || self.was_answered
    }

    /// After a time without pings. A loss stands, and a success needs proving again.
    pub fn unconfirmed(self) -> Self {
        Self { reachable: self.reachable.filter(|is_reachable| !is_reachable), ..self }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PeriodicPing {
    record: PingRecord,
    sequence: u16,
    unanswered: u8,
    next: Instant,
}

impl PeriodicPing {
    pub fn new(record: PingRecord, first: Instant) -> Self {
        Self { record, sequence: 0, unanswered: 0, next: first }
    }

    pub fn record(&self) -> PingRecord {
        self.record
    }

    pub fn deadline(&self) -> Instant {
        self.next
    }

    /// The sequence number of the ping that is due. `random`, from 0 to 1, is for jitter.
    pub fn poll(&mut self, now: Instant, schedule: Schedule, random: f64) -> Option<u16> {
        // The interval may have been shortened.
        self.next = self.next.min(now + schedule.interval);
        if self.next > now {
            return None;
        }
        let is_lost = self.unanswered >= schedule.multiplier;
        if is_lost {
            self.record.reachable = self.record.is_binding(schedule).then_some(false);
        }
        let is_quick = self.record.reachable.is_none() && !is_lost;
        let interval = schedule.interval.min(if is_quick { QUICK_INTERVAL } else { Nanos::MAX });
        self.next = now + (interval as f64 * (1.0 - random / 10.0)) as Nanos;
        self.sequence = self.sequence.wrapping_add(1);
        self.unanswered = self.unanswered.saturating_add(1);
        Some(self.sequence)
    }

    /// Takes a good reply: to one of these pings, or with `None` to an operator's. True if
    /// it counts. An operator's pings may use up the peer's allowance, so they keep a
    /// reachable path reachable.
    pub fn handle_reply(&mut self, sequence: Option<u16>) -> bool {
        let counts = sequence.map_or(self.record.reachable == Some(true), |sequence| {
            self.sequence.wrapping_sub(sequence) < self.unanswered.into()
        });
        if counts {
            self.unanswered = 0;
            self.record = PingRecord { reachable: Some(true), was_answered: true };
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPTIONAL: Schedule =
        Schedule { interval: FALLBACK_INTERVAL, multiplier: 3, is_required: false };

    /// The second of each of `count` unanswered pings, and what is known by then.
    fn lose(ping: &mut PeriodicPing, schedule: Schedule, count: usize) -> Vec<(u64, Option<bool>)> {
        let one = |_| {
            let now = ping.deadline();
            ping.poll(now, schedule, 0.0).unwrap();
            (now.0 / SECOND, ping.record().reachable)
        };
        (0..count).map(one).collect()
    }

    #[test]
    fn optional_pings_prove_nothing_until_one_is_answered() {
        let mut ping = PeriodicPing::new(PingRecord::default(), Instant(0));
        assert_eq!(lose(&mut ping, OPTIONAL, 5), [0, 1, 2, 3, 13].map(|second| (second, None)));
        assert!(!ping.handle_reply(None) && !ping.handle_reply(Some(6)));
        assert!(ping.handle_reply(Some(5)));
        let expected = [(23, true), (33, true), (43, true), (53, false)];
        assert_eq!(lose(&mut ping, OPTIONAL, 4), expected.map(|(at, is)| (at, Some(is))));
    }

    #[test]
    fn required_pings_fail_unanswered_and_stay_failed_in_a_successor() {
        let required = Schedule { is_required: true, ..OPTIONAL };
        let mut ping = PeriodicPing::new(PingRecord::default(), Instant(0));
        assert_eq!(lose(&mut ping, required, 4)[2..], [(2, None), (3, Some(false))]);
        let mut successor = PeriodicPing::new(ping.record(), Instant(0));
        assert_eq!(lose(&mut successor, required, 1), [(0, Some(false))]);
    }

    #[test]
    fn a_shorter_interval_does_not_wait_out_the_longer() {
        let mut ping = PeriodicPing::new(PingRecord::default(), Instant(3600 * SECOND));
        assert_eq!(
            (ping.poll(Instant(0), OPTIONAL, 0.0), ping.deadline()),
            (None, Instant(10 * SECOND))
        );
    }
}

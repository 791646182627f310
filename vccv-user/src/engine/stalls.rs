//! Recent stretches in which the engine should have run and did not.
//!
//! When the whole host pauses, packets are not received either, so that time
//! does not count as the peer's silence. Only the last few stalls are kept: a
//! host that stalls all the time must still find real failures.

use crate::proto::time::{Instant, Nanos};

const KEPT: usize = 16;

#[derive(Clone, Copy, Default)]
struct Stall {
    start: Instant,
    end: Instant,
    /// How long the engine had been asleep at `start`.
    slept: Nanos,
}

#[derive(Default)]
pub struct Stalls {
    recent: [Stall; KEPT],
    pub count: u64,
    pub longest: Nanos,
}

impl Stalls {
    pub fn record(&mut self, start: Instant, end: Instant, slept: Nanos) {
        self.recent[self.count as usize % KEPT] = Stall { start, end, slept };
        self.count += 1;
        self.longest = self.longest.max(end - start);
    }

    /// When a silence that began at `last_rx` becomes the peer's fault.
    pub fn extended_deadline(
        &self,
        last_rx: Instant,
        detection_time: Nanos,
        interval: Nanos,
    ) -> Instant {
        let since = || self.recent.iter().filter(|stall| stall.end > last_rx);
        let stalled: Nanos = since().map(|stall| stall.end - stall.start.max(last_rx)).sum();
        let deadline = last_rx + detection_time + stalled;
        // A pause may have begun while we slept, earlier than we can know, and the peer may be
        // as slow again to recover. Within that stall margin, it gets the time for one more packet.
        let margin: Nanos = since().map(|stall| stall.slept + (stall.end - stall.start)).sum();
        let resumed = since().map(|stall| stall.end).max();
        resumed.map_or(deadline, |end| {
            (end + interval).clamp(deadline, deadline + margin.min(interval))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_stall_does_not_erase_the_margin_for_an_earlier_one() {
        let mut stalls = Stalls::default();
        stalls.record(Instant(130), Instant(200), 30);
        stalls.record(Instant(200), Instant(201), 0);
        assert_eq!(stalls.extended_deadline(Instant(100), 30, 10), Instant(211));
    }
}

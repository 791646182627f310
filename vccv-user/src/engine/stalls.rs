//! Recent stretches in which the engine should have run and did not.
//!
//! When the whole host pauses, packets are not received either, so that time
//! does not count as the peer's silence. Only the last few stalls are kept: a
//! host that stalls all the time must still find real failures.

use crate::proto::time::{Instant, Nanos};

const KEPT: usize = 16;

#[derive(Default)]
pub struct Stalls {
    recent: [(Instant, Instant); KEPT],
    /// How long the engine had slept when the latest stall began.
    slept: Nanos,
    pub count: u64,
    pub longest: Nanos,
}

impl Stalls {
    pub fn record(&mut self, start: Instant, end: Instant, slept: Nanos) {
        self.slept = slept;
        self.recent[self.count as usize % KEPT] = (start, end);
        self.count += 1;
        self.longest = self.longest.max(end - start);
    }

    /// When a silence that began at `last_rx` becomes the peer's fault.
    pub fn excuse(&self, last_rx: Instant, detection_time: Nanos, interval: Nanos) -> Instant {
        let stalled: Nanos = self.recent.iter().map(|&(start, end)| end - start.max(last_rx)).sum();
        let deadline = last_rx + detection_time + stalled;
        // A pause may have begun while we slept, earlier than we can know, and the peer may be
        // as slow again to recover. Within that doubt, it gets the time for one more packet.
        let latest =
            self.recent.iter().max_by_key(|&&(_, end)| end).filter(|&&(_, end)| end > last_rx);
        latest.map_or(deadline, |&(start, end)| {
            let doubt = (self.slept + (end - start)).min(interval);
            (end + interval).clamp(deadline, deadline + doubt)
        })
    }
}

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
    pub count: u64,
    pub longest: Nanos,
}

impl Stalls {
    pub fn record(&mut self, start: Instant, end: Instant) {
        self.recent[self.count as usize % KEPT] = (start, end);
        self.count += 1;
        self.longest = self.longest.max(end - start);
    }

    pub fn time_since(&self, since: Instant) -> Nanos {
        self.recent.iter().map(|&(start, end)| end - start.max(since)).sum()
    }
}

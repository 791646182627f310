//! A timer wheel with one timer for each session. It never allocates once its
//! sessions exist. A deadline beyond its horizon fires early, which is harmless:
//! the engine derives deadlines from session state and sets the timer again.
//!
//! What is due at once, such as an answer, waits in a queue of its own. A burst of
//! it then cannot hold up the heartbeats of other sessions.

use crate::proto::time::{Instant, MICROSECOND, Nanos};

pub const TICK: Nanos = 100 * MICROSECOND;
const BUCKETS: usize = 1 << 14;
/// The bucket, past the last, for a deadline of zero.
const AT_ONCE: usize = BUCKETS;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Node {
    next: u32,
    previous: u32,
    bucket: u32,
}

pub const BYTES_PER_TIMER: usize = size_of::<Node>();

const IDLE: Node = Node { next: NONE, previous: NONE, bucket: NONE };

pub struct Wheel {
    nodes: Vec<Node>,
    /// The first and last timer of each bucket. Buckets are first in, first out,
    /// so under overload no session is always the last to be served.
    ends: Vec<(u32, u32)>,
    occupied: Vec<u64>,
    /// The earliest tick that may hold timers.
    cursor: u64,
}

impl Wheel {
    pub fn new(now: Instant, capacity: usize) -> Self {
        Self {
            nodes: vec![IDLE; capacity],
            ends: vec![(NONE, NONE); BUCKETS + 1],
            occupied: vec![0; BUCKETS / 64 + 1],
            cursor: now.0 / TICK,
        }
    }

    /// Sets or moves a timer. It fires at the first tick at or after `deadline`.
    #[inline]
    pub fn set(&mut self, timer: u32, deadline: Instant) {
        let tick = deadline.0.div_ceil(TICK).clamp(self.cursor, self.cursor + BUCKETS as u64 - 1);
        let bucket = if deadline == Instant(0) { AT_ONCE } else { tick as usize % BUCKETS };
        self.cancel(timer);
        if deadline == Instant::NEVER {
            return;
        }
        let last = std::mem::replace(&mut self.ends[bucket].1, timer);
        match last {
            NONE => self.ends[bucket].0 = timer,
            last => self.nodes[last as usize].next = timer,
        }
        self.nodes[timer as usize] = Node { next: NONE, previous: last, bucket: bucket as u32 };
        self.occupied[bucket / 64] |= 1 << (bucket % 64);
    }

    #[inline]
    pub fn cancel(&mut self, timer: u32) {
        let Node { next, previous, bucket } =
            std::mem::replace(&mut self.nodes[timer as usize], IDLE);
        if bucket == NONE {
            return;
        }
        let bucket = bucket as usize;
        match previous {
            NONE => self.ends[bucket].0 = next,
            previous => self.nodes[previous as usize].next = next,
        }
        match next {
            NONE => self.ends[bucket].1 = previous,
            next => self.nodes[next as usize].previous = previous,
        }
        if previous == NONE && next == NONE {
            self.occupied[bucket / 64] &= !(1 << (bucket % 64));
        }
    }

    /// Moves on to the present, or to the earliest timer if that is overdue.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        if self.ends[self.cursor as usize % BUCKETS].0 == NONE {
            let present = now.0 / TICK;
            self.cursor = self.next_tick().unwrap_or(present).min(present).max(self.cursor);
        }
    }

    /// Takes the earliest timer that is due.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<u32> {
        self.advance(now);
        self.take_first(self.cursor as usize % BUCKETS)
    }

    /// Takes the oldest of the timers that were set to zero.
    #[inline]
    pub fn pop_at_once(&mut self) -> Option<u32> {
        self.take_first(AT_ONCE)
    }

    pub fn has_at_once(&self) -> bool {
        self.ends[AT_ONCE].0 != NONE
    }

    #[inline]
    fn take_first(&mut self, bucket: usize) -> Option<u32> {
        let timer = self.ends[bucket].0;
        if timer == NONE {
            return None;
        }
        self.cancel(timer);
        Some(timer)
    }

    /// Of the timers that were not set to zero.
    pub fn next_deadline(&self) -> Instant {
        self.next_tick().map_or(Instant::NEVER, |tick| Instant(tick * TICK))
    }

    fn next_tick(&self) -> Option<u64> {
        let mut tick = self.cursor;
        while tick < self.cursor + BUCKETS as u64 {
            let bucket = tick as usize % BUCKETS;
            match self.occupied[bucket / 64] >> (bucket % 64) {
                0 => tick += 64 - tick % 64,
                bits => return Some(tick + u64::from(bits.trailing_zeros())),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::sim::seeded())]

        #[test]
        fn fires_exactly_the_timers_that_are_due(
            steps in prop::collection::vec((0u32..16, 0u64..1_600_000_000, 0u64..300_000_000), 1..200),
        ) {
            let mut now = Instant(12_345_678);
            let mut wheel = Wheel::new(now, 16);
            let mut model = BTreeMap::new();
            for (timer, delay, pause) in steps {
                if delay % 7 == 0 {
                    wheel.cancel(timer);
                    model.remove(&timer);
                } else {
                    wheel.set(timer, now + delay);
                    model.insert(timer, Instant((now + delay).0.div_ceil(TICK) * TICK));
                }
                prop_assert_eq!(wheel.next_deadline(), model.values().copied().min().unwrap_or(Instant::NEVER));
                now = now + pause;
                while let Some(timer) = wheel.pop(now) {
                    prop_assert!(model.remove(&timer).unwrap() <= now);
                }
                prop_assert!(model.values().all(|&deadline| deadline > now));
            }
        }
    }
}

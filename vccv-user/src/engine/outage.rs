//! Times in which the peer's packets could not reach the engine through no fault of the path.

use crate::proto::time::{Instant, Nanos, SECOND};

/// An outage counts for no longer than this, or a lasting one would hide real failures.
const LONGEST: Nanos = 3 * SECOND;

#[derive(Clone, Copy)]
pub enum Outage {
    /// The engine has no socket and no ring, so a packet that XDP could not deliver counts as good.
    NoReceiveSocket,
    /// The predecessor's program is still attached and arrivals go to its maps, so a silence
    /// means nothing. Replacing a program can take the kernel tens of milliseconds.
    NotAttached,
}

#[derive(Clone, Copy, Default)]
pub struct Outages([Instant; 2]);

impl Outages {
    /// One that has ended keeps covering the past.
    pub fn set(&mut self, outage: Outage, applies: bool, now: Instant) {
        let end = &mut self.0[outage as usize];
        *end = if applies { now + LONGEST } else { now.min(*end) };
    }

    pub fn end_of(self, outage: Outage) -> Instant {
        self.0[outage as usize]
    }
}

//! The control plane's clock, which a simulation replaces.

use std::time::SystemTime;

use crate::dataplane;
use crate::proto::time::{Instant, MICROSECOND};

pub trait Clock {
    fn now(&self) -> Instant;
    fn time(&self) -> Time;
}

/// One moment on both clocks. Timers use the monotonic one, and people and stored times the other.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub now: Instant,
    /// The microseconds since 1970.
    pub wall_us: u64,
}

impl Time {
    /// Converts a time that is past.
    pub fn to_wall(self, at: Instant) -> u64 {
        self.wall_us.saturating_sub((self.now - at) / MICROSECOND)
    }

    /// A time from before the host started becomes the start.
    pub fn to_instant(self, wall_us: u64) -> Instant {
        let age = self.wall_us.saturating_sub(wall_us).saturating_mul(MICROSECOND);
        Instant(self.now.0.saturating_sub(age))
    }
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        dataplane::now()
    }

    fn time(&self) -> Time {
        let wall_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Time { now: self.now(), wall_us }
    }
}

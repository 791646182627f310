//! A rate limit that allows a burst of one second's worth.

use super::time::{Instant, SECOND};

#[derive(Clone, Copy, Debug, Default)]
pub struct Limiter {
    used_until: Instant,
}

impl Limiter {
    /// Takes `cost` from an allowance of `rate` a second, if there is room.
    pub fn admit(&mut self, now: Instant, cost: u64, rate: u64) -> bool {
        let used_until = self.used_until.max(now) + cost * SECOND / rate.max(1);
        let fits = used_until - now <= SECOND;
        if fits {
            self.used_until = used_until;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_one_burst_and_then_the_rate() {
        let mut limiter = Limiter::default();
        let admitted =
            (0..100_000).filter(|i| limiter.admit(Instant(SECOND + i * 100_000), 1, 50)).count();
        assert_eq!(admitted, 549);
    }
}

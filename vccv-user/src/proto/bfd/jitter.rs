//! When the next periodic packet goes (RFC 5880 §6.8.7).

use crate::proto::time::{Instant, MICROSECOND, Nanos};

/// About a millisecond. A wake-up costs as much as twenty packets on a virtual machine.
const FINEST_STEP: Nanos = 1 << 20;

/// How the engine would like jitter chosen. Every choice stays within the RFC's range.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pacing {
    /// Use only the longest third of the range, to send fewer packets.
    pub thrifty: bool,
    /// Send on a grid of the interval divided by about 2 to this power, so that
    /// sessions share wake-ups. Zero means no grid, and so does a range too short for one.
    pub grid: u8,
}

/// Where in the allowed range the current gap lies.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Jitter {
    /// In 65536ths.
    position: u16,
    grid: u8,
}

impl Jitter {
    #[inline]
    pub fn draw(rng: &mut fastrand::Rng, pacing: Pacing) -> Self {
        let position = rng.u16(..);
        Self {
            position: if pacing.thrifty { u16::MAX - position / 3 } else { position },
            grid: pacing.grid,
        }
    }

    /// The choice that sends at `at`, if the range allows it.
    #[inline]
    pub fn reaching(at: Instant, last: Instant, interval: Nanos, multiplier: u8) -> Option<Self> {
        let (least, range) = window(interval, multiplier);
        let offset = at.0.checked_sub((last + least).0).filter(|&offset| offset < range)?;
        Some(Self { position: ((offset << 16) / range) as u16, grid: 0 })
    }

    #[inline]
    pub fn next(self, last: Instant, interval: Nanos, multiplier: u8) -> Instant {
        let (least, range) = window(interval, multiplier);
        let next = last + least + ((range * u64::from(self.position)) >> 16);
        let step = (1 << (interval >> self.grid).max(1).ilog2()).max(FINEST_STEP);
        if step > range / 3 || multiplier == 1 {
            return next;
        }
        let on_grid = Instant(next.0 & !(step - 1));
        if on_grid < last + least { on_grid + step } else { on_grid }
    }
}

/// The shortest gap, and how much longer one may be: 75 to 100 % of the interval, or to 90 %
/// at multiplier 1. That is narrowed a little, so that timer granularity keeps within it.
#[inline]
fn window(interval: Nanos, multiplier: u8) -> (Nanos, Nanos) {
    let most = if multiplier == 1 { interval / 10 * 9 } else { interval };
    let most = most - (interval / 8).min(250 * MICROSECOND);
    let least = interval / 4 * 3 + (interval / 64).min(100 * MICROSECOND);
    (least, most.saturating_sub(least))
}

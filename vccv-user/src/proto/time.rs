//! Time as a plain value, so that a virtual clock can stand in for the real one.

use std::fmt::{self, Write};
use std::ops::{Add, Sub};

/// Nanoseconds.
pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// Nanoseconds on `CLOCK_MONOTONIC`, the clock that the XDP program stamps with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

impl Instant {
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Nanos> for Instant {
    type Output = Self;

    fn add(self, span: Nanos) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl Sub for Instant {
    type Output = Nanos;

    /// Zero if `earlier` is later, as a time stamped on another CPU can be.
    fn sub(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0)
    }
}

/// Shows microseconds in the largest unit that suits them: `3.3ms`, `1s`.
#[derive(Clone, Copy, Debug)]
pub struct Micros(pub u64);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut thousandths, unit) = match self.0 {
            us @ ..1_000 => (us * 1_000, "us"),
            us @ ..1_000_000 => (us, "ms"),
            us => (us / 1_000, "s"),
        };
        let mut text = String::with_capacity(16);
        write!(text, "{}", thousandths / 1_000)?;
        thousandths %= 1_000;
        if thousandths != 0 {
            write!(text, ".{thousandths:03}")?;
            text.truncate(text.trim_end_matches('0').len());
        }
        f.pad(&(text + unit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_is_shown_without_trailing_zeros() {
        assert_eq!(
            [0, 990, 3_300, 10_000, 30_042, 1_000_999, 10_050_000].map(|us| Micros(us).to_string()),
            ["0us", "990us", "3.3ms", "10ms", "30.042ms", "1s", "10.05s"]
        );
    }
}

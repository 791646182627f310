//! Overload control, in two steps. A busy engine first takes its jitter from the
//! long end of the range, which saves packets and keeps every promise. If it
//! still falls behind, every session negotiates intervals longer by one factor.
//! Peers then lengthen their detection times, as they would not if we merely sent late.

use crate::proto::bfd::Timers;
use crate::proto::time::{Instant, MILLISECOND, Nanos};

/// Intervals as configured, in per cent.
pub const UNSTRETCHED: u16 = 100;
const MOST: u64 = 6400;
const NEARLY_FITS: u64 = 115;

const WINDOW: Nanos = 20 * MILLISECOND;
/// Loads, in per cent of the time.
const LONG_JITTER_OFF: u64 = 50;
const LONG_JITTER_ON: u64 = 66;
const SATURATED: u64 = 88;
const COMFORTABLE: u64 = 87;
/// Timers this many per cent of their interval late are behind.
const BEHIND: u64 = 8;
/// How late timers may be, in per cent too, before the XDP program helps.
const NEEDS_HELP: u64 = 60;
/// Being behind for less than this, or for less than two intervals, is a burst. Stretching
/// costs every session a poll, so the less a lag risks, the longer it is borne.
const fn longest_burst(lag: u64, has_multiplier_one: bool) -> Nanos {
    match lag {
        ..50 if !has_multiplier_one => 2000 * MILLISECOND,
        50..80 if !has_multiplier_one => 400 * MILLISECOND,
        _ => 60 * MILLISECOND,
    }
}
const CALM_TO_RELAX: Nanos = 400 * MILLISECOND;

/// Sums over a stretch of time.
#[derive(Clone, Copy, Default)]
struct Sample {
    elapsed: Nanos,
    busy: Nanos,
    timers: u64,
    lateness: Nanos,
    intervals: Nanos,
}

impl Sample {
    fn add(&mut self, other: Self) {
        self.elapsed += other.elapsed;
        self.busy += other.busy;
        self.timers += other.timers;
        self.lateness = self.lateness.saturating_add(other.lateness);
        self.intervals = self.intervals.saturating_add(other.intervals);
    }

    fn load(&self) -> u64 {
        self.busy * 100 / self.elapsed.max(1)
    }

    /// Lateness in per cent of the interval.
    fn lag(&self) -> u64 {
        self.lateness / (self.intervals / 100).max(1)
    }

    fn interval(&self) -> Nanos {
        self.intervals / self.timers.max(1)
    }
}

#[derive(Default)]
pub struct Governor {
    /// Per cent added to every interval.
    extra: u16,
    pub long_jitter: bool,
    /// Sessions are still following the last decrease, so the load says little yet.
    pub is_relaxing: bool,
    /// A session in this window would go down from a lag that others can bear.
    pub has_multiplier_one: bool,
    pub episodes: u64,
    pub busy_total: Nanos,
    window_start: Option<Instant>,
    window: Sample,
    /// The shortest interval in this window, and in the one before.
    shortest: [Option<Nanos>; 2],
    /// The unbroken run of windows up to now that were all behind, or all not.
    run: Sample,
    is_behind: bool,
    /// A change needs a few intervals to reach every session; nothing is decided meanwhile.
    settled_at: Instant,
}

impl Governor {
    pub fn stretch(&self) -> u16 {
        UNSTRETCHED + self.extra
    }

    #[inline]
    pub fn bearable_lateness(&self) -> Nanos {
        self.shortest.into_iter().flatten().min().unwrap_or(0) / 100 * NEEDS_HELP
    }

    /// Accounts for a batch of timers, of which the most urgent has this interval.
    #[inline]
    pub fn handle_batch(&mut self, timers: u64, lateness: Nanos, interval: Nanos) {
        self.shortest[0] = Some(self.shortest[0].map_or(interval, |least| least.min(interval)));
        self.window.add(Sample {
            timers,
            lateness: lateness * timers,
            intervals: interval * timers,
            ..Sample::default()
        });
    }

    /// Accounts for `busy` time that ended at `now`. True if the stretch changed.
    #[inline]
    pub fn handle_work(&mut self, now: Instant, busy: Nanos) -> bool {
        self.window.busy += busy;
        self.busy_total += busy;
        self.window.elapsed = now - *self.window_start.get_or_insert(now);
        self.window.elapsed >= WINDOW && self.close_window(now)
    }

    fn close_window(&mut self, now: Instant) -> bool {
        let window = std::mem::take(&mut self.window);
        self.window_start = Some(now);
        self.shortest = [None, self.shortest[0]];
        self.long_jitter =
            window.load() > if self.long_jitter { LONG_JITTER_OFF } else { LONG_JITTER_ON };
        let is_behind = window.load() > SATURATED && window.lag() > BEHIND;
        let is_relaxing = std::mem::take(&mut self.is_relaxing) && !is_behind;
        if std::mem::replace(&mut self.is_behind, is_behind) != is_behind
            || now < self.settled_at
            || is_relaxing
        {
            self.run = Sample::default();
        }
        // A stall is one long window, and must not pass for lasting overload.
        let share = if is_behind { window.elapsed.div_ceil(2 * WINDOW) } else { 1 };
        self.run.add(Sample {
            elapsed: window.elapsed / share,
            busy: window.busy / share,
            ..window
        });
        let (run, before) = (self.run, u64::from(self.stretch()));
        let burst = longest_burst(window.lag(), std::mem::take(&mut self.has_multiplier_one));
        let needed = if is_behind && run.elapsed >= burst.max(2 * run.interval()) {
            before * (100 + run.lag()).min(400) / COMFORTABLE
        } else if !is_behind && run.elapsed >= CALM_TO_RELAX {
            self.run = Sample::default();
            // Every change costs each session a poll, so small steps are not worth it.
            let needed = before * run.load() / COMFORTABLE;
            // Packets get cheaper as batches grow, so what nearly fits is worth a try.
            if needed <= NEARLY_FITS {
                0
            } else if needed < before * 9 / 10 {
                needed
            } else {
                before
            }
        } else {
            before
        };
        self.extra = needed.clamp(UNSTRETCHED.into(), MOST) as u16 - UNSTRETCHED;
        let changed = u64::from(self.stretch()) != before;
        if changed {
            self.episodes += u64::from(before == u64::from(UNSTRETCHED));
            self.settled_at = now
                + 3 * (run.interval() + run.lateness / run.timers.max(1)).min(1000 * MILLISECOND);
        }
        changed
    }
}

pub fn stretched(timers: Timers, percent: u16) -> Timers {
    let scale =
        |us: u32| u32::try_from(u64::from(us) * u64::from(percent) / 100).unwrap_or(u32::MAX);
    Timers { tx: scale(timers.tx), rx: scale(timers.rx), ..timers }
}

//! Overload control. The governor measures what the engine can send, and lets a session come
//! Up or speed up only while there is room. It makes room in two steps. A busy engine first
//! takes its jitter from the long end of the range, which keeps every promise. Then the
//! sessions that make the load negotiate longer intervals, up to a limit. Peers then lengthen
//! their detection times, as they would not if we merely sent late.

use std::ops::RangeInclusive;

use super::demand::{Demand, Rate, Stretch, UNSTRETCHED};
use crate::proto::time::{Instant, MILLISECOND, Nanos, SECOND};

const DEFAULT_LIMIT: u16 = 400;
const WINDOW: Nanos = 20 * MILLISECOND;

/// Loads, in per cent of the time.
const LIGHT: u64 = 25;
const LONG_JITTER_OFF: u64 = 50;
const LONG_JITTER_ON: u64 = 66;
/// What a change of the stretch aims for.
const COMFORTABLE: u64 = 70;
/// Admission stops here when there is no stretch left, no lateness is bearable, or what waits
/// cannot fit anyway.
const WITH_RESERVE: u64 = 80;
const SATURATED: u64 = 88;
/// Packets get cheaper as batches grow, so what would give this load is worth a try.
const NEARLY_FITS: u64 = 105;
/// The same, for a capacity that was measured far short of saturation.
const MAY_FIT: u64 = 125;

/// Jitter sends this many per cent of the promised packets, at the least.
const WITH_JITTER: u64 = 106;
/// Packets get cheaper as batches grow, so a light load understates the capacity.
const LEAST_CAPACITY: Rate = 200_000_000;
/// Every change costs each session a poll, so one of fewer per cent is not worth it.
const LEAST_STEP: u64 = 15;

/// Timers this many per cent of their interval late are behind.
const BEHIND: u64 = 8;
/// How late timers may be, in per cent too, before the XDP program helps.
const NEEDS_HELP: u64 = 60;

/// Being behind for less than this, or for less than two intervals, is a burst. The less a lag
/// risks, the longer it is borne.
const fn longest_burst(lag: u64, has_multiplier_one: bool) -> Nanos {
    match lag {
        ..50 if !has_multiplier_one => 2 * SECOND,
        50..80 if !has_multiplier_one => 400 * MILLISECOND,
        _ => 4 * WINDOW,
    }
}
/// How long sessions wait for room before it is made.
const LONGEST_SHORTAGE: Nanos = SECOND;
/// How long the engine must keep up before intervals shorten, if half its time is free.
const CALM: Nanos = 400 * MILLISECOND;
/// The same otherwise. It doubles with each overload, until there is none for the longest.
const CALM_AFTER_OVERLOAD: RangeInclusive<Nanos> = SECOND..=256 * SECOND;

/// Sums over a span of time.
#[derive(Clone, Copy, Default)]
struct Sample {
    elapsed: Nanos,
    busy: Nanos,
    timers: u64,
    received: u64,
    lateness: Nanos,
    intervals: Nanos,
}

impl Sample {
    fn load(&self) -> u64 {
        self.busy.saturating_mul(100) / self.elapsed.max(1)
    }

    /// Lateness in per cent of the interval.
    fn lag(&self) -> u64 {
        self.lateness / (self.intervals / 100).max(1)
    }

    fn interval(&self) -> Nanos {
        self.intervals / self.timers.max(1)
    }

    /// The rate that would take all of the time.
    fn capacity(&self) -> Rate {
        let per_second = self.timers.max(self.received).saturating_mul(SECOND) / self.busy.max(1);
        let measured = per_second.saturating_mul(1000 * 100) / WITH_JITTER;
        if self.load() < LIGHT { measured.max(LEAST_CAPACITY) } else { measured }
    }
}

/// The limits that the governor sets for the sessions.
#[derive(Clone, Copy)]
pub struct Limits {
    pub stretch: Stretch,
    /// The most that the engine may promise.
    pub room: Rate,
    pub is_behind: bool,
}

pub struct Governor {
    pub limits: Limits,
    /// The most stretch, in per cent.
    limit: u16,
    pub long_jitter: bool,
    /// Sessions are still following the last change, so the load says little yet.
    pub is_changing: bool,
    /// A session in this window would go down from a lag that others can bear.
    pub has_multiplier_one: bool,
    /// It is overloaded, and has no stretch left.
    pub is_full: bool,
    pub episodes: u64,
    pub busy_total: Nanos,
    window_start: Option<Instant>,
    window: Sample,
    /// The shortest interval in this window, and in the one before.
    shortest: [Option<Nanos>; 2],
    /// Of the last three windows. A stall spoils one or two, so the best counts.
    capacities: [Rate; 3],
    /// The unbroken runs of windows up to now that were behind, that had sessions waiting for
    /// room, and that had neither. A stall is one long window, and counts as an ordinary one.
    behind_for: Nanos,
    short_for: Nanos,
    calm: Sample,
    calm_needed: Nanos,
    /// When it was last overloaded.
    overloaded_at: Instant,
    /// A change needs a few intervals to reach every session; nothing is decided meanwhile.
    settled_at: Instant,
}

impl Default for Governor {
    fn default() -> Self {
        Self {
            limits: Limits { stretch: Stretch::NONE, room: LEAST_CAPACITY, is_behind: false },
            limit: DEFAULT_LIMIT,
            long_jitter: false,
            is_changing: false,
            has_multiplier_one: false,
            is_full: false,
            episodes: 0,
            busy_total: 0,
            window_start: None,
            window: Sample::default(),
            shortest: [None; 2],
            capacities: [LEAST_CAPACITY; 3],
            behind_for: 0,
            short_for: 0,
            calm: Sample::default(),
            calm_needed: *CALM_AFTER_OVERLOAD.start(),
            overloaded_at: Instant(0),
            settled_at: Instant(0),
        }
    }
}

impl Governor {
    pub fn set_limit(&mut self, factor: u8) {
        self.limit = u16::from(factor.max(1)) * UNSTRETCHED;
    }

    #[inline]
    pub fn bearable_lateness(&self) -> Nanos {
        self.shortest.into_iter().flatten().min().unwrap_or(0) / 100 * NEEDS_HELP
    }

    /// Accounts for a batch of timers, of which the most urgent has this interval.
    #[inline]
    pub fn handle_batch(&mut self, timers: u64, lateness: Nanos, interval: Nanos) {
        self.shortest[0] = Some(self.shortest[0].map_or(interval, |least| least.min(interval)));
        let window = &mut self.window;
        window.timers += timers;
        window.lateness = window.lateness.saturating_add(lateness * timers);
        window.intervals = window.intervals.saturating_add(interval * timers);
    }

    /// Accounts for `busy` time that ended at `now`, and the frames read in it.
    #[inline]
    pub fn handle_work(&mut self, now: Instant, busy: Nanos, received: u64, demand: &Demand) {
        self.window.busy += busy;
        self.window.received += received;
        self.busy_total += busy;
        self.window.elapsed = now - *self.window_start.get_or_insert(now);
        if self.window.elapsed >= WINDOW {
            self.close_window(now, demand);
        }
    }

    fn close_window(&mut self, now: Instant, demand: &Demand) {
        let window = std::mem::take(&mut self.window);
        self.window_start = Some(now);
        self.shortest = [None, self.shortest[0]];
        self.long_jitter =
            window.load() > if self.long_jitter { LONG_JITTER_OFF } else { LONG_JITTER_ON };
        self.capacities = [window.capacity(), self.capacities[0], self.capacities[1]];
        let capacity = self.capacities.into_iter().max().unwrap_or(0);

        let (before, was_full) = (self.limits.stretch, self.is_full);
        let heavy = demand.heavy_classes();
        let can_stretch = self.limit > UNSTRETCHED
            && heavy != 0
            && (before.percent < self.limit || heavy & !before.classes != 0);
        let has_multiplier_one = std::mem::take(&mut self.has_multiplier_one);
        let fill = if can_stretch && !has_multiplier_one { 100 } else { WITH_RESERVE };
        let must_stretch = can_stretch
            && window.load() >= LONG_JITTER_OFF
            && demand.running + demand.waiting > capacity / 100 * MAY_FIT;
        // Stretching takes polls, and a saturated engine has no time for them.
        let is_closed = must_stretch && window.load() > WITH_RESERVE;
        self.limits.room = if is_closed { 0 } else { capacity / 100 * fill };
        self.limits.is_behind = window.load() > SATURATED && window.lag() > BEHIND;

        let is_short = demand.waiters > 0 && (demand.running >= self.limits.room || must_stretch);
        let is_changing = std::mem::take(&mut self.is_changing);
        self.extend_runs(window, is_short, now < self.settled_at, is_changing);
        let burst = longest_burst(window.lag(), has_multiplier_one).max(2 * window.interval());
        // What the engine can do now, if that is too little.
        let lacking = if self.behind_for >= burst {
            Some(capacity.min(demand.running * 100 / (100 + window.lag().min(300))))
        } else {
            (self.short_for >= LONGEST_SHORTAGE).then_some(capacity)
        };
        let wanted = match lacking {
            Some(capacity) if can_stretch => more(before, heavy, capacity, demand),
            Some(_) => before,
            None => self.less(demand),
        };
        self.limits.stretch = match wanted.percent.min(self.limit) {
            ..=UNSTRETCHED => Stretch::NONE,
            percent => Stretch { percent, ..wanted },
        };
        let has_recovered = demand.waiters == 0 && self.calm.elapsed >= CALM / 2;
        self.is_full = (lacking.is_some() && !can_stretch) || (was_full && !has_recovered);

        let (after, was_well) = (self.limits.stretch, before == Stretch::NONE && !was_full);
        if after != Stretch::NONE || self.is_full {
            self.note_overload(now, was_well);
        }
        if after != before {
            let round = window.interval() + window.lateness / window.timers.max(1);
            self.settled_at = now + 3 * round.min(SECOND);
        }
    }

    fn note_overload(&mut self, now: Instant, is_new: bool) {
        let is_again =
            now - std::mem::replace(&mut self.overloaded_at, now) < *CALM_AFTER_OVERLOAD.end();
        if is_new {
            let before = if is_again && self.episodes > 0 {
                self.calm_needed
            } else {
                *CALM_AFTER_OVERLOAD.start()
            };
            (self.calm_needed, self.episodes) =
                ((2 * before).min(*CALM_AFTER_OVERLOAD.end()), self.episodes + 1);
        }
    }

    fn extend_runs(
        &mut self,
        window: Sample,
        is_short: bool,
        is_settling: bool,
        is_changing: bool,
    ) {
        let extended =
            |run: Nanos, goes_on: bool| if goes_on && !is_settling { run + WINDOW } else { 0 };
        // Polls make a slight lag of their own.
        let is_behind = self.limits.is_behind && (!is_changing || window.lag() >= NEEDS_HELP);
        self.behind_for = extended(self.behind_for, is_behind);
        self.short_for = extended(self.short_for, is_short && !is_changing);
        // A stall that is soon made up for does not end the calm.
        if is_settling || is_changing || is_short || self.behind_for >= 4 * WINDOW {
            self.calm = Sample::default();
        } else if !self.limits.is_behind {
            self.calm.elapsed += window.elapsed;
            self.calm.busy += window.busy;
        }
    }

    /// The stretch that the load of late needs.
    fn less(&mut self, demand: &Demand) -> Stretch {
        let (before, load) = (self.limits.stretch, self.calm.load());
        if self.calm.elapsed < (if load < LONG_JITTER_OFF { CALM } else { self.calm_needed }) {
            return before;
        }
        self.calm = Sample::default();
        let (percent, stretched) = (u64::from(before.percent), demand.of_classes(before.classes));
        let total = demand.running + demand.waiting;
        // The stretch at which the load would be `aim`.
        let needed = |aim: u64| {
            let room = demand.running.saturating_mul(aim) / load.max(1);
            percent * stretched / room.saturating_sub(total.saturating_sub(stretched)).max(1)
        };
        match needed(COMFORTABLE) {
            _ if needed(NEARLY_FITS) <= UNSTRETCHED.into() => Stretch::NONE,
            needed if needed < percent * (100 - LEAST_STEP) / 100 => {
                Stretch { percent: needed as u16, ..before }
            }
            _ => before,
        }
    }
}

/// The stretch of the `heavy` classes at which all of the demand fits.
fn more(before: Stretch, heavy: u32, capacity: Rate, demand: &Demand) -> Stretch {
    let (classes, percent) = (before.classes | heavy, u64::from(before.percent));
    let unstretched = percent * demand.of_classes(before.classes)
        + u64::from(UNSTRETCHED) * demand.of_classes(classes & !before.classes);
    let others = demand.of_classes(!classes);
    let needed = unstretched / (capacity / 100 * COMFORTABLE).saturating_sub(others).max(1);
    let needed = needed.max(percent * (100 + LEAST_STEP) / 100);
    Stretch { percent: u16::try_from(needed).unwrap_or(u16::MAX), classes }
}

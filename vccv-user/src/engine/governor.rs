//! Overload control. When the engine has no idle time left, every session
//! negotiates intervals longer by one factor. Peers lengthen their detection
//! times to match, which they would not do if we merely sent late.

use crate::proto::bfd::Timers;
use crate::proto::time::{Instant, MILLISECOND, Nanos};

/// Intervals as configured, in per cent.
pub const UNSTRETCHED: u16 = 100;
const MOST: u16 = 6400;

const WINDOW: Nanos = 20 * MILLISECOND;
/// Load, in per cent, above which a window is saturated. Linux throttles
/// real-time threads at 95.
const SATURATED: u64 = 92;
/// One or two saturated windows are a burst, not overload.
const WINDOWS_TO_STRETCH: u32 = 3;
const WINDOWS_TO_RELAX: u32 = 25;
/// The load that relaxing aims at.
const COMFORTABLE: u64 = 86;

pub struct Governor {
    pub stretch: u16,
    pub episodes: u64,
    pub busy_total: Nanos,
    window_start: Instant,
    busy: Nanos,
    saturated_windows: u32,
    calm_windows: u32,
    calm_load: u64,
}

impl Governor {
    pub fn new(now: Instant) -> Self {
        Self {
            stretch: UNSTRETCHED,
            episodes: 0,
            busy_total: 0,
            window_start: now,
            busy: 0,
            saturated_windows: 0,
            calm_windows: 0,
            calm_load: 0,
        }
    }

    /// Accounts for `busy` time that ended at `now`. True if the stretch changed.
    pub fn handle_work(&mut self, now: Instant, busy: Nanos) -> bool {
        self.busy += busy;
        self.busy_total += busy;
        let elapsed = now - self.window_start;
        if elapsed < WINDOW {
            return false;
        }
        let load = std::mem::take(&mut self.busy) * 100 / elapsed;
        self.window_start = now;
        let before = self.stretch;
        if load > SATURATED {
            self.saturated_windows += 1;
            (self.calm_windows, self.calm_load) = (0, 0);
            if self.saturated_windows >= WINDOWS_TO_STRETCH {
                self.episodes += u64::from(before == UNSTRETCHED);
                self.stretch = (before + before / 4).min(MOST);
            }
        } else {
            self.saturated_windows = 0;
            self.calm_windows += 1;
            self.calm_load += load;
            if self.calm_windows == WINDOWS_TO_RELAX {
                self.relax(self.calm_load / u64::from(WINDOWS_TO_RELAX));
                (self.calm_windows, self.calm_load) = (0, 0);
            }
        }
        self.stretch != before
    }

    fn relax(&mut self, load: u64) {
        let stretch = u64::from(self.stretch);
        let needed = stretch * load / COMFORTABLE;
        // Every change costs each session a poll, so small steps are not worth it.
        if needed <= u64::from(UNSTRETCHED) || needed < stretch * 9 / 10 {
            self.stretch = (needed.max(stretch / 2) as u16).max(UNSTRETCHED);
        }
    }
}

pub fn stretched(timers: Timers, percent: u16) -> Timers {
    let scale =
        |us: u32| u32::try_from(u64::from(us) * u64::from(percent) / 100).unwrap_or(u32::MAX);
    Timers { tx: scale(timers.tx), rx: scale(timers.rx), ..timers }
}

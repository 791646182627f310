//! Keeps a real-time engine below the share of its CPU at which Linux would stop it.
//!
//! Real-time throttling takes the last 5 % of each second in one piece, and so, from Linux 6.12,
//! does the server for ordinary tasks that have been starved. Short rests avoid both.

use std::fs;

use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Nanos};

/// These two are in thousandths of a CPU. The margin is for saved credit and for other real-time threads.
const USUAL_LIMIT: i64 = 950;
const MARGIN: i64 = 30;
const USUAL_PERIOD_US: i64 = 1_000_000;
pub const REST: Nanos = 200 * MICROSECOND;
/// A pause of the host counts as work, and must not be paid for by a long rest.
const DEEPEST_DEBT: i64 = MILLISECOND as i64;

pub struct CpuBudget {
    /// The thread may use this many thousandths of its CPU.
    share: i64,
    most_credit: i64,
    /// CPU time that the thread may use beyond its share.
    credit: i64,
    /// The time and the thread's CPU time when it last woke.
    woke: (Instant, Nanos),
}

impl CpuBudget {
    pub fn of_this_kernel(now: Instant, cpu_time: Nanos) -> Self {
        let read = |name: &str| {
            let text = fs::read_to_string(format!("/proc/sys/kernel/sched_rt_{name}_us")).ok()?;
            text.trim().parse::<i64>().ok().filter(|&value| value > 0)
        };
        Self::new(read("runtime"), read("period").unwrap_or(USUAL_PERIOD_US), now, cpu_time)
    }

    fn new(runtime_us: Option<i64>, period_us: i64, now: Instant, cpu_time: Nanos) -> Self {
        let limit = runtime_us.map_or(USUAL_LIMIT, |runtime| runtime * 1000 / period_us);
        Self {
            share: (limit.min(USUAL_LIMIT) - MARGIN).max(MARGIN),
            most_credit: period_us.min(USUAL_PERIOD_US) * MICROSECOND as i64 / 100,
            credit: 0,
            woke: (now, cpu_time),
        }
    }

    #[inline]
    pub fn must_rest(&self, now: Instant) -> bool {
        (now - self.woke.0) as i64 / 1000 * (1000 - self.share) > self.credit
    }

    /// Accounts for a sleep. Going to sleep and waking take CPU time too, which only the kernel knows.
    /// Time that the host took while we ran was as lost to other tasks.
    pub fn record(&mut self, asleep: Instant, awake: Instant, cpu_time: Nanos) {
        let (woke, cpu_before) = std::mem::replace(&mut self.woke, (awake, cpu_time));
        let used = (asleep - woke).max(cpu_time.saturating_sub(cpu_before)) as i64;
        let earned = (awake - woke) as i64 / 1000 * self.share;
        self.credit = (self.credit + earned - used).clamp(-DEEPEST_DEBT, self.most_credit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::time::SECOND;

    /// The CPU time of a thread that always has work, in its first second after a long sleep.
    fn first_second(runtime_us: Option<i64>, sleep_cost: Nanos) -> Nanos {
        let mut budget = CpuBudget::new(runtime_us, USUAL_PERIOD_US, Instant(0), 0);
        let (mut now, mut cpu_time) = (Instant(SECOND), 0);
        budget.record(Instant(0), now, 0);
        while now < Instant(2 * SECOND) {
            (now, cpu_time) = (now + 250 * MICROSECOND, cpu_time + 250 * MICROSECOND);
            while budget.must_rest(now) {
                cpu_time += sleep_cost;
                budget.record(now, now + REST, cpu_time);
                now = now + REST;
            }
        }
        cpu_time
    }

    #[test]
    fn a_thread_stays_below_the_kernels_limit_whatever_a_sleep_costs() {
        for (runtime_us, most_ms) in [(Some(950_000), 935), (None, 935), (Some(500_000), 485)] {
            for sleep_cost_us in [0, 27, 60] {
                let used_ms = first_second(runtime_us, sleep_cost_us * MICROSECOND) / MILLISECOND;
                assert!((most_ms - 15..most_ms).contains(&used_ms), "{used_ms}");
            }
        }
    }
}

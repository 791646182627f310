//! Finds out why an engine did not run, from the kernel's accounts of its thread.

use crate::dataplane::now;
use crate::dataplane::thread::{RunQueueWait, cpu_time};
use crate::proto::time::{Instant, MILLISECOND, Nanos};

/// How stale the count of waiting may get. Reading it takes a system call.
const REFRESH: Nanos = 5 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StallCause {
    /// The thread neither ran nor waited to run, so its CPU stood still.
    Host,
    /// It was ready, and the kernel did not run it.
    Scheduler,
    /// It had its CPU, which was busy with interrupts or with a long turn.
    Busy,
}

pub struct StallCauses {
    run_queue: RunQueueWait,
    refreshed_at: Instant,
    /// The time and the thread's CPU time when it last woke or refreshed.
    mark: (Instant, Nanos),
    /// By [`StallCause`].
    pub counts: [u64; 3],
}

impl StallCauses {
    /// Reads the accounts of the calling thread.
    pub fn new() -> Self {
        let run_queue = RunQueueWait::of_this_thread();
        Self { run_queue, refreshed_at: now(), mark: (now(), cpu_time()), counts: [0; 3] }
    }

    pub fn woke(&mut self, now: Instant, cpu_time: Nanos) {
        self.mark = (now, cpu_time);
    }

    /// After a turn: forgets the small waits that were no stall.
    #[inline]
    pub fn refresh(&mut self, now: Instant) {
        if now - self.refreshed_at > REFRESH {
            self.run_queue.take();
            (self.refreshed_at, self.mark) = (now, (now, cpu_time()));
        }
    }

    /// Explains a stall that has just ended.
    #[cold]
    pub fn explain(&mut self, span: Nanos) -> StallCause {
        let (awake, ran) = (now() - self.mark.0, cpu_time().saturating_sub(self.mark.1));
        let cause = cause(span, self.run_queue.take(), awake, ran);
        self.counts[cause as usize] += 1;
        cause
    }
}

fn cause(span: Nanos, waited: Nanos, awake: Nanos, ran: Nanos) -> StallCause {
    if waited >= span / 2 {
        StallCause::Scheduler
    } else if ran >= span / 2 && awake.saturating_sub(ran) < span / 2 {
        StallCause::Busy
    } else {
        StallCause::Host
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_is_blamed_only_for_time_that_the_kernel_cannot_account_for() {
        let explain = |[waited, awake, ran]: [Nanos; 3]| cause(50, waited, awake, ran);
        assert_eq!([[49, 0, 0], [49, 52, 3]].map(explain), [StallCause::Scheduler; 2]);
        assert_eq!(explain([0, 53, 52]), StallCause::Busy);
        assert_eq!([[1, 0, 0], [0, 53, 3]].map(explain), [StallCause::Host; 2]);
    }
}

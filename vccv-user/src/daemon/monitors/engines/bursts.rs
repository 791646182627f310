//! An engine thread's bursts. A burst goes only while the driver takes them, and every frame
//! that it does not take is handed back, to leave by a socket.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};

use crate::dataplane::{Batch, Outcome, Trigger, now};
use crate::proto::time::{Instant, MILLISECOND, Nanos, SECOND};

/// The pause after a burst that did not all leave. It doubles while none of a burst's frames do.
const PAUSE: Nanos = MILLISECOND;
const LONGEST_PAUSE: Nanos = 2 * SECOND;
/// Bursts in a row of which nothing left, before the device counts as not working.
const FAILURES_TO_REPORT: u32 = 3;

/// One engine's bursts in a row of which nothing left, and the latest error.
#[derive(Default)]
struct Failures {
    count: AtomicU32,
    error: AtomicI32,
}

/// In [`Failures::error`]: the kernel did not act on the trigger in time.
const NOT_SEEN: i32 = -1;

/// The counters of one device.
pub struct BurstCounters {
    pub sent: AtomicU64,
    /// Frames of a burst that the driver did not take.
    pub refused: AtomicU64,
    /// By engine, since a driver may have a queue for one CPU and none for another.
    failures: Vec<Failures>,
}

impl BurstCounters {
    pub fn new(engines: usize) -> Self {
        let failures = (0..engines).map(|_| Failures::default()).collect();
        Self { sent: 0.into(), refused: 0.into(), failures }
    }

    /// Why bursts do not work now.
    pub fn fault(&self) -> Option<String> {
        let is_failing = |failures: &Failures| failures.count.load(Relaxed) >= FAILURES_TO_REPORT;
        let engine = self.failures.iter().position(is_failing)?;
        let why = match self.failures[engine].error.load(Relaxed) {
            NOT_SEEN => "the kernel does not act on trigger frames at once".into(),
            0 => "the driver takes no frames from XDP".into(),
            error => format!(
                "the driver takes no frames from XDP: {}",
                std::io::Error::from_raw_os_error(error)
            ),
        };
        Some(if self.failures.iter().all(is_failing) {
            why
        } else {
            format!("engine {engine}: {why}")
        })
    }

    /// Returns how long that engine is to send no bursts.
    fn record(&self, engine: usize, outcome: Outcome, count: usize) -> Nanos {
        let failures = &self.failures[engine];
        self.sent.fetch_add(outcome.taken as u64, Relaxed);
        if outcome.was_seen {
            self.refused.fetch_add((count - outcome.taken) as u64, Relaxed);
        }
        if outcome.taken > 0 {
            failures.count.store(0, Relaxed);
            return if outcome.taken < count { PAUSE } else { 0 };
        }
        failures.error.store(if outcome.was_seen { outcome.error } else { NOT_SEEN }, Relaxed);
        (PAUSE << failures.count.fetch_add(1, Relaxed).min(16)).min(LONGEST_PAUSE)
    }
}

pub struct BurstDevice {
    pub(super) ifindex: u32,
    pub(super) batch: Batch,
    counters: Arc<BurstCounters>,
    paused_until: Instant,
}

impl BurstDevice {
    pub fn new(ifindex: u32, batch: Batch, counters: Arc<BurstCounters>) -> Self {
        Self { ifindex, batch, counters, paused_until: Instant(0) }
    }
}

pub struct ThreadBursts {
    pub engine: usize,
    pub trigger: Trigger,
    pub devices: Vec<BurstDevice>,
    /// Fewer frames than this go by a socket.
    pub least: usize,
}

impl ThreadBursts {
    /// Empties a device's batch. `rest` gets the frames that did not leave, in order.
    #[inline]
    pub(super) fn send(&mut self, position: usize, may_burst: bool, rest: impl FnMut(&[u8])) {
        let BurstDevice { batch, counters, paused_until, .. } = &mut self.devices[position];
        let (count, mut taken) = (batch.frames().len(), 0);
        if may_burst
            && count >= self.least
            && (*paused_until == Instant(0) || *paused_until < now())
        {
            let outcome = self.trigger.send(batch);
            taken = outcome.taken;
            *paused_until = match counters.record(self.engine, outcome, count) {
                0 => Instant(0),
                pause => now() + pause,
            };
        }
        if taken < count {
            batch.frames().skip(taken).for_each(rest);
        }
        batch.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_takes_nothing_is_tried_ever_less_often_and_named() {
        let counters = BurstCounters::new(2);
        let refusal = Outcome { was_seen: true, taken: 0, error: libc::ENXIO };
        let pauses = [(); 40].map(|()| counters.record(1, refusal, 10));
        counters.record(0, Outcome { taken: 5, ..refusal }, 5);
        assert!(counters.fault().unwrap().starts_with("engine 1: "));
        assert_eq!((pauses[0], pauses[3], pauses[39]), (PAUSE, 8 * PAUSE, LONGEST_PAUSE));
        assert!(counters.fault().unwrap().contains("No such device or address"));
        assert_eq!(counters.record(1, Outcome { taken: 4, ..refusal }, 10), PAUSE);
        assert_eq!(counters.record(1, Outcome { taken: 10, ..refusal }, 10), 0);
        assert_eq!(counters.fault(), None);
        assert_eq!((counters.sent.load(Relaxed), counters.refused.load(Relaxed)), (19, 406));
    }
}

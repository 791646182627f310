//! The engine's view of the memory that it shares with the XDP program.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use vccv_common::codes::BFD_LEN;
use vccv_common::counters::Reason;
use vccv_common::maps::Heartbeat;

use crate::proto::time::Instant;

/// The memory-mapped arrays. They live as long as the process.
#[derive(Clone, Copy)]
pub struct Shared {
    pub heartbeats: &'static [Heartbeat<AtomicU64>],
}

impl Shared {
    /// Arrays that no XDP program shares, for the simulator.
    pub fn in_memory(capacity: usize) -> Self {
        fn array<T: Default>(len: usize) -> &'static [T] {
            std::iter::repeat_with(T::default).take(len).collect::<Vec<T>>().leak()
        }
        Self { heartbeats: array(capacity) }
    }

    pub fn capacity(&self) -> usize {
        self.heartbeats.len()
    }

    /// `session` must be below the capacity.
    #[inline]
    pub fn slot(&self, session: u32) -> Slot {
        Slot { heartbeat: &self.heartbeats[session as usize] }
    }
}

/// One session's part.
#[derive(Clone, Copy)]
pub struct Slot {
    heartbeat: &'static Heartbeat<AtomicU64>,
}

impl Slot {
    pub fn reset(self) {
        self.expect_nothing();
        let h = self.heartbeat;
        for word in [&h.absorbed_ns, &h.absorbed, &h.redirected_ns, &h.last_drop, &h.dropped] {
            word.store(0, Relaxed);
        }
    }

    /// Has the XDP program absorb repeats of `packet`.
    #[inline]
    pub fn expect(self, packet: &[u8; BFD_LEN]) {
        // The first word switches matching on, so it goes last.
        self.expect_nothing();
        for (word, bytes) in self.heartbeat.expected.iter().zip(packet.as_chunks().0).rev() {
            word.store(u64::from_ne_bytes(*bytes), Release);
        }
    }

    #[inline]
    pub fn expect_nothing(self) {
        self.heartbeat.expected[0].store(0, Release);
    }

    #[inline]
    pub fn absorbed_at(self) -> Instant {
        Instant(self.heartbeat.absorbed_ns.load(Relaxed))
    }

    pub fn absorbed(self) -> u64 {
        self.heartbeat.absorbed.load(Relaxed)
    }

    pub fn redirected_at(self) -> Instant {
        Instant(self.heartbeat.redirected_ns.load(Relaxed))
    }

    pub fn dropped(self) -> u64 {
        self.heartbeat.dropped.load(Relaxed)
    }

    pub fn forget_last_drop(self) {
        self.heartbeat.last_drop.store(0, Relaxed);
    }

    pub fn last_drop(self) -> Option<Reason> {
        let index = self.heartbeat.last_drop.load(Relaxed).checked_sub(1)?;
        Reason::ALL.get(index as usize).copied()
    }
}

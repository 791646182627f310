//! The maps in which the XDP program notes near misses. They have descriptors of their own,
//! because the devices' thread has the program.

use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Array, HashMap, Map, MapData, RingBuf};
use vccv_common::near_miss::{MAX_NEAR_MISSES, NearMiss, NearMissKey, RecordHeader, Tap};

use super::mapped;
use super::program::{Plain, put};
use crate::proto::time::Instant;

/// Before Linux 6.16, each CPU sets 128 entries of an LRU map aside, and the rest would starve.
pub(super) fn capacity() -> u32 {
    (128 * aya::util::nr_cpus().unwrap_or(1)).clamp(1024, MAX_NEAR_MISSES) as u32
}

pub(crate) struct NearMissMaps {
    noted: HashMap<MapData, Plain<NearMissKey>, Plain<NearMiss>>,
    tap: Array<MapData, Plain<Tap>>,
    ring: RingBuf<MapData>,
}

pub(crate) struct TappedFrame {
    pub at: Instant,
    pub ifindex: u32,
    /// Zero if it is not BFD.
    pub bfd_at: usize,
    pub bytes: Vec<u8>,
}

impl NearMissMaps {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let open = |name: &str| mapped::reopen(ebpf, name);
        Ok(Self {
            noted: Map::LruHashMap(open("near_misses")?).try_into()?,
            tap: Map::Array(open("near_miss_tap")?).try_into()?,
            ring: Map::RingBuf(open("near_miss_ring")?).try_into()?,
        })
    }

    /// Newest first.
    pub fn read(&self) -> Vec<(NearMissKey, NearMiss)> {
        // The walk starts again whenever its place is evicted, so in a flood it needs a bound.
        let keys = self.noted.keys().take(MAX_NEAR_MISSES).map_while(Result::ok);
        let mut met: std::collections::HashSet<NearMissKey> = Default::default();
        let entry = |key: Plain<NearMissKey>| Some((key.0, self.noted.get(&key, 0).ok()?.0));
        let mut entries: Vec<(NearMissKey, NearMiss)> =
            keys.filter(|key| met.insert(key.0)).filter_map(entry).collect();
        entries.sort_by_key(|(_, seen)| std::cmp::Reverse(seen.last_ns));
        entries
    }

    pub fn clear(&mut self) -> Result<()> {
        self.read().into_iter().try_for_each(|(key, _)| put(&mut self.noted, key, None))
    }

    pub fn set_tap(&mut self, is_on: bool) -> Result<()> {
        Ok(self.tap.set(0, Plain(Tap { is_on: is_on.into(), lost: 0 }), 0)?)
    }

    /// Frames that did not fit the ring since the tap was turned on.
    pub fn lost(&self) -> u64 {
        self.tap.get(&0, 0).map_or(0, |tap| tap.0.lost)
    }

    pub fn ring(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }

    pub fn next_frame(&mut self) -> Option<TappedFrame> {
        let record = self.ring.next()?;
        let word = |at: usize| Some(u32::from_ne_bytes(*record.get(at..)?.first_chunk()?));
        Some(TappedFrame {
            at: Instant(u64::from_ne_bytes(*record.first_chunk()?)),
            ifindex: word(offset_of!(RecordHeader, ifindex))?,
            bfd_at: word(offset_of!(RecordHeader, bfd_at))? as usize,
            bytes: record.get(size_of::<RecordHeader>()..)?.to_vec(),
        })
    }
}

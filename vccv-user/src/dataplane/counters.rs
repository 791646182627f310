//! The XDP program's own counters, with descriptors of their own.

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Map, MapData, PerCpuArray};
use vccv_common::counters::Counters;

use super::mapped::reopen;
use super::program::Plain;

pub struct CounterMaps {
    counters: PerCpuArray<MapData, Plain<Counters>>,
    ring_overruns: PerCpuArray<MapData, u64>,
}

impl CounterMaps {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let open = |name: &str| reopen(ebpf, name).map(Map::PerCpuArray);
        Ok(Self {
            counters: open("counters")?.try_into()?,
            ring_overruns: open("ring_overruns")?.try_into()?,
        })
    }

    /// Returns one value for each CPU.
    pub fn counters(&self) -> Result<Vec<Counters>> {
        Ok(self.counters.get(&0, 0)?.iter().map(|plain| plain.0).collect())
    }

    /// The frames that did not fit the engines' rings.
    pub fn ring_overruns(&self) -> Result<u64> {
        Ok(self.ring_overruns.get(&0, 0)?.iter().sum())
    }
}

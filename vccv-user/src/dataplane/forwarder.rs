//! The forwarder's maps. They have descriptors of their own, because the devices' thread has
//! the program.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Context, Result};
use aya::maps::{self, Array, Map, MapData, PerCpuArray};
use aya::{Ebpf, Pod};
use vccv_common::counters::{Losses, Totals, Traffic};
use vccv_common::forward::{Circuit, CircuitKey, IDLE_MEMBER, NextHop};

use super::mapped;
use super::program::{Plain, put};
use crate::proto::protection::Selection;

pub type CircuitEntry = Circuit<AtomicU64, AtomicU32>;

/// The forwarder's maps that a successor reads.
pub(super) const INHERITED: [&str; 4] = ["circuits", "traffic", "losses", "traffic_base"];

const WORDS_IN_CIRCUIT: usize = size_of::<CircuitEntry>() / 8;

type Values<T> = Array<MapData, Plain<T>>;

/// A circuit's [`Selection`], which engines and the control plane all change.
#[derive(Clone, Copy)]
pub struct SharedSelection(pub &'static AtomicU64);

impl SharedSelection {
    pub fn get(self) -> Selection {
        Selection::from_word(self.0.load(Acquire))
    }

    /// `change` runs again if another thread came between. Returns its last result.
    pub fn update<T>(self, mut change: impl FnMut(&mut Selection) -> T) -> T {
        loop {
            let old = self.0.load(Acquire);
            let mut selection = Selection::from_word(old);
            let result = change(&mut selection);
            selection.settle();
            // Even a write of the same value would take the cache line from the XDP program.
            let new = selection.to_word();
            if new == old || self.0.compare_exchange(old, new, AcqRel, Acquire).is_ok() {
                return result;
            }
        }
    }
}

/// The counters, by pseudowire.
struct Counts {
    traffic: PerCpuArray<MapData, Plain<Traffic>>,
    losses: Values<Losses>,
    base: Values<Totals>,
}

fn array<T>(data: MapData) -> Result<Values<T>>
where
    Plain<T>: Pod,
{
    Ok(Map::Array(data).try_into()?)
}

impl Counts {
    fn open(mut open: impl FnMut(&str) -> Result<MapData>) -> Result<Self> {
        Ok(Self {
            traffic: Map::PerCpuArray(open("traffic")?).try_into()?,
            losses: array(open("losses")?)?,
            base: array(open("traffic_base")?)?,
        })
    }

    /// What the XDP program has counted.
    fn counted(&self, number: u32) -> Result<Totals> {
        let losses = Totals { losses: self.losses.get(&number, 0)?.0, ..Totals::default() };
        Ok(self.traffic.get(&number, 0)?.iter().fold(losses, |sum, traffic| {
            sum.merged(Totals { traffic: traffic.0, ..Totals::default() }, u64::wrapping_add)
        }))
    }

    fn get(&self, number: u32) -> Result<Totals> {
        Ok(self.base.get(&number, 0)?.0.merged(self.counted(number)?, u64::wrapping_add))
    }
}

/// The maps that the control plane programs the forwarder with: the kernel's, or a simulation's.
/// `pseudowire` is a number in the counters' arrays.
pub trait ForwarderMaps {
    fn circuits(&self) -> &'static [CircuitEntry];
    fn next_hop_capacity(&self) -> u32;
    fn set_port_kinds(&mut self, index: u32, kinds: u32) -> Result<()>;
    fn set_circuit_port(&mut self, key: CircuitKey, circuit: Option<u32>) -> Result<()>;
    fn set_pseudowire(&mut self, session: u32, pseudowire: Option<u32>) -> Result<()>;
    fn set_next_hop(&mut self, number: u32, hop: NextHop) -> Result<()>;
    fn counts(&self, pseudowire: u32) -> Result<Totals>;
    /// Counts on from `totals`, whose identity is how the next daemon finds the pseudowire.
    fn set_counts(&mut self, pseudowire: u32, totals: Totals) -> Result<()>;
    fn add_counts(&mut self, pseudowire: u32, earlier: Totals) -> Result<()>;
}

pub struct KernelForwarder {
    circuits: &'static [CircuitEntry],
    counts: Counts,
    port_kinds: Values<u32>,
    circuit_hints: Values<u32>,
    circuit_ports: maps::HashMap<MapData, Plain<CircuitKey>, Plain<u32>>,
    pseudowires: Values<u32>,
    next_hops: Values<NextHop>,
}

impl KernelForwarder {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let open = |name: &str| mapped::reopen(ebpf, name);
        Ok(Self {
            circuits: mapped::share_circuits(ebpf)?,
            counts: Counts::open(open)?,
            port_kinds: array(open("port_kinds")?)?,
            circuit_hints: array(open("circuit_hints")?)?,
            circuit_ports: Map::HashMap(open("circuit_ports")?).try_into()?,
            pseudowires: array(open("pseudowires")?)?,
            next_hops: array(open("next_hops")?)?,
        })
    }
}

impl ForwarderMaps for KernelForwarder {
    fn circuits(&self) -> &'static [CircuitEntry] {
        self.circuits
    }

    fn next_hop_capacity(&self) -> u32 {
        self.next_hops.len()
    }

    fn set_port_kinds(&mut self, index: u32, kinds: u32) -> Result<()> {
        Ok(self.port_kinds.set(index, Plain(kinds), 0)?)
    }

    fn set_circuit_port(&mut self, key: CircuitKey, circuit: Option<u32>) -> Result<()> {
        put(&mut self.circuit_ports, key, circuit)
            .context("cannot update the circuit_ports map")?;
        let hint = circuit.filter(|number| number & IDLE_MEMBER == 0);
        Ok(hint
            .map_or(Ok(()), |number| self.circuit_hints.set(key.hint_index(), Plain(number), 0))?)
    }

    fn set_pseudowire(&mut self, session: u32, pseudowire: Option<u32>) -> Result<()> {
        Ok(self.pseudowires.set(session, Plain(pseudowire.map_or(0, |number| number + 1)), 0)?)
    }

    fn set_next_hop(&mut self, number: u32, hop: NextHop) -> Result<()> {
        Ok(self.next_hops.set(number, Plain(hop), 0)?)
    }

    fn counts(&self, pseudowire: u32) -> Result<Totals> {
        self.counts.get(pseudowire)
    }

    fn set_counts(&mut self, pseudowire: u32, totals: Totals) -> Result<()> {
        let base = totals.merged(self.counts.counted(pseudowire)?, u64::wrapping_sub);
        Ok(self.counts.base.set(pseudowire, Plain(base), 0)?)
    }

    fn add_counts(&mut self, pseudowire: u32, earlier: Totals) -> Result<()> {
        let base = self.counts.base.get(&pseudowire, 0)?.0.merged(earlier, u64::wrapping_add);
        Ok(self.counts.base.set(pseudowire, Plain(base), 0)?)
    }
}

/// What a daemon reads of its predecessor's forwarder.
pub trait PreviousCircuits {
    /// Its pseudowires' numbers, by their identities.
    fn numbers(&self) -> HashMap<u64, u32>;
    fn selection(&self, circuit: u32) -> Result<Selection>;
    fn counts(&self, pseudowire: u32) -> Result<Totals>;
}

/// The forwarder of the daemon that ran before.
pub struct PreviousForwarder {
    circuits: Values<[u64; WORDS_IN_CIRCUIT]>,
    counts: Counts,
}

impl PreviousForwarder {
    pub(super) fn open(mut open: impl FnMut(&str) -> Result<MapData>) -> Result<Self> {
        Ok(Self { circuits: array(open("circuits")?)?, counts: Counts::open(open)? })
    }
}

impl PreviousCircuits for PreviousForwarder {
    fn numbers(&self) -> HashMap<u64, u32> {
        let identities = self.counts.base.iter().map(|base| base.map_or(0, |base| base.0.identity));
        identities.zip(0..).filter(|&(identity, _)| identity != 0).collect()
    }

    fn selection(&self, circuit: u32) -> Result<Selection> {
        Ok(Selection::from_word(self.circuits.get(&circuit, 0)?.0[0]))
    }

    fn counts(&self, pseudowire: u32) -> Result<Totals> {
        self.counts.get(pseudowire)
    }
}

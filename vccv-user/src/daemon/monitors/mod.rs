//! The checks: BFD, MPLS-TP MEPs and periodic pings. A monitor has a path, and knows nothing of
//! who uses it. [`engines`] runs the fast part, under the monitor's number.

mod classifier;
pub mod engines;
pub mod explain;
mod frames;
mod identity;
mod monitor;
pub mod pings;
mod shared_entries;

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use anyhow::{Result, anyhow};
pub use classifier::Classifier;
use hashbrown::HashTable;
pub use identity::name_identity;
pub use monitor::{Monitor, Terms};

use super::id::{Id, Table};
use super::index::{Index, fingerprint};
use super::paths::PathId;
use crate::proto::bfd::Role;
use crate::proto::monitor::source_discriminator;
use crate::proto::ping::PingRecord;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::fec::Fec;

pub type MonitorId = Id<Monitor>;

/// A BFD session's number, discriminator and source port in the process before.
pub type Previous = (u32, u32, u16);

/// A number stays unused for this long, since frames that bear it may still be in a queue.
const QUARANTINE: Nanos = SECOND;

/// What a change of terms has done to a monitor's BFD session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Kept,
    /// The session ends, and another starts with a new discriminator.
    Replaced,
}

pub struct Monitors {
    table: Table<Monitor>,
    capacity: usize,
    /// The numbers of removed monitors, each with when it may be used again.
    quarantined: VecDeque<(Instant, u32)>,
    by_name: HashTable<u32>,
    hasher: RandomState,
    by_fec: Index<u32>,
    discriminators: HashSet<u32>,
}

impl Monitors {
    /// `capacity` is the length of the XDP program's arrays.
    pub fn new(capacity: usize) -> Self {
        Self {
            table: Table::default(),
            capacity,
            quarantined: VecDeque::new(),
            by_name: HashTable::new(),
            hasher: RandomState::new(),
            by_fec: Index::default(),
            discriminators: HashSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn get(&self, id: MonitorId) -> Option<&Monitor> {
        self.table.get(id)
    }

    pub fn get_mut(&mut self, id: MonitorId) -> Option<&mut Monitor> {
        self.table.get_mut(id)
    }

    /// Returns the monitor that has this number now.
    pub fn at(&self, number: u32) -> Option<&Monitor> {
        Some(self.table.at(number)?.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Monitor> {
        self.table.iter().map(|(_, monitor)| monitor)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Monitor> {
        self.table.values_mut()
    }

    pub fn ids(&self) -> Vec<MonitorId> {
        self.table.iter().map(|(id, _)| id).collect()
    }

    pub fn named(&self, name: &str) -> Option<&Monitor> {
        let has_name = |&number: &u32| self.at(number).is_some_and(|it| it.name() == name);
        self.at(*self.by_name.find(self.hasher.hash_one(name), has_name)?)
    }

    pub fn find(&self, name: &str) -> Result<&Monitor> {
        self.named(name)
            .ok_or_else(|| anyhow!("there is no session named {name:?}; `vccvctl show` lists them"))
    }

    pub fn has_fec(&self, fec: &Fec) -> bool {
        let mut candidates = self.by_fec.get(fingerprint(fec)).filter_map(|number| self.at(number));
        candidates.any(|monitor| monitor.config().fec() == Some(fec))
    }

    /// Makes room for this many more at once, so that the indexes do not grow bit by bit.
    pub fn reserve(&mut self, more: usize) {
        self.by_name.reserve(more, name_hasher(&self.table, &self.hasher));
        self.discriminators.reserve(more);
    }

    /// There must be room. With `previous`, the monitor keeps what its peer knows it by.
    pub fn insert(
        &mut self,
        now: Instant,
        terms: Terms,
        path: PathId,
        previous: impl FnOnce(u64) -> Option<Previous>,
    ) -> MonitorId {
        while let Some(&(until, number)) = self.quarantined.front()
            && (until <= now || self.table.next_number() as usize >= self.capacity)
        {
            self.quarantined.pop_front();
            self.table.release(number);
        }
        let hash = self.hasher.hash_one(terms.config.name.as_str());
        let id = self.table.insert_with(|id| Monitor::new(id, terms, path));
        self.by_name.insert_unique(hash, id.number(), name_hasher(&self.table, &self.hasher));
        self.index_fec(id, true);
        let previous = self.get(id).and_then(|monitor| previous(monitor.identity()));
        self.start_session(id, previous);
        id
    }

    /// The configuration must have the name that the monitor has.
    pub fn set_terms(&mut self, id: MonitorId, terms: Terms) -> Continuity {
        let identity = terms.identity();
        let is_kept = self.get(id).is_none_or(|monitor| monitor.identity() == identity);
        if !is_kept {
            self.release_discriminators(id);
        }
        self.index_fec(id, false);
        if let Some(monitor) = self.get_mut(id) {
            let old = std::mem::replace(&mut monitor.terms, terms).config;
            let far_end = |config: &'_ crate::config::Session| {
                (config.vccv().and_then(|vccv| vccv.remote_address), config.fec().cloned())
            };
            if !is_kept {
                let is_same_peer = far_end(&old) == far_end(monitor.config());
                let record = monitor.ping_record().unconfirmed();
                monitor.set_ping_record(if is_same_peer { record } else { PingRecord::default() });
                monitor.restart_key.identity = identity;
            }
        }
        self.index_fec(id, true);
        if is_kept {
            return Continuity::Kept;
        }
        self.start_session(id, None);
        Continuity::Replaced
    }

    /// Makes a monitor carry on from this session of the process before, or from none.
    pub fn set_previous(&mut self, id: MonitorId, previous: Option<Previous>) {
        self.release_discriminators(id);
        self.start_session(id, previous);
    }

    pub fn remove(&mut self, now: Instant, id: MonitorId) -> Option<Monitor> {
        self.release_discriminators(id);
        self.index_fec(id, false);
        let monitor = self.table.retire(id)?;
        let hash = self.hasher.hash_one(monitor.name());
        if let Ok(entry) = self.by_name.find_entry(hash, |&number| number == id.number()) {
            entry.remove();
        }
        self.quarantined.push_back((now + QUARANTINE, id.number()));
        Some(monitor)
    }

    /// A discriminator is random and unique, unless it is configured or inherited. An MPLS-TP peer
    /// remembers ours through a fault, and we would take a forgotten one for mis-connectivity, so
    /// there it derives from the configuration.
    fn start_session(&mut self, id: MonitorId, previous: Option<Previous>) {
        let Some(monitor) = self.table.get_mut(id) else { return };
        monitor.restart_key.predecessor = previous.map(|(number, ..)| number);
        if let Some((.., source_port)) = previous {
            monitor.flow.source_port = source_port.max(49_152);
            monitor.restart_key.source_port = monitor.flow.source_port;
        }
        let inherited = previous.map(|(_, discriminator, _)| discriminator);
        let stable = monitor.plan().mep.is_some().then_some((monitor.identity() >> 32) as u32);
        let mut candidates =
            inherited.into_iter().chain(stable).chain(std::iter::repeat_with(|| fastrand::u32(..)));
        let is_free = |&candidate: &u32| {
            let needed = discriminators(monitor, candidate);
            candidate != 0 && !needed.iter().any(|taken| self.discriminators.contains(taken))
        };
        let chosen = monitor.config().discriminator.or_else(|| candidates.find(is_free));
        monitor.discriminator = chosen.unwrap_or(1);
        self.discriminators.extend(discriminators(monitor, monitor.discriminator));
    }

    fn release_discriminators(&mut self, id: MonitorId) {
        for old in self.get(id).map(|it| discriminators(it, it.discriminator)).into_iter().flatten()
        {
            self.discriminators.remove(&old);
        }
    }

    fn index_fec(&mut self, id: MonitorId, is_present: bool) {
        if let Some(key) = self.get(id).and_then(|monitor| monitor.config().fec()).map(fingerprint)
        {
            self.by_fec.set(key, id.number(), is_present);
        }
    }
}

fn name_hasher(table: &Table<Monitor>, hasher: &RandomState) -> impl Fn(&u32) -> u64 {
    |&number| table.at(number).map_or(0, |(_, monitor)| hasher.hash_one(monitor.name()))
}

/// Returns the discriminators that a monitor takes up. They differ only if it has two halves.
fn discriminators(monitor: &Monitor, first: u32) -> [u32; 2] {
    let has_source = monitor.plan().profile.role == Role::Sink;
    [first, if has_source { source_discriminator(first) } else { first }]
}

#[cfg(test)]
pub mod tests;

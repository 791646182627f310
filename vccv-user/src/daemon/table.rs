//! The control plane's record of the sessions, by number and by name.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Result, anyhow};

use super::record::Record;
use crate::proto::bfd::Role;
use crate::proto::encap::Flow;
use crate::proto::monitor::source_discriminator;
use crate::wire::fec::Fec;

#[derive(Default)]
pub struct Table {
    records: Vec<Option<Box<Record>>>,
    numbers: HashMap<String, u32>,
    free: BTreeSet<u32>,
    discriminators: HashSet<u32>,
    /// How many sessions have each FEC.
    fecs: HashMap<Fec, usize>,
    /// From the daemon before, by identity: number, discriminator and source port.
    pub inherited: HashMap<u64, (u32, u32, u16)>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn get(&self, number: u32) -> Option<&Record> {
        self.records.get(number as usize)?.as_deref()
    }

    pub fn get_mut(&mut self, number: u32) -> Option<&mut Record> {
        self.records.get_mut(number as usize)?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Record)> {
        (0..).zip(&self.records).filter_map(|(number, record)| Some((number, record.as_deref()?)))
    }

    pub fn numbers(&self) -> Vec<u32> {
        self.iter().map(|(number, _)| number).collect()
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.numbers.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Result<(u32, &Record)> {
        let found = self.number(name).and_then(|number| Some((number, self.get(number)?)));
        found
            .ok_or_else(|| anyhow!("there is no session named {name:?}; `vccvctl show` lists them"))
    }

    pub fn has_fec(&self, fec: &Fec) -> bool {
        self.fecs.contains_key(fec)
    }

    /// Gives the session the lowest free number.
    pub fn insert(&mut self, mut record: Record) -> u32 {
        let number = self.free.pop_first().unwrap_or(self.records.len() as u32);
        record.flow = Flow::new(number, record.lineage.identity as u32);
        let inherited = self.inherited.remove(&record.lineage.identity);
        if let Some((predecessor, _, source_port)) = inherited {
            (record.lineage.predecessor, record.flow.source_port) =
                (Some(predecessor), source_port.max(49_152));
        }
        record.lineage.source_port = record.flow.source_port;
        self.assign_discriminator(
            &mut record,
            inherited.map(|(_, discriminator, _)| discriminator),
        );
        self.numbers.insert(record.config.name.clone(), number);
        self.count_fec(&record, true);
        self.records.resize_with(self.records.len().max(number as usize + 1), || None);
        self.records[number as usize] = Some(Box::new(record));
        number
    }

    /// Changes a session in place. True if it is now another BFD session, with a new discriminator.
    pub fn update(&mut self, number: u32, change: impl FnOnce(&mut Record)) -> bool {
        let Some(mut record) = self.records.get_mut(number as usize).and_then(Option::take) else {
            return false;
        };
        let (identity, discriminators) =
            (record.lineage.identity, discriminators(&record, record.discriminator));
        self.count_fec(&record, false);
        change(&mut record);
        record.resolve();
        self.count_fec(&record, true);
        let is_new = record.lineage.identity != identity;
        if is_new {
            self.release(discriminators);
            self.assign_discriminator(&mut record, None);
        }
        self.records[number as usize] = Some(record);
        is_new
    }

    pub fn remove(&mut self, number: u32) -> Option<Box<Record>> {
        let record = self.records.get_mut(number as usize)?.take()?;
        self.numbers.remove(&record.config.name);
        self.release(discriminators(&record, record.discriminator));
        self.count_fec(&record, false);
        self.free.insert(number);
        Some(record)
    }

    /// Random and unique, unless it is configured or inherited. An MPLS-TP peer
    /// remembers ours through a fault, and we would take a forgotten one for
    /// mis-connectivity; so there it derives from the configuration.
    fn assign_discriminator(&mut self, record: &mut Record, inherited: Option<u32>) {
        let stable = record.plan().mep.is_some().then_some((record.lineage.identity >> 32) as u32);
        let mut candidates =
            inherited.into_iter().chain(stable).chain(std::iter::repeat_with(|| fastrand::u32(..)));
        let is_free = |&candidate: &u32| {
            candidate != 0
                && !discriminators(record, candidate)
                    .iter()
                    .any(|d| self.discriminators.contains(d))
        };
        record.discriminator =
            record.config.discriminator.or_else(|| candidates.find(is_free)).unwrap_or(1);
        self.discriminators.extend(discriminators(record, record.discriminator));
    }

    fn release(&mut self, discriminators: [u32; 2]) {
        for old in discriminators {
            self.discriminators.remove(&old);
        }
    }

    fn count_fec(&mut self, record: &Record, present: bool) {
        let Some(fec) = record.service().and_then(|service| service.fec.as_ref()) else { return };
        let count = self.fecs.entry(fec.clone()).or_default();
        *count = if present { *count + 1 } else { count.saturating_sub(1) };
        if *count == 0 {
            self.fecs.remove(fec);
        }
    }
}

/// The discriminators that a session takes up. They are the same unless it has two halves.
fn discriminators(record: &Record, first: u32) -> [u32; 2] {
    [
        first,
        if record.plan().profile.role == Role::Sink { source_discriminator(first) } else { first },
    ]
}

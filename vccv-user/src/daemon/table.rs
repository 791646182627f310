//! The control plane's record of the sessions, by number and by name.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Result, anyhow};

use crate::config;
use crate::engine::PortId;
use crate::proto::encap::{Flow, Match};
use crate::wire::ethernet;

pub struct Record {
    pub config: config::Session,
    pub discriminator: u32,
    pub flow: Flow,
    /// What the classifier's tables hold for this session.
    pub matches: Vec<Match>,
    /// What the engine's route was built from; `None` if it has none.
    pub way_out: Option<(PortId, ethernet::Header)>,
}

#[derive(Default)]
pub struct Table {
    records: Vec<Option<Box<Record>>>,
    numbers: HashMap<String, u32>,
    free: BTreeSet<u32>,
    discriminators: HashSet<u32>,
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

    pub fn find(&self, name: &str) -> Result<u32> {
        let number = self.numbers.get(name).copied();
        number
            .ok_or_else(|| anyhow!("there is no session named {name:?}; `vccvctl show` lists them"))
    }

    /// Gives the session the lowest free number, and a random, unique discriminator.
    pub fn insert(&mut self, config: config::Session) -> u32 {
        let number = self.free.pop_first().unwrap_or(self.records.len() as u32);
        let mut discriminator = 0;
        while discriminator == 0 || !self.discriminators.insert(discriminator) {
            discriminator = fastrand::u32(..);
        }
        self.numbers.insert(config.name.clone(), number);
        let flow = Flow::new(number, fastrand::u32(..));
        self.records.resize_with(self.records.len().max(number as usize + 1), || None);
        self.records[number as usize] = Some(Box::new(Record {
            config,
            discriminator,
            flow,
            matches: Vec::new(),
            way_out: None,
        }));
        number
    }
}

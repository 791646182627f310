//! The texts that controllers have added, and which of their sessions are left.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::config::{self, Reader};

/// What one `add` request gave.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Text {
    /// The path names the text in messages, and key files are relative to its folder.
    pub path: PathBuf,
    pub text: String,
}

/// One text, with the names that have not been removed since.
#[derive(Clone, Debug)]
pub struct Addition {
    pub text: Arc<Text>,
    pub names: BTreeSet<String>,
}

impl Addition {
    pub fn read(&self, reader: &mut Reader) -> Result<(), config::Error> {
        reader.add(&self.text.text, &self.text.path, Some(&self.names))
    }
}

/// The additions, by their serial numbers.
#[derive(Default)]
pub struct Additions {
    all: BTreeMap<u64, Addition>,
    by_name: HashMap<String, u64>,
}

impl Additions {
    /// Returns them oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Addition> {
        self.all.values().filter(|addition| !addition.names.is_empty())
    }

    pub fn has(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn next_number(&self) -> u64 {
        self.all.last_key_value().map_or(0, |(number, _)| number.saturating_add(1))
    }

    /// Returns the numbers of the additions that would end with the removal of these names.
    pub fn ending_with(&self, names: &[String]) -> Vec<u64> {
        let counts = names.iter().filter_map(|name| self.by_name.get(name).copied()).counts();
        let ends = |&(number, count): &(u64, usize)| {
            self.all.get(&number).is_some_and(|addition| addition.names.len() == count)
        };
        counts.into_iter().filter(ends).map(|(number, _)| number).collect()
    }

    pub fn insert(&mut self, number: u64, text: Arc<Text>) {
        self.all.insert(number, Addition { text, names: BTreeSet::new() });
    }

    pub fn insert_name(&mut self, number: u64, name: String) {
        self.remove_name(&name);
        if let Some(addition) = self.all.get_mut(&number) {
            addition.names.insert(name.clone());
            self.by_name.insert(name, number);
        }
    }

    pub fn remove_name(&mut self, name: &str) {
        let Some(number) = self.by_name.remove(name) else { return };
        if self.all.get_mut(&number).is_some_and(|it| it.names.remove(name) && it.names.is_empty())
        {
            self.all.remove(&number);
        }
    }
}

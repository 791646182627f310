//! The stored state: what the next daemon needs beyond the configuration and the pinned maps.
//! A change costs one short line, whatever the size of the rest.

mod earlier;
mod file;
mod records;

use std::collections::BTreeMap;

use anyhow::Result;
pub use file::StateFile;
pub use records::{Contents, Key, Record, SessionState, Value};
#[cfg(test)]
pub use records::{decode, header};

/// Where the lines go: to a file, or to a simulation's memory.
pub trait Journal {
    /// After an error, no part of the line counts.
    fn append(&mut self, line: &[u8]) -> Result<()>;
    /// Does the upkeep that can wait. It is called about once a second.
    fn maintain(&mut self) -> Result<()>;
    /// Says whether a successor may be reading.
    fn set_shared(&mut self, is_shared: bool);
    /// Returns what the daemon that is handing over has written since we last read.
    fn read_more(&mut self) -> Result<Vec<Record>>;
    /// Keeps only some records, for a stop.
    fn close(&mut self, keep: fn(&Key) -> bool) -> Result<()>;
}

pub struct Store {
    pub journal: Box<dyn Journal>,
    /// The records that are not written yet. There is at most one for each key, so a long failure
    /// to write takes no more memory than the state itself.
    pending: BTreeMap<Key, Option<Value>>,
}

impl Store {
    pub fn new(journal: Box<dyn Journal>) -> Self {
        Self { journal, pending: BTreeMap::new() }
    }

    /// Takes a change that has been made, for the next write.
    pub fn put(&mut self, (key, value): Record) {
        self.pending.insert(key, value);
    }

    pub fn is_current(&self) -> bool {
        self.pending.is_empty()
    }

    /// Writes what is pending, and with it `records`, for a change that is about to be made.
    /// After an error, what was pending still is, and `records` are forgotten.
    pub fn write(&mut self, records: &[Record]) -> Result<()> {
        if self.is_current() && records.is_empty() {
            return Ok(());
        }
        let all = self.pending.iter().chain(records.iter().map(|(key, value)| (key, value)));
        let mut line: Vec<u8> = Vec::new();
        records::encode(all.map(|(key, value)| (key, value.as_ref())), &mut line)?;
        self.journal.append(&line)?;
        self.pending.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests;

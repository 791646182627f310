//! The state file, in memory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Result, ensure};

use crate::daemon::restart::store::{Contents, Journal, Key, Record, decode, header};

pub struct Disk {
    pub bytes: RefCell<Vec<u8>>,
    pub is_full: Cell<bool>,
}

impl Default for Disk {
    fn default() -> Self {
        Self { bytes: header().into_bytes().into(), is_full: false.into() }
    }
}

/// One daemon's handle on the file, with how much of it the daemon has read.
pub struct File(Rc<Disk>, usize);

impl File {
    pub fn open(disk: &Rc<Disk>) -> (Self, Contents) {
        let bytes = disk.bytes.borrow();
        (Self(disk.clone(), bytes.len()), Contents::parse(&bytes).unwrap())
    }
}

impl Journal for File {
    fn append(&mut self, line: &[u8]) -> Result<()> {
        ensure!(!self.0.is_full.get(), "cannot write the state file: no space is left");
        self.0.bytes.borrow_mut().extend(line);
        Ok(())
    }

    fn maintain(&mut self) -> Result<()> {
        Ok(())
    }

    fn set_shared(&mut self, _: bool) {}

    fn read_more(&mut self) -> Result<Vec<Record>> {
        let mut more: Vec<Record> = Vec::new();
        self.1 += decode(&self.0.bytes.borrow()[self.1..], |record| more.push(record))?;
        Ok(more)
    }

    fn close(&mut self, keep: fn(&Key) -> bool) -> Result<()> {
        let (_, mut contents) = Self::open(&self.0);
        contents.records.retain(|key, _| keep(key));
        self.0.bytes.replace(contents.emit()?);
        Ok(())
    }
}

//! The pseudowires: their labels and agreed types, their status in each direction, and standby.
//! Each has a monitor, which holds its path. [`ldp`] and outside signalling feed them.

pub mod ldp;
mod local_status;
mod pseudowire;
mod static_status;
mod status;

pub use pseudowire::{Learned, Pseudowire};
pub use status::{Circumstances, Standby, Status};

use super::id::{Id, Links, Table};
use super::monitors::{Monitor, MonitorId};

pub type PseudowireId = Id<Pseudowire>;

#[derive(Default)]
pub struct Pseudowires {
    table: Table<Pseudowire>,
    by_monitor: Links<Monitor, Pseudowire>,
}

impl Pseudowires {
    pub fn get(&self, id: PseudowireId) -> Option<&Pseudowire> {
        self.table.get(id)
    }

    /// Returns the pseudowire that a monitor checks, if it checks one.
    pub fn of(&self, monitor: MonitorId) -> Option<&Pseudowire> {
        self.get(self.by_monitor.get(monitor)?).filter(|it| it.monitor() == monitor)
    }

    pub fn of_mut(&mut self, monitor: MonitorId) -> Option<&mut Pseudowire> {
        self.table.get_mut(self.by_monitor.get(monitor)?).filter(|it| it.monitor() == monitor)
    }

    /// `learned` must have been fitted to the monitor's configuration.
    pub fn insert(&mut self, monitor: &Monitor, learned: Learned) {
        let id = self.table.insert_with(|id| Pseudowire::new(id, monitor, learned));
        self.by_monitor.set(monitor.id(), Some(id));
    }

    pub fn remove(&mut self, id: PseudowireId) {
        if let Some(pseudowire) = self.table.remove(id) {
            self.by_monitor.set(pseudowire.monitor(), None);
        }
    }
}

#[cfg(test)]
mod tests;

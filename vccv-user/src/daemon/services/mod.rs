//! The services, which are what customers buy: a circuit, and the pseudowires that carry it.
//! Each has one status and one reason, which the log, `services` and the metrics all read.

pub mod actions;
pub mod forwarder;
mod history;
mod log;
mod reason;
mod status;

use std::sync::Arc;

pub use history::{History, KEPT_CHANGES, StoredChange, carries_frames, rfc3339};
pub use log::Change;
use log::Log;
use reason::{Reasons, Words};
use smallvec::SmallVec;
pub use status::{Member, Port, decide};

use super::clock::Time;
use super::id::{Id, Links, Table};
use super::pseudowires::{Pseudowire, PseudowireId};
use crate::api::{ServiceCounts, ServiceStatus};
use crate::config;
use crate::proto::time::Instant;

pub type ServiceId = Id<Service>;

pub struct Service {
    /// The primary's configuration, which has the service's name and its circuit.
    config: Arc<config::Session>,
    /// The primary comes first.
    pseudowires: SmallVec<[PseudowireId; 2]>,
    history: History,
}

impl Service {
    pub fn config(&self) -> &config::Session {
        &self.config
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn pseudowires(&self) -> &[PseudowireId] {
        &self.pseudowires
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn reason(&self) -> String {
        self.history.reason().text(self.name())
    }
}

#[derive(Default)]
pub struct Services {
    table: Table<Service>,
    by_pseudowire: Links<Pseudowire, Service>,
    /// How many services have each status.
    counts: [usize; ServiceStatus::ALL.len()],
    reasons: Reasons,
    log: Log,
}

impl Services {
    pub fn get(&self, id: ServiceId) -> Option<&Service> {
        self.table.get(id)
    }

    pub fn of(&self, pseudowire: PseudowireId) -> Option<(ServiceId, &Service)> {
        let id = self.by_pseudowire.get(pseudowire)?;
        Some((id, self.get(id).filter(|service| service.pseudowires.contains(&pseudowire))?))
    }

    pub fn iter(&self) -> impl Iterator<Item = (ServiceId, &Service)> {
        self.table.iter()
    }

    pub fn counts(&self) -> ServiceCounts {
        let count = |status: ServiceStatus| self.counts[status as usize];
        ServiceCounts {
            services: self.table.len(),
            services_degraded: count(ServiceStatus::Degraded),
            services_down: count(ServiceStatus::Down),
            services_standby: count(ServiceStatus::Standby),
            services_shutdown: count(ServiceStatus::Shutdown),
        }
    }

    /// Makes a service for a primary, or gives the one that it has a new configuration.
    pub fn set_primary(
        &mut self,
        now: Instant,
        primary: PseudowireId,
        config: Arc<config::Session>,
    ) -> ServiceId {
        if let Some((id, _)) = self.of(primary) {
            self.table.get_mut(id).into_iter().for_each(|service| service.config = config.clone());
            return id;
        }
        let history = History::new(now, self.reasons.share(Words::new("starting".into(), "")));
        self.counts[history.status() as usize] += 1;
        let id = self.table.insert(Service {
            config,
            pseudowires: smallvec::smallvec![primary],
            history,
        });
        self.by_pseudowire.set(primary, Some(id));
        id
    }

    pub fn join(&mut self, id: ServiceId, backup: PseudowireId) {
        if let Some(service) = self.table.get_mut(id).filter(|it| !it.pseudowires.contains(&backup))
        {
            service.pseudowires.push(backup);
            self.by_pseudowire.set(backup, Some(id));
        }
    }

    /// A service ends when its primary leaves it, and is then returned.
    pub fn leave(&mut self, pseudowire: PseudowireId) -> Option<Service> {
        let (id, _) = self.of(pseudowire)?;
        let members = &mut self.table.get_mut(id)?.pseudowires;
        if members.first() != Some(&pseudowire) {
            members.retain(|member| *member != pseudowire);
            return None;
        }
        self.table.remove(id).inspect(|service| self.counts[service.history.status() as usize] -= 1)
    }

    /// Takes a service out of service, because vccvd is stopping.
    pub fn shut_down(&mut self, time: Time, id: ServiceId) -> Option<Change> {
        const WHY: &str = "vccvd was stopped";
        self.set(time, id, ServiceStatus::Shutdown, Words::new(WHY.into(), WHY))
    }

    /// Takes what [`decide`] has said. Returns the change, if there is one.
    pub fn set(
        &mut self,
        time: Time,
        id: ServiceId,
        new: ServiceStatus,
        words: Words,
    ) -> Option<Change> {
        let (service, reason) = (self.table.get_mut(id)?, self.reasons.share(words));
        let old = service.history.set(time, new, reason.clone())?;
        self.counts[old as usize] -= 1;
        self.counts[new as usize] += 1;
        let change = Change { config: service.config.clone(), old, new, reason };
        self.log.push(time.now, change.clone());
        Some(change)
    }

    pub fn restore(&mut self, time: Time, id: ServiceId, stored: &StoredChange) {
        let Some(Service { config, history, .. }) = self.table.get_mut(id) else { return };
        self.counts[history.status() as usize] -= 1;
        history.restore(time, &config.name, stored, &mut self.reasons);
        self.counts[history.status() as usize] += 1;
    }

    pub fn clear_counters(&mut self, now: Instant, id: ServiceId) {
        self.table.get_mut(id).into_iter().for_each(|it| it.history.clear_counters(now));
    }

    /// Logs the changes that have been gathered for long enough, and returns when to call again.
    pub fn poll_log(&mut self, now: Instant) -> Instant {
        if self.log.deadline() <= now {
            self.flush_log();
        }
        self.log.deadline()
    }

    pub fn flush_log(&mut self) {
        self.log.take_lines().iter().for_each(log::Line::write);
    }
}

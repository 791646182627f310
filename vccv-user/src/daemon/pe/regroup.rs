//! Settles which service and which circuit each pseudowire belongs to, once a plan has given all
//! of them their new configurations. All leave before any joins, so they may trade places.

use super::Pe;
use super::agenda::{Mark, Queue};
use crate::config;
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::daemon::pseudowires::PseudowireId;
use crate::daemon::restart::store::Key;
use crate::daemon::services::KEPT_CHANGES;
use crate::daemon::services::forwarder::CircuitName;

impl Pe {
    pub(super) fn regroup_later(&mut self, id: MonitorId, mark: Mark) {
        if let Some(applying) = &mut self.applying
            && !self.agenda.has(&[Mark::Changed, Mark::Added], id.number())
        {
            self.agenda.mark(mark, id.number());
            applying.regrouped.push(id);
        }
    }

    /// Returns the monitors of all the pseudowires in the same service.
    fn partners(&self, id: PseudowireId) -> Vec<MonitorId> {
        let members = self.services.of(id).map_or(&[][..], |(_, service)| service.pseudowires());
        members.iter().filter_map(|&member| Some(self.pseudowires.get(member)?.monitor())).collect()
    }

    /// Notes what a change of a session's configuration may do to its service.
    pub(super) fn note_regrouping(
        &mut self,
        id: MonitorId,
        old: &config::Session,
        new: &std::sync::Arc<config::Session>,
    ) {
        let place = |config: &'_ config::Session| {
            let forward = config.forward().map(|it| (it.vlan, it.backup_for.clone()));
            (config.kind, config.attachment_circuit().map(String::from), forward)
        };
        let pseudowire = self.pseudowires.of(id).map(|pseudowire| pseudowire.id());
        if place(old) != place(new) {
            let partners = pseudowire.map(|it| self.partners(it)).unwrap_or_default();
            partners
                .into_iter()
                .chain([id])
                .for_each(|member| self.regroup_later(member, Mark::Changed));
        } else if new.backup_for().is_some() {
            // A backup's circuit is its primary's, which a later step may change.
            self.regroup_later(id, Mark::Changed);
        } else if let Some(primary) = pseudowire {
            self.services.set_primary(self.clock.now(), primary, new.clone());
        }
    }

    fn primary_of<'a>(&'a self, monitor: &'a Monitor) -> Option<&'a Monitor> {
        monitor.config().backup_for().map_or(Some(monitor), |name| self.monitors.named(name))
    }

    fn wanted_circuit(&self, monitor: &Monitor) -> Option<CircuitName> {
        let primary = monitor.config().forward().and(self.primary_of(monitor))?.config();
        Some((self.interfaces.id(primary.forwarded_port()?)?, primary.forward()?.vlan))
    }

    /// Takes a session out of a circuit or a service that is no longer its own.
    pub(super) fn leave_old_group(&mut self, id: MonitorId) -> Option<()> {
        let (pseudowire, monitor) = (self.pseudowires.of(id)?.id(), self.monitors.get(id)?);
        let primary =
            self.primary_of(monitor).and_then(|it| self.pseudowires.of(it.id())).map(|it| it.id());
        let has_left = self
            .services
            .of(pseudowire)
            .is_some_and(|(_, it)| it.pseudowires().first() != primary.as_ref());
        if self.forwarder.circuit_of(pseudowire) != self.wanted_circuit(monitor) {
            self.leave_circuit(pseudowire);
        }
        has_left.then(|| self.leave_service(pseudowire))
    }

    pub(super) fn leave_circuit(&mut self, id: PseudowireId) -> Option<()> {
        let monitor = self.monitors.get(self.pseudowires.get(id)?.monitor())?;
        let result = self.forwarder.leave(id, monitor, &mut self.outbox.orders);
        self.retry_on_error(monitor.id(), result);
        Some(())
    }

    pub(super) fn leave_service(&mut self, id: PseudowireId) {
        self.partners(id).into_iter().for_each(|it| self.agenda.push(Queue::Events, it.number()));
        let Some(ended) = self.services.leave(id) else { return };
        for number in ended.history().numbers() {
            self.store.put((Key::Change(ended.name().into(), number % KEPT_CHANGES), None));
        }
    }

    /// Puts a session in its service and its circuit, if it is a backup or a primary as asked.
    pub(super) fn join_new_group(&mut self, id: MonitorId, as_backup: bool) -> Option<()> {
        let (now, monitor) = (self.clock.now(), self.monitors.get(id)?);
        if monitor.config().backup_for().is_some() != as_backup {
            return None;
        }
        if let Some(pseudowire) = self.pseudowires.of(id).map(|pseudowire| pseudowire.id()) {
            if as_backup {
                let primary = self.primary_of(monitor).and_then(|it| self.pseudowires.of(it.id()));
                let service =
                    primary.and_then(|primary| self.services.of(primary.id())).map(|(id, _)| id);
                service.into_iter().for_each(|service| self.services.join(service, pseudowire));
            } else {
                let service = self.services.set_primary(now, pseudowire, monitor.config().clone());
                for change in self.inheritance.take_changes(monitor.name()) {
                    self.services.restore(self.clock.time(), service, &change);
                }
            }
            if let Some(name) = self.wanted_circuit(monitor) {
                let result =
                    self.forwarder.join(now, (pseudowire, monitor), name, &self.interfaces);
                self.retry_on_error(id, result);
            }
        }
        self.agenda.unmark(Mark::Changed, id.number());
        self.agenda.unmark(Mark::Added, id.number());
        self.follow(id);
        Some(())
    }
}

//! Gathers the statuses that a service's own is decided from, and publishes its changes.

use smallvec::SmallVec;

use super::agenda::Mark;
use super::{Pe, Phase};
use crate::daemon::monitors::MonitorId;
use crate::daemon::pseudowires::{Circumstances, PseudowireId, Status};
use crate::daemon::restart::store::{Key, Value};
use crate::daemon::services::{
    Change, KEPT_CHANGES, Member, Port, Service, ServiceId, carries_frames, decide,
};

impl Pe {
    pub fn port_of(&self, service: &Service) -> Port {
        let config = service.config();
        let Some((name, port)) =
            config.attachment_circuit().and_then(|it| Some((it, self.interfaces.find(it)?)))
        else {
            return Port::Up;
        };
        let links = port.links();
        let refusal = config.forward().and(port.refusal().or(links.circuit_fault.as_deref()));
        Port::Down(match refusal {
            _ if !links.exists => format!("port {name} does not exist"),
            _ if self.actions.carriers.hold(name).is_some() => return Port::Dropped(name.into()),
            Some(why) => format!("port {name} cannot forward: {why}"),
            _ if !links.is_enabled => format!("port {name} is administratively down"),
            _ if !links.has_carrier => format!("port {name} has no carrier"),
            None => return Port::Up,
        })
    }

    /// Returns a service's pseudowires as they are now.
    pub fn members_of(&self, service: &Service) -> SmallVec<[Member<'_>; 2]> {
        let forwards = service.config().forward().is_some();
        let condition_of = |id: PseudowireId| Some(self.monitor_of(id)?.condition());
        let active =
            service.pseudowires().first().and_then(|&id| self.forwarder.active(id, condition_of));
        let member = |&id: &PseudowireId| {
            let (pseudowire, monitor) = (self.pseudowires.get(id)?, self.monitor_of(id)?);
            let refusal = self.refusal(monitor).map(|refusal| refusal.words);
            let is_selected = active == Some(id) && refusal.is_none();
            let is_held = self.actions.is_held(monitor.id()) && !is_selected;
            let around = Circumstances {
                interfaces: &self.interfaces,
                paths: &self.paths,
                refusal,
                is_held,
            };
            let status = pseudowire.status(monitor, around);
            let is_active = match status {
                _ if forwards => is_selected,
                // A check that is added to a service that works is no reason to call it down.
                Status::Unproven => carries_frames(service.history().status()),
                _ => status == Status::Up,
            };
            Some(Member { name: monitor.name(), status, is_active })
        };
        service.pseudowires().iter().filter_map(member).collect()
    }

    /// Decides the status of the service that a session is part of. It waits while a pseudowire's
    /// condition is about to change, because a status that mixed old and new would be false.
    pub(super) fn update_service_of(&mut self, id: MonitorId) -> Option<()> {
        let pseudowire = self.pseudowires.of(id).filter(|_| self.phase == Phase::Running)?;
        let (id, service) = self.services.of(pseudowire.id())?;
        let port = self.port_of(service);
        let marks: &[Mark] = match port {
            Port::Down(_) => &[Mark::Changed, Mark::Added],
            _ => &[Mark::Changed, Mark::Added, Mark::Ordered, Mark::OrderSent],
        };
        for &member in service.pseudowires() {
            self.monitor_of(member)
                .filter(|it| it.is_known() && !self.agenda.has(marks, it.id().number()))?;
        }
        let (status, words) = decide(&port, &self.members_of(service));
        let change = self.services.set(self.clock.time(), id, status, words)?;
        self.publish_change(id, &change);
        Some(())
    }

    pub(super) fn publish_change(&mut self, id: ServiceId, change: &Change) {
        self.events.service(self.clock.time(), change);
        self.save_service(id);
    }

    pub(super) fn save_service(&mut self, id: ServiceId) {
        let Some(service) = self.services.get(id) else { return };
        if let Some(latest) = service.history().latest(self.clock.time(), service.name()) {
            let key = Key::Change(service.name().into(), latest.number % KEPT_CHANGES);
            self.store.put((key, Some(Value::Change(Box::new(latest)))));
        }
    }
}

//! What an operator, or an outside daemon, can ask of one session. Each change is stored first,
//! so one that cannot be is refused, and changes nothing.

use anyhow::{Context, Result};

use super::Pe;
use super::agenda::Queue;
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::daemon::pseudowires::{Learned, Pseudowire, PseudowireId};
use crate::daemon::services::actions::Call;
use crate::engine::Edit;
use crate::proto::circuit::Circuit;
use crate::proto::redundancy::Preference;

impl Pe {
    pub fn set_enabled(&mut self, name: &str, is_enabled: bool) -> Result<()> {
        let id = self.monitors.find(name)?.id();
        self.write_session(id, |state| state.disabled = !is_enabled)?;
        let order = self.monitors.get_mut(id).and_then(|monitor| monitor.set_disabled(!is_enabled));
        self.order(id, order);
        Ok(())
    }

    fn change_pseudowire(&mut self, id: MonitorId, change: impl Fn(&mut Learned)) -> Result<()> {
        self.write_session(id, |state| change(&mut state.learned))?;
        self.pseudowires.of_mut(id).into_iter().for_each(|pseudowire| pseudowire.learn(&change));
        self.agenda.push(Queue::Urgent, id.number());
        Ok(())
    }

    pub fn set_circuit(&mut self, name: &str, circuit: Circuit) -> Result<()> {
        let id = self.monitors.find(name)?.id();
        self.pseudowires.of(id).with_context(|| {
            format!("{name:?} is no pseudowire, so it has no attachment circuit")
        })?;
        self.change_pseudowire(id, |learned| learned.circuit = circuit)
    }

    pub fn set_preference(&mut self, name: &str, preference: Preference) -> Result<()> {
        let (now, monitor) = (self.now(), self.monitors.find(name)?);
        let (id, config) = (monitor.id(), monitor.config().clone());
        Pseudowire::check_signals_status(monitor)?;
        self.change_pseudowire(id, |learned| match preference {
            Preference::Request => {}
            _ => learned.set_standby(&config, preference == Preference::Standby),
        })?;
        let both = self.pseudowires.of_mut(id).zip(self.monitors.get(id));
        both.map_or(Ok(()), |(pseudowire, monitor)| {
            pseudowire.handle_preference(now, monitor, preference)
        })
    }

    /// Asks the peer to move a circuit. Returns the pseudowire that is to take over, and its name.
    pub fn switch_over(&mut self, name: &str) -> Result<(PseudowireId, String)> {
        self.check_running()?;
        let (now, named) =
            (self.now(), self.pseudowires.of(self.monitors.find(name)?.id()).map(Pseudowire::id));
        let monitor_of = |id: PseudowireId| self.monitors.get(self.pseudowires.get(id)?.monitor());
        let other = self.forwarder.switch_over(now, (named, name), monitor_of)?;
        self.agenda.push(Queue::Urgent, other.id().number());
        Ok((self.pseudowires.of(other.id()).context("it is gone")?.id(), other.name().into()))
    }

    /// Zeroes a session's counters, and those of the service that is named after it.
    pub fn clear_counters(&mut self, id: MonitorId) -> Result<()> {
        let Some(monitor) = self.monitors.get(id) else { return Ok(()) };
        self.outbox.orders.push(Order::Edit(Edit::ClearCounters(id.number())));
        let Some(pseudowire) = self.pseudowires.of(id).map(Pseudowire::id) else { return Ok(()) };
        self.forwarder.clear_counters(pseudowire, monitor)?;
        let service = self.services.of(pseudowire).filter(|(_, it)| it.name() == monitor.name());
        if let Some((service, _)) = service.filter(|(_, it)| {
            it.history().unavailable(self.now()) > 0 || it.history().outages() > 0
        }) {
            self.services.clear_counters(self.now(), service);
            self.save_service(service);
        }
        Ok(())
    }

    pub fn set_captured(&mut self, id: MonitorId, is_captured: bool) {
        self.outbox.orders.extend(self.monitors.get_mut(id).map(|it| it.set_captured(is_captured)));
    }

    /// Spreads sessions afresh over equal next hops and bond members.
    pub fn rebalance(&mut self) {
        self.interfaces.rebalance();
        self.paths.rebalance();
    }

    /// Returns the next call of a hook to run, with its session's name.
    pub fn next_hook(&mut self, is_running: impl Fn(&str) -> bool) -> Option<(String, Call)> {
        self.check_running().ok()?;
        let (name, call) = self.actions.hooks.next(is_running)?;
        self.monitors
            .named(&name)
            .map(Monitor::id)
            .into_iter()
            .for_each(|id| self.save_session(id));
        Some((name, call))
    }
}

//! The steps of a plan: adding, changing and removing one session, in every owner.

use std::sync::Arc;

use tracing::error;

use super::agenda::{Mark, Queue};
use super::{Pe, Phase};
use crate::config::{self, Kind};
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::{Continuity, MonitorId, Terms};
use crate::daemon::paths::{self, PathId};
use crate::daemon::pseudowires::{Learned, ldp};
use crate::daemon::restart::store::Key;
use crate::engine::Edit;
use crate::proto::ping::PingRecord;
use crate::proto::time::Instant;

impl Pe {
    /// The plan has reserved the session's interfaces, so it always has a path.
    fn path_for(&mut self, config: &config::Session) -> Option<PathId> {
        let key = paths::Key::of(config, &self.interfaces);
        key.map(|key| self.acquire_path(key)).or_else(|| {
            error!(session = config.name, "its interface was not reserved");
            None
        })
    }

    /// Adds a session to the indexes that go by its configuration, or takes it out.
    fn index(&mut self, id: MonitorId, is_present: bool) {
        let Some(monitor) = self.monitors.get(id) else { return };
        self.dependants.set(monitor, &self.interfaces, is_present);
        self.claims.set(monitor, is_present);
        if let Some(address) = monitor.config().local_address() {
            self.applying.iter_mut().for_each(|applying| _ = applying.addresses.insert(address));
            if is_present && self.tables.addresses.watch(address) {
                self.follow_address(address);
                let missing = Some(address).filter(|&address| !self.tables.addresses.has(address));
                self.applying
                    .iter_mut()
                    .for_each(|applying| applying.missing_addresses.extend(missing));
            }
        }
    }

    /// The session sends its first packet at `first_tx`, unless it carries on from another daemon.
    pub(super) fn add_session(
        &mut self,
        config: Arc<config::Session>,
        first_tx: Instant,
    ) -> Option<()> {
        let (now, path) = (self.now(), self.path_for(&config)?);
        let stored = self.inheritance.sessions.remove(&config.name).unwrap_or_default();
        let mut learned = stored.learned.clone();
        let terms = learned.fit(&config);
        let previous = &mut self.inheritance.previous;
        let id = self.monitors.insert(now, terms, path, |identity| previous.remove(&identity));
        let monitor = self.monitors.get_mut(id)?;
        monitor.receives_on_core = config.receives_on_core(&self.settings.daemon().core_interfaces);
        monitor.set_disabled(stored.disabled);
        monitor.set_ping_record(match monitor.previous() {
            Some(_) => stored.pings,
            // The pings were of another FEC.
            None if stored.learned.signalled.is_some() && learned.signalled.is_none() => {
                PingRecord::default()
            }
            None => stored.pings.unconfirmed(),
        });
        if config.kind == Kind::Pseudowire {
            self.pseudowires.insert(monitor, learned);
            self.pseudowires
                .of(id)
                .into_iter()
                .for_each(|it| self.ldp.register(now, it.id(), &config));
            self.regroup_later(id, Mark::Added);
        }
        self.actions.configure(id, None, Some(&config));
        self.actions.restore(id, stored.followed);
        self.index(id, true);
        self.classify(id);
        self.update_inputs(id, None);
        self.monitors.get_mut(id)?.place(now, first_tx, &self.paths, &mut self.outbox.orders);
        if self.session_state(id)? != stored {
            self.save_session(id);
        }
        Some(())
    }

    pub(super) fn change_session(
        &mut self,
        id: MonitorId,
        config: Arc<config::Session>,
        first_tx: Instant,
    ) -> Option<()> {
        let (now, old) = (self.now(), self.monitors.get(id)?.config().clone());
        let path = self.path_for(&config)?;
        self.note_regrouping(id, &old, &config);
        if config.kind != Kind::Pseudowire {
            self.end_pseudowire(id);
        } else if old.kind != Kind::Pseudowire {
            self.pseudowires.insert(self.monitors.get(id)?, Learned::default());
        }
        if let Some(pseudowire) =
            self.pseudowires.of(id).filter(|_| ldp::key(&old) != ldp::key(&config))
        {
            self.ldp.unregister(pseudowire.id(), &old);
            self.ldp.register(now, pseudowire.id(), &config);
        }
        self.actions.configure(id, Some(&old), Some(&config));
        self.index(id, false);
        let monitor = self.monitors.get_mut(id)?;
        let (old_path, labels) = (std::mem::replace(&mut monitor.path, path), monitor.labels());
        monitor.receives_on_core = config.receives_on_core(&self.settings.daemon().core_interfaces);
        let terms = self.fit_terms(id, &config);
        let continuity = self.monitors.set_terms(id, terms);
        if self.monitors.get(id)?.labels() != labels {
            self.pseudowires.of_mut(id).into_iter().for_each(|it| it.forget_peer_status());
        }
        self.index(id, true);
        self.follow_terms(id, continuity, first_tx);
        self.paths.release(old_path, &mut self.tables);
        Some(())
    }

    /// Returns the terms that a configuration gives a session, with what its pseudowire has learned.
    pub(super) fn fit_terms(&mut self, id: MonitorId, config: &Arc<config::Session>) -> Terms {
        match self.pseudowires.of_mut(id) {
            Some(pseudowire) => pseudowire.learn(|learned| learned.fit(config)),
            None => Learned::default().fit(config),
        }
    }

    /// Brings the forwarder, the classifier and the engine in line with a monitor's new terms, in
    /// the order in which no customer's frame meets a label that has not been checked.
    pub(super) fn follow_terms(
        &mut self,
        id: MonitorId,
        continuity: Continuity,
        first_tx: Instant,
    ) -> Option<()> {
        if continuity == Continuity::Replaced {
            if let Some(pseudowire) = self.pseudowires.of_mut(id) {
                self.forwarder.suspend(pseudowire.id());
                pseudowire.restart_status_messages();
            }
            self.say_goodbye(id);
        }
        self.classify(id);
        let (now, inputs) = (self.now(), self.update_inputs(id, None));
        let monitor = self.monitors.get_mut(id)?;
        match continuity {
            Continuity::Replaced => {
                monitor.place(now, first_tx, &self.paths, &mut self.outbox.orders)
            }
            Continuity::Kept => {
                monitor.adjust(&self.paths, &mut self.outbox.orders);
                self.order(id, inputs);
                self.agenda.push(Queue::Events, id.number());
            }
        }
        self.save_session(id);
        Some(())
    }

    fn say_goodbye(&mut self, id: MonitorId) {
        self.outbox
            .orders
            .extend((self.phase == Phase::Running).then_some(Order::Goodbye(id.number())));
    }

    /// Takes a session's pseudowire out of its service and its circuit, and removes it.
    fn end_pseudowire(&mut self, id: MonitorId) -> Option<()> {
        let pseudowire = self.pseudowires.of(id)?.id();
        self.leave_circuit(pseudowire);
        self.leave_service(pseudowire);
        self.ldp.unregister(pseudowire, self.monitors.get(id)?.config());
        self.pseudowires.remove(pseudowire);
        Some(())
    }

    pub(super) fn remove_session(&mut self, id: MonitorId) -> Option<()> {
        self.end_pseudowire(id);
        self.index(id, false);
        let waiting = self.classifier.forget(id, &mut self.monitors);
        self.rewire_soon(waiting);
        self.say_goodbye(id);
        self.outbox.orders.push(Order::Edit(Edit::Place(id.number(), None)));
        let monitor = self.monitors.remove(self.now(), id)?;
        self.actions.configure(id, Some(monitor.config()), None);
        self.paths.release(monitor.path, &mut self.tables);
        self.agenda.schedule(id.number(), Instant::NEVER);
        self.agenda.unmark(Mark::Rewire, id.number());
        self.store.put((Key::Session(monitor.name().into()), None));
        self.departed.insert(id.number(), monitor.config().clone());
        Some(())
    }
}

//! Asks each owner for its part of the stored state, and gives each its part of a predecessor's.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use anyhow::Result;
use tracing::info;

use super::{Pe, Phase};
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::{Continuity, Monitor, MonitorId, Previous};
use crate::daemon::restart::store::{Key, Record, SessionState, Value};
use crate::daemon::services::StoredChange;
use crate::netlink::Hop;
use crate::wire::ethernet::Mac;

/// What a predecessor left, until the sessions and services that it is about exist.
#[derive(Default)]
pub struct Inheritance {
    /// What sessions were told belongs with their state in the pinned maps, and goes when that does.
    pub has_predecessor: bool,
    /// The predecessor's BFD sessions, by their identities.
    pub previous: HashMap<u64, Previous>,
    /// The added sessions that no longer load.
    pub unloaded: HashSet<String>,
    pub(super) sessions: HashMap<String, SessionState>,
    changes: BTreeMap<(String, u32), Box<StoredChange>>,
    next_hops: Vec<Hop>,
    addresses: Vec<IpAddr>,
}

impl Inheritance {
    pub fn new(previous: Option<HashMap<u64, Previous>>, unloaded: HashSet<String>) -> Self {
        let has_predecessor = previous.is_some();
        Self {
            has_predecessor,
            previous: previous.unwrap_or_default(),
            unloaded,
            ..Self::default()
        }
    }

    /// Returns a service's changes, oldest first.
    pub(super) fn take_changes(&mut self, service: &str) -> Vec<StoredChange> {
        if self.changes.is_empty() {
            return Vec::new();
        }
        let own =
            self.changes.extract_if((service.into(), 0)..=(service.into(), u32::MAX), |_, _| true);
        let mut changes: Vec<StoredChange> = own.map(|(_, change)| *change).collect();
        changes.sort_by_key(|change| change.number);
        changes
    }
}

impl Pe {
    /// Takes what a predecessor left. This comes before the first plan.
    pub fn inherit(&mut self, inheritance: Inheritance, records: BTreeMap<Key, Value>) {
        self.inheritance = inheritance;
        for (key, value) in records {
            if self.inheritance.has_predecessor || key.outlasts_a_stop() {
                self.load((key, Some(value)));
            } else {
                self.store.put((key, None));
            }
        }
    }

    /// Takes what the predecessor has stored since we read its state, now that it has stopped.
    /// `previous` gives its BFD sessions as they are now.
    pub fn inherit_latest(
        &mut self,
        previous: impl FnOnce() -> HashMap<u64, Previous>,
    ) -> Result<()> {
        let records = self.store.journal.read_more()?;
        if records.iter().any(|(key, _)| matches!(key, Key::Session(_))) {
            self.inheritance.previous = previous();
        }
        records.into_iter().for_each(|record| self.load(record));
        Ok(())
    }

    fn load(&mut self, (key, value): Record) {
        match (key, value) {
            (Key::Session(name), value) => {
                let state = if let Some(Value::Session(state)) = value {
                    *state
                } else {
                    SessionState::default()
                };
                match self.monitors.named(&name).map(Monitor::id) {
                    Some(id) => drop(self.resume_session(id, state)),
                    None => drop(self.inheritance.sessions.insert(name, state)),
                }
            }
            (Key::Change(name, index), Some(Value::Change(change))) => {
                let pseudowire =
                    self.monitors.named(&name).and_then(|it| self.pseudowires.of(it.id()));
                match pseudowire
                    .and_then(|it| self.services.of(it.id()))
                    .filter(|(_, it)| it.name() == name)
                {
                    Some((id, _)) => self.services.restore(self.clock.time(), id, &change),
                    None => drop(self.inheritance.changes.insert((name, index), change)),
                }
            }
            (Key::Held(port), value) => {
                let hold = if let Some(Value::Hold(hold)) = value { Some(hold) } else { None };
                self.actions.carriers.remember(self.clock.now(), port, hold, &self.tables);
            }
            (Key::Flag(name, flag), value) => {
                self.interfaces.flags.remember(name, flag, value.is_some())
            }
            (Key::Core(name), Some(_)) if self.tables.find(&name).is_some() => {
                self.set_learned_core(&name, true)
            }
            (key @ Key::Core(_), _) => self.store.put((key, None)),
            (Key::NextHop(hop), Some(Value::Mac(mac))) => {
                self.tables.remember(hop, Mac(mac));
                self.paths.handle_neighbour(hop);
                self.inheritance.next_hops.push(hop);
            }
            (Key::Address(address), Some(_)) => {
                self.tables.addresses.remember(address);
                self.inheritance.addresses.push(address);
            }
            // The additions are read with the configuration.
            _ => {}
        }
    }

    /// Gives a session that is prepared, but does not run yet, a newer state.
    fn resume_session(&mut self, id: MonitorId, mut state: SessionState) -> Option<()> {
        let config = self.monitors.get(id)?.config().clone();
        let terms = state.learned.fit(&config);
        let previous = self.inheritance.previous.get(&terms.identity()).copied();
        let mut continuity = self.monitors.set_terms(id, terms);
        if self.monitors.get(id)?.previous() != previous {
            self.monitors.set_previous(id, previous);
            continuity = Continuity::Replaced;
        }
        let (now, monitor) = (self.now(), self.monitors.get_mut(id)?);
        self.outbox.orders.extend(monitor.set_disabled(state.disabled));
        monitor.set_ping_record(if previous.is_some() {
            state.pings
        } else {
            state.pings.unconfirmed()
        });
        self.pseudowires
            .of_mut(id)
            .into_iter()
            .for_each(|it| it.resume(monitor, state.learned.clone()));
        self.actions.restore(id, state.followed);
        self.follow_terms(id, continuity, now)
    }

    /// Deletes the records that nothing has claimed, now that the file is ours.
    pub(super) fn drop_unclaimed(&mut self) {
        let unloaded = std::mem::take(&mut self.inheritance.unloaded);
        let Inheritance { sessions, changes, next_hops, addresses, .. } = std::mem::replace(
            &mut self.inheritance,
            Inheritance { unloaded, ..Inheritance::default() },
        );
        sessions.into_keys().for_each(|name| self.store.put((Key::Session(name), None)));
        changes
            .into_keys()
            .for_each(|(name, index)| self.store.put((Key::Change(name, index), None)));
        for hop in next_hops.into_iter().filter(|&hop| !self.paths.uses_neighbour(hop)) {
            self.store.put((Key::NextHop(hop), None));
        }
        for address in addresses.into_iter().filter(|&it| !self.dependants.of_address.has(it)) {
            self.tables.addresses.unwatch(address);
            self.store.put((Key::Address(address), None));
        }
    }

    pub(super) fn session_state(&self, id: MonitorId) -> Option<SessionState> {
        let monitor = self.monitors.get(id)?;
        Some(SessionState {
            disabled: monitor.is_disabled(),
            pings: monitor.ping_record(),
            learned: self.pseudowires.of(id).map(|it| it.learned().clone()).unwrap_or_default(),
            followed: self.actions.to_store(monitor),
        })
    }

    /// Has a session's state written at the end of this round.
    pub(super) fn save_session(&mut self, id: MonitorId) {
        self.pseudowires.of_mut(id).map(|pseudowire| pseudowire.take_unsaved());
        if let Some((state, monitor)) = self.session_state(id).zip(self.monitors.get(id)) {
            self.store.put(state.into_record(monitor.name()));
        }
    }

    /// Writes the state that a session is about to have.
    pub(super) fn write_session(
        &mut self,
        id: MonitorId,
        change: impl FnOnce(&mut SessionState),
    ) -> Result<()> {
        let Some((mut state, monitor)) = self.session_state(id).zip(self.monitors.get(id)) else {
            return Ok(());
        };
        change(&mut state);
        self.write(&[state.into_record(monitor.name())])
    }

    /// Writes now, for a change that a client has asked for.
    pub(super) fn write(&mut self, records: &[Record]) -> Result<()> {
        self.check_running()?;
        self.store.write(records)
    }

    /// Ends a round. A peer's message is acknowledged only once what it said is stored.
    pub(super) fn save(&mut self) {
        for ((name, flag), is_ours) in self.interfaces.flags.take_unsaved() {
            self.store.put((Key::Flag(name, flag), is_ours.then_some(Value::Present)));
        }
        if matches!(self.phase, Phase::Running | Phase::Stopping) && !self.has_store_failed {
            let result = self.store.write(&[]);
            self.note_store_result(result);
        }
        let acknowledgements = std::mem::take(&mut self.outbox.acknowledgements);
        if self.store.is_current() {
            self.outbox.orders.extend(acknowledgements.into_iter().map(Order::Send));
        }
    }

    pub(super) fn maintain_store(&mut self) {
        let result = self.store.write(&[]).and_then(|()| self.store.journal.maintain());
        self.note_store_result(result);
    }

    fn note_store_result(&mut self, result: Result<()>) {
        match (std::mem::replace(&mut self.has_store_failed, result.is_err()), result) {
            (false, Err(error)) => self.events.notice(format!(
                "{error:#}; trying again every second, and acknowledging no status message until it works"
            )),
            (true, Ok(())) => info!("the state file is written again"),
            _ => {}
        }
    }
}

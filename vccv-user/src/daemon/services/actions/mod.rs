//! Acts on whether a session is usable: the `forwarding` map, the hook, and the port's carrier.
//! An IP peer or a MEP may have these too, so they go by monitor.

mod carriers;
mod hooks;

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
pub use carriers::{Carriers, Hold};
pub use hooks::{Call, Hooks};
use serde::{Deserialize, Serialize};
use vccv_common::maps::Forwarding;

use crate::config;
use crate::daemon::is_default;
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::dataplane::ClassifierMaps;
use crate::proto::time::Instant;
use crate::proto::verdict::{Health, Usability, Waiting};
use crate::wire::status::Status;

/// What the actions last followed. This is their part of the stored state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Followed {
    /// This is `None` until there has been something to act on.
    #[serde(skip_serializing_if = "is_default")]
    pub usable: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub waiting: Waiting,
    /// The hook has yet to run for `usable`, and whichever daemon comes next owes that.
    #[serde(skip_serializing_if = "is_default")]
    pub is_hook_owed: bool,
}

/// What has been done for one session.
#[derive(Default)]
struct Applied {
    followed: Followed,
    /// This is made when the monitor's condition is first known.
    usability: Option<Usability>,
    forwarding: Option<(u32, Forwarding)>,
    /// The failure is on the pseudowire's side, and not of the circuit alone.
    is_far_fault: bool,
}

#[derive(Default)]
pub struct Actions {
    /// Only the sessions that have actions are here.
    applied: HashMap<MonitorId, Applied>,
    /// The holder of each key of the `forwarding` map, and the keys that may have none.
    keys: HashMap<u32, MonitorId>,
    stale_keys: BTreeSet<u32>,
    pub hooks: Hooks,
    pub carriers: Carriers,
}

fn forwarding_key(config: &config::Session) -> Option<u32> {
    config.actions.as_ref()?.forwarding_key
}

/// Returns the port that the session takes down when it fails.
fn dropped_port(config: &config::Session) -> Option<&str> {
    config
        .attachment_circuit()
        .filter(|_| config.actions.as_ref().is_some_and(|it| it.drop_carrier))
}

impl Actions {
    /// `keys` are those that an earlier daemon left in the `forwarding` map.
    pub fn new(keys: Vec<u32>) -> Self {
        Self { stale_keys: keys.into_iter().collect(), ..Self::default() }
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// Follows a session's configuration. `old` is `None` for a new one, and `new` for one that goes.
    pub fn configure(
        &mut self,
        id: MonitorId,
        old: Option<&config::Session>,
        new: Option<&config::Session>,
    ) {
        if new.is_some_and(|config| config.actions.is_some()) {
            self.applied.entry(id).or_default();
        } else if old.is_some() {
            self.applied.remove(&id);
        }
        if let Some(key) =
            old.and_then(forwarding_key).filter(|key| self.keys.get(key) == Some(&id))
        {
            self.keys.remove(&key);
            self.stale_keys.insert(key);
        }
        self.keys.extend(new.and_then(forwarding_key).map(|key| (key, id)));
        let (old, new) = (old.and_then(dropped_port), new.and_then(dropped_port));
        if old != new {
            old.into_iter().for_each(|port| self.carriers.leave(port, id));
            new.into_iter().for_each(|port| self.carriers.join(port, id));
        }
    }

    pub fn restore(&mut self, id: MonitorId, followed: Followed) {
        self.applied
            .get_mut(&id)
            .into_iter()
            .for_each(|it| *it = Applied { followed, ..Applied::default() });
    }

    pub fn usable(&self, id: MonitorId) -> Option<bool> {
        self.applied.get(&id)?.followed.usable
    }

    pub fn to_store(&self, monitor: &Monitor) -> Followed {
        let Some(&Applied { followed, .. }) = self.applied.get(&monitor.id()) else {
            return Followed::default();
        };
        let is_hook_owed = followed.is_hook_owed || self.hooks.is_waiting(monitor.name());
        Followed { is_hook_owed, ..followed }
    }

    /// Whether a hold-down or dampening keeps the session out, or would if it recovered now.
    pub fn is_held(&self, id: MonitorId) -> bool {
        self.applied.get(&id).and_then(|it| it.usability).is_some_and(|it| it.is_held())
    }

    /// This is called for every change as it is reported, so that no short failure slips between
    /// two polls. Returns when to call again, and whether the stored state has changed.
    pub fn update(&mut self, now: Instant, monitor: &Monitor, interface: &str) -> (Instant, bool) {
        let (config, condition) = (monitor.config(), monitor.condition());
        let applied =
            config.actions.as_ref().and_then(|it| Some((it, self.applied.get_mut(&monitor.id())?)));
        let Some((actions, applied)) = applied else { return (Instant::NEVER, false) };
        let old = applied.followed;
        let usability = applied.usability.get_or_insert_with(|| {
            // A port that the process before took down stays down until the path is usable.
            applied.is_far_fault =
                dropped_port(config).is_some_and(|it| self.carriers.hold(it).is_some());
            Usability::resume(old.usable, old.waiting, &condition)
        });
        let next = usability.handle(now, &condition, actions.policy);
        if condition.standby || usability.health(&condition) == Health::Failed {
            applied.is_far_fault = condition.standby
                || !condition.defects.is_empty()
                || condition.circuit == Status::CLEAR;
        }
        let (usable, waiting) = (usability.usable(), usability.waiting());
        applied.followed = Followed { usable, waiting, is_hook_owed: false };
        if usable != old.usable || old.is_hook_owed {
            self.hooks.request(monitor, interface, usable == Some(true));
        }
        (next, applied.followed != old)
    }

    /// Writes the `forwarding` map, and votes on the port's carrier. `is_carried` says that the
    /// forwarder has a pseudowire for the session's circuit.
    pub fn apply(
        &mut self,
        monitor: &Monitor,
        is_carried: bool,
        maps: &mut dyn ClassifierMaps,
    ) -> Result<()> {
        let config = monitor.config();
        let applied = config.actions.as_ref().and_then(|_| self.applied.get_mut(&monitor.id()));
        let Some(applied) = applied else { return Ok(()) };
        let usable = applied.followed.usable;
        if let Some(port) = dropped_port(config) {
            self.carriers.vote(
                port,
                monitor.id(),
                usable == Some(false) && applied.is_far_fault && !is_carried,
            );
        }
        let value = Forwarding {
            up: (usable == Some(true)).into(),
            local_label: monitor.local_label().unwrap_or(0),
            remote_label: monitor.remote_label().unwrap_or(0),
            control_word: (monitor.control_word() == Some(true)).into(),
        };
        let key = forwarding_key(config).filter(|key| self.keys.get(key) == Some(&monitor.id()));
        let entry = key.map(|key| (key, value));
        if let Some((key, value)) = entry.filter(|_| entry != applied.forwarding) {
            maps.set_forwarding(key, Some(value))?;
        }
        applied.forwarding = entry;
        Ok(())
    }

    /// Drops the map entries and the votes that no session has any longer. A key or a port that
    /// only changes hands in a plan is left alone.
    pub fn handle_plan_end(&mut self, maps: &mut dyn ClassifierMaps) -> Result<()> {
        self.carriers.handle_plan_end();
        while let Some(&key) = self.stale_keys.first() {
            if !self.keys.contains_key(&key) {
                maps.set_forwarding(key, None)?;
            }
            self.stale_keys.remove(&key);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;

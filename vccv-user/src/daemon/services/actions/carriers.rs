//! The ports that sessions with `drop_carrier` take down.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::daemon::monitors::MonitorId;
use crate::netlink::{KernelChange, Tables};
use crate::proto::time::{Instant, Nanos, SECOND};

/// The time that a link gets to come back after we let it, before its lack of carrier is a fault.
const TRAINING: Nanos = 10 * SECOND;

/// What we have done to a port. It is stored before the kernel is asked, so that a successor
/// knows which ports to bring back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hold {
    Down,
    /// We have raised the link, and it has no carrier yet.
    Training,
}

#[derive(Default)]
pub struct Carriers {
    /// A port goes down only while all its sessions want that, so a backup pseudowire keeps it up.
    votes: HashMap<String, BTreeMap<MonitorId, bool>>,
    /// Each hold comes with the time at which training ends.
    holds: BTreeMap<String, (Hold, Instant)>,
    /// These ports' votes must be counted: now, when the plan is over, and at the next tick.
    outdated: BTreeSet<String>,
    regrouped: BTreeSet<String>,
    failed: BTreeSet<String>,
    changed: BTreeSet<String>,
}

impl Carriers {
    /// Takes an earlier daemon's record. It may have died before it raised a link that is training.
    pub fn remember(&mut self, now: Instant, port: String, hold: Option<Hold>, tables: &Tables) {
        let is_enabled = tables.find(&port).is_some_and(|link| link.enabled);
        match hold {
            Some(Hold::Training) if is_enabled => {
                self.holds.insert(port.clone(), (Hold::Training, now + TRAINING))
            }
            Some(_) => self.holds.insert(port.clone(), (Hold::Down, Instant::NEVER)),
            None => self.holds.remove(&port),
        };
        let is_down = self.hold(&port) == Some(Hold::Down);
        self.votes
            .get_mut(&port)
            .into_iter()
            .flat_map(BTreeMap::values_mut)
            .for_each(|vote| *vote = is_down);
        self.outdated.insert(port);
    }

    pub fn hold(&self, port: &str) -> Option<Hold> {
        Some(self.holds.get(port)?.0)
    }

    /// Until a session has voted, it agrees with things as they are.
    pub(super) fn join(&mut self, port: &str, id: MonitorId) {
        let is_down = self.hold(port) == Some(Hold::Down);
        self.votes.entry(port.into()).or_default().insert(id, is_down);
        self.regrouped.insert(port.into());
    }

    pub(super) fn leave(&mut self, port: &str, id: MonitorId) {
        if self
            .votes
            .get_mut(port)
            .is_some_and(|votes| votes.remove(&id).is_some() && votes.is_empty())
        {
            self.votes.remove(port);
        }
        self.regrouped.insert(port.into());
    }

    pub(super) fn vote(&mut self, port: &str, id: MonitorId, is_down: bool) {
        if let Some(vote) = self.votes.get_mut(port).and_then(|votes| votes.get_mut(&id)) {
            *vote = is_down;
            self.outdated.insert(port.into());
        }
    }

    pub(super) fn handle_plan_end(&mut self) {
        self.outdated.append(&mut self.regrouped);
    }

    /// Brings every port back at the next poll, for a stop.
    pub fn release_all(&mut self) {
        self.votes.clear();
        self.outdated.extend(self.holds.keys().cloned());
    }

    /// Ends a port's training, now that the kernel has announced its carrier.
    pub fn handle_carrier(&mut self, port: &str) {
        if self.hold(port) == Some(Hold::Training) {
            self.set(port, None);
        }
    }

    /// Ends the training that has had its time, and tries again what has failed.
    pub fn tick(&mut self, now: Instant, tables: &Tables) {
        let is_over = |port: &String, &mut (hold, until): &mut (Hold, Instant)| {
            // A carrier that the kernel reported just after we raised the link may be the old one.
            let is_back = until <= now + (TRAINING - SECOND) && tables.has_carrier(port);
            hold == Hold::Training && (until <= now || is_back)
        };
        self.changed.extend(self.holds.extract_if(.., is_over).map(|(port, _)| port));
        self.outdated.append(&mut self.failed);
    }

    /// Returns the changes that make the ports what the votes want.
    pub fn poll(&mut self, now: Instant, tables: &Tables) -> Vec<KernelChange> {
        let mut changes: Vec<KernelChange> = Vec::new();
        for name in std::mem::take(&mut self.outdated) {
            let is_wanted_down =
                self.votes.get(&name).is_some_and(|it| it.values().all(|&down| down));
            let link = tables.find(&name);
            let hold = match (is_wanted_down, self.hold(&name) == Some(Hold::Down)) {
                // A link that is down already is not ours to bring back up.
                (true, false) if link.is_some_and(|link| link.enabled) => {
                    (Hold::Down, Instant::NEVER)
                }
                (false, true) => (Hold::Training, now + TRAINING),
                _ => continue,
            };
            self.set(&name, link.and(Some(hold)));
            changes
                .extend(link.and(Some(KernelChange::SetLinkUp { name, is_up: !is_wanted_down })));
        }
        changes
    }

    /// A change that has failed is undone here, so that it is tried again.
    pub fn handle_result(&mut self, port: &str, is_up: bool, result: anyhow::Result<()>) {
        let Err(error) = result else {
            let done = if is_up { "brought back up" } else { "taken down for a defect" };
            return info!("attachment circuit {port}: {done}");
        };
        warn!("attachment circuit {port}: cannot change the link: {error:#}");
        self.set(port, is_up.then_some((Hold::Down, Instant::NEVER)));
        self.failed.insert(port.into());
    }

    fn set(&mut self, port: &str, hold: Option<(Hold, Instant)>) {
        match hold {
            Some(hold) => self.holds.insert(port.into(), hold),
            None => self.holds.remove(port),
        };
        self.changed.insert(port.into());
    }

    /// Returns the ports whose holds have changed, which the store and their services must follow.
    pub fn take_changed(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.changed)
    }
}

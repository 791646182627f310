//! The attachment circuits that sessions with `drop_carrier` take down.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use tracing::{info, warn};

use crate::daemon::SessionId;
use crate::dataplane::now;
use crate::netlink::{Netlink, Tables};
use crate::proto::time::{Instant, Nanos, SECOND};

/// The time that a link gets to come back after we let it, before its lack of carrier is a fault.
const TRAINING: Nanos = 10 * SECOND;

#[derive(Default)]
struct State {
    /// A circuit goes down only while all its sessions want that, so a backup pseudowire keeps it up.
    votes: HashMap<String, BTreeMap<SessionId, bool>>,
    /// Those that we have taken down.
    held: BTreeSet<String>,
    training_until: HashMap<String, Instant>,
}

pub struct Carriers(RefCell<State>);

impl Carriers {
    pub(super) fn new(held: BTreeSet<String>) -> Self {
        Self(RefCell::new(State { held, ..State::default() }))
    }

    pub fn held(&self) -> BTreeSet<String> {
        self.0.borrow().held.clone()
    }

    pub(super) fn vote(&self, circuit: &str, id: SessionId, down: bool) {
        self.0.borrow_mut().votes.entry(circuit.to_owned()).or_default().insert(id, down);
    }

    pub(super) fn set_voters<'a>(&self, voters: impl Iterator<Item = (&'a str, SessionId)>) {
        let state = &mut *self.0.borrow_mut();
        let before = std::mem::take(&mut state.votes);
        for (circuit, id) in voters {
            // Until a session has voted, it agrees with things as they are.
            let vote = before.get(circuit).and_then(|votes| votes.get(&id).copied());
            let vote = vote.unwrap_or(state.held.contains(circuit));
            state.votes.entry(circuit.to_owned()).or_default().insert(id, vote);
        }
    }

    /// Whether the circuit's lack of carrier is no fault.
    pub(super) fn is_our_doing(&self, circuit: &str) -> bool {
        let state = self.0.borrow();
        state.held.contains(circuit) || state.training_until.contains_key(circuit)
    }

    /// Stops waiting for the circuits that have come back, or have had their time. True if any did.
    pub fn end_training(&self, tables: &Tables) -> bool {
        let is_over =
            |name: &String, until: &mut Instant| *until <= now() || tables.has_carrier(name);
        self.0.borrow_mut().training_until.extract_if(is_over).count() > 0
    }

    /// The circuits that are not as the votes want them, each with whether it is to go down.
    pub(super) fn changes(&self) -> Vec<(String, bool)> {
        let state = self.0.borrow();
        let unanimous = state.votes.iter().filter(|(_, votes)| votes.values().all(|&down| down));
        let wanted: BTreeSet<String> = unanimous.map(|(name, _)| name.clone()).collect();
        let changed = wanted.symmetric_difference(&state.held);
        changed.map(|name| (name.clone(), wanted.contains(name))).collect()
    }

    fn set_held(&self, circuit: &str, is_held: bool) {
        let mut state = self.0.borrow_mut();
        if is_held {
            state.held.insert(circuit.to_owned());
        } else {
            state.held.remove(circuit);
        }
    }

    pub async fn release_all(&self, netlink: &Netlink, save: impl Fn() -> Result<()>) {
        self.set_voters(std::iter::empty());
        self.apply(netlink, save).await;
    }

    /// Calls `save` after each change, so that a successor knows which circuits to bring back.
    pub async fn apply(&self, netlink: &Netlink, save: impl Fn() -> Result<()>) {
        for (circuit, down) in self.changes() {
            let is_enabled = netlink.tables().find(&circuit).map(|link| link.enabled);
            // A link that is down already is not ours to bring back up.
            if down && is_enabled != Some(true) {
                continue;
            }
            self.set_held(&circuit, down);
            if !down {
                self.0.borrow_mut().training_until.insert(circuit.clone(), now() + TRAINING);
            }
            let changed = netlink.set_link_up(&circuit, !down).await;
            if changed.is_err() {
                // Undone, so that the next pass tries again.
                self.set_held(&circuit, !down && is_enabled.is_some());
            }
            let done = if down { "taken down for a defect" } else { "brought back up" };
            match changed.and(save()) {
                Ok(()) => info!("attachment circuit {circuit}: {done}"),
                Err(error) => warn!("attachment circuit {circuit}: {error:#}"),
            }
        }
    }
}

//! Acts on a session's verdict: the forwarding map, the hook, and the attachment circuit.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use tracing::{info, warn};
use vccv_common::maps::Forwarding;

use super::Core;
use super::record::Record;
use crate::dataplane::{Program, now};
use crate::proto::monitor::Condition;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::proto::verdict::{Health, Verdict};
use crate::wire::bfd::State;
use crate::wire::status::Status;

/// The time that a link gets to come back after we let it, before its lack of carrier is a fault.
const TRAINING: Nanos = 10 * SECOND;

/// What has been done for one session.
#[derive(Default)]
pub struct Done {
    verdict: Option<Verdict>,
    forwarding: Option<(u32, Forwarding)>,
    /// The failure is on the pseudowire's side, and not of the circuit alone.
    is_far_fault: bool,
}

fn health(record: &Record) -> Health {
    let c: Condition = record.condition;
    let is_withdrawn = record.inputs.unsignalled && record.memo.usable.is_some();
    match c.state {
        State::AdminDown => Health::Unknown,
        _ if c.in_service => Health::Good,
        _ if !c.defects.is_empty()
            || c.circuit | c.peer_status != Status::CLEAR
            || is_withdrawn =>
        {
            Health::Failed
        }
        _ => Health::Unknown,
    }
}

/// Called for every change as it is reported, so that no short failure slips between two visits.
/// Returns when the verdict next changes by itself.
pub fn judge(core: &Core, record: &mut Record, done: &mut Done) -> Instant {
    let Some(actions) = &record.config.actions else { return Instant::NEVER };
    let (health, condition) = (health(record), record.condition);
    let verdict = done.verdict.get_or_insert(Verdict::new(record.memo.usable));
    let next = verdict.handle(now(), health, actions.policy);
    if health == Health::Failed {
        done.is_far_fault = !condition.defects.is_empty() || condition.circuit == Status::CLEAR;
    }
    if std::mem::replace(&mut record.memo.usable, verdict.usable) != verdict.usable {
        core.hooks.request(record);
        core.save_soon();
    }
    next
}

pub fn act(
    core: &Core,
    number: u32,
    record: &Record,
    done: &mut Done,
    program: &mut Program,
) -> Result<()> {
    let actions = record.config.actions.as_deref();
    let circuit = record.service().and_then(|service| service.attachment_circuit.as_ref());
    if let Some(circuit) = circuit.filter(|_| actions.is_some_and(|actions| actions.drop_carrier)) {
        core.carriers.vote(circuit, number, record.memo.usable == Some(false) && done.is_far_fault);
    }
    let labels = record.encapsulation().labels();
    let value = Forwarding {
        up: (record.memo.usable == Some(true)).into(),
        local_label: labels.and_then(|labels| labels.local).map_or(0, |label| label.value()),
        remote_label: labels.and_then(|labels| labels.remote).map_or(0, |label| label.value()),
        control_word: labels.is_some_and(|labels| labels.control_word).into(),
    };
    let entry = actions.and_then(|actions| actions.forwarding_key).map(|key| (key, value));
    if let Some((key, value)) = entry.filter(|_| entry != done.forwarding) {
        program.set_forwarding(key, Some(value))?;
    }
    done.forwarding = entry;
    Ok(())
}

/// Forgets the map entries and the votes of sessions that are gone, or have changed.
pub fn follow_table(core: &Core, program: &mut Program) -> Result<()> {
    let table = core.table.borrow();
    let keys: BTreeSet<u32> = table
        .iter()
        .filter_map(|(_, record)| record.config.actions.as_ref()?.forwarding_key)
        .collect();
    program
        .forwarding_keys()?
        .into_iter()
        .filter(|key| !keys.contains(key))
        .try_for_each(|key| program.set_forwarding(key, None))?;
    let voter = |number: u32| {
        let record = table.get(number).filter(|record| {
            record.config.actions.as_ref().is_some_and(|actions| actions.drop_carrier)
        })?;
        record.service()?.attachment_circuit.as_ref()
    };
    let mut votes = core.carriers.votes.borrow_mut();
    let before = std::mem::take(&mut *votes);
    for (number, circuit) in table.iter().filter_map(|(number, _)| Some((number, voter(number)?))) {
        // Until a session has voted, it agrees with things as they are.
        let vote = before.get(circuit).and_then(|votes| votes.get(&number).copied());
        votes
            .entry(circuit.clone())
            .or_default()
            .insert(number, vote.unwrap_or(core.carriers.held.borrow().contains(circuit)));
    }
    Ok(())
}

/// The attachment circuits that sessions with `drop_carrier` take down.
#[derive(Default)]
pub struct Carriers {
    /// A circuit goes down only while all its sessions want that, so a backup pseudowire keeps it up.
    votes: RefCell<HashMap<String, BTreeMap<u32, bool>>>,
    /// Those that we have taken down.
    pub held: RefCell<BTreeSet<String>>,
    training_until: RefCell<HashMap<String, Instant>>,
}

impl Carriers {
    fn vote(&self, circuit: &str, number: u32, down: bool) {
        self.votes.borrow_mut().entry(circuit.to_owned()).or_default().insert(number, down);
    }

    /// Whether the circuit's lack of carrier is our own doing.
    pub fn is_excused(&self, circuit: &str) -> bool {
        self.held.borrow().contains(circuit) || self.training_until.borrow().contains_key(circuit)
    }

    /// Ends the excuses of circuits that have come back, or have had their time. True if any did.
    pub fn review(&self, core: &Core) -> bool {
        let (topology, mut training) =
            (core.monitor.topology.borrow(), self.training_until.borrow_mut());
        training
            .extract_if(|circuit, until| *until <= now() || topology.has_carrier(circuit))
            .count()
            > 0
    }

    pub async fn release_all(&self, core: &Core) {
        self.votes.take();
        self.apply(core).await;
    }

    pub async fn apply(&self, core: &Core) {
        let wanted: BTreeSet<String> = self
            .votes
            .borrow()
            .iter()
            .filter(|(_, votes)| votes.values().all(|&down| down))
            .map(|(name, _)| name.clone())
            .collect();
        let changes: Vec<String> =
            wanted.symmetric_difference(&self.held.borrow()).cloned().collect();
        for circuit in changes {
            let down = wanted.contains(&circuit);
            if down {
                // A link that is down already is not ours to bring back up.
                if !core
                    .monitor
                    .topology
                    .borrow()
                    .find(&circuit)
                    .is_some_and(|(_, link)| link.enabled)
                {
                    continue;
                }
                self.held.borrow_mut().insert(circuit.clone());
            } else {
                self.held.borrow_mut().remove(&circuit);
                self.training_until.borrow_mut().insert(circuit.clone(), now() + TRAINING);
            }
            let changed = core.monitor.set_link_up(&circuit, !down).await;
            // Undone, so that the next pass tries again.
            if changed.is_err()
                && !self.held.borrow_mut().remove(&circuit)
                && core.monitor.topology.borrow().find(&circuit).is_some()
            {
                self.held.borrow_mut().insert(circuit.clone());
            }
            match changed.and(core.save()) {
                Ok(()) => info!(
                    "attachment circuit {circuit}: {}",
                    if down { "taken down for a defect" } else { "brought back up" }
                ),
                Err(error) => warn!("attachment circuit {circuit}: {error:#}"),
            }
        }
    }
}

//! What passes between a session and its engine.

use super::Session;
use crate::daemon::SessionId;
use crate::engine::{Change, Edit, Entry};
use crate::proto::auth::Authenticator;
use crate::proto::bfd::Role;
use crate::proto::circuit::Circuit;
use crate::proto::monitor::{Condition, Inputs, Monitor, NoPath};
use crate::proto::time::Instant;
use crate::wire::status::Status;

/// Changes kept for each session.
const HISTORY: usize = 8;

/// What the kernel says of a session's two sides.
#[derive(Clone, Copy)]
pub struct Links {
    pub circuit_has_carrier: bool,
    pub interface_is_down: bool,
    /// The host had an IP peer's local address, and has it no longer.
    pub has_lost_address: bool,
    /// It is to forward, and a device on either side does not allow that.
    pub cannot_forward: bool,
}

impl Session {
    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// For a session that carried on from another process, which causes no event.
    pub fn set_condition(&mut self, condition: Condition) {
        self.condition = condition;
    }

    /// `sequence` is the number of the change's event.
    pub fn record_change(&mut self, sequence: u64, change: Change) {
        self.condition = change.new;
        self.history.drain(..self.history.len().saturating_sub(HISTORY - 1));
        // Room for the handshake and the first failure, so that a mass failure moves no memory.
        let room = if self.history.len() < 3 { 3 } else { HISTORY };
        self.history.reserve_exact(room - self.history.len());
        self.history.push_back((sequence, change));
    }

    /// The latest changes, oldest first, each with its event's number.
    pub fn history(&self) -> impl DoubleEndedIterator<Item = &(u64, Change)> {
        self.history.iter()
    }

    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    /// Whether a dead link must reach its verdict other than through BFD.
    pub fn follows_link(&self) -> bool {
        matches!(self.plan().profile.role, Role::Off | Role::Head) || self.actions().is_some()
    }

    /// The engine must be told of them afterwards.
    pub fn update_inputs(&mut self, links: Links) {
        self.inputs = self.gather_inputs(links);
    }

    pub fn gather_inputs(&self, links: Links) -> Inputs {
        let carrier = if links.circuit_has_carrier { Circuit::Up } else { Circuit::Down };
        let (signalled, schedule) = (self.signalled(), self.ping_schedule());
        let pings = self.persisted.pings;
        Inputs {
            circuit: self.persisted.circuit.status()
                | carrier.status()
                | Status::NOT_FORWARDING.when(links.cannot_forward),
            peer: self.peer_status(),
            reachable: schedule.and(pings.reachable),
            unsignalled: self.config.negotiation().is_some() && signalled.is_none(),
            awaits_pings: schedule.is_some_and(|schedule| pings.is_binding(schedule)),
            link_down: self.follows_link()
                && (links.interface_is_down || self.next_hop_mac().is_none()),
            no_path: match &self.path {
                Some(path) => path.has_no_route().then_some(NoPath::NoRoute),
                None => links.has_lost_address.then_some(NoPath::NoAddress),
            },
            admin_down_fails: self.config.admin_down_fails,
            standby: self.is_standby(),
        }
    }

    /// Starts a new BFD session for the engine to run.
    pub fn new_entry(&mut self, id: SessionId, first_tx: Instant) -> Entry {
        let mut monitor =
            Monitor::new(self.plan(), self.discriminator, first_tx, &mut fastrand::Rng::new());
        monitor.set_inputs(self.inputs);
        monitor.set_enabled(!self.persisted.disabled);
        self.condition = monitor.condition();
        Entry::new(id.number(), monitor, self.plan().timers, self.route(), self.restart_key)
    }

    /// Brings a BFD session that goes on running up to date.
    pub fn adjustments(&self, id: SessionId) -> Vec<Edit> {
        let (number, plan) = (id.number(), self.plan());
        let authenticator = |keys| Box::new(Authenticator::new(keys, fastrand::u32(..)));
        vec![
            Edit::Keys(number, plan.keys.clone().map(authenticator)),
            Edit::Route(number, self.route()),
            Edit::Timers(number, plan.timers),
            Edit::Blocks(number, plan.blocks),
        ]
    }
}

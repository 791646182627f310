//! One session: its configuration, what signalling made of that, and its latest state.

use std::collections::VecDeque;

use super::PersistedState;
use super::identity::identity;
use crate::config::{self, Actions, Service};
use crate::daemon::SessionId;
use crate::engine::{Change, Edit, Entry, PortId, RestartKey, Route};
use crate::proto::auth::Authenticator;
use crate::proto::circuit::Circuit;
use crate::proto::encap::{ControlChannel, Encapsulation, Flow};
use crate::proto::ldp::Trouble;
use crate::proto::monitor::{Condition, Inputs, Monitor, Plan};
use crate::proto::negotiation::{Negotiated, Signalled};
use crate::proto::selection::Refusal;
use crate::proto::time::Instant;
use crate::wire::bfd::State;
use crate::wire::ethernet;
use crate::wire::fec::Fec;
use crate::wire::mpls::Label;
use crate::wire::status::Status;

/// Changes kept for each session.
const HISTORY: usize = 8;

/// Where a session's frames leave, and the link header that takes them to the next hop.
#[derive(Clone, Debug, PartialEq)]
pub struct Adjacency {
    pub port: PortId,
    pub header: ethernet::Header,
}

pub struct Session {
    config: config::Session,
    is_added: bool,
    persisted: PersistedState,
    negotiated: Option<Box<Negotiated>>,
    discriminator: u32,
    flow: Flow,
    restart_key: RestartKey,
    /// As last sent to the engine.
    inputs: Inputs,
    /// Whether periodic pings are answered, once that is known.
    reachable: Option<bool>,
    /// As last reported by the engine.
    condition: Condition,
    history: VecDeque<(u64, Change)>,
    trouble: Option<Trouble>,
    /// `None` until the next hop is known. An error says why the session cannot run.
    adjacency: Result<Option<Adjacency>, String>,
}

/// What it is configured and signalled to be.
impl Session {
    pub fn new(config: config::Session, is_added: bool, persisted: PersistedState) -> Self {
        let mut session = Self {
            config,
            is_added,
            persisted,
            negotiated: None,
            discriminator: 0,
            flow: Flow::new(0, 0),
            restart_key: RestartKey::default(),
            inputs: Inputs::default(),
            reachable: None,
            condition: Condition::default(),
            history: VecDeque::new(),
            trouble: None,
            adjacency: Ok(None),
        };
        session.negotiate();
        session
    }

    pub fn config(&self) -> &config::Session {
        &self.config
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// A controller added it, so a reload leaves it alone.
    pub fn is_added(&self) -> bool {
        self.is_added
    }

    pub fn service(&self) -> Option<&Service> {
        self.config.service.as_deref()
    }

    pub fn actions(&self) -> Option<&Actions> {
        self.config.actions.as_deref()
    }

    pub fn fec(&self) -> Option<&Fec> {
        self.service()?.fec.as_ref()
    }

    pub fn attachment_circuit(&self) -> Option<&str> {
        self.service()?.attachment_circuit.as_deref()
    }

    /// The latest round of signalling, or the file's account of one.
    pub fn signalled(&self) -> Option<Signalled> {
        let negotiation = self.config.negotiation()?;
        self.persisted.signalled.as_deref().copied().or(negotiation.configured())
    }

    pub fn encapsulation(&self) -> &Encapsulation {
        self.negotiated.as_ref().map_or(&self.config.encapsulation, |n| &n.encapsulation)
    }

    pub fn channel(&self) -> Option<&ControlChannel> {
        self.encapsulation().channel()
    }

    pub fn local_label(&self) -> Option<u32> {
        self.encapsulation().labels()?.local.map(Label::value)
    }

    pub fn remote_label(&self) -> Option<u32> {
        self.encapsulation().labels()?.remote.map(Label::value)
    }

    /// `None` if it is not on MPLS.
    pub fn control_word(&self) -> Option<bool> {
        Some(self.encapsulation().labels()?.control_word)
    }

    pub fn plan(&self) -> &Plan {
        self.negotiated.as_ref().map_or(&self.config.plan, |negotiated| &negotiated.plan)
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.negotiated.as_ref()?.refusal
    }

    pub fn source_port(&self) -> u16 {
        self.flow.source_port
    }

    fn negotiate(&mut self) {
        // What was signalled holds only while the configuration can deliver it.
        self.persisted.signalled.take_if(|signalled| {
            self.config.negotiation().is_none()
                || self.config.check_advertised(signalled.advertised).is_err()
        });
        // Nor does one peer's label hold for another peer, or for another pseudowire.
        let fec = self.fec().filter(|_| self.persisted.signalled.is_some());
        let fec = fec.map(|fec| hex::encode(fec.emit(false).1));
        if std::mem::replace(&mut self.persisted.signalled_for, fec.clone())
            .is_some_and(|old| fec.is_some_and(|new| new != old))
        {
            (self.persisted.signalled, self.persisted.signalled_for) = (None, None);
        }
        self.negotiated = self.signalled().map(|round| Box::new(self.config.negotiate(&round)));
        self.restart_key.identity = identity(&self.config, self.encapsulation(), self.plan());
    }
}

/// For the table alone, which keeps its indexes in step with these.
impl Session {
    pub(super) fn identity(&self) -> u64 {
        self.restart_key.identity
    }

    pub(super) fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub(super) fn set_discriminator(&mut self, discriminator: u32) {
        self.discriminator = discriminator;
    }

    /// `previous` is its number and source port in the process before.
    pub(super) fn set_id(&mut self, id: SessionId, previous: Option<(u32, u16)>) {
        self.flow = Flow::new(id.number(), self.identity() as u32);
        if let Some((number, source_port)) = previous {
            self.restart_key.predecessor = Some(number);
            self.flow.source_port = source_port.max(49_152);
        }
        self.restart_key.source_port = self.flow.source_port;
    }

    pub(super) fn set_config(&mut self, config: config::Session) {
        self.config = config;
        self.negotiate();
    }

    pub(super) fn set_signalled(&mut self, signalled: Option<Signalled>) {
        self.persisted.signalled = signalled.map(Box::new);
        self.negotiate();
    }
}

/// What it has been told while it ran. A setter that returns `true` changed what is persisted.
impl Session {
    pub fn persisted(&self) -> &PersistedState {
        &self.persisted
    }

    pub fn set_enabled(&mut self, enabled: bool) {
        self.persisted.disabled = !enabled;
    }

    pub fn set_circuit(&mut self, circuit: Circuit) {
        self.persisted.circuit = circuit;
    }

    pub fn set_peer_status(&mut self, status: Status) -> bool {
        std::mem::replace(&mut self.persisted.peer_status, status) != status
    }

    pub fn set_usable(&mut self, usable: Option<bool>) -> bool {
        std::mem::replace(&mut self.persisted.usable, usable) != usable
    }

    /// The peer's status from signalling, which changes nothing that was agreed.
    pub fn set_signalled_status(&mut self, status: Status) {
        self.persisted.signalled.iter_mut().for_each(|signalled| signalled.status = status);
    }

    pub fn set_reachable(&mut self, reachable: Option<bool>) {
        self.reachable = reachable;
    }

    /// Why LDP has not set it up.
    pub fn trouble(&self) -> Option<Trouble> {
        self.trouble
    }

    pub fn set_trouble(&mut self, trouble: Option<Trouble>) {
        self.trouble = trouble;
    }

    pub fn adjacency(&self) -> Option<&Adjacency> {
        self.adjacency.as_ref().ok()?.as_ref()
    }

    /// Why the dataplane cannot be programmed for it.
    pub fn fault(&self) -> Option<&str> {
        self.adjacency.as_ref().err().map(String::as_str)
    }

    /// True if its frames now leave another way.
    pub fn set_adjacency(&mut self, adjacency: Result<Option<Adjacency>, String>) -> bool {
        let old = std::mem::replace(&mut self.adjacency, adjacency);
        old.ok().flatten().as_ref() != self.adjacency()
    }
}

/// What passes between it and its engine.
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
        self.history.reserve_exact(1);
        self.history.push_back((sequence, change));
    }

    /// The latest changes, oldest first, each with its event's number.
    pub fn history(&self) -> impl DoubleEndedIterator<Item = &(u64, Change)> {
        self.history.iter()
    }

    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    /// Gathers the engine's inputs afresh. `has_carrier` is about the attachment circuit.
    pub fn update_inputs(&mut self, has_carrier: bool) {
        let (signalled, carrier) =
            (self.signalled(), if has_carrier { Circuit::Up } else { Circuit::Down });
        self.inputs = Inputs {
            circuit: self.persisted.circuit.status() | carrier.status(),
            peer: self.persisted.peer_status
                | signalled.map_or(Status::CLEAR, |signalled| signalled.status),
            reachable: self.reachable,
            unsignalled: self.config.negotiation().is_some() && signalled.is_none(),
        };
    }

    /// What we tell the peer outside BFD: the circuit's faults, and that we do not hear it.
    pub fn local_status(&self) -> Status {
        let own = match self.condition {
            condition if condition.state == State::AdminDown => Status::NOT_FORWARDING,
            condition if condition.deaf => Status::PSN_RECEIVE,
            _ => Status::CLEAR,
        };
        self.inputs.circuit | own
    }

    pub fn route(&self) -> Option<Route> {
        let Adjacency { port, header } = self.adjacency()?;
        let route =
            Route::new(*port, self.encapsulation(), header, self.flow, self.plan().packet_len())?;
        Some(Route { is_symmetric: self.config.also_receive_on.is_empty(), ..route })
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

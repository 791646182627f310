//! One monitor: what it checks with, and what its engine last said.

use std::sync::Arc;

use super::classifier::Claim;
use super::engines::Order;
use super::identity::identity;
use super::pings::Pings;
use super::{MonitorId, Previous};
use crate::config;
use crate::daemon::paths::{PathId, Paths};
use crate::engine::{Change, Edit, Entry, RestartKey};
use crate::proto::auth::Authenticator;
use crate::proto::encap::{ControlChannel, Encapsulation, Flow};
use crate::proto::monitor::{self as protocol, Condition, Inputs, Plan};
use crate::proto::negotiation::Negotiated;
use crate::proto::ping::PingRecord;
use crate::proto::selection::Refusal;
use crate::proto::spread::bucket_of;
use crate::proto::time::Instant;
use crate::wire::mpls::Label;

/// How many changes each monitor keeps.
const HISTORY: usize = 8;

/// What a monitor checks with.
pub struct Terms {
    pub config: Arc<config::Session>,
    /// What signalling has made of the configuration, if anything.
    pub agreed: Option<Box<Negotiated>>,
}

impl Terms {
    pub fn encapsulation(&self) -> &Encapsulation {
        self.agreed.as_ref().map_or(&self.config.encapsulation, |agreed| &agreed.encapsulation)
    }

    pub fn plan(&self) -> &Plan {
        self.agreed.as_ref().map_or(&self.config.plan, |agreed| &agreed.plan)
    }

    /// A BFD session goes on through any change of terms that leaves this the same.
    pub fn identity(&self) -> u64 {
        identity(&self.config, self.encapsulation(), self.plan())
    }
}

pub struct Monitor {
    pub(super) id: MonitorId,
    pub(super) terms: Terms,
    pub path: PathId,
    pub receives_on_core: bool,
    pub(super) bucket: u8,
    pub(super) discriminator: u32,
    pub(super) flow: Flow,
    pub(super) restart_key: RestartKey,
    is_disabled: bool,
    is_captured: bool,
    /// The inputs that the engine was last given.
    inputs: Inputs,
    /// The condition that the engine last reported.
    condition: Condition,
    history: Vec<(u64, Change)>,
    /// A frame from before this time belongs to an earlier BFD session.
    placed_at: Instant,
    /// How many times the engine has been asked for the condition, and has not answered yet.
    reports_due: u8,
    must_ask: bool,
    /// Events about this monitor may have been lost.
    has_missed: bool,
    pub(super) claim: Claim,
    pub(super) pings: Pings,
}

impl Monitor {
    pub(super) fn new(id: MonitorId, terms: Terms, path: PathId) -> Self {
        let identity = terms.identity();
        let flow = Flow::new(id.number(), identity as u32);
        Self {
            id,
            bucket: bucket_of(&terms.config.name),
            terms,
            path,
            receives_on_core: false,
            discriminator: 0,
            flow,
            restart_key: RestartKey { identity, source_port: flow.source_port, predecessor: None },
            is_disabled: false,
            is_captured: false,
            inputs: Inputs::default(),
            condition: Condition::default(),
            history: Vec::new(),
            placed_at: Instant(0),
            reports_due: 0,
            must_ask: false,
            has_missed: false,
            claim: Claim::default(),
            pings: Pings::default(),
        }
    }

    pub fn id(&self) -> MonitorId {
        self.id
    }

    pub fn config(&self) -> &Arc<config::Session> {
        &self.terms.config
    }

    pub fn name(&self) -> &str {
        &self.terms.config.name
    }

    pub fn identity(&self) -> u64 {
        self.restart_key.identity
    }

    pub fn encapsulation(&self) -> &Encapsulation {
        self.terms.encapsulation()
    }

    pub fn plan(&self) -> &Plan {
        self.terms.plan()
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

    pub fn labels(&self) -> [Option<u32>; 2] {
        [self.local_label(), self.remote_label()]
    }

    /// Returns `None` if the monitor is not on MPLS.
    pub fn control_word(&self) -> Option<bool> {
        Some(self.encapsulation().labels()?.control_word)
    }

    /// Says why signalling has agreed on no VCCV.
    pub fn refusal(&self) -> Option<Refusal> {
        self.terms.agreed.as_ref()?.refusal
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub fn source_port(&self) -> u16 {
        self.flow.source_port
    }

    pub fn bucket(&self) -> u8 {
        self.bucket
    }

    pub fn is_disabled(&self) -> bool {
        self.is_disabled
    }

    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// Returns the latest changes, oldest first, each with its event's number.
    pub fn history(&self) -> &[(u64, Change)] {
        &self.history
    }

    pub fn ping_record(&self) -> PingRecord {
        self.pings.record
    }

    pub fn set_ping_record(&mut self, record: PingRecord) {
        self.pings.start_from(record);
    }

    /// Returns what the peer knows the monitor by, if it carries on from the daemon before.
    pub fn previous(&self) -> Option<Previous> {
        Some((self.restart_key.predecessor?, self.discriminator, self.flow.source_port))
    }

    pub fn is_own_frame(&self, at: Instant) -> bool {
        at >= self.placed_at
    }
}

/// These tell the engine of what they change.
impl Monitor {
    fn order(&self, edit: impl FnOnce(u32) -> Edit) -> Order {
        Order::Edit(edit(self.id.number()))
    }

    pub fn set_disabled(&mut self, is_disabled: bool) -> Option<Order> {
        (std::mem::replace(&mut self.is_disabled, is_disabled) != is_disabled)
            .then(|| self.order(|number| Edit::Enable(number, !is_disabled)))
    }

    pub fn set_captured(&mut self, is_captured: bool) -> Order {
        self.is_captured = is_captured;
        self.order(|number| Edit::Capture(number, is_captured))
    }

    pub fn set_inputs(&mut self, inputs: Inputs) -> Option<Order> {
        (std::mem::replace(&mut self.inputs, inputs) != inputs)
            .then(|| self.order(|number| Edit::Inputs(number, inputs)))
    }

    pub fn reroute(&self, paths: &Paths) -> Order {
        self.order(|number| Edit::Route(number, self.route(paths)))
    }

    /// Starts a new BFD session in the engine, in place of any that the monitor had.
    pub fn place(
        &mut self,
        now: Instant,
        first_tx: Instant,
        paths: &Paths,
        orders: &mut Vec<Order>,
    ) {
        let (plan, mut rng) = (self.plan(), fastrand::Rng::new());
        let mut protocol = protocol::Monitor::new(plan, self.discriminator, first_tx, &mut rng);
        protocol.set_inputs(self.inputs);
        protocol.set_enabled(!self.is_disabled);
        let (condition, number) = (protocol.condition(), self.id.number());
        let entry = Entry::new(number, protocol, plan.timers, self.route(paths), self.restart_key);
        orders.push(Order::Edit(Edit::Place(number, Some(entry))));
        orders.extend(self.is_captured.then(|| self.set_captured(true)));
        // The answer marks the end of the events of the session that this one replaces.
        (self.condition, self.placed_at, self.must_ask) = (condition, now, true);
        orders.extend(self.ask());
    }

    /// Brings a BFD session that goes on running up to date.
    pub fn adjust(&self, paths: &Paths, orders: &mut Vec<Order>) {
        let plan = self.plan();
        let authenticator = |keys| Box::new(Authenticator::new(keys, fastrand::u32(..)));
        orders.extend([
            self.order(|number| Edit::Keys(number, plan.keys.clone().map(authenticator))),
            self.reroute(paths),
            self.order(|number| Edit::Timers(number, plan.timers)),
            self.order(|number| Edit::Blocks(number, plan.blocks)),
        ]);
    }

    /// Asks the engine for the condition, if that is owed.
    pub fn ask(&mut self) -> Option<Order> {
        std::mem::take(&mut self.must_ask).then(|| {
            self.reports_due = self.reports_due.saturating_add(1);
            self.order(Edit::Report)
        })
    }
}

/// These take what the engine says.
impl Monitor {
    /// Whether [`Self::condition`] is that of the BFD session which runs now.
    pub fn is_known(&self) -> bool {
        self.reports_due == 0 && !self.must_ask
    }

    /// Whether the engine has surely dropped any BFD session that the monitor had before.
    pub fn is_placed(&self) -> bool {
        self.reports_due == 0
    }

    /// The condition may have changed with no event. `has_missed` says that one was lost.
    pub fn forget_condition(&mut self, has_missed: bool) {
        self.must_ask = true;
        self.has_missed |= has_missed;
    }

    /// Takes the answer to [`Self::ask`]. Returns the event that was lost, if there was one.
    pub fn handle_report(&mut self, current: Change) -> Option<Change> {
        self.reports_due = self.reports_due.saturating_sub(1);
        let known = std::mem::replace(&mut self.condition, current.new);
        (std::mem::take(&mut self.has_missed) && known != current.new)
            .then_some(Change { old_state: known.state, ..current })
    }

    /// `sequence` is the number of the change's event.
    pub fn handle_change(&mut self, sequence: u64, change: Change) {
        self.condition = change.new;
        self.history.drain(..self.history.len().saturating_sub(HISTORY - 1));
        // There is room for the handshake and the first failure, so a mass failure moves no memory.
        let room = if self.history.len() < 3 { 3 } else { HISTORY };
        self.history.reserve_exact(room - self.history.len());
        self.history.push((sequence, change));
    }
}

//! One session: its configuration, what signalling made of that, and its latest state.

mod engine;
mod status;
mod way_out;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::rc::Rc;

pub use engine::Links;
use status::FaultReport;
pub use way_out::Adjacency;

use super::identity::identity;
use super::{Continuity, PersistedState, SharedPath};
use crate::config::{self, Actions, Service};
use crate::daemon::SessionId;
use crate::engine::{Change, RestartKey};
use crate::proto::circuit::Circuit;
use crate::proto::encap::{ControlChannel, Encapsulation, Flow};
use crate::proto::ldp::Trouble;
use crate::proto::monitor::{Condition, Inputs, Plan};
use crate::proto::negotiation::{Negotiated, Signalled};
use crate::proto::ping::{FALLBACK_INTERVAL, PingRecord, Schedule};
use crate::proto::protection::Role;
use crate::proto::redundancy::Switchover;
use crate::proto::selection::Refusal;
use crate::proto::spread::bucket_of;
use crate::proto::time::Nanos;
use crate::wire::fec::Fec;
use crate::wire::mpls::Label;
use crate::wire::status::Status;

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
    switchover: Switchover,
    /// `None` unless it is a primary with a backup, or a backup.
    role: Option<Role>,
    fault_report: FaultReport,
    /// As last reported by the engine.
    condition: Condition,
    history: VecDeque<(u64, Change)>,
    trouble: Option<Trouble>,
    /// `None` until the next hop is known. An error says why the session cannot run.
    adjacency: Result<Option<Adjacency>, String>,
    /// Takes the adjacency's place in a routed pseudowire.
    path: Option<Rc<SharedPath>>,
    receives_on_core: bool,
    bucket: u8,
}

/// What it is configured and signalled to be.
impl Session {
    pub fn new(config: config::Session, is_added: bool, persisted: PersistedState) -> Self {
        let mut session = Self {
            bucket: bucket_of(&config.name),
            path: None,
            receives_on_core: false,
            config,
            is_added,
            persisted,
            negotiated: None,
            discriminator: 0,
            flow: Flow::new(0, 0),
            restart_key: RestartKey::default(),
            inputs: Inputs::default(),
            switchover: Switchover::default(),
            role: None,
            fault_report: FaultReport::None,
            condition: Condition::default(),
            history: VecDeque::new(),
            trouble: None,
            adjacency: Ok(None),
        };
        session.negotiate();
        session.switchover = Switchover::resume(session.peer_status());
        session
    }

    pub fn config(&self) -> &config::Session {
        &self.config
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// What a reload with this configuration would do to its BFD session.
    pub fn continuity_with(&self, config: &config::Session) -> Continuity {
        let changed = Self::new(config.clone(), self.is_added, self.persisted.clone());
        if changed.identity() == self.identity() { Continuity::Kept } else { Continuity::Replaced }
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

    /// Of an IP peer.
    pub fn local_address(&self) -> Option<IpAddr> {
        let Encapsulation::Ip(addresses) = self.config.encapsulation else { return None };
        Some(addresses.source())
    }

    pub fn attachment_circuit(&self) -> Option<&str> {
        self.service()?.attachment_circuit.as_deref()
    }

    /// The latest round of signalling, or the file's account of one.
    pub fn signalled(&self) -> Option<Signalled> {
        let negotiation = self.config.negotiation()?;
        self.persisted.signalled.as_deref().copied().or(negotiation.configured())
    }

    /// From status messages or from signalling.
    fn peer_status(&self) -> Status {
        self.persisted.peer_status | self.signalled().map_or(Status::CLEAR, |round| round.status)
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

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub fn source_port(&self) -> u16 {
        self.flow.source_port
    }

    /// `None` if it sends no periodic pings.
    pub fn ping_schedule(&self) -> Option<Schedule> {
        let (service, channel) = (self.service()?, self.channel()?);
        let is_ldp = service.negotiation.as_ref().is_some_and(|n| n.ldp_mtu.is_some());
        let fallback = (is_ldp && !self.encapsulation().has_bfd()).then_some(FALLBACK_INTERVAL);
        let interval = service.ping_interval.map(|span| span.as_nanos() as Nanos).or(fallback)?;
        let can_ping = channel.pings != 0
            && channel.local_address?.is_ipv4() == service.remote_address?.is_ipv4();
        let (multiplier, is_required) = (self.plan().timers.multiplier, service.requires_pings);
        can_ping.then_some(Schedule { interval, multiplier, is_required })
    }

    fn negotiate(&mut self) {
        let configured = self.service().filter(|s| s.signals_status()).map(|s| s.standby);
        self.persisted.standby.take_if(|standby| configured != Some(!*standby));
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
            self.persisted.pings = PingRecord::default();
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

    pub(super) fn set_discriminator(&mut self, discriminator: u32) {
        self.discriminator = discriminator;
    }

    /// `previous` is its number and source port in the process before.
    pub(super) fn set_id(&mut self, id: SessionId, previous: Option<(u32, u16)>) {
        self.flow = Flow::new(id.number(), self.identity() as u32);
        if let Some((number, source_port)) = previous {
            self.restart_key.predecessor = Some(number);
            self.flow.source_port = source_port.max(49_152);
        } else {
            self.persisted.pings = self.persisted.pings.unconfirmed();
        }
        self.restart_key.source_port = self.flow.source_port;
    }

    pub(super) fn set_config(&mut self, config: config::Session) {
        let (before, peer) = (self.identity(), self.service().and_then(|s| s.remote_address));
        let labels = (self.local_label(), self.remote_label());
        self.config = config;
        self.negotiate();
        if self.identity() == before {
            return;
        }
        let is_same_peer = self.service().and_then(|service| service.remote_address) == peer;
        let pings = self.persisted.pings.unconfirmed();
        self.persisted.pings = if is_same_peer { pings } else { PingRecord::default() };
        // The status was another pseudowire's, and may have no expiry.
        if (self.local_label(), self.remote_label()) != labels {
            self.set_peer_status(Status::CLEAR, 0);
        }
    }

    pub(super) fn set_signalled(&mut self, signalled: Option<Signalled>) {
        let before = self.identity();
        self.persisted.signalled = signalled.map(Box::new);
        self.negotiate();
        if self.identity() != before {
            self.persisted.pings = self.persisted.pings.unconfirmed();
        }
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

    pub fn set_peer_status(&mut self, status: Status, refresh_seconds: u16) -> bool {
        let before = (self.persisted.peer_status, self.persisted.peer_refresh);
        (self.persisted.peer_status, self.persisted.peer_refresh) = (status, refresh_seconds);
        before != (status, refresh_seconds)
    }

    pub fn set_usable(&mut self, usable: Option<bool>) -> bool {
        std::mem::replace(&mut self.persisted.usable, usable) != usable
    }

    /// The peer's status from signalling, which changes nothing that was agreed.
    pub fn set_signalled_status(&mut self, status: Status) {
        self.persisted.signalled.iter_mut().for_each(|signalled| signalled.status = status);
    }

    pub fn set_ping_record(&mut self, record: PingRecord) -> bool {
        std::mem::replace(&mut self.persisted.pings, record) != record
    }

    /// Why LDP has not set it up.
    pub fn trouble(&self) -> Option<Trouble> {
        self.trouble
    }

    pub fn set_trouble(&mut self, trouble: Option<Trouble>) {
        self.trouble = trouble;
    }
}

//! One pseudowire, and what signalling, its peer and its operator have told it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::PseudowireId;
use super::local_status::FaultReport;
use super::static_status::StatusExchange;
use crate::config;
use crate::daemon::is_default;
use crate::daemon::monitors::{Monitor, MonitorId, Terms};
use crate::proto::circuit::Circuit;
use crate::proto::ldp::Trouble;
use crate::proto::monitor::Inputs;
use crate::proto::negotiation::Signalled;
use crate::proto::protection::Role;
use crate::proto::redundancy::Switchover;
use crate::wire::status::Status;

/// What a pseudowire was told while it ran. This is its part of the stored state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Learned {
    /// The circuit's state, as `vccvctl ac` reported it.
    #[serde(skip_serializing_if = "is_default")]
    pub circuit: Circuit,
    #[serde(skip_serializing_if = "is_default")]
    pub signalled: Option<Box<Signalled>>,
    /// The FEC that it was signalled for, in hex, with the addresses of both ends.
    #[serde(skip_serializing_if = "is_default")]
    pub signalled_for: Option<Box<str>>,
    /// The status in the peer's last static status message.
    #[serde(skip_serializing_if = "is_default")]
    pub peer_status: Status,
    /// The seconds that the peer gave with that status. With zero, the status never expires.
    #[serde(skip_serializing_if = "is_default")]
    pub peer_refresh: u16,
    /// What `vccvctl redundancy` or a switchover chose, while that differs from the `standby` key.
    #[serde(skip_serializing_if = "is_default")]
    pub standby: Option<bool>,
    /// Its partner carries their circuit.
    #[serde(skip_serializing_if = "is_default")]
    pub is_spare: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub fault_report: FaultReport,
}

impl Learned {
    /// Drops what this configuration cannot go with, and returns the terms for the monitor.
    pub fn fit(&mut self, config: &Arc<config::Session>) -> Terms {
        let configured =
            config.vccv().filter(|vccv| vccv.signals_status()).map(|vccv| vccv.standby);
        self.standby.take_if(|standby| configured != Some(!*standby));
        // What was signalled holds only while the configuration can deliver it.
        self.signalled.take_if(|signalled| {
            config.negotiation().is_none() || config.check_advertised(signalled.advertised).is_err()
        });
        // Nor does one peer's label hold for another peer, or for another pseudowire.
        let fec = config.fec().filter(|_| self.signalled.is_some());
        let fec: Option<Box<str>> = fec.map(|fec| hex::encode(fec.emit(false).1).into());
        let old = std::mem::replace(&mut self.signalled_for, fec.clone());
        if old.is_some_and(|old| fec.is_some_and(|new| new != old)) {
            (self.signalled, self.signalled_for) = (None, None);
        }
        if config.vccv().is_none_or(|vccv| vccv.status_refresh.is_none()) {
            (self.peer_status, self.peer_refresh) = (Status::CLEAR, 0);
        }
        let agreed = self.round(config).map(|round| Box::new(config.negotiate(&round)));
        Terms { config: config.clone(), agreed }
    }

    /// Returns the latest round of signalling, or the file's account of one.
    pub fn round(&self, config: &config::Session) -> Option<Signalled> {
        let negotiation = config.negotiation()?;
        self.signalled.as_deref().copied().or(negotiation.configured())
    }

    /// Returns the peer's status, from status messages and from signalling.
    fn whole_peer_status(&self, config: &config::Session) -> Status {
        self.peer_status | self.round(config).map_or(Status::CLEAR, |round| round.status)
    }

    /// Whether an operator, or the configuration, keeps our end in standby.
    pub fn is_kept_in_standby(&self, config: &config::Session) -> bool {
        self.standby.unwrap_or(config.vccv().is_some_and(|vccv| vccv.standby))
    }

    pub fn set_standby(&mut self, config: &config::Session, standby: bool) {
        let configured = config.vccv().is_some_and(|vccv| vccv.standby);
        self.standby = (standby != configured).then_some(standby);
    }
}

pub struct Pseudowire {
    id: PseudowireId,
    monitor: MonitorId,
    pub(super) learned: Learned,
    /// What it has learned has changed since it was last stored.
    pub(super) is_unsaved: bool,
    pub(super) switchover: Switchover,
    /// This is `None` unless it is a primary with a backup, or a backup.
    pub(super) role: Option<Role>,
    /// Why LDP has not set it up.
    pub trouble: Option<Trouble>,
    pub(super) exchange: Option<Box<StatusExchange>>,
}

impl Pseudowire {
    pub(super) fn new(id: PseudowireId, monitor: &Monitor, learned: Learned) -> Self {
        Self {
            id,
            monitor: monitor.id(),
            switchover: Switchover::resume(learned.whole_peer_status(monitor.config())),
            learned,
            is_unsaved: false,
            role: None,
            trouble: None,
            exchange: None,
        }
    }

    pub fn id(&self) -> PseudowireId {
        self.id
    }

    pub fn monitor(&self) -> MonitorId {
        self.monitor
    }

    pub fn learned(&self) -> &Learned {
        &self.learned
    }

    pub fn learn<T>(&mut self, change: impl FnOnce(&mut Learned) -> T) -> T {
        self.is_unsaved = true;
        change(&mut self.learned)
    }

    /// Takes what the daemon before has learned since this one read its state.
    pub fn resume(&mut self, monitor: &Monitor, learned: Learned) {
        *self = Self::new(self.id, monitor, learned);
    }

    pub fn take_unsaved(&mut self) -> bool {
        std::mem::take(&mut self.is_unsaved)
    }

    /// Starts the status messages again, for a new BFD session.
    pub fn restart_status_messages(&mut self) {
        self.exchange = None;
    }

    /// Drops the peer's status, which was about other labels and may have no expiry.
    pub fn forget_peer_status(&mut self) {
        self.learn(|learned| (learned.peer_status, learned.peer_refresh) = (Status::CLEAR, 0));
    }

    /// Adds what the pseudowire knows to its monitor's inputs.
    pub fn add_inputs(&self, config: &config::Session, inputs: &mut Inputs) {
        inputs.circuit = inputs.circuit | self.learned.circuit.status();
        inputs.peer = self.learned.whole_peer_status(config);
        inputs.unsignalled = config.negotiation().is_some() && self.learned.round(config).is_none();
        inputs.standby = self.is_standby(config);
    }

    pub(super) fn is_standby(&self, config: &config::Session) -> bool {
        self.learned.is_kept_in_standby(config) || self.learned.is_spare
    }

    pub fn why_unsignalled(&self) -> String {
        self.trouble.map_or("not signalled yet".into(), |why| format!("not signalled: {why}"))
    }
}

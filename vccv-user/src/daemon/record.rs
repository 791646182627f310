//! All that the control plane knows about one session.

use std::collections::VecDeque;

use sha1::{Digest, Sha1};

use super::service::Activity;
use super::store::Memo;
use crate::config::{self, Service, Signalled};
use crate::engine::Change;
use crate::engine::{Entry, Lineage, PortId, Route};
use crate::proto::encap::{ControlChannel, Encapsulation, Flow, Match, Transport};
use crate::proto::ldp::Trouble;
use crate::proto::monitor::{Condition, Inputs, Monitor, Plan};
use crate::proto::selection::Refusal;
use crate::proto::time::Instant;
use crate::wire::ethernet;

pub struct Record {
    pub config: config::Session,
    /// A controller added it, so a reload leaves it alone.
    pub is_added: bool,
    pub memo: Memo,
    /// What signalling has made of the configuration.
    negotiated: Option<Box<(Encapsulation, Plan, Option<Refusal>)>>,
    pub discriminator: u32,
    pub flow: Flow,
    pub lineage: Lineage,
    /// As last sent to the engine.
    pub inputs: Inputs,
    /// As last reported by the engine.
    pub condition: Condition,
    pub activity: Option<Box<Activity>>,
    /// The latest changes, each with its event's number.
    pub history: VecDeque<(u64, Change)>,
    /// Why LDP has not set it up.
    pub trouble: Option<Trouble>,
    /// What the classifier's tables hold for this session.
    pub matches: Vec<Match>,
    /// What the engine's route was built from; `None` if it has none.
    pub way_out: Option<(PortId, ethernet::Header)>,
    /// Why the session cannot be wired up.
    pub fault: Option<String>,
}

impl Record {
    pub fn new(config: config::Session, is_added: bool, memo: Memo) -> Self {
        let mut record = Self {
            config,
            is_added,
            memo,
            negotiated: None,
            discriminator: 0,
            flow: Flow::new(0, 0),
            lineage: Lineage::default(),
            inputs: Inputs::default(),
            condition: Condition::default(),
            activity: None,
            history: VecDeque::new(),
            trouble: None,
            matches: Vec::new(),
            way_out: None,
            fault: None,
        };
        record.resolve();
        record
    }

    /// Follows a change of the configuration or of the memo.
    pub fn resolve(&mut self) {
        // What was signalled holds only while the configuration can deliver it.
        self.memo.signalled.take_if(|s| {
            self.config.negotiation().is_none()
                || self.config.check_advertised(s.advertised).is_err()
        });
        // Nor does one peer's label hold for another peer, or for another pseudowire.
        let fec = self
            .service()
            .and_then(|service| service.fec.as_ref())
            .filter(|_| self.memo.signalled.is_some());
        let fec = fec.map(|fec| hex::encode(fec.emit(false).1));
        if std::mem::replace(&mut self.memo.signalled_for, fec.clone())
            .is_some_and(|old| fec.is_some_and(|new| new != old))
        {
            (self.memo.signalled, self.memo.signalled_for) = (None, None);
        }
        self.negotiated =
            self.signalled().map(|signalled| Box::new(self.config.negotiated(&signalled)));
        self.lineage.identity = self.identity();
    }

    /// The latest round of signalling, or the file's account of one.
    pub fn signalled(&self) -> Option<Signalled> {
        let negotiation = self.config.negotiation()?;
        let from_file = negotiation.received.map(|received| Signalled {
            advertised: negotiation.advertised,
            received,
            ..Signalled::default()
        });
        self.memo.signalled.as_deref().copied().or(from_file)
    }

    pub fn encapsulation(&self) -> &Encapsulation {
        self.negotiated.as_ref().map_or(&self.config.encapsulation, |negotiated| &negotiated.0)
    }

    pub fn channel(&self) -> Option<&ControlChannel> {
        self.encapsulation().channel()
    }

    pub fn plan(&self) -> &Plan {
        self.negotiated.as_ref().map_or(&self.config.plan, |negotiated| &negotiated.1)
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.negotiated.as_ref()?.2
    }

    pub fn service(&self) -> Option<&Service> {
        self.config.service.as_deref()
    }

    /// A hash of all that makes this one BFD session rather than another. Timers,
    /// keys and the way out may change beneath it. It is stored in a pinned map,
    /// so its input must stay the same from release to release.
    fn identity(&self) -> u64 {
        let (plan, profile) = (self.plan(), self.plan().profile);
        let path = match self.encapsulation() {
            Encapsulation::Ip(a) => format!("ip {} {}", a.source(), a.destination()),
            Encapsulation::Channel(c) => {
                let types = [
                    c.cc.map(|cc| cc as u16),
                    c.cv.map(|cv| cv as u16),
                    c.tp.map(|tp| tp.path.into()),
                    c.tp.map(|tp| tp.cc_channel),
                ];
                let ends = match &c.transport {
                    Transport::Mpls(l) => [
                        l.local.map_or(0, |l| l.value()),
                        l.remote.map_or(0, |l| l.value()),
                        l.control_word.into(),
                    ],
                    Transport::L2tp(l) => [l.session_ids.0, l.session_ids.1, 2],
                };
                let numbers = types.map(|n| u32::from(n.unwrap_or(0))).into_iter().chain(ends);
                numbers.map(|number| format!("{number} ")).collect()
            }
        };
        let flags = [
            profile.role as u8,
            profile.passive.into(),
            profile.fixed_timers.into(),
            plan.carries_status.into(),
        ];
        let mut hash =
            Sha1::new().chain_update(format!("{}\n{path}\n", self.config.name)).chain_update(flags);
        hash.update(self.config.discriminator.unwrap_or(0).to_be_bytes());
        for id in plan.mep.iter().flat_map(|ids| [ids.local, ids.remote]) {
            hash.update(id.as_ref().map_or(&[0][..], |id| id.as_bytes()));
        }
        hash.finalize().iter().take(8).fold(0, |bits, &byte| bits << 8 | u64::from(byte)) | 1
    }

    pub fn route(&self) -> Option<Route> {
        let (port, link) = self.way_out.as_ref()?;
        let route =
            Route::new(*port, self.encapsulation(), link, self.flow, self.plan().packet_len())?;
        Some(Route { is_symmetric: self.config.also_receive_on.is_empty(), ..route })
    }

    /// A fresh session for the engine.
    pub fn entry(&mut self, number: u32, first_tx: Instant) -> Entry {
        let mut monitor =
            Monitor::new(self.plan(), self.discriminator, first_tx, &mut fastrand::Rng::new());
        monitor.set_inputs(self.inputs);
        monitor.set_enabled(!self.memo.disabled);
        self.condition = monitor.condition();
        Entry::new(number, monitor, self.plan().timers, self.route(), self.lineage)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;
    use crate::wire::capability::Capabilities;

    #[test]
    fn identities_are_those_that_the_release_stored() {
        let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released");
        let mut lines = String::new();
        for config in Config::load(&released.join("every-key.toml")).unwrap().sessions {
            let signalled = config.negotiation().map(|negotiation| {
                Box::new(Signalled {
                    advertised: negotiation.advertised,
                    received: Capabilities { cc: 0x03, cv: 0x16, extended_cv: 0x04 },
                    remote_label: Some(99),
                    control_word: Some(true),
                    ..Signalled::default()
                })
            });
            let [unsignalled, signalled] = [None, signalled].map(|signalled| {
                Record::new(config.clone(), false, Memo { signalled, ..Memo::default() }).identity()
            });
            lines += &format!("{unsignalled:016x} {signalled:016x} {}\n", config.name);
        }
        assert_eq!(lines, std::fs::read_to_string(released.join("identities")).unwrap());
    }
}

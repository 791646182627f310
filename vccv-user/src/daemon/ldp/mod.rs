//! Runs the LDP speakers: feeds them the configured pseudowires and the network,
//! and turns what they agree into sessions.

mod outcomes;
mod transport;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;
use tracing::info;
use transport::{Incoming, Transport};

use super::record::Record;
use super::{Core, service};
use crate::api;
use crate::config::Ldp;
use crate::dataplane::now;
use crate::proto::ldp::{Action, Local, Neighbor, Outcome, Phase};
use crate::proto::time::{Instant, SECOND};
use crate::wire::fec::PwId;

struct Peer {
    neighbor: Neighbor,
    /// The sessions' names.
    pseudowires: HashMap<PwId, String>,
    logged: Phase,
}

#[derive(Default)]
pub struct Signalling {
    peers: RefCell<BTreeMap<Ipv4Addr, Peer>>,
    /// The set of sessions has changed.
    is_outdated: Cell<bool>,
    is_stopping: Cell<bool>,
    has_work: Notify,
    /// The latest outcome for each session, until it is applied.
    outcomes: RefCell<BTreeMap<String, Outcome>>,
    has_outcomes: Notify,
    /// Why a socket cannot be opened.
    fault: RefCell<Option<String>>,
}

/// The neighbour, the name and our end of a pseudowire that LDP signals.
fn describe(record: &Record) -> Option<(Ipv4Addr, &PwId, Local)> {
    let (service, negotiation, labels) =
        (record.service()?, record.config.negotiation()?, record.config.encapsulation.labels()?);
    let (fec, IpAddr::V4(peer)) = (service.fec.as_ref()?, service.remote_address?) else {
        return None;
    };
    let local = Local {
        label: labels.local?.value(),
        pw_type: fec.pw_type,
        prefers_control_word: labels.control_word,
        mtu: negotiation.ldp_mtu?,
        capabilities: negotiation.advertised,
        status: service::local_status(record),
    };
    Some((peer, &fec.id, local))
}

impl Signalling {
    pub fn handle_new_sessions(&self) {
        self.is_outdated.set(true);
        self.has_work.notify_one();
    }

    /// Passes on a pseudowire's present status.
    pub fn handle_status(&self, record: &Record) {
        let Some((address, id, local)) = describe(record) else { return };
        if let Some(peer) = self
            .peers
            .borrow_mut()
            .get_mut(&address)
            .filter(|peer| peer.pseudowires.contains_key(id))
        {
            peer.neighbor.set_pseudowire(id, Some(local), false);
            self.has_work.notify_one();
        }
    }

    /// Has every neighbour told of the shutdown.
    pub async fn say_goodbye(&self) {
        if !self.peers.borrow().is_empty() {
            self.is_stopping.set(true);
            self.has_work.notify_one();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn run(&self, core: &Core) -> Result<()> {
        let Some(config) = core.context.borrow().ldp.clone() else { return Ok(()) };
        tokio::try_join!(self.speak(core, &config), outcomes::apply(core)).map(drop)
    }

    async fn speak(&self, core: &Core, config: &Ldp) -> Result<()> {
        let mut transport = Transport::new(config);
        loop {
            *self.fault.borrow_mut() = transport.open();
            if self.is_outdated.take() {
                self.follow_table(core, config);
            }
            let deadline = self.drive(&mut transport);
            if self.is_stopping.get() {
                return std::future::pending().await;
            }
            let wait = (deadline - now()).min(if self.fault.borrow().is_some() {
                SECOND / 10
            } else {
                60 * SECOND
            });
            tokio::select! {
                incoming = transport.next() => self.handle(incoming, &mut transport),
                () = self.has_work.notified() => {}
                () = tokio::time::sleep(Duration::from_nanos(wait)) => {}
            }
        }
    }

    fn follow_table(&self, core: &Core, config: &Ldp) {
        let (table, mut peers) = (core.table.borrow(), self.peers.borrow_mut());
        let mut before: HashMap<Ipv4Addr, HashMap<PwId, String>> = peers
            .iter_mut()
            .map(|(&address, peer)| (address, std::mem::take(&mut peer.pseudowires)))
            .collect();
        for (record, (address, id, local)) in
            table.iter().filter_map(|(_, record)| Some((record, describe(record)?)))
        {
            let new = || Peer {
                neighbor: Neighbor::new(config.settings, now(), fastrand::u32(..)),
                pseudowires: HashMap::new(),
                logged: Phase::Down,
            };
            let peer = peers.entry(address).or_insert_with(new);
            // A session that has only changed its name starts again, so that the new one hears its outcome.
            if before
                .get_mut(&address)
                .and_then(|names| names.remove(id))
                .is_some_and(|name| name != record.config.name)
            {
                peer.neighbor.set_pseudowire(id, None, false);
            }
            peer.neighbor.set_pseudowire(id, Some(local), record.memo.signalled.is_some());
            peer.pseudowires.insert(id.clone(), record.config.name.clone());
        }
        for (address, peer) in peers.iter_mut() {
            before
                .remove(address)
                .iter()
                .flat_map(HashMap::keys)
                .for_each(|id| peer.neighbor.set_pseudowire(id, None, false));
        }
    }

    /// Carries out what the speakers want, and returns when they next want something.
    fn drive(&self, transport: &mut Transport<'_>) -> Instant {
        let (now, mut peers) = (now(), self.peers.borrow_mut());
        // A hello that could not be sent would not be due again for many seconds.
        let can_speak = transport.can_send_hellos();
        for (&address, peer) in peers.iter_mut() {
            if peer.pseudowires.is_empty() || self.is_stopping.get() {
                peer.neighbor.shut_down(now);
            }
            if let Some((_, remote)) = peer.neighbor.peer() {
                transport.accept_waiting(address, remote, || peer.neighbor.handle_connected(now));
            }
            peer.neighbor.handle_staleness(now);
            while can_speak && let Some(action) = peer.neighbor.poll(now) {
                match action {
                    Action::Hello(datagram) => transport.send_hello(address, &datagram),
                    Action::Connect(remote) => transport.connect(address, remote),
                    Action::Send(bytes) if transport.send(address, &bytes) => {}
                    Action::Send(_) => {
                        peer.neighbor.handle_closed(now, "the peer does not read".into())
                    }
                    Action::Close => transport.close(address),
                }
            }
            for (id, outcome) in peer.neighbor.take_changes() {
                self.outcomes
                    .borrow_mut()
                    .extend(peer.pseudowires.get(&id).map(|name| (name.clone(), outcome)));
                self.has_outcomes.notify_one();
            }
            match (std::mem::replace(&mut peer.logged, peer.neighbor.phase()), peer.logged) {
                (old, new) if old == new => {}
                (_, Phase::Operational) => info!("LDP session with {address} is up"),
                (Phase::Operational, _) => info!(
                    "LDP session with {address} is down: {}",
                    peer.neighbor.last_error.as_deref().unwrap_or("")
                ),
                _ => {}
            }
        }
        peers.retain(|_, peer| !peer.pseudowires.is_empty());
        peers
            .values()
            .map(|peer| peer.neighbor.deadline())
            .min()
            .filter(|_| can_speak)
            .unwrap_or(Instant::NEVER)
    }

    /// Whatever comes from an address that no pseudowire names is dropped.
    fn handle(&self, incoming: Incoming, transport: &mut Transport<'_>) {
        let mut peers = self.peers.borrow_mut();
        let (address, news) = match incoming {
            Incoming::Accepted(source, stream) => {
                let is_peer = |(&address, peer): (&Ipv4Addr, &Peer)| {
                    peer.neighbor.peer().map_or(address, |(_, remote)| remote) == source
                };
                return if peers.iter().any(is_peer) {
                    transport.keep_waiting(source, stream)
                };
            }
            Incoming::Hello(source, datagram) => {
                return if let Some(peer) = peers.get_mut(&source) {
                    peer.neighbor.handle_hello(now(), source, &datagram)
                };
            }
            Incoming::Stream(address, news) => (address, news),
        };
        let Some(Peer { neighbor, .. }) = peers.get_mut(&address) else { return };
        match news {
            transport::News::Connected if neighbor.handle_connected(now()) => {}
            transport::News::Connected => {
                neighbor.handle_closed(now(), "the connection came too late".into())
            }
            transport::News::Bytes(bytes) => neighbor.handle_bytes(now(), &bytes),
            transport::News::Closed(why) => neighbor.handle_closed(now(), why),
        }
    }

    pub fn view(&self, core: &Core) -> Result<api::Ldp> {
        let context = core.context.borrow();
        let config = context.ldp.as_ref().ok_or_else(|| {
            anyhow::anyhow!("LDP is off; set lsr_id in an [ldp] table to turn it on")
        })?;
        let neighbor = |(&address, Peer { neighbor, .. }): (&Ipv4Addr, &Peer)| {
            let (pseudowires, signalled) = neighbor.counts();
            let silent = neighbor.peer().is_none().then(|| "no hello from it".to_owned());
            api::Neighbor {
                address,
                ldp_id: neighbor.peer().map(|(id, _)| id.to_string()),
                state: neighbor.phase(),
                role: neighbor
                    .peer()
                    .map(|_| if neighbor.is_active() { "active" } else { "passive" }.into()),
                state_for_s: (now() - neighbor.since) / SECOND,
                md5: config.passwords.contains_key(&address),
                pseudowires,
                signalled,
                reason: silent.or(neighbor.last_error.clone()),
            }
        };
        Ok(api::Ldp {
            lsr_id: config.settings.lsr_id,
            fault: self.fault.borrow().clone(),
            neighbors: self.peers.borrow().iter().map(neighbor).collect(),
        })
    }
}

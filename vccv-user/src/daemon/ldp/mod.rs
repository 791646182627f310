//! Runs the LDP speakers: feeds them the configured pseudowires and the network,
//! and gathers what they agree.

mod transport;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tracing::info;
use transport::{Incoming, Sockets, StreamEvent};

use super::sessions::{Session, SessionTable, Sessions};
use crate::dataplane::now;
use crate::proto::ldp::{Action, Local, Neighbor, Outcome, Phase};
use crate::proto::time::{Instant, SECOND};
use crate::wire::fec::PwId;
use crate::{api, config};

struct Peer {
    neighbor: Neighbor,
    /// The sessions' names.
    pseudowires: HashMap<PwId, String>,
    logged: Phase,
}

#[derive(Default)]
pub struct Ldp {
    /// `None` if LDP is off.
    config: Option<config::Ldp>,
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
fn our_end(session: &Session) -> Option<(Ipv4Addr, &PwId, Local)> {
    let (service, negotiation, labels) = (
        session.service()?,
        session.config().negotiation()?,
        session.config().encapsulation.labels()?,
    );
    let (fec, IpAddr::V4(peer)) = (service.fec.as_ref()?, service.remote_address?) else {
        return None;
    };
    let local = Local {
        label: labels.local?.value(),
        pw_type: fec.pw_type,
        prefers_control_word: labels.control_word,
        mtu: negotiation.ldp_mtu?,
        capabilities: negotiation.advertised,
        status: session.local_status(),
    };
    Some((peer, &fec.id, local))
}

impl Ldp {
    pub fn new(config: Option<config::Ldp>) -> Self {
        Self { config, ..Self::default() }
    }

    pub async fn wait_for_outcomes(&self) {
        self.has_outcomes.notified().await;
    }

    /// By the sessions' names.
    pub fn take_outcomes(&self) -> BTreeMap<String, Outcome> {
        self.outcomes.take()
    }

    pub fn handle_new_sessions(&self) {
        self.is_outdated.set(true);
        self.has_work.notify_one();
    }

    /// Passes on a pseudowire's present status.
    pub fn handle_status(&self, session: &Session) {
        let Some((address, id, local)) = our_end(session) else { return };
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
    pub async fn shut_down(&self) {
        if !self.peers.borrow().is_empty() {
            self.is_stopping.set(true);
            self.has_work.notify_one();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn run(&self, sessions: &Sessions) -> Result<()> {
        let Some(config) = &self.config else { return Ok(()) };
        let mut transport = Sockets::new(config);
        loop {
            *self.fault.borrow_mut() = transport.open();
            if self.is_outdated.take() {
                self.follow_table(&sessions.read(), config);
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

    fn follow_table(&self, table: &SessionTable, config: &config::Ldp) {
        let mut peers = self.peers.borrow_mut();
        let mut before: HashMap<Ipv4Addr, HashMap<PwId, String>> = peers
            .iter_mut()
            .map(|(&address, peer)| (address, std::mem::take(&mut peer.pseudowires)))
            .collect();
        for (session, (address, id, local)) in
            table.iter().filter_map(|(_, session)| Some((session, our_end(session)?)))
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
                .is_some_and(|name| name != session.name())
            {
                peer.neighbor.set_pseudowire(id, None, false);
            }
            peer.neighbor.set_pseudowire(id, Some(local), session.persisted().signalled.is_some());
            peer.pseudowires.insert(id.clone(), session.name().to_owned());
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
    fn drive(&self, transport: &mut Sockets<'_>) -> Instant {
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
                    Action::Send(bytes) => {
                        if !transport.send(address, bytes.into()) {
                            peer.neighbor.handle_closed(now, "the peer does not read".into())
                        }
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
    fn handle(&self, incoming: Incoming, transport: &mut Sockets<'_>) {
        let mut peers = self.peers.borrow_mut();
        let (address, event) = match incoming {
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
            Incoming::Stream(address, event) => (address, event),
        };
        let Some(Peer { neighbor, .. }) = peers.get_mut(&address) else { return };
        match event {
            StreamEvent::Connected if neighbor.handle_connected(now()) => {}
            StreamEvent::Connected => {
                neighbor.handle_closed(now(), "the connection came too late".into())
            }
            StreamEvent::Received(bytes) => neighbor.handle_bytes(now(), &bytes),
            StreamEvent::Closed(why) => neighbor.handle_closed(now(), why),
        }
    }

    pub fn describe(&self) -> Result<api::Ldp> {
        let config = self
            .config
            .as_ref()
            .context("LDP is off; set lsr_id in an [ldp] table to turn it on")?;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::SessionId;
    use crate::daemon::sessions::samples;

    #[test]
    fn there_is_a_speaker_for_each_far_pe_of_a_signalled_pseudowire() {
        let text = "ldp.lsr_id = '192.0.2.1'";
        let config = config::Config::parse(text, "f".as_ref()).unwrap().context.ldp.unwrap();
        let keys = |id: u32, host: u8| {
            format!("signalling = 'ldp'\npw_id = {id}\nremote_address = '192.0.2.{host}'")
        };
        let mut table = samples::table(&[&keys(1, 2), &keys(2, 2), &keys(3, 3), "pw_id = 4"]);
        let ldp = Ldp::new(Some(config.clone()));
        let counts = |table: &SessionTable| {
            ldp.follow_table(table, &config);
            ldp.describe().unwrap().neighbors.iter().map(|n| n.pseudowires).collect::<Vec<_>>()
        };
        assert_eq!(counts(&table), [2, 1]);
        table.remove(SessionId::new(0));
        assert_eq!(counts(&table), [1, 1]);
        assert!(Ldp::new(None).describe().unwrap_err().to_string().contains("LDP is off"));
    }
}

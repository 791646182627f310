//! The LDP speakers, one for each far PE. They are told of our pseudowires and of what arrives,
//! and say what has been agreed. [`sockets`] does their input and output.

mod connection;
mod handover;
mod outcomes;
pub mod sockets;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
pub use connection::StreamEvent;
use outcomes::Outcomes;
use tracing::info;

use super::{Pseudowire, PseudowireId};
use crate::daemon::monitors::Monitor;
use crate::proto::ldp::{Action, Local, Neighbor, Options, Outcome, Phase, TargetedHello};
use crate::proto::time::{Instant, SECOND};
use crate::wire::bfd::State;
use crate::wire::fec::PwId;
use crate::{api, config};

/// The way to the neighbours, each of which is named by the address that we send hellos to.
pub trait Transport {
    fn can_send_hellos(&self) -> bool;
    fn send_hello(&mut self, neighbor: Ipv4Addr, datagram: &[u8]);
    fn connect(&mut self, neighbor: Ipv4Addr, remote: Ipv4Addr);
    /// Returns false if the peer has stopped reading.
    fn send(&mut self, neighbor: Ipv4Addr, bytes: &[u8]) -> bool;
    fn close(&mut self, neighbor: Ipv4Addr);
    /// Takes up a connection from `remote`, if one waits and `is_wanted` agrees.
    fn accept(&mut self, neighbor: Ipv4Addr, remote: Ipv4Addr, is_wanted: &mut dyn FnMut() -> bool);
}

pub enum Incoming {
    Hello(Ipv4Addr, Vec<u8>),
    /// A connection from this transport address waits to be accepted.
    Waiting(Ipv4Addr),
    /// Something has happened on the connection with the neighbour of this address.
    Stream(Ipv4Addr, StreamEvent),
}

struct Peer {
    neighbor: Neighbor,
    pseudowires: HashMap<PwId, PseudowireId>,
    logged: Phase,
}

pub struct Speakers {
    /// This is `None` if LDP is off.
    config: Option<config::Ldp>,
    peers: BTreeMap<Ipv4Addr, Peer>,
    /// These peers may have something to say.
    touched: BTreeSet<Ipv4Addr>,
    next_timer: Instant,
    outcomes: Outcomes,
    /// Until start-up has set our end of all these, nothing is read. A message about one would be
    /// taken for a message about a pseudowire that we lack.
    unconfigured: Option<HashSet<PseudowireId>>,
    /// Until then, labels stand without BFD: our predecessor could not hand its sessions over.
    upgrade_grace: Option<Instant>,
}

/// Returns the neighbour that LDP signals a pseudowire with, and our name for it.
pub fn key(config: &config::Session) -> Option<(Ipv4Addr, &PwId)> {
    config.negotiation()?.ldp_mtu?;
    let IpAddr::V4(peer) = config.vccv()?.remote_address? else { return None };
    Some((peer, &config.fec()?.id))
}

impl Speakers {
    pub fn new(config: Option<config::Ldp>) -> Self {
        Self {
            config,
            peers: BTreeMap::new(),
            touched: BTreeSet::new(),
            next_timer: Instant::NEVER,
            outcomes: Outcomes::default(),
            unconfigured: Some(HashSet::new()),
            upgrade_grace: None,
        }
    }

    /// Says whose outcomes a FEC's are. Nothing is signalled before [`Self::configure`].
    pub fn register(&mut self, now: Instant, id: PseudowireId, config: &config::Session) {
        let Some(((address, name), ldp)) = key(config).zip(self.config.as_ref()) else { return };
        let peer = self.peers.entry(address).or_insert_with(|| Peer {
            neighbor: Neighbor::new(ldp.settings, now, fastrand::u32(..)),
            pseudowires: HashMap::new(),
            logged: Phase::Down,
        });
        // A FEC that changes hands starts again, so that its new owner hears the outcome.
        if peer.pseudowires.insert(name.clone(), id).is_some_and(|other| other != id) {
            peer.neighbor.set_pseudowire(name, None, false);
        }
        self.unconfigured.iter_mut().for_each(|waiting| _ = waiting.insert(id));
        self.touched.insert(address);
    }

    pub fn unregister(&mut self, id: PseudowireId, config: &config::Session) {
        let Some((address, name)) = key(config) else { return };
        self.outcomes.forget(id);
        self.unconfigured.iter_mut().for_each(|waiting| _ = waiting.remove(&id));
        if let Some(peer) =
            self.peers.get_mut(&address).filter(|it| it.pseudowires.get(name) == Some(&id))
        {
            peer.pseudowires.remove(name);
            peer.neighbor.set_pseudowire(name, None, false);
            self.touched.insert(address);
        }
    }

    /// Passes on our end of a pseudowire as it is now.
    pub fn configure(&mut self, pseudowire: &Pseudowire, monitor: &Monitor) -> Option<()> {
        let (config, id) = (monitor.config(), pseudowire.id());
        let (address, name) = key(config)?;
        self.unconfigured.iter_mut().for_each(|waiting| _ = waiting.remove(&id));
        let peer =
            self.peers.get_mut(&address).filter(|it| it.pseudowires.get(name) == Some(&id))?;
        let (negotiation, labels) = (config.negotiation()?, config.encapsulation.labels()?);
        let local = Local {
            label: labels.local?.value(),
            pw_type: config.fec()?.pw_type,
            prefers_control_word: labels.control_word,
            mtu: negotiation.ldp_mtu?,
            capabilities: negotiation.advertised,
            status: pseudowire.local_status(monitor, monitor.inputs()),
        };
        let options = Options {
            flow_label: labels.flow.is_some(),
            ignore_mtu: negotiation.ignore_mtu,
            keeps_label_in_standby: !pseudowire.learned().is_kept_in_standby(config)
                && config.forward().is_some_and(|forward| forward.backup_for.is_none()),
            bfd_is_down: if monitor.encapsulation().has_bfd() {
                monitor.condition().state != State::Up
            } else {
                self.upgrade_grace.is_none()
            },
        };
        peer.neighbor.configure(
            name,
            Some(local),
            options,
            pseudowire.learned().signalled.is_some(),
        );
        self.touched.insert(address);
        Some(())
    }

    /// Returns true once, when the grace after an upgrade is over. Every end must be set again.
    pub fn end_upgrade_grace(&mut self, now: Instant) -> bool {
        self.upgrade_grace.take_if(|end| *end <= now).is_some()
    }

    /// Nothing more is read until what has been read is applied, which bounds the backlog.
    pub fn can_read(&self) -> bool {
        self.unconfigured.is_none() && self.outcomes.is_empty()
    }

    /// Whether a connection from this address may be a neighbour's.
    pub fn expects(&self, source: Ipv4Addr) -> bool {
        self.with_transport(source).next().is_some()
    }

    fn with_transport(&self, source: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
        self.peers.iter().filter_map(move |(&address, peer)| {
            (peer.neighbor.peer().map_or(address, |(_, remote)| remote) == source)
                .then_some(address)
        })
    }

    /// Whatever comes from an address that no pseudowire names is dropped.
    pub fn handle(&mut self, now: Instant, incoming: Incoming) {
        let (Incoming::Hello(address, _)
        | Incoming::Stream(address, _)
        | Incoming::Waiting(address)) = incoming;
        let neighbor = self.peers.get_mut(&address).map(|peer| &mut peer.neighbor);
        self.touched.extend(neighbor.is_some().then_some(address));
        match (incoming, neighbor) {
            (Incoming::Waiting(source), _) => {
                self.touched.extend(self.with_transport(source).collect::<Vec<Ipv4Addr>>())
            }
            (Incoming::Hello(_, datagram), Some(neighbor)) => {
                neighbor.handle_hello(now, address, &datagram)
            }
            (Incoming::Hello(_, datagram), None) => {
                let Some(hello) = TargetedHello::parse(address, &datagram) else { return };
                for named in [hello.id.lsr, hello.transport] {
                    self.peers
                        .get_mut(&named)
                        .into_iter()
                        .for_each(|it| it.neighbor.refuse_hello(now, &hello));
                }
            }
            (Incoming::Stream(_, event), Some(neighbor)) => match event {
                StreamEvent::Connected if neighbor.handle_connected(now) => {}
                StreamEvent::Connected => {
                    neighbor.handle_closed(now, "the connection came too late".into())
                }
                StreamEvent::Received(bytes) => neighbor.handle_bytes(now, &bytes),
                StreamEvent::Closed(why) => neighbor.handle_closed(now, why),
            },
            (Incoming::Stream(..), None) => {}
        }
    }

    pub fn send_hellos_now(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.neighbor.send_hello_now());
        self.touched.extend(self.peers.keys());
    }

    /// Says goodbye to every neighbour at the next poll.
    pub fn shut_down(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.pseudowires.clear());
        (self.unconfigured, self.outcomes) = (None, Outcomes::default());
        self.touched.extend(self.peers.keys());
    }

    /// Returns the latest outcome of a pseudowire that has a new one.
    pub fn next_outcome(&mut self) -> Option<(PseudowireId, Outcome)> {
        self.outcomes.pop()
    }

    /// Gathers what the speakers have agreed or lost.
    pub fn gather_outcomes(&mut self) {
        for address in &self.touched {
            let Some(Peer { neighbor, pseudowires, .. }) = self.peers.get_mut(address) else {
                continue;
            };
            for (name, outcome) in neighbor.take_changes() {
                pseudowires.get(&name).into_iter().for_each(|&id| self.outcomes.push(id, outcome));
            }
        }
    }

    /// Carries out what the speakers want, and returns when to call again. While a plan is being
    /// applied, a neighbour that has no pseudowires may be about to get some.
    ///
    /// Nothing is sent while an outcome waits. A peer may give a label that we have released to
    /// another customer at once, so we must have stopped using it, and stored that.
    pub fn poll(
        &mut self,
        now: Instant,
        is_planning: bool,
        transport: &mut dyn Transport,
    ) -> Instant {
        if self.unconfigured.take_if(|waiting| waiting.is_empty()).is_some() {
            self.peers.values_mut().for_each(|peer| peer.neighbor.withdraw_unconfigured());
            self.touched.extend(self.peers.keys());
        }
        self.gather_outcomes();
        if !self.outcomes.is_empty() {
            return now;
        }
        if self.next_timer <= now {
            self.next_timer = Instant::NEVER;
            self.touched.extend(self.peers.keys());
        }
        let may_leave = !is_planning && self.unconfigured.is_none();
        for &address in &self.touched {
            let Some(peer) = self.peers.get_mut(&address) else { continue };
            let is_leaving = may_leave && peer.pseudowires.is_empty();
            if is_leaving {
                peer.neighbor.shut_down(now);
            }
            self.next_timer = self.next_timer.min(peer.speak(now, address, transport));
            if is_leaving {
                self.peers.remove(&address);
            }
        }
        self.gather_outcomes();
        self.touched
            .retain(|it| self.peers.get(it).is_some_and(|peer| peer.pseudowires.is_empty()));
        if self.outcomes.is_empty() { self.next_timer } else { now }
    }

    /// `fault` says why a socket cannot be opened.
    pub fn describe(&self, now: Instant, fault: Option<String>) -> Result<api::Ldp> {
        let config = self.config.as_ref();
        let config = config.context("LDP is off; set lsr_id in an [ldp] table to turn it on")?;
        let neighbor = |(&address, Peer { neighbor, .. }): (&Ipv4Addr, &Peer)| {
            let (pseudowires, signalled) = neighbor.counts();
            let role = if neighbor.is_active() { "active" } else { "passive" };
            api::Neighbor {
                address,
                ldp_id: neighbor.peer().map(|(id, _)| id.to_string()),
                state: neighbor.phase(),
                role: neighbor.peer().map(|_| role.into()),
                state_for_s: (now - neighbor.since) / SECOND,
                md5: config.passwords.contains_key(&address),
                pseudowires,
                signalled,
                reason: neighbor.reason(now),
            }
        };
        let neighbors = self.peers.iter().map(neighbor).collect();
        Ok(api::Ldp { lsr_id: config.settings.lsr_id, fault, neighbors })
    }
}

impl Peer {
    /// Returns when the speaker next has something to do.
    fn speak(&mut self, now: Instant, address: Ipv4Addr, transport: &mut dyn Transport) -> Instant {
        let neighbor = &mut self.neighbor;
        neighbor.handle_staleness(now);
        // A hello that could not be sent would not be due again for many seconds.
        let may_speak = transport.can_send_hellos() || neighbor.phase() == Phase::Operational;
        // The actions come first, so that what ends one connection cannot reach the next.
        while may_speak && let Some(action) = neighbor.poll(now) {
            match action {
                Action::Hello(datagram) => transport.send_hello(address, &datagram),
                Action::Connect(remote) => transport.connect(address, remote),
                Action::Send(bytes) if transport.send(address, &bytes) => {}
                Action::Send(_) => neighbor.handle_closed(now, "the peer does not read".into()),
                Action::Close => transport.close(address),
            }
        }
        // The passive end has nothing to send until the peer has.
        if let Some((_, remote)) = neighbor.peer() {
            transport.accept(address, remote, &mut || neighbor.handle_connected(now));
        }
        match (std::mem::replace(&mut self.logged, neighbor.phase()), self.logged) {
            (old, new) if old == new => {}
            (_, Phase::Operational) => info!("LDP session with {address} is up"),
            (Phase::Operational, _) => {
                info!(
                    "LDP session with {address} is down: {}",
                    neighbor.last_error.as_deref().unwrap_or("")
                )
            }
            _ => {}
        }
        if may_speak { neighbor.deadline() } else { now + SECOND }
    }
}

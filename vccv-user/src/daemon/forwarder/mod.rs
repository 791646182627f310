//! Programs the XDP program's forwarder: the circuits, their pseudowires and those
//! pseudowires' next hops. Engines tell it of failures directly; the slower moves are made here.

mod assign;
mod circuit;
mod entries;
mod inherit;
mod next_hops;
mod numbers;
mod ports;
mod report;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use circuit::Circuit;
use entries::CircuitPort;
use next_hops::NextHops;
use numbers::Numbers;
use ports::Ports;
use vccv_common::forward::CircuitKey;

use super::SessionId;
use super::sessions::{Session, SessionTable};
use super::xdp::EgressLinks;
use crate::dataplane::ForwarderMaps;
use crate::netlink::{Port, Tables};
use crate::proto::time::Instant;

struct State {
    maps: ForwarderMaps,
    /// By number.
    circuits: BTreeMap<u32, Circuit>,
    numbers: Numbers,
    /// Each session's circuit, and its place there.
    places: HashMap<SessionId, (u32, usize)>,
    next_hops: NextHops,
    ports: Ports,
    /// Their configuration is newer than their adjacencies, so their entries stay as they are.
    changing: HashSet<SessionId>,
    /// The peer has taken their labels back, and the table has yet to follow.
    unlabelled: HashSet<SessionId>,
}

pub struct Forwarder {
    state: RefCell<State>,
}

/// The outcome of polling one session.
pub struct Polled {
    pub next: Instant,
    /// Its persisted state has changed.
    pub must_save: bool,
    /// It, or its partner, carries the circuit.
    pub is_carried: bool,
    /// Needs a poll too.
    pub partner: Option<SessionId>,
}

fn pseudowire_number(circuit: u32, place: usize) -> u32 {
    2 * circuit + place as u32
}

/// Why a device on either side keeps a session from forwarding.
pub fn refusal(session: &Session, tables: &Tables, egress: &EgressLinks) -> Option<String> {
    let (circuit, core) = (session.config().forwarded_port()?, session.interface());
    let unsuited = || Port::resolve(circuit, tables).ok()?.circuit_fault(tables);
    let of_circuit = egress.refusal(circuit).or_else(unsuited);
    let of_core = || Some(format!("interface {core}: {}", egress.refusal(&core)?));
    of_circuit.map(|why| format!("attachment circuit {circuit}: {why}")).or_else(of_core)
}

impl State {
    fn find(&self, id: SessionId) -> Option<(&Circuit, usize)> {
        let (number, place) = self.places.get(&id)?;
        Some((self.circuits.get(number)?, *place))
    }

    fn find_mut(&mut self, id: SessionId) -> Option<(&mut Circuit, usize)> {
        let (number, place) = self.places.get(&id)?;
        Some((self.circuits.get_mut(number)?, *place))
    }
}

impl Forwarder {
    pub fn new(maps: ForwarderMaps) -> Self {
        let state = State {
            circuits: BTreeMap::new(),
            numbers: Numbers::new(0..maps.circuits.len() as u32),
            places: HashMap::new(),
            next_hops: NextHops::new(&maps),
            ports: Ports::default(),
            changing: HashSet::new(),
            unlabelled: HashSet::new(),
            maps,
        };
        Self { state: RefCell::new(state) }
    }

    pub fn capacity(&self) -> usize {
        self.state.borrow().maps.circuits.len()
    }

    /// The ports whose frames we take, and that are fit for it.
    pub fn ports(&self, egress: &EgressLinks) -> BTreeSet<String> {
        let state = self.state.borrow();
        let names: BTreeSet<&String> =
            state.circuits.values().map(|circuit| &circuit.name.0).collect();
        names.into_iter().filter(|name| egress.refusal(name).is_none()).cloned().collect()
    }

    /// [`Self::follow`] leaves these sessions alone until the next call.
    pub fn set_changing(&self, ids: &[SessionId]) {
        self.state.borrow_mut().changing = ids.iter().copied().collect();
    }

    /// [`Self::follow`] gives these sessions no next hop. True if they are others than before.
    pub fn set_unlabelled(&self, ids: HashSet<SessionId>) -> bool {
        let held = &mut self.state.borrow_mut().unlabelled;
        std::mem::replace(held, ids) != *held
    }

    /// Brings the maps in line with the links, and with the sessions' labels and paths.
    pub fn follow(
        &self,
        now: Instant,
        table: &SessionTable,
        tables: &Tables,
        egress: &EgressLinks,
    ) -> Result<()> {
        let State { maps, circuits, next_hops, ports, changing, unlabelled, .. } =
            &mut *self.state.borrow_mut();
        let mut resolved: HashMap<&str, Option<CircuitPort>> = HashMap::new();
        let mut keys: HashMap<CircuitKey, u32> = HashMap::with_capacity(circuits.len());
        for (&number, circuit) in &*circuits {
            let (name, vlan) = &circuit.name;
            let port =
                resolved.entry(name).or_insert_with(|| CircuitPort::resolve(name, tables, egress));
            circuit.follow_port(port.as_ref(), egress);
            let devices = port.iter().flat_map(|port| &port.devices);
            keys.extend(devices.map(|&(device, idle)| (ports::key(device, *vlan), number | idle)));
        }
        // One failure must not leave other pseudowires on a path that is gone.
        let mut result = ports.set(&keys, maps);
        for circuit in circuits.values_mut() {
            for place in 0..2 {
                let id = circuit.session(place).filter(|id| !changing.contains(id));
                let Some((id, session)) = id.and_then(|id| Some((id, table.get(id)?))) else {
                    continue;
                };
                let hop = entries::next_hop(session, tables, egress, ports)
                    .filter(|_| !unlabelled.contains(&id));
                result = result.and(circuit.follow_session(
                    now,
                    (place, session),
                    hop,
                    (next_hops, maps),
                ));
            }
        }
        result
    }

    /// Makes the moves that are due, and tells the session its role. `is_held`: its hold-down or
    /// its dampening is not over.
    pub fn poll(
        &self,
        now: Instant,
        id: SessionId,
        session: &mut Session,
        is_held: bool,
    ) -> Polled {
        let (next, ((role, is_carried), partner)) = match self.state.borrow_mut().find_mut(id) {
            Some((circuit, place)) => {
                (circuit.poll(now, place, session, is_held), circuit.tell(now, place))
            }
            None => (Instant::NEVER, ((None, false), None)),
        };
        Polled { next, must_save: session.set_role(role), is_carried, partner }
    }

    /// Asks to move the named session's circuit to its other pseudowire. Returns that one,
    /// which must be polled.
    pub fn switch_over(&self, now: Instant, name: &str, table: &SessionTable) -> Result<SessionId> {
        let mut state = self.state.borrow_mut();
        let (circuit, _) = (state.find_mut(table.find(name)?.0))
            .filter(|(circuit, _)| circuit.selection().get().is_pair())
            .with_context(|| format!("{name:?} has no backup, and is none; `backup_for` pairs two pseudowires that forward"))?;
        let selection = circuit.selection().get();
        let ids = [selection.selected, 1 - selection.selected].map(|place| circuit.session(place));
        let [Some((_, own)), Some((id, other))] = ids.map(|id| Some((id?, table.get(id?)?))) else {
            anyhow::bail!("{name:?} is being changed; try again");
        };
        [own, other].into_iter().try_for_each(Session::check_signals_status)?;
        ensure!(
            selection.other().can_carry(),
            "{:?} cannot take over; `vccvctl show` says why",
            other.name()
        );
        ensure!(
            selection.other().peer_standby || !selection.has_one_peer,
            "the peer does not keep {:?} in standby, so it may not follow; use `vccvctl disable {}` to move both ends",
            other.name(),
            own.name()
        );
        circuit.protection.switch_over(now, &selection);
        Ok(id)
    }

    /// Whether a request for this session to take over still waits for the peer, and whether
    /// the session is selected.
    pub fn switchover_state(&self, id: SessionId) -> (bool, bool) {
        self.state.borrow().find(id).map_or((false, false), |(circuit, place)| {
            (circuit.protection.is_requesting(), circuit.selection().get().selected == place)
        })
    }
}

//! Programs the XDP program's forwarder: the circuits, their pseudowires and those pseudowires'
//! next hops. Engines tell it of failures directly, and the slower moves are made here.

mod circuit;
mod entries;
mod inherit;
mod next_hops;
mod ports;
mod protection;
mod report;
mod slot;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result};
use circuit::Circuit;
pub use circuit::{CircuitName, Duty};
pub use inherit::Predecessors;
use next_hops::NextHops;
use ports::Ports;
use slot::Slot;
use vccv_common::counters::Totals;
use vccv_common::forward::CircuitKey;

use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::{Monitor, name_identity};
use crate::daemon::numbers::Numbers;
use crate::daemon::paths::Paths;
use crate::daemon::pseudowires::{Pseudowire, PseudowireId};
use crate::dataplane::ForwarderMaps;
use crate::engine::Edit;
use crate::proto::time::Instant;

pub struct Forwarder {
    maps: Box<dyn ForwarderMaps>,
    circuits: BTreeMap<u32, Circuit>,
    by_name: HashMap<CircuitName, u32>,
    numbers: Numbers,
    /// These circuits have no pseudowire. They keep their frames from the kernel until the plan is
    /// over, because it may give them another.
    vacant: BTreeSet<u32>,
    slots: HashMap<PseudowireId, Slot>,
    next_hops: NextHops,
    ports: Ports,
}

/// Why a pseudowire cannot forward.
pub struct Refusal {
    pub words: String,
    /// The pseudowire has a next hop, which customers' frames cannot take.
    pub is_of_next_hop: bool,
}

impl Forwarder {
    pub fn new(maps: Box<dyn ForwarderMaps>) -> Self {
        Self {
            circuits: BTreeMap::new(),
            by_name: HashMap::new(),
            numbers: Numbers::new(0..maps.circuits().len() as u32),
            vacant: BTreeSet::new(),
            slots: HashMap::new(),
            next_hops: NextHops::new(&*maps),
            ports: Ports::default(),
            maps,
        }
    }

    pub fn len(&self) -> usize {
        self.circuits.len()
    }

    pub fn capacity(&self) -> usize {
        self.maps.circuits().len()
    }

    fn find(&self, id: PseudowireId) -> Option<(&Circuit, Slot)> {
        let slot = *self.slots.get(&id)?;
        Some((self.circuits.get(&slot.circuit)?, slot))
    }

    fn find_mut(&mut self, id: PseudowireId) -> Option<(&mut Circuit, Slot)> {
        let slot = *self.slots.get(&id)?;
        Some((self.circuits.get_mut(&slot.circuit)?, slot))
    }

    pub fn circuit_of(&self, id: PseudowireId) -> Option<CircuitName> {
        Some(self.find(id)?.0.name)
    }

    /// Whether the pseudowire has a slot, with the labels that its engine is checking.
    pub fn is_attached(&self, id: PseudowireId) -> bool {
        let occupant = self.find(id).and_then(|(it, slot)| it.slots[slot.index].as_ref());
        occupant.is_some_and(|occupant| occupant.is_attached)
    }

    /// Gives a pseudowire a slot. The first to join a new circuit is selected.
    pub fn join(
        &mut self,
        now: Instant,
        (id, monitor): (PseudowireId, &Monitor),
        name: CircuitName,
        interfaces: &Interfaces,
    ) -> Result<()> {
        if self.slots.contains_key(&id) {
            return Ok(());
        }
        if !self.by_name.contains_key(&name) {
            if self.len() == self.capacity() {
                self.close_vacant(1)?;
            }
            let entry = |number: u32| Some((number, self.maps.circuits().get(number as usize)?));
            let (number, entry) =
                self.numbers.take().and_then(entry).context("the circuits map is full")?;
            let port = interfaces.get(name.0).map_or("", |port| port.name());
            self.circuits.insert(number, Circuit::new(now, (name, port), number, entry));
            self.by_name.insert(name, number);
        }
        let circuit = self.by_name.get(&name).and_then(|number| self.circuits.get_mut(number));
        let slot =
            circuit.and_then(|circuit| circuit.join(id)).context("its circuit has no free slot")?;
        if self.vacant.remove(&slot.circuit) {
            self.ports.note(&self.circuits[&slot.circuit].keys);
        }
        self.slots.insert(id, slot);
        self.clear_counters(id, monitor)?;
        self.maps.set_pseudowire(monitor.id().number(), Some(slot.number()))
    }

    /// Takes a pseudowire's slot away. No other may join before the engine has had the order.
    pub fn leave(
        &mut self,
        id: PseudowireId,
        monitor: &Monitor,
        orders: &mut Vec<Order>,
    ) -> Result<()> {
        let Some(slot) = self.slots.remove(&id) else { return Ok(()) };
        if let Some(circuit) = self.circuits.get_mut(&slot.circuit) {
            circuit.leave(slot, &mut self.next_hops);
            self.vacant.extend(circuit.is_empty().then_some(slot.circuit));
        }
        orders.push(Order::Edit(Edit::Forward(monitor.id().number(), None)));
        self.maps.set_counts(slot.number(), Totals::default())?;
        self.maps.set_pseudowire(monitor.id().number(), None)
    }

    /// Stops a pseudowire whose labels or checks are about to change, until it is next followed.
    pub fn suspend(&mut self, id: PseudowireId) {
        if let Some((&slot, circuit)) =
            self.slots.get(&id).and_then(|it| Some((it, self.circuits.get_mut(&it.circuit)?)))
        {
            circuit.suspend(slot, &mut self.next_hops);
        }
    }

    /// Closes at most `most` of the circuits that have no pseudowire. Returns true if any is left.
    pub fn close_vacant(&mut self, most: usize) -> Result<bool> {
        for _ in 0..most {
            let vacant = self.vacant.pop_first().and_then(|number| self.circuits.remove(&number));
            let Some(mut circuit) = vacant else { break };
            self.by_name.remove(&circuit.name);
            self.numbers.free(circuit.number);
            circuit.follow_port(None, &mut self.ports, &mut *self.maps)?;
        }
        Ok(!self.vacant.is_empty())
    }

    /// Returns the circuits' keys that have come or gone since the last call.
    pub fn take_changed_keys(&mut self) -> Vec<CircuitKey> {
        std::mem::take(&mut self.ports.changed)
    }

    /// Says why a device on either side keeps a pseudowire from forwarding.
    pub fn refusal(
        &self,
        id: PseudowireId,
        monitor: &Monitor,
        (paths, interfaces): (&Paths, &Interfaces),
    ) -> Option<Refusal> {
        let name = monitor.config().forwarded_port()?;
        let (port, bucket) =
            (interfaces.find(name)?, self.find(id).map_or(0, |(circuit, _)| circuit.bucket));
        let of_port =
            port.refusal().or(port.links().circuit_fault.as_deref()).or(port.target(bucket).err());
        let words = match (of_port, monitor.next_hop(paths)) {
            (Some(why), _) => format!("attachment circuit {name}: {why}"),
            (None, Some(hop)) => {
                let words =
                    entries::next_hop(monitor, hop, interfaces, (&self.ports, &self.vacant))
                        .err()?;
                return Some(Refusal { words, is_of_next_hop: true });
            }
            (None, None) => {
                let core = interfaces.find(&monitor.config().interface)?;
                format!("interface {}: {}", core.name(), core.refusal()?)
            }
        };
        Some(Refusal { words, is_of_next_hop: false })
    }

    /// Brings a pseudowire's entry, and its circuit's, in line with its labels, its path and the
    /// links.
    pub fn follow(
        &mut self,
        now: Instant,
        (pseudowire, monitor): (&Pseudowire, &Monitor),
        (paths, interfaces): (&Paths, &Interfaces),
        orders: &mut Vec<Order>,
    ) -> Result<()> {
        let Self { maps, circuits, slots, next_hops, ports, vacant, .. } = self;
        let found =
            slots.get(&pseudowire.id()).and_then(|&it| Some((it, circuits.get_mut(&it.circuit)?)));
        let Some((slot, circuit)) = found else { return Ok(()) };
        // One failure must not leave the pseudowire on a path that is gone.
        let of_port = circuit.follow_port(interfaces.get(circuit.name.0), ports, &mut **maps);
        circuit.configure(slot, pseudowire, monitor.config());
        if let Some(place) = monitor.is_placed().then(|| circuit.attach(slot)).flatten() {
            orders.push(Order::Edit(Edit::Forward(monitor.id().number(), Some(Box::new(place)))));
        }
        let hop = monitor.next_hop(paths).and_then(|hop| {
            Some((
                entries::next_hop(monitor, hop, interfaces, (ports, vacant)).ok()??,
                hop.note.is_some(),
            ))
        });
        circuit
            .follow_pseudowire(now, (slot, pseudowire, monitor), hop, (next_hops, &mut **maps))
            .and(of_port)
    }

    pub fn clear_counters(&mut self, id: PseudowireId, monitor: &Monitor) -> Result<()> {
        let Some(slot) = self.slots.get(&id) else { return Ok(()) };
        let identity = name_identity(monitor.name());
        self.maps.set_counts(slot.number(), Totals { identity, ..Totals::default() })
    }
}

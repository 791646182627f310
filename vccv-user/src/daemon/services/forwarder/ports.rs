//! The maps that say which circuit a frame is from.

use std::collections::HashMap;

use anyhow::Result;
use vccv_common::forward::{CircuitKey, IDLE_MEMBER, PORT_KINDS_LEN, PORT_VLANS, PORT_WHOLE};

use crate::dataplane::ForwarderMaps;
use crate::wire::ethernet::Vlan;

/// A key of `circuit_ports`, and its value.
pub type Entry = (CircuitKey, u32);

pub fn key(ifindex: u32, vlan: Option<Vlan>) -> CircuitKey {
    let (tag_protocol, vlan) = vlan.map_or((0, 0), |vlan| (vlan.protocol(), vlan.id));
    CircuitKey { ifindex, tag_protocol, vlan }
}

/// What the maps hold.
#[derive(Default)]
pub struct Ports {
    circuits: HashMap<CircuitKey, u32>,
    /// How many keys need each bit, at each index of `port_kinds`.
    kinds: HashMap<(u32, u32), usize>,
    /// The keys that have come or gone, which may be in the way of a next hop.
    pub changed: Vec<CircuitKey>,
}

impl Ports {
    /// Returns the circuit that a frame would go to, if it were sent on this device with this tag.
    pub fn circuit_at(&self, ifindex: u32, vlan: Option<Vlan>) -> Option<u32> {
        let value = [None, vlan].into_iter().find_map(|it| self.circuits.get(&key(ifindex, it)))?;
        Some(value & !IDLE_MEMBER)
    }

    /// Has the next hops that a circuit may be in the way of looked at again.
    pub fn note(&mut self, entries: &[Entry]) {
        self.changed.extend(entries.iter().map(|&(key, _)| key));
    }

    /// Replaces one circuit's entries. Removals come last, so that no frame of a port that changes
    /// hands reaches the kernel.
    pub fn replace(
        &mut self,
        old: &[Entry],
        new: &[Entry],
        maps: &mut dyn ForwarderMaps,
    ) -> Result<()> {
        for &(key, value) in new {
            if self.circuits.get(&key) != Some(&value) {
                maps.set_circuit_port(key, Some(value))?;
                if self.circuits.insert(key, value).is_none() {
                    self.count(key, 1, maps)?;
                }
            }
        }
        for &(key, value) in old.iter().filter(|(key, _)| new.iter().all(|(kept, _)| kept != key)) {
            // A device that is renamed may be another circuit's by now.
            if self.circuits.get(&key).is_some_and(|held| (held ^ value) & !IDLE_MEMBER == 0) {
                maps.set_circuit_port(key, None)?;
                self.circuits.remove(&key);
                self.count(key, -1, maps)?;
            }
        }
        Ok(())
    }

    fn count(&mut self, key: CircuitKey, step: isize, maps: &mut dyn ForwarderMaps) -> Result<()> {
        self.changed.push(key);
        let index = key.ifindex % PORT_KINDS_LEN as u32;
        let bits = |kinds: &HashMap<(u32, u32), usize>| {
            let needed = [PORT_WHOLE, PORT_VLANS].into_iter();
            needed
                .filter(|&bit| kinds.get(&(index, bit)).is_some_and(|&count| count > 0))
                .sum::<u32>()
        };
        let (before, kind) =
            (bits(&self.kinds), if key.tag_protocol == 0 { PORT_WHOLE } else { PORT_VLANS });
        let count = self.kinds.entry((index, kind)).or_default();
        *count = count.saturating_add_signed(step);
        Some(bits(&self.kinds))
            .filter(|&after| after != before)
            .map_or(Ok(()), |after| maps.set_port_kinds(index, after))
    }
}

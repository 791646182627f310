//! Carries on from the forwarder of the daemon that ran before.

use std::collections::HashMap;

use anyhow::Result;

use super::Forwarder;
use super::slot::Slot;
use crate::daemon::monitors::{Monitor, name_identity};
use crate::daemon::pseudowires::{Pseudowire, PseudowireId};
use crate::dataplane::PreviousCircuits;
use crate::proto::protection::Protection;
use crate::proto::time::Instant;

/// The slots that our pseudowires had.
pub struct Predecessors<'a> {
    previous: &'a dyn PreviousCircuits,
    slots: HashMap<PseudowireId, Slot>,
}

impl Predecessors<'_> {
    pub fn ids(&self) -> Vec<PseudowireId> {
        self.slots.keys().copied().collect()
    }
}

impl Forwarder {
    pub fn find_predecessors<'a, 'b>(
        &self,
        previous: &'a dyn PreviousCircuits,
        monitor_of: impl Fn(PseudowireId) -> Option<&'b Monitor>,
    ) -> Predecessors<'a> {
        let by_identity = if self.slots.is_empty() { HashMap::new() } else { previous.numbers() };
        let slot = |&id: &PseudowireId| {
            Some((id, Slot::from_number(*by_identity.get(&name_identity(monitor_of(id)?.name()))?)))
        };
        Predecessors { previous, slots: self.slots.keys().filter_map(slot).collect() }
    }

    /// This is for when the old engines have stopped, and ours have yet to run.
    pub fn inherit_selections<'a>(
        &mut self,
        now: Instant,
        old: &Predecessors<'_>,
        find: impl Fn(PseudowireId) -> Option<(&'a Pseudowire, &'a Monitor)>,
    ) -> Result<()> {
        for circuit in self.circuits.values_mut() {
            let mut selection = circuit.selection().get();
            let occupants: Vec<(Slot, PseudowireId)> =
                circuit.occupants().map(|(slot, occupant)| (slot, occupant.pseudowire)).collect();
            for (slot, before) in
                occupants.iter().filter_map(|(slot, id)| Some((slot, old.slots.get(id)?)))
            {
                selection.inherit(
                    slot.index,
                    &old.previous.selection(before.circuit)?,
                    before.index,
                );
            }
            circuit.selection().update(|shared| *shared = selection);
            for (slot, (pseudowire, monitor)) in
                occupants.into_iter().filter_map(|(slot, id)| Some((slot, find(id)?)))
            {
                circuit.configure(slot, pseudowire, monitor.config());
            }
            circuit.protection = Protection::new(now, &circuit.selection().get());
        }
        Ok(())
    }

    /// This is for when the old program counts no more.
    pub fn inherit_counts(&mut self, old: &Predecessors<'_>, id: PseudowireId) -> Result<()> {
        let Some((slot, before)) = self.slots.get(&id).zip(old.slots.get(&id)) else {
            return Ok(());
        };
        self.maps.add_counts(slot.number(), old.previous.counts(before.number())?)
    }
}

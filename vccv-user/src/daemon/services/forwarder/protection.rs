//! The moves between a primary and its backup that can wait for the control plane.

use anyhow::{Context, Result, ensure};

use super::slot::Slot;
use super::{Duty, Forwarder};
use crate::daemon::monitors::Monitor;
use crate::daemon::pseudowires::{Pseudowire, PseudowireId};
use crate::proto::monitor::Condition;
use crate::proto::time::Instant;

/// The outcome of polling one pseudowire.
pub struct Polled {
    pub next: Instant,
    pub duty: Duty,
    /// The partner must be polled too.
    pub partner: Option<PseudowireId>,
}

impl Forwarder {
    /// Makes the moves that are due. `is_held` says that a hold-down or dampening is not over.
    pub fn poll(&mut self, now: Instant, id: PseudowireId, is_held: bool) -> Polled {
        let Some((circuit, slot)) = self.find_mut(id) else {
            return Polled { next: Instant::NEVER, duty: Duty::default(), partner: None };
        };
        let next = circuit.poll(now, slot, is_held);
        let (duty, partner) = circuit.notify(now, slot);
        Polled { next, duty, partner }
    }

    /// Returns the pseudowire that carries the circuit of this one. An engine changes the shared
    /// selection before its event arrives, so the answer is worked out from the conditions that
    /// we know, and agrees with the reasons that we can give.
    pub fn active(
        &self,
        id: PseudowireId,
        condition_of: impl Fn(PseudowireId) -> Option<Condition>,
    ) -> Option<PseudowireId> {
        let (circuit, _) = self.find(id)?;
        let mut selection = circuit.selection().get();
        for (slot, occupant) in circuit.occupants() {
            selection.members[slot.index].follow(&condition_of(occupant.pseudowire)?);
        }
        selection.settle();
        Some(circuit.slots[selection.active()?].as_ref()?.pseudowire)
    }

    /// Asks to move this pseudowire's circuit to the one that is not selected, and returns that
    /// one. It must be polled.
    pub fn switch_over<'a>(
        &mut self,
        now: Instant,
        (id, name): (Option<PseudowireId>, &str),
        monitor_of: impl Fn(PseudowireId) -> Option<&'a Monitor>,
    ) -> Result<&'a Monitor> {
        let pair =
            id.and_then(|id| self.find_mut(id)).filter(|(it, _)| it.selection().get().is_pair());
        let (circuit, slot) = pair.with_context(|| {
            format!("{name:?} has no backup, and is none; `backup_for` pairs two pseudowires that forward")
        })?;
        let selection = circuit.selection().get();
        let selected = Slot { index: selection.selected, ..slot };
        let in_slot = |slot: Slot| monitor_of(circuit.slots[slot.index].as_ref()?.pseudowire);
        let both = in_slot(selected).zip(in_slot(selected.other()));
        let (own, other) = both.with_context(|| format!("{name:?} is being changed; try again"))?;
        [own, other].into_iter().try_for_each(Pseudowire::check_signals_status)?;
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
        Ok(other)
    }

    /// Returns whether this pseudowire has taken over, or `None` while a request waits for the peer.
    pub fn has_taken_over(&self, id: PseudowireId) -> Option<bool> {
        let Some((circuit, slot)) = self.find(id) else { return Some(false) };
        (!circuit.protection.is_requesting())
            .then(|| circuit.selection().get().selected == slot.index)
    }
}

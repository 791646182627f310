//! One circuit's map entry, and the pseudowires in its slots.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use anyhow::Result;
use smallvec::SmallVec;
use vccv_common::forward::{
    CIRCUIT_RUNS_LACP, IDLE_MEMBER, NEXT_HOP_LEARNED, NextHop, TAKES_FRAGMENTS,
};

use super::entries::{self, flag};
use super::next_hops::NextHops;
use super::ports::{self, Ports};
use super::slot::{Slot, Slots};
use crate::config;
use crate::daemon::interfaces::{Interface, InterfaceId};
use crate::daemon::monitors::Monitor;
use crate::daemon::pseudowires::{Pseudowire, PseudowireId};
use crate::dataplane::{CircuitEntry, ForwarderMaps, SharedSelection};
use crate::engine::CircuitPlace;
use crate::proto::protection::{Member, Policy, Protection, Role, Selection, Standing};
use crate::proto::spread::bucket_of;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::proto::verdict;
use crate::wire::ethernet::Vlan;

/// How long an unlabelled route is held if nothing checks the pseudowire.
const HOLD_WITHOUT_CHECKS: Nanos = 5 * SECOND;

/// A port, and one of its VLANs or all of it.
pub type CircuitName = (InterfaceId, Option<Vlan>);

/// The pseudowire in a slot.
pub struct Occupant {
    pub pseudowire: PseudowireId,
    /// The engine reports to the slot. Until then, the labels may be ones that nothing has checked.
    pub is_attached: bool,
    pub hop: Option<NextHop>,
    /// Its route had labels when it last had a next hop.
    had_labels: bool,
    unlabelled_since: Instant,
    is_revertive: bool,
    hold_down: Nanos,
    far_pe: Option<std::net::IpAddr>,
    /// What the pseudowire was last given.
    notified: Option<Duty>,
}

/// What a circuit asks of one of its pseudowires.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Duty {
    /// This is `None` unless the pseudowire is one of a pair.
    pub role: Option<Role>,
    /// It, or its partner, carries the circuit.
    pub is_carried: bool,
}

pub struct Circuit {
    pub name: CircuitName,
    pub number: u32,
    pub entry: &'static CircuitEntry,
    pub slots: Slots<Option<Occupant>>,
    pub protection: Protection,
    /// The bucket picks the circuit's member of a bond.
    pub bucket: u8,
    pub keys: SmallVec<[ports::Entry; 1]>,
}

/// Even a write of the same value would take the cache line from the XDP program.
fn set(word: &AtomicU32, value: u32) {
    if word.load(Relaxed) != value {
        word.store(value, Release);
    }
}

impl Circuit {
    pub fn new(
        now: Instant,
        (name, port): (CircuitName, &str),
        number: u32,
        entry: &'static CircuitEntry,
    ) -> Self {
        let selection = Selection::default();
        entry.selection.store(selection.to_word(), Release);
        set(&entry.device, 0);
        set(&entry.tag, name.1.map_or(0, entries::tag));
        Self {
            name,
            number,
            entry,
            slots: Default::default(),
            protection: Protection::new(now, &selection),
            bucket: bucket_of(&format!("{port} {}", name.1.map_or(0, |vlan| vlan.id))),
            keys: SmallVec::new(),
        }
    }

    pub fn selection(&self) -> SharedSelection {
        SharedSelection(&self.entry.selection)
    }

    pub fn is_empty(&self) -> bool {
        self.slots.iter().all(Option::is_none)
    }

    pub fn occupants(&self) -> impl Iterator<Item = (Slot, &Occupant)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(index, it)| Some((Slot { circuit: self.number, index }, it.as_ref()?)))
    }

    /// Returns the pseudowire's slot, if one is free.
    pub fn join(&mut self, pseudowire: PseudowireId) -> Option<Slot> {
        let index = self.slots.iter().position(Option::is_none)?;
        self.slots[index] = Some(Occupant {
            pseudowire,
            is_attached: false,
            hop: None,
            had_labels: false,
            unlabelled_since: Instant(0),
            is_revertive: true,
            hold_down: 0,
            far_pe: None,
            notified: None,
        });
        let member = Member { standing: Standing::Unknown, ..Member::default() };
        self.selection().update(|selection| selection.members[index] = member);
        Some(Slot { circuit: self.number, index })
    }

    /// Stops both directions, and leaves the circuit to the other pseudowire.
    pub fn suspend(&mut self, slot: Slot, next_hops: &mut NextHops) {
        self.selection().update(|selection| selection.members[slot.index].interrupt());
        set(&self.entry.pseudowires[slot.index].next_hop, 0);
        set(&self.entry.pseudowires[slot.index].local_label, 0);
        if let Some(occupant) = &mut self.slots[slot.index] {
            occupant.is_attached = false;
            occupant.hop.take().into_iter().for_each(|hop| next_hops.release(hop));
        }
    }

    pub fn leave(&mut self, slot: Slot, next_hops: &mut NextHops) {
        self.suspend(slot, next_hops);
        self.slots[slot.index] = None;
        self.selection().update(|selection| selection.members[slot.index] = Member::default());
    }

    /// Returns what the engine needs to report to a slot, unless it has that. The engine's last
    /// word there may have been about the BFD session before.
    pub fn attach(&mut self, slot: Slot) -> Option<CircuitPlace> {
        let occupant = self.slots[slot.index].as_mut().filter(|it| !it.is_attached)?;
        occupant.is_attached = true;
        self.selection().update(|selection| selection.members[slot.index].interrupt());
        Some(self.place(slot))
    }

    fn place(&self, slot: Slot) -> CircuitPlace {
        let proof_ms = &self.entry.pseudowires[slot.index].proof_ms;
        CircuitPlace { selection: self.selection(), place: slot.index, proof_ms }
    }

    /// Takes what a pseudowire's configuration and its operator want.
    pub fn configure(&mut self, slot: Slot, pseudowire: &Pseudowire, config: &config::Session) {
        let (Some(occupant), Some(forward)) = (&mut self.slots[slot.index], config.forward())
        else {
            return;
        };
        let policy = config.actions.as_ref().map(|actions| actions.policy).unwrap_or_default();
        occupant.is_revertive = forward.is_revertive;
        (occupant.hold_down, occupant.far_pe) =
            (policy.hold_down, config.vccv().and_then(|it| it.remote_address));
        let far_pe = |slot: Slot| self.slots[slot.index].as_ref().and_then(|it| it.far_pe);
        self.selection().update(|selection| {
            selection.has_one_peer = far_pe(slot) == far_pe(slot.other());
            selection.primary =
                if forward.backup_for.is_none() { slot.index } else { slot.other().index };
            let member = &mut selection.members[slot.index];
            member.is_locked = pseudowire.learned().is_kept_in_standby(config);
            member.waits = policy != verdict::Policy::default();
            member.is_held &= member.waits;
        });
    }

    /// Makes the moves that are due. Returns when to call again.
    pub fn poll(&mut self, now: Instant, slot: Slot, is_held: bool) -> Instant {
        let occupants = || self.slots.iter().flatten();
        let policy = Policy {
            is_revertive: occupants().all(|it| it.is_revertive),
            hold_down: occupants().map(|it| it.hold_down).max().unwrap_or(0),
        };
        let (protection, next) = self.selection().update(|selection| {
            let member = &mut selection.members[slot.index];
            member.is_held = is_held && member.waits;
            selection.settle();
            let mut protection = self.protection;
            let next = protection.poll(now, selection, policy);
            (protection, next)
        });
        self.protection = protection;
        next
    }

    /// Returns the duty of the pseudowire in a slot, and its partner if that has a new one too.
    pub fn notify(&mut self, now: Instant, slot: Slot) -> (Duty, Option<PseudowireId>) {
        let selection = self.selection().get();
        let duty = |slot: Slot| Duty {
            role: selection.is_pair().then(|| self.protection.role(now, &selection, slot.index)),
            is_carried: selection.active().is_some(),
        };
        let (own, other) = (duty(slot), duty(slot.other()));
        self.slots[slot.index].iter_mut().for_each(|occupant| occupant.notified = Some(own));
        let partner =
            self.slots[slot.other().index].as_ref().filter(|it| it.notified != Some(other));
        (own, partner.map(|occupant| occupant.pseudowire))
    }

    /// With no `port`, the circuit takes no frames, and no hint leads to its entry.
    pub fn follow_port(
        &mut self,
        port: Option<&Interface>,
        ports: &mut Ports,
        maps: &mut dyn ForwarderMaps,
    ) -> Result<()> {
        let port = port.filter(|port| port.links().circuit_fault.is_none());
        let target = port.and_then(|port| port.target(self.bucket).ok()?);
        let takes_fragments = target.is_some_and(|(_, target)| target.takes_fragments);
        let runs_lacp = port.is_some_and(|port| port.links().runs_lacp);
        set(
            &self.entry.flags,
            flag(CIRCUIT_RUNS_LACP, runs_lacp) | flag(TAKES_FRAGMENTS, takes_fragments),
        );
        target.into_iter().for_each(|(_, target)| set(&self.entry.mtu, target.mtu));
        set(&self.entry.device, target.map_or(0, |(device, _)| device));
        let mut keys: SmallVec<[ports::Entry; 1]> = SmallVec::new();
        if let Some(links) = port.map(Interface::links) {
            let value =
                |device: &u32| self.number | flag(IDLE_MEMBER, links.idle_members.contains(device));
            keys.extend(
                links.ingress().0.iter().map(|it| (ports::key(*it, self.name.1), value(it))),
            );
        }
        ports.replace(&self.keys, &keys, maps)?;
        self.keys = keys;
        Ok(())
    }

    /// `hop` is where the monitor's OAM goes now, with whether its route is doubtful.
    pub fn follow_pseudowire(
        &mut self,
        now: Instant,
        (slot, pseudowire, monitor): (Slot, &Pseudowire, &Monitor),
        hop: Option<(NextHop, bool)>,
        (next_hops, maps): (&mut NextHops, &mut dyn ForwarderMaps),
    ) -> Result<()> {
        let (entry, place) = (&self.entry.pseudowires[slot.index], self.place(slot));
        let occupant = self.slots[slot.index].as_mut().filter(|it| it.is_attached);
        let Some((occupant, forward)) = occupant.zip(monitor.config().forward()) else {
            return Ok(());
        };
        set(&entry.flags, entries::pseudowire_flags(pseudowire, monitor, forward, self.name.1));
        set(&entry.local_label, monitor.local_label().unwrap_or(0));
        set(&entry.remote_label, monitor.remote_label().unwrap_or(0));
        if !monitor.encapsulation().has_bfd() {
            let by_pings =
                monitor.ping_schedule().map(|s| s.interval * (u64::from(s.multiplier) + 1));
            place.set_proof(by_pings.unwrap_or(HOLD_WITHOUT_CHECKS));
        }
        let hop = hop.filter(|_| monitor.remote_label().is_some());
        let hop = hop.map(|(hop, is_doubtful)| occupant.hold_if_unlabelled(now, hop, is_doubtful));
        if hop != occupant.hop {
            let number = hop.map(|hop| next_hops.acquire(hop, maps)).transpose();
            set(&entry.next_hop, number.as_ref().map_or(0, |number| number.unwrap_or(0)));
            let old = std::mem::replace(&mut occupant.hop, hop.filter(|_| number.is_ok()));
            old.into_iter().for_each(|old| next_hops.release(old));
            number?;
        }
        Ok(())
    }
}

impl Occupant {
    /// A route that loses its labels may show ours to a router that has its own use for it. So
    /// customers' frames wait until the checks have had time to fail.
    fn hold_if_unlabelled(&mut self, now: Instant, hop: NextHop, is_doubtful: bool) -> NextHop {
        let had_labels = std::mem::replace(&mut self.had_labels, hop.flags & NEXT_HOP_LEARNED != 0);
        if hop.label_count != 0 || !is_doubtful {
            self.unlabelled_since = Instant(0);
        } else if had_labels {
            self.unlabelled_since = now;
        }
        NextHop { unproven_since_ns: self.unlabelled_since.0, ..hop }
    }
}

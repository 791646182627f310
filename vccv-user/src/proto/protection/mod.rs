//! A primary and a backup pseudowire on one circuit (RFC 6870's independent mode).
//!
//! [`Selection`] reacts to failures. [`Protection`] makes the moves that can wait: reverting,
//! an operator's switchover, and coming to agree with the peer. Each end reports standby on the
//! pseudowire that it has not selected.

mod selection;

pub use selection::{Member, Selection, Standing};

use super::redundancy::{Activation, REQUEST_TIME, Switchover};
use super::time::{Instant, MILLISECOND, Nanos, SECOND};

/// At the start, the primary has this long to come up before the backup is taken.
const HEAD_START: Nanos = 2 * SECOND;
/// A peer that disagrees is followed to the primary this long after our last move, and to the
/// backup after twice that. So two ends that disagree do not both give way.
const SETTLING: Nanos = SECOND;
/// A recovered primary waits at least this long, for the peer's status on it to arrive.
const LEAST_HOLD_DOWN: Nanos = 200 * MILLISECOND;
/// Between requests to revert that the peer does not grant.
const RETRY: Nanos = 10 * SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub is_revertive: bool,
    pub hold_down: Nanos,
}

/// The status bits that one of the two sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub standby: bool,
    pub requests: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Protection {
    started: Instant,
    /// The selection's count of moves, as it was last seen.
    moves: u8,
    moved_at: Option<Instant>,
    /// Each slot's handshake with the peer. We ask only for the slot that is not selected.
    switchovers: [Switchover; 2],
    /// An operator is behind our latest request.
    is_commanded: bool,
    next_request: Instant,
    /// The primary's slot, as it was last seen.
    primary: usize,
    primary_works_since: Option<Instant>,
    /// Since we last used the primary, it has failed, was locked, or has become the primary by a
    /// reload. Otherwise it was the peer that left it, and we do not ask for it back.
    may_request: bool,
    /// We would revert, and tell the peer so by reporting no standby. A request could overrule
    /// the operator of a second far PE.
    offers_primary: bool,
}

impl Protection {
    /// `selection` may be from the process before.
    pub fn new(now: Instant, selection: &Selection) -> Self {
        Self {
            started: now,
            moves: selection.moves,
            moved_at: selection.is_moving.then_some(now),
            switchovers: Default::default(),
            is_commanded: false,
            next_request: now,
            primary: selection.primary,
            primary_works_since: None,
            may_request: selection.selected != selection.primary,
            offers_primary: false,
        }
    }

    pub fn is_requesting(&self) -> bool {
        self.switchovers.iter().any(Switchover::is_requested)
    }

    /// Standby is reported only beside a pseudowire that works, or has its head start. Some
    /// peers take it by a withdrawn label, which must come back when it is needed.
    pub fn role(&self, now: Instant, selection: &Selection, slot: usize) -> Role {
        let is_starting =
            selection.own().standing == Standing::Unknown && now < self.started + HEAD_START;
        let is_other = selection.is_pair() && slot != selection.selected;
        Role {
            standby: is_other
                && !self.offers_primary
                && (selection.own().can_carry() || is_starting),
            requests: is_other && self.is_requesting(),
        }
    }

    /// An operator wants the other pseudowire, which can carry the circuit. A poll must follow.
    pub fn switch_over(&mut self, now: Instant, selection: &Selection) {
        self.note_move(now, selection);
        self.request(now, selection, true);
    }

    fn request(&mut self, now: Instant, selection: &Selection, is_commanded: bool) {
        self.switchovers[1 - selection.selected].request(now);
        self.is_commanded = is_commanded;
    }

    fn note_move(&mut self, now: Instant, selection: &Selection) {
        if std::mem::replace(&mut self.moves, selection.moves) != selection.moves {
            (self.moved_at, self.next_request, self.offers_primary) = (Some(now), now, false);
            self.switchovers.iter_mut().for_each(Switchover::cancel);
        }
    }

    /// Returns when to call again if nothing changes.
    pub fn poll(&mut self, now: Instant, selection: &mut Selection, policy: Policy) -> Instant {
        self.note_move(now, selection);
        let works = selection.members[selection.primary].can_carry();
        self.primary_works_since = works.then(|| self.primary_works_since.unwrap_or(now));
        self.may_request |= std::mem::replace(&mut self.primary, selection.primary) != self.primary;
        self.may_request = !works || (self.may_request && selection.selected != selection.primary);
        let activations = [0, 1].map(|slot| {
            let member = selection.members[slot];
            self.switchovers[slot].poll(now, member.can_carry(), member.peer_status())
        });

        let mut next = Instant::NEVER;
        let mut is_due = |at: Instant| {
            if at > now {
                next = next.min(at);
            }
            at <= now
        };
        self.offers_primary = false;
        let chosen = match activations[1 - selection.selected] {
            // We ask for a backup only on an operator's command, and take the peer to do the same.
            Some(Activation::PeerAsked) => Some(true),
            Some(Activation::PeerAgreed) => Some(self.is_commanded),
            None if self.is_requesting() => None,
            None => self.choose(now, selection, policy, &mut is_due),
        };
        if let Some(by_command) = chosen {
            selection.switch(by_command);
            self.note_move(now, selection);
            // The slot that we have left may be wanted back.
            is_due(now + SETTLING);
        }
        let requested = self.switchovers.iter().find(|switchover| switchover.is_requested());
        let ends = [self.moved_at.map(|at| at + REQUEST_TIME), requested.map(Switchover::deadline)];
        selection.is_moving = ends.into_iter().flatten().filter(|&end| !is_due(end)).count() > 0;
        is_due(self.started + HEAD_START);
        selection.settle();
        next
    }

    /// Returns `Some` to move now with no handshake, with whether an operator is behind it.
    fn choose(
        &mut self,
        now: Instant,
        selection: &Selection,
        policy: Policy,
        is_due: &mut impl FnMut(Instant) -> bool,
    ) -> Option<bool> {
        let (own, other) = (selection.own(), Some(selection.other()).filter(|m| m.can_carry())?);
        let is_on_backup = selection.selected != selection.primary;
        let settling = if is_on_backup { SETTLING } else { 2 * SETTLING };
        if (own.standing == Standing::Unknown && is_due(self.started + HEAD_START))
            || (own.peer_standby
                && !other.peer_standby
                && self.moved_at.is_none_or(|at| is_due(at + settling)))
        {
            return Some(false);
        }
        let reverts = is_on_backup && policy.is_revertive && !selection.is_forced && !other.is_held;
        let hold_down = policy.hold_down.max(LEAST_HOLD_DOWN);
        if !reverts || !is_due(self.primary_works_since? + hold_down) {
            return None;
        }
        self.offers_primary = !selection.has_one_peer;
        if other.peer_standby
            && self.may_request
            && selection.has_one_peer
            && is_due(self.next_request)
        {
            self.request(now, selection, false);
            self.next_request = now + RETRY;
        }
        (!other.peer_standby).then_some(false)
    }
}

#[cfg(test)]
mod tests;

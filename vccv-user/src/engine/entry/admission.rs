//! A session's part in overload control: it comes Up or speeds up only while its engine has
//! room, and lengthens its intervals when told to.

use std::cell::Cell;

use super::{Entry, Turn};
use crate::engine::EngineIo;
use crate::engine::demand::{self, Demand, FIXED, Share, rate_of, stretched};
use crate::proto::bfd::{Memory, Role, SLOW_INTERVAL, Timers};
use crate::proto::time::{Nanos, SECOND};
use crate::wire::bfd::State;

/// In [`Entry::stretch`]: the session has yet to take up its configured timers.
const PENDING: u16 = 0;
/// How long room is kept for a session in Init.
const LONGEST_HANDSHAKE: Nanos = 2 * SECOND;

/// A poll costs both ends as much as several heartbeats, so few in a batch may start one.
pub(in crate::engine) struct PollAllowance {
    /// For longer intervals, and for shorter ones.
    left: [Cell<usize>; 2],
    pub was_exceeded: Cell<bool>,
}

impl PollAllowance {
    /// Fewest when timers are late already, since polls make them later before they help.
    pub fn for_batch(timers: usize, is_late: bool) -> Self {
        let parts = if is_late { [32, 64] } else { [8, 16] };
        Self { left: parts.map(|part| timers.div_ceil(part).into()), was_exceeded: false.into() }
    }

    fn take(&self, is_faster: bool) -> bool {
        let left = &self.left[usize::from(is_faster)];
        let is_allowed = left.replace(left.get().saturating_sub(1)) > 0;
        self.was_exceeded.update(|was| was || !is_allowed);
        is_allowed
    }
}

fn slower_of(a: Timers, b: Timers) -> Timers {
    Timers { tx: a.tx.max(b.tx), rx: a.rx.max(b.rx), ..a }
}

impl<L> Turn<'_, L> {
    fn has_room(&self) -> bool {
        self.demand.running < self.limits.room
    }
}

impl Entry {
    /// MPLS-TP's rate is agreed once, and then stays (RFC 6428 §3.7.1).
    pub(super) fn own_class(&self) -> u8 {
        let profile = self.monitor.bfd.profile();
        if profile.transport || profile.fixed_timers || profile.role != Role::Peer {
            FIXED
        } else {
            demand::class_of(self.configured)
        }
    }

    /// Before a packet that could end the Down state.
    #[inline]
    pub(super) fn ask_admission(&mut self, turn: &Turn<'_, impl EngineIo>) {
        let sender = self.monitor.sender_mut();
        let profile = sender.profile();
        // The others send as much whether they are Up or not, or have no handshake.
        if sender.state() == State::Down
            && matches!(profile.role, Role::Peer | Role::Source)
            && !profile.fixed_timers
        {
            sender.set_admitted(turn.has_room());
        }
    }

    /// What the session runs at, or is negotiating for. An independent MEP has two halves.
    fn wanted_timers(&self) -> Timers {
        let tx = self.monitor.sender().timers().wanted().tx;
        Timers { tx, ..self.monitor.bfd.timers().wanted() }
    }

    fn is_faster(&self, timers: Timers) -> bool {
        let (wanted, role) = (self.wanted_timers(), self.monitor.bfd.profile().role);
        (role != Role::Tail && timers.tx < wanted.tx)
            || (role != Role::Head && timers.rx < wanted.rx)
    }

    pub(super) fn configure_timers(&mut self, timers: Timers, turn: &mut Turn<'_, impl EngineIo>) {
        let is_same = std::mem::replace(&mut self.configured, timers) == timers;
        self.set_share(Share::default(), turn.demand);
        self.class = self.own_class();
        if is_same {
            return;
        }
        let stretch = turn.limits.stretch.of(self.class);
        let target = stretched(timers, stretch);
        let must_wait = !self.monitor.bfd.profile().fixed_timers
            && self.monitor.sender().state() == State::Up
            && (turn.limits.is_behind || (self.is_faster(target) && !turn.has_room()));
        if must_wait {
            self.stretch = PENDING;
        } else {
            self.stretch = stretch;
            self.monitor.set_timers(target);
        }
    }

    /// A predecessor may have been overloaded, so its longer intervals are left at the usual pace.
    pub(super) fn inherit_timers(&mut self, memory: &Memory) {
        let in_force = Timers { tx: memory.tx_in_force, rx: memory.rx_in_force, ..self.configured };
        let slower = slower_of(in_force, self.configured);
        if self.class != FIXED && memory.state == State::Up && slower != self.configured {
            self.stretch = PENDING;
            self.monitor.set_timers(slower);
        }
    }

    #[inline]
    pub(super) fn follow_limits(
        &mut self,
        polls: &PollAllowance,
        turn: &mut Turn<'_, impl EngineIo>,
    ) {
        let stretch = turn.limits.stretch.of(self.class);
        if self.stretch != stretch {
            self.change_stretch(stretch, polls, turn);
        } else if self.share.waiting != 0 || self.reported.state == State::Init {
            self.update_share(turn);
        }
    }

    #[cold]
    fn change_stretch(
        &mut self,
        stretch: u16,
        polls: &PollAllowance,
        turn: &mut Turn<'_, impl EngineIo>,
    ) {
        let target = stretched(self.configured, stretch);
        let (state, is_faster) = (self.monitor.sender().state(), self.is_faster(target));
        let must_wait = matches!(state, State::Init | State::Up) && is_faster && !turn.has_room();
        let wanted = self.wanted_timers();
        // What makes no more packets need not wait for room.
        let next = if must_wait { slower_of(target, wanted) } else { target };
        if (!must_wait || next != wanted) && (state != State::Up || polls.take(is_faster)) {
            self.stretch = if must_wait { PENDING } else { stretch };
            self.monitor.set_timers(next);
            self.publish(turn, 0);
        }
        if must_wait {
            let [then, now] = [target, wanted].map(|timers| self.rate_at(timers, turn.offload));
            let waiting = then.saturating_sub(now).max(1);
            self.set_share(Share { waiting, ..self.share }, turn.demand);
        }
    }

    /// The packets that the engine would send or read, whichever are more. The peer's wishes
    /// count once they are settled.
    fn rate_at(&self, timers: Timers, offload: bool) -> u32 {
        let (sender, bfd) = (self.monitor.sender(), &self.monitor.bfd);
        let (tx, rx) = match bfd.is_steady() {
            true => (timers.tx.max(sender.remote().min_rx), timers.rx.max(bfd.remote().min_tx)),
            false => (timers.tx, timers.rx),
        };
        let reads = timers.rx != 0 && !self.may_absorb(offload);
        rate_of(if reads { tx.min(rx) } else { tx })
    }

    /// Brings the engine's demand up to date. Init counts as Up, which the peer can bring about
    /// at any time. But a path that works one way stays in Init, and must not keep others out.
    pub(super) fn update_share(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        let is_overdue = self.reported.state == State::Init
            && self.monitor.bfd.profile().role == Role::Peer
            && !self.monitor.bfd.profile().fixed_timers
            && turn.now - turn.shared.slot(self.session).since() > LONGEST_HANDSHAKE;
        if is_overdue && self.monitor.bfd.state() == State::Up && !turn.has_room() {
            // The peer is Up already, so the session waits for room Up, at its slow start.
            let slow = Timers { tx: SLOW_INTERVAL, rx: SLOW_INTERVAL, ..self.configured };
            self.monitor.set_timers(slower_of(self.configured, slow));
            self.stretch = PENDING;
        }
        let sender = self.monitor.sender();
        let when_up = || self.rate_at(self.wanted_timers(), turn.offload);
        let share = match sender.state() {
            State::Init if !is_overdue => Share { running: when_up(), waiting: 0 },
            State::Up => Share { running: when_up(), waiting: 0 },
            _ => Share {
                running: if sender.sends_periodically() {
                    rate_of(sender.tx_interval())
                } else {
                    0
                },
                waiting: if sender.awaits_admission() { when_up().max(1) } else { 0 },
            },
        };
        self.set_share(share, turn.demand);
    }

    pub(super) fn set_share(&mut self, share: Share, demand: &mut Demand) {
        if share != self.share {
            demand.count(self.class, std::mem::replace(&mut self.share, share), -1);
            demand.count(self.class, share, 1);
        }
    }
}

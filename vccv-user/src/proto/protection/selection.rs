//! Which of a circuit's two pseudowires carries it. All of this fits one word, so an engine
//! can change it at the moment of detection, with no lock.

use crate::proto::assessment::Assessment;
use crate::proto::monitor::Condition;
use crate::wire::bfd::State;
use crate::wire::status::Status;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Absent,
    /// It has neither worked nor failed yet.
    Unknown,
    Works,
    Failed,
}

/// One of the two slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub standing: Standing,
    pub peer_standby: bool,
    /// The peer asks to switch over to it.
    pub peer_asks: bool,
    /// Our operator keeps it in standby.
    pub is_locked: bool,
    /// It has a hold-down or dampening, so a failure sets `is_held`.
    pub waits: bool,
    /// Its recovery does not count yet.
    pub is_held: bool,
}

impl Member {
    pub fn can_carry(self) -> bool {
        self.standing == Standing::Works && !self.is_locked
    }

    /// The peer's two RFC 6870 bits.
    pub(super) fn peer_status(self) -> Status {
        Status::STANDBY.when(self.peer_standby) | Status::REQUEST_SWITCHOVER.when(self.peer_asks)
    }

    /// It has ended, or is about to become another pseudowire.
    pub fn interrupt(&mut self) {
        if self.standing == Standing::Works {
            self.fail();
        }
    }

    fn fail(&mut self) {
        self.standing = Standing::Failed;
        self.is_held |= self.waits;
    }

    pub fn follow(&mut self, condition: &Condition) {
        self.peer_standby = condition.peer_status.has(Status::STANDBY);
        self.peer_asks = condition.peer_status.has(Status::REQUEST_SWITCHOVER);
        match condition.assessment {
            _ if self.standing == Standing::Absent => {}
            Assessment::Working => self.standing = Standing::Works,
            Assessment::Failed => self.fail(),
            Assessment::Held if condition.state == State::AdminDown => self.fail(),
            Assessment::Held => {}
            // The peer ends its AdminDown, or pings are added. Neither speaks against the path.
            Assessment::Starting if condition.has_been_up => {}
            _ => self.interrupt(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub members: [Member; 2],
    /// These two are slots.
    pub selected: usize,
    pub primary: usize,
    /// Counts changes of `selected`, and wraps.
    pub moves: u8,
    /// A move is recent or requested, so the peer's status may be older than its choice.
    pub is_moving: bool,
    /// The peer has reported standby on the selected slot since before the move.
    pub is_unconfirmed: bool,
    /// An operator, at either end, has chosen the backup.
    pub is_forced: bool,
    /// Nothing says that the two lead to different PEs.
    pub has_one_peer: bool,
    /// The peer had one in standby when this move began. Its messages for the two may overtake
    /// each other, so for a moment neither may show that.
    pub peer_kept_standby: bool,
}

fn pack(flags: &[bool]) -> u8 {
    flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag))
}

fn unpack<const N: usize>(bits: u8) -> [bool; N] {
    std::array::from_fn(|index| bits >> index & 1 != 0)
}

impl Selection {
    pub fn own(&self) -> Member {
        self.members[self.selected]
    }

    pub fn other(&self) -> Member {
        self.members[1 - self.selected]
    }

    pub fn is_pair(&self) -> bool {
        self.members.iter().all(|member| member.standing != Standing::Absent)
    }

    /// The pseudowire in `slot` was in `old_slot` of `old`, in the process before.
    pub fn inherit(&mut self, slot: usize, old: &Self, old_slot: usize) {
        self.members[slot] = old.members[old_slot];
        if old.selected == old_slot {
            (self.selected, self.is_moving, self.is_forced) = (slot, old.is_moving, old.is_forced);
            (self.is_unconfirmed, self.peer_kept_standby) =
                (old.is_unconfirmed, old.peer_kept_standby);
        }
    }

    /// Selects the other slot.
    pub(super) fn switch(&mut self, by_command: bool) {
        self.selected = 1 - self.selected;
        (self.moves, self.is_moving) = (self.moves.wrapping_add(1), true);
        self.is_forced = by_command;
        self.is_unconfirmed = true;
    }

    /// Leaves a pseudowire that cannot carry the circuit, if the other can. A hold-down does
    /// not keep the other from being the last resort.
    pub fn settle(&mut self) {
        let (own, other) = (self.own(), self.other());
        if (own.standing == Standing::Absent && other.standing != Standing::Absent)
            || ((own.standing == Standing::Failed || own.is_locked) && other.can_carry())
        {
            self.switch(false);
        }
        self.is_moving &= self.is_pair();
        self.peer_kept_standby = self.peer_keeps_standby();
        self.is_unconfirmed &= self.own().peer_standby;
        self.is_forced &= self.selected != self.primary;
    }

    /// The slot that the circuit's frames take.
    pub fn active(&self) -> Option<usize> {
        let own = self.own();
        // The failure may have cut off the peer's status too, and the peer has no other choice.
        let is_last_resort =
            self.is_unconfirmed && self.has_one_peer && self.other().standing == Standing::Failed;
        let is_kept_out = (own.peer_standby && !self.is_moving && !is_last_resort)
            || (own.is_held && !self.is_pair());
        (own.can_carry() && !is_kept_out).then_some(self.selected)
    }

    /// During a move we hear both, so that it loses nothing. That is safe only from a peer
    /// which keeps one in standby, and so sends each frame once.
    fn hears_other(&self) -> bool {
        self.is_moving
            && self.has_one_peer
            && self.other().standing == Standing::Works
            && self.peer_keeps_standby()
    }

    fn peer_keeps_standby(&self) -> bool {
        self.members.iter().any(|member| member.peer_standby)
            || (self.peer_kept_standby && self.is_moving)
    }

    /// Laid out as [`vccv_common::forward::Selection`], which the XDP program reads.
    pub fn to_word(self) -> u64 {
        let sends = self.active().map_or(0, |slot| 1 << slot);
        let member = |m: Member| {
            let flags = [m.peer_standby, m.peer_asks, m.is_locked, m.waits, m.is_held];
            pack(&flags) << 2 | m.standing as u8
        };
        let receives = sends | u8::from(self.hears_other()) << (1 - self.selected);
        let flags = pack(&[
            self.is_moving,
            self.is_forced,
            self.has_one_peer,
            self.is_unconfirmed,
            self.peer_kept_standby,
        ]);
        let ([selected, primary], [a, b]) =
            ([self.selected as u8, self.primary as u8], self.members.map(member));
        u64::from_ne_bytes([sends, receives, selected, primary, flags, self.moves, a, b])
    }

    pub fn from_word(word: u64) -> Self {
        let [_, _, selected, primary, flags, moves, members @ ..] = word.to_ne_bytes();
        let member = |bits: u8| {
            use Standing::*;
            let [peer_standby, peer_asks, is_locked, waits, is_held] = unpack(bits >> 2);
            let standing = [Absent, Unknown, Works, Failed][usize::from(bits & 3)];
            Member { standing, peer_standby, peer_asks, is_locked, waits, is_held }
        };
        let [is_moving, is_forced, has_one_peer, is_unconfirmed, peer_kept_standby] = unpack(flags);
        let [selected, primary] = [selected, primary].map(|slot| usize::from(slot & 1));
        Self {
            members: members.map(member),
            selected,
            primary,
            moves,
            is_moving,
            is_forced,
            has_one_peer,
            is_unconfirmed,
            peer_kept_standby,
        }
    }
}

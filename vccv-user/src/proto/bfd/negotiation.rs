//! Our side of timer negotiation: what we want, what we have advertised, and
//! what is in force until the peer confirms (RFC 5880 §6.5, §6.8.3).

use super::{Profile, Role};

/// The least transmit interval of a session that is not Up, in microseconds.
pub const SLOW_INTERVAL: u32 = 1_000_000;

/// Intervals are in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub tx: u32,
    pub rx: u32,
    pub multiplier: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Poll {
    Idle,
    /// Started, but no Poll has left yet, so a Final cannot be its answer.
    Unsent,
    Running,
    /// Final came. The next poll waits for a packet without Final, so that a
    /// late duplicate cannot end it.
    Settling,
}

#[derive(Clone, Copy, Debug)]
pub struct Negotiation {
    pub(super) profile: Profile,
    wanted: Timers,
    advertised_tx: u32,
    advertised_rx: u32,
    tx_in_force: u32,
    rx_in_force: u32,
    up: bool,
    poll: Poll,
    poll_requested: bool,
}

impl Negotiation {
    pub(super) fn new(configured: Timers, profile: Profile) -> Self {
        let wanted = Self::suited(configured, profile);
        let is_slow = !profile.fixed_timers && !matches!(profile.role, Role::Head | Role::Tail);
        let tx = if is_slow { wanted.tx.max(SLOW_INTERVAL) } else { wanted.tx };
        let rx = if is_slow && profile.transport && wanted.rx != 0 {
            wanted.rx.max(SLOW_INTERVAL)
        } else {
            wanted.rx
        };
        Self {
            profile,
            wanted,
            advertised_tx: tx,
            advertised_rx: rx,
            tx_in_force: tx,
            rx_in_force: rx,
            up: false,
            poll: Poll::Idle,
            poll_requested: false,
        }
    }

    /// A sender on a one-way path asks for no packets, and a sink sends at most one a second.
    fn suited(timers: Timers, profile: Profile) -> Timers {
        match profile.role {
            Role::Source | Role::Head => Timers { rx: 0, ..timers },
            Role::Sink => Timers { tx: SLOW_INTERVAL, ..timers },
            _ => timers,
        }
    }

    /// Picks up an Up session whose peer has accepted these intervals.
    pub(super) fn resume(&mut self, tx: u32, rx: u32) {
        (self.advertised_tx, self.tx_in_force, self.advertised_rx, self.rx_in_force) =
            (tx, tx, rx, rx);
        self.set_up(true);
    }

    pub fn wanted(&self) -> Timers {
        self.wanted
    }

    pub fn advertised(&self) -> Timers {
        Timers { tx: self.advertised_tx, rx: self.advertised_rx, ..self.wanted }
    }

    pub fn tx_in_force(&self) -> u32 {
        self.tx_in_force
    }

    pub fn rx_in_force(&self) -> u32 {
        self.rx_in_force
    }

    pub fn is_polling(&self) -> bool {
        matches!(self.poll, Poll::Unsent | Poll::Running)
    }

    pub fn is_settled(&self) -> bool {
        self.poll == Poll::Idle
    }

    pub(super) fn set(&mut self, wanted: Timers) {
        self.wanted = Self::suited(wanted, self.profile);
        self.advance();
    }

    pub(super) fn set_up(&mut self, up: bool) {
        self.up = up;
        self.advance();
    }

    pub(super) fn request_poll(&mut self) {
        self.poll_requested = true;
        self.advance();
    }

    /// The Poll bit for a packet that is being sent.
    pub(super) fn take_poll(&mut self) -> bool {
        if self.poll == Poll::Unsent {
            self.poll = Poll::Running;
        }
        self.poll == Poll::Running
    }

    pub(super) fn handle_packet(&mut self, is_final: bool) {
        match (self.poll, is_final) {
            (Poll::Running, true) => {
                self.tx_in_force = self.advertised_tx;
                self.rx_in_force = self.advertised_rx;
                self.poll = Poll::Settling;
                // A sink has nothing more to say after its Final.
                if self.profile.role == Role::Source {
                    self.handle_packet(false);
                }
            }
            (Poll::Settling, false) => {
                self.poll = Poll::Idle;
                self.advance();
            }
            _ => {}
        }
    }

    /// Starts a poll for whatever is waiting, unless one is under way.
    fn advance(&mut self) {
        if !self.up
            || self.profile.role == Role::Tail
            || (self.profile.fixed_timers && self.profile.role != Role::Head)
        {
            // With no session to protect, or nobody to ask, values apply at once.
            *self = Self { up: self.up, ..Self::new(self.wanted, self.profile) };
        } else if self.is_settled() && (self.poll_requested || self.advertised() != self.wanted) {
            self.advertised_tx = self.wanted.tx;
            self.advertised_rx = self.wanted.rx;
            // Sending faster and waiting longer are safe at once; the reverse waits for Final.
            self.tx_in_force = self.tx_in_force.min(self.wanted.tx);
            self.rx_in_force = self.rx_in_force.max(self.wanted.rx);
            self.poll = Poll::Unsent;
            self.poll_requested = false;
        }
    }
}

//! The BFD session (RFC 5880, asynchronous mode): one state machine for every
//! encapsulation. Inputs are `handle_*`, output is `poll_transmit`, and time is
//! an argument. Deadlines are derived from the last send and the last receive,
//! so a timer change needs no timer to be moved.

mod discard;
mod jitter;
mod negotiation;

pub use discard::Discard;
use jitter::Jitter;
pub use jitter::Pacing;
pub use negotiation::{Negotiation, SLOW_INTERVAL, Timers};
use vccv_common::codes::BFD_LEN;

use super::defects::{Defect, Defects};
use super::time::{Instant, MICROSECOND, Nanos};
use crate::wire::bfd::{Control, Diag, State};

/// What the peer last told us. Intervals are in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    pub discriminator: u32,
    pub state: State,
    pub diag: Diag,
    pub demand: bool,
    pub multiplier: u8,
    pub min_tx: u32,
    pub min_rx: u32,
}

impl Remote {
    const UNKNOWN: Self = Self {
        discriminator: 0,
        state: State::Down,
        diag: Diag::NONE,
        demand: false,
        multiplier: 0,
        min_tx: 0,
        min_rx: 1,
    };
}

#[derive(Clone, Debug)]
pub struct Session {
    discriminator: u32,
    state: State,
    diag: Diag,
    remote: Remote,
    timers: Negotiation,
    /// `NEVER` while there is no detection timer running.
    last_rx: Instant,
    /// Of the last packet that counts as periodic, or when the first is due.
    last_tx: Instant,
    has_sent: bool,
    /// The peer's packets stopped, and have not started again.
    silent: bool,
    owes_final: bool,
    /// A change of state that should not wait for the next periodic packet.
    has_news: bool,
    jitter: Jitter,
    rng: fastrand::Rng,
}

impl Session {
    pub fn new(discriminator: u32, timers: Timers, first_tx: Instant, seed: u64) -> Self {
        Self {
            discriminator,
            state: State::Down,
            diag: Diag::NONE,
            // A peer that is never heard times out too, as if it sent at the slow rate.
            remote: Remote {
                multiplier: timers.multiplier.max(3),
                min_tx: SLOW_INTERVAL,
                ..Remote::UNKNOWN
            },
            timers: Negotiation::new(timers),
            last_rx: first_tx,
            last_tx: first_tx,
            has_sent: false,
            silent: false,
            owes_final: false,
            has_news: false,
            jitter: Jitter::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn diag(&self) -> Diag {
        self.diag
    }

    pub fn remote(&self) -> &Remote {
        &self.remote
    }

    pub fn timers(&self) -> &Negotiation {
        &self.timers
    }

    pub fn last_rx(&self) -> Option<Instant> {
        (self.last_rx != Instant::NEVER).then_some(self.last_rx)
    }

    /// RFC 5885 §3.1. Shutting either end down is no defect.
    pub fn defects(&self) -> Defects {
        let failed = matches!(self.state, State::Down | State::Init);
        let unheard = self.remote.state == State::Down && self.remote.diag == Diag::TIME_EXPIRED;
        Defects::default()
            .with(Defect::Receive, failed && self.silent)
            .with(Defect::Transmit, failed && !self.silent && unheard)
    }

    /// In microseconds, before jitter (§6.8.7).
    pub fn tx_interval(&self) -> u32 {
        self.timers.tx_in_force().max(self.remote.min_rx)
    }

    /// The gap that the peer may leave, in microseconds (§6.8.4).
    pub fn rx_interval(&self) -> u32 {
        self.timers.rx_in_force().max(self.remote.min_tx)
    }

    pub fn detection_time(&self) -> Nanos {
        u64::from(self.remote.multiplier) * u64::from(self.rx_interval()) * MICROSECOND
    }

    pub fn detection_deadline(&self) -> Instant {
        self.last_rx + self.detection_time()
    }

    /// Whether a repeat of the peer's last packet could change nothing but the time.
    pub fn is_steady(&self) -> bool {
        self.state == State::Up && self.remote.state == State::Up && self.timers.is_settled()
    }

    /// The checks of §6.8.6 that come before authentication, in its order. The
    /// label or addresses chose this session, so the discriminator must agree.
    pub fn check(&self, packet: &Control) -> Result<(), Discard> {
        if packet.multiplier == 0 {
            return Err(Discard::ZeroMultiplier);
        }
        if packet.multipoint {
            return Err(Discard::Multipoint);
        }
        if packet.my_discriminator == 0 {
            return Err(Discard::ZeroDiscriminator);
        }
        match packet.your_discriminator {
            0 if matches!(packet.state, State::Init | State::Up) => {
                Err(Discard::UpWithoutDiscriminator)
            }
            0 => Ok(()),
            ours if ours == self.discriminator => Ok(()),
            _ => Err(Discard::WrongDiscriminator),
        }
    }

    /// The rest of §6.8.6, for a packet that passed [`Self::check`] and authentication.
    pub fn handle_packet(&mut self, now: Instant, packet: &Control) {
        self.last_rx = if self.remote.discriminator == 0 { now } else { self.last_rx.max(now) };
        self.remote = Remote {
            discriminator: packet.my_discriminator,
            state: packet.state,
            diag: packet.diag,
            demand: packet.demand,
            multiplier: packet.multiplier,
            min_tx: packet.desired_min_tx,
            min_rx: packet.required_min_rx,
        };
        self.timers.handle_packet(packet.is_final);
        self.silent = false;
        match (self.state, packet.state) {
            (State::AdminDown, _) => return,
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, Diag::NEIGHBOR_DOWN);
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diag),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, Diag::NONE);
            }
            _ => {}
        }
        self.owes_final |= packet.poll;
    }

    /// A repeat of the peer's last packet arrived at `at`.
    pub fn handle_repeat(&mut self, at: Instant) {
        self.last_rx = self.last_rx.max(at);
    }

    /// The detection time ran out (§6.8.4). What the peer asked for lapses too (§6.8.18).
    pub fn handle_timeout(&mut self) {
        self.silent = self.remote.state != State::AdminDown;
        self.remote = Remote { diag: self.remote.diag, ..Remote::UNKNOWN };
        self.last_rx = Instant::NEVER;
        // Erratum 5205: a session that the peer took Down also says that it hears nothing.
        let unexplained = self.silent && self.diag == Diag::NEIGHBOR_DOWN;
        if matches!(self.state, State::Init | State::Up) || unexplained {
            self.enter(State::Down, Diag::TIME_EXPIRED);
        }
    }

    /// §6.8.16.
    pub fn set_enabled(&mut self, enabled: bool) {
        match (self.state, enabled) {
            (State::AdminDown, true) => self.enter(State::Down, Diag::NONE),
            (State::AdminDown, false) | (_, true) => {}
            (_, false) => self.enter(State::AdminDown, Diag::ADMIN_DOWN),
        }
    }

    pub fn set_timers(&mut self, timers: Timers) {
        let before = self.timers.wanted().multiplier;
        self.timers.set(timers);
        if timers.multiplier != before {
            self.announce();
        }
    }

    /// A peer in Demand mode gets no periodic packets, so a change needs a poll (§6.6).
    fn announce(&mut self) {
        if self.is_remote_demand_active() {
            self.timers.request_poll();
        }
    }

    fn enter(&mut self, state: State, diag: Diag) {
        self.state = state;
        self.diag = diag;
        self.has_news = true;
        self.timers.set_up(state == State::Up);
    }

    fn is_remote_demand_active(&self) -> bool {
        self.remote.demand && self.state == State::Up && self.remote.state == State::Up
    }

    pub fn sends_periodically(&self) -> bool {
        self.remote.min_rx != 0 && (!self.is_remote_demand_active() || self.timers.is_polling())
    }

    pub fn transmit_deadline(&self) -> Instant {
        if self.owes_final || self.has_news {
            Instant(0)
        } else if !self.sends_periodically() {
            Instant::NEVER
        } else if self.has_sent {
            self.jitter.next(
                self.last_tx,
                u64::from(self.tx_interval()) * MICROSECOND,
                self.timers.wanted().multiplier,
            )
        } else {
            self.last_tx
        }
    }

    /// The packet that is due, if any. A Final neither replaces nor delays a periodic packet.
    #[inline]
    pub fn poll_transmit(&mut self, now: Instant, pacing: Pacing) -> Option<Control> {
        if self.transmit_deadline() > now {
            return None;
        }
        let is_final = std::mem::take(&mut self.owes_final);
        if std::mem::take(&mut self.has_news) || !is_final {
            self.last_tx = now;
            self.has_sent = true;
            self.jitter = Jitter::draw(&mut self.rng, pacing);
        }
        let poll = !is_final && self.timers.take_poll();
        Some(Control { poll, is_final, ..self.heartbeat() })
    }

    /// What we would send now, with neither Poll nor Final.
    #[inline]
    pub fn heartbeat(&self) -> Control {
        let advertised = self.timers.advertised();
        Control {
            diag: self.diag,
            state: self.state,
            multiplier: advertised.multiplier,
            length: BFD_LEN as u8,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.discriminator,
            desired_min_tx: advertised.tx,
            required_min_rx: advertised.rx,
            ..Control::default()
        }
    }
}

#[cfg(test)]
mod tests;

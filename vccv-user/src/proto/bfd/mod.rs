//! The BFD session (RFC 5880, asynchronous mode): one state machine for every
//! encapsulation. Inputs are `handle_*`, output is `poll_transmit`, and time is
//! an argument. Deadlines are derived from the last send and the last receive,
//! so a timer change needs no timer to be moved.

mod discard;
mod history;
mod jitter;
mod memory;
mod negotiation;
mod profile;
mod transmit;

pub use discard::Discard;
use history::LEAST_PATIENCE;
pub(crate) use history::{DownCause, History};
use jitter::Jitter;
pub use jitter::Pacing;
pub use memory::Memory;
pub use negotiation::{Negotiation, SLOW_INTERVAL, Timers};
pub use profile::{Profile, Role};

use super::defects::{Defect, Defects};
use super::time::{Instant, MICROSECOND, Nanos};
use crate::wire::bfd::{Control, Diag, State};

/// How often a sink sends Up. Nothing confirms it, and a lost one would leave an RDI standing.
const UP_SENDS: u8 = 3;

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
    pub const UNKNOWN: Self = Self {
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
    /// Sent in place of `diag` while Up (§6.8.17).
    status_diag: Diag,
    /// A defect that keeps the session Down.
    hold: Option<Diag>,
    /// If not, it stays Down for want of room, and says nothing of that (§6.8.18).
    is_admitted: bool,
    remote: Remote,
    timers: Negotiation,
    /// `NEVER` while there is no detection timer running.
    last_rx: Instant,
    /// When the latest packet that was acted on reached this host.
    last_arrival: Instant,
    /// Of the last packet that counts as periodic, or when the first is due.
    last_tx: Instant,
    has_sent: bool,
    /// The peer's packets stopped, and have not started again.
    silent: bool,
    history: History,
    /// Of a sink that has come Up.
    up_sends_left: u8,
    owes_final: bool,
    /// A change of state that should not wait for the next periodic packet.
    has_news: bool,
    /// AdminDown has been sent for long enough.
    has_retired: bool,
    /// `NEVER` outside a timed phase.
    phase_end: Instant,
    jitter: Jitter,
    rng: fastrand::Rng,
}

impl Session {
    pub fn new(
        discriminator: u32,
        profile: Profile,
        timers: Timers,
        first_tx: Instant,
        seed: u64,
    ) -> Self {
        let listens = !matches!(profile.role, Role::Head | Role::Source | Role::Off);
        Self {
            discriminator,
            status_diag: Diag::NONE,
            hold: None,
            is_admitted: true,
            has_retired: false,
            phase_end: Instant::NEVER,
            state: State::Down,
            diag: Diag::NONE,
            // A peer that is never heard times out too, as if it sent at the slow rate.
            remote: Remote {
                multiplier: timers.multiplier.max(3),
                min_tx: SLOW_INTERVAL,
                ..Remote::UNKNOWN
            },
            timers: Negotiation::new(timers, profile),
            last_rx: if listens { first_tx } else { Instant::NEVER },
            last_arrival: Instant(0),
            last_tx: first_tx,
            has_sent: false,
            silent: false,
            history: History::default(),
            up_sends_left: 0,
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

    #[inline]
    pub fn diag(&self) -> Diag {
        if self.state == State::Up { self.status_diag } else { self.diag }
    }

    #[inline]
    pub fn profile(&self) -> Profile {
        self.timers.profile
    }

    pub fn is_silent(&self) -> bool {
        self.silent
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
        let unheard = matches!(self.history.cause, DownCause::Refused | DownCause::Interrupted);
        Defects::default()
            .with(Defect::Receive, failed && self.silent)
            .with(Defect::Transmit, failed && !self.silent && unheard)
    }

    /// The gap that the peer may leave, in microseconds (§6.8.4; RFC 8562 §5.11 for a tail).
    #[inline]
    pub fn rx_interval(&self) -> u32 {
        match self.profile() {
            Profile { fixed_timers: true, .. }
                if self.remote.discriminator != 0 && self.profile().role != Role::Source =>
            {
                self.timers.rx_in_force()
            }
            Profile { role: Role::Tail, .. } => self.remote.min_tx,
            _ => self.timers.rx_in_force().max(self.remote.min_tx),
        }
    }

    #[inline]
    pub fn detection_time(&self) -> Nanos {
        u64::from(self.remote.multiplier) * u64::from(self.rx_interval()) * MICROSECOND
    }

    #[inline]
    pub fn detection_deadline(&self) -> Instant {
        // A source hears from its sink only when there is news.
        let has_no_timer = self.profile().role == Role::Source && self.state != State::Init;
        if has_no_timer { Instant::NEVER } else { self.last_rx + self.detection_time() }
    }

    /// Whether a repeat of the peer's last packet could change nothing but the time.
    pub fn is_steady(&self) -> bool {
        self.state == State::Up && self.remote.state == State::Up && self.timers.is_settled()
    }

    /// The checks of §6.8.6 that come before authentication, in its order. The
    /// label or addresses chose this session, so the discriminator must agree.
    pub fn check(&self, packet: &Control) -> Result<(), Discard> {
        let is_tail = self.profile().role == Role::Tail;
        if matches!(self.profile().role, Role::Head | Role::Off) {
            return Err(Discard::UnknownSession);
        }
        if packet.multiplier == 0 {
            return Err(Discard::ZeroMultiplier);
        }
        if packet.multipoint != is_tail {
            return Err(Discard::Multipoint);
        }
        if packet.my_discriminator == 0 {
            return Err(Discard::ZeroDiscriminator);
        }
        match packet.your_discriminator {
            0 if !is_tail && matches!(packet.state, State::Init | State::Up) => {
                Err(Discard::UpWithoutDiscriminator)
            }
            0 => Ok(()),
            ours if ours == self.discriminator && !is_tail => Ok(()),
            _ => Err(Discard::WrongDiscriminator),
        }
    }

    /// MPLS-TP: a packet that leaked in from another path must not displace a peer that is
    /// still heard, or our packets would name the wrong peer, and the right one would block too.
    pub fn is_from_unexpected_peer(&self, packet: &Control) -> bool {
        let is_taken =
            self.last_rx != Instant::NEVER && (self.state == State::Up || self.is_misconnected());
        self.profile().transport
            && self.profile().role != Role::Source
            && is_taken
            && packet.your_discriminator == 0
            && ![0, packet.my_discriminator].contains(&self.remote.discriminator)
    }

    fn is_misconnected(&self) -> bool {
        self.hold == Some(Diag::MISCONNECTIVITY)
    }

    /// With fixed timers, the peer's must be the ones that we expect.
    pub fn is_unexpected_period(&self, packet: &Control) -> bool {
        let wanted = self.timers.wanted();
        let differs = packet.desired_min_tx != wanted.rx || packet.multiplier != wanted.multiplier;
        self.profile().fixed_timers && self.profile().role != Role::Source && differs
    }

    /// Whether a packet that arrived later has been acted on, as when the two waited in different
    /// queues. An old Down, or an old interval, would take the session down.
    pub(crate) fn is_overtaken(&self, arrival: Option<Instant>) -> bool {
        arrival.is_some_and(|at| at < self.last_arrival)
    }

    pub(crate) fn note_arrival(&mut self, arrival: Option<Instant>) {
        self.last_arrival = arrival.unwrap_or(self.last_arrival);
    }

    /// The rest of §6.8.6, for a packet that passed [`Self::check`] and authentication.
    pub fn handle_packet(&mut self, now: Instant, packet: &Control) {
        let is_first = self.remote.discriminator == 0 || self.last_rx == Instant::NEVER;
        self.last_rx = if is_first { now } else { self.last_rx.max(now) };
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
        let was_up = self.state == State::Up;
        use State::*;
        match (self.profile().role, self.state, packet.state) {
            (_, AdminDown, _) => {}
            (_, Down, _) if self.hold.is_some() || !self.is_admitted => {}
            (Role::Source, Up, Down) | (Role::Tail, Down, Down | Init) => {}
            (_, Init | Up, AdminDown) | (_, Up, Down) => self.enter(Down, Diag::NEIGHBOR_DOWN),
            (_, Down, Down) => self.enter(Init, self.diag),
            (_, Down, Init) | (_, Init, Init | Up) | (Role::Sink | Role::Tail, Down, Up) => {
                self.enter(Up, Diag::NONE)
            }
            _ => {}
        }
        self.update_cause(now, was_up);
        self.owes_final |= packet.poll && self.state != AdminDown;
    }

    /// A repeat of the peer's last packet arrived at `at`.
    #[inline]
    pub fn handle_repeat(&mut self, at: Instant) {
        self.last_rx = self.last_rx.max(at);
    }

    /// The detection time ran out (§6.8.4). What the peer asked for lapses too (§6.8.18).
    pub fn handle_timeout(&mut self) {
        self.silent = self.history.cause != DownCause::PeerShutDown;
        if self.silent {
            self.history.cause = DownCause::Interrupted;
        }
        // What was learnt while mis-connected may be an unexpected peer's, and would prolong the defect.
        let is_kept = self.profile().transport && self.silent && !self.is_misconnected();
        let discriminator = if is_kept { self.remote.discriminator } else { 0 };
        self.remote = Remote { discriminator, diag: self.remote.diag, ..Remote::UNKNOWN };
        self.last_rx = Instant::NEVER;
        // Erratum 5205: a session that was Down already also says that it hears nothing.
        // So does one that never heard its peer: diagnostic 0 would claim that it receives
        // (RFC 6310 §6.1.3).
        let unexplained = [Diag::NEIGHBOR_DOWN, Diag::NONE].contains(&self.diag);
        if matches!(self.state, State::Init | State::Up) || (self.silent && unexplained) {
            self.enter(State::Down, Diag::TIME_EXPIRED);
        }
    }

    /// When a source takes its sink for Up again. A sink that is not Up keeps saying so, so
    /// silence on a working path means that its Up packets were lost.
    pub(crate) fn remote_defect_deadline(&self) -> Instant {
        if self.state == State::Up && self.remote.state == State::Down {
            self.last_rx + self.detection_time().max(LEAST_PATIENCE)
        } else {
            Instant::NEVER
        }
    }

    pub(crate) fn end_remote_defect(&mut self) {
        (self.remote.state, self.remote.diag) = (State::Up, Diag::NONE);
        self.history.cause = DownCause::None;
    }

    /// Keeps the session Down with a diagnostic, or lets it go. A source that is Up
    /// stays so (RFC 6428 §3.7.5), and so does a head.
    pub fn hold_down(&mut self, hold: Option<Diag>) {
        if std::mem::replace(&mut self.hold, hold) == hold || self.profile().role == Role::Head {
            return;
        }
        if self.is_misconnected() && self.silent {
            self.remote.discriminator = 0;
        }
        match (self.state, hold) {
            (State::AdminDown, _) | (State::Init | State::Up, None) => {}
            (State::Up, _) if self.profile().role == Role::Source => {}
            (_, Some(diag)) => {
                self.enter(State::Down, diag);
                if diag == Diag::PATH_DOWN {
                    self.history.cause = DownCause::Interrupted;
                }
            }
            (State::Down, None) => self.enter(State::Down, self.reception_diag()),
        }
    }

    fn reception_diag(&self) -> Diag {
        if self.silent { Diag::TIME_EXPIRED } else { Diag::NONE }
    }

    pub(crate) fn set_admitted(&mut self, is_admitted: bool) {
        self.is_admitted = is_admitted;
    }

    /// Only the lack of admission keeps it Down.
    pub(crate) fn awaits_admission(&self) -> bool {
        let is_called = self.remote.multiplier != 0
            && self.remote.discriminator != 0
            && matches!(self.remote.state, State::Down | State::Init);
        !self.is_admitted && is_called && self.state == State::Down && self.hold.is_none()
    }

    /// §6.8.16.
    pub fn set_enabled(&mut self, enabled: bool) {
        match (self.state, enabled) {
            (State::AdminDown, true) => {
                self.enter(State::Down, self.hold.unwrap_or(self.reception_diag()))
            }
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

    pub fn set_status_diag(&mut self, diag: Diag) {
        if std::mem::replace(&mut self.status_diag, diag) != diag && self.state == State::Up {
            self.has_news = true;
            self.announce();
        }
    }

    /// A peer in Demand mode gets no periodic packets, so a change needs a poll (§6.6).
    fn announce(&mut self) {
        if self.is_remote_demand_active() && self.profile().role != Role::Tail {
            self.timers.request_poll();
        }
    }

    fn enter(&mut self, state: State, diag: Diag) {
        (self.state, self.diag) = (state, diag);
        (self.has_news, self.has_retired, self.phase_end) = (true, false, Instant::NEVER);
        self.timers.set_up(state == State::Up);
        if state == State::Up {
            self.history = History { cause: DownCause::None, has_been_up: true };
            self.up_sends_left = UP_SENDS;
        }
    }
}

#[cfg(test)]
mod tests;

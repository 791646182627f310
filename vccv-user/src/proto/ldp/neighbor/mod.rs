//! One targeted neighbour: its hello adjacency and its session (RFC 5036 §2.5).

mod saved;

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use bytes::{Buf, BytesMut};
pub(crate) use saved::SavedNeighbor;
use serde::{Deserialize, Serialize};

use super::bindings::Bindings;
use super::discovery::{HelloProblem, TargetedHello};
use super::{Local, Options, Outcome};
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::fec::PwId;
use crate::wire::ldp::{
    self, Hello, Kind, LdpId, MAX_PDU, Message, Pdu, SessionParameters, StatusTlv, code,
};

const TIME_TO_OPEN: Nanos = 15 * SECOND;
/// For a peer that has withdrawn a mapping for its C bit.
const TIME_TO_MAP_AGAIN: Nanos = SECOND;
/// For a peer that answers when we do so, as FRR does.
const TIME_TO_ANSWER: Nanos = 10 * SECOND;
/// For a refused hello, whose hold time may be infinite.
const LONGEST_MEMORY: Nanos = 120 * SECOND;
/// The least and most delay before another attempt, after a lost connection and after a refusal (§2.5.3).
const BACKOFF: (Nanos, Nanos) = (SECOND, 15 * SECOND);
const BACKOFF_REFUSED: (Nanos, Nanos) = (15 * SECOND, 120 * SECOND);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub lsr_id: Ipv4Addr,
    pub transport: Ipv4Addr,
    pub hello_hold_seconds: u16,
    pub keepalive_seconds: u16,
    /// How long agreements outlast a session that ends without a goodbye.
    pub restart_hold: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    Down,
    Connecting,
    Initialized,
    OpenSent,
    OpenReceived,
    Operational,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// A datagram for the neighbour's address.
    Hello(Vec<u8>),
    Connect(Ipv4Addr),
    Send(Vec<u8>),
    /// After what was sent has left.
    Close,
}

#[derive(Clone, Copy)]
struct Adjacency {
    id: LdpId,
    transport: Ipv4Addr,
    hold: Nanos,
    expires: Instant,
    configuration: Option<u32>,
}

pub struct Neighbor {
    settings: Settings,
    /// Differs from run to run, which tells the peer to stop backing off.
    configuration: u32,
    adjacency: Option<Adjacency>,
    /// With the time until which it counts.
    hello_problem: Option<(HelloProblem, Instant)>,
    next_hello: Instant,
    phase: Phase,
    pub since: Instant,
    /// Why the last session ended.
    pub last_error: Option<String>,
    keepalive: Nanos,
    max_pdu: usize,
    /// The session ends if nothing arrives by then.
    expires: Instant,
    next_keepalive: Instant,
    next_attempt: Instant,
    backoff: Nanos,
    stale_until: Instant,
    release_due: Instant,
    /// After this, a Release cannot be the answer to a withdrawal of ours for the C bit.
    answers_end: Instant,
    /// The part of the stream that makes no whole PDU yet.
    received: BytesMut,
    last_id: u32,
    actions: VecDeque<Action>,
    bindings: Bindings,
}

impl Neighbor {
    pub fn new(settings: Settings, now: Instant, configuration: u32) -> Self {
        Self {
            settings,
            configuration,
            adjacency: None,
            hello_problem: None,
            next_hello: now,
            phase: Phase::Down,
            since: now,
            last_error: None,
            keepalive: TIME_TO_OPEN,
            max_pdu: MAX_PDU,
            expires: Instant::NEVER,
            next_keepalive: Instant::NEVER,
            next_attempt: now,
            backoff: 0,
            stale_until: now + settings.restart_hold,
            release_due: Instant::NEVER,
            answers_end: Instant::NEVER,
            received: BytesMut::new(),
            last_id: 0,
            actions: VecDeque::new(),
            bindings: Bindings::default(),
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The peer's identifier and transport address, while we hear its hellos.
    pub fn peer(&self) -> Option<(LdpId, Ipv4Addr)> {
        self.adjacency.map(|adjacency| (adjacency.id, adjacency.transport))
    }

    /// The end with the higher transport address connects.
    pub fn is_active(&self) -> bool {
        self.adjacency.is_some_and(|adjacency| self.settings.transport > adjacency.transport)
    }

    /// The numbers of pseudowires that are configured, and that are agreed.
    pub fn counts(&self) -> (usize, usize) {
        self.bindings.counts()
    }

    /// `is_stale`: an agreement from before a restart stands for now.
    pub fn set_pseudowire(&mut self, id: &PwId, local: Option<Local>, is_stale: bool) {
        self.configure(id, local, Options::default(), is_stale);
    }

    pub(crate) fn configure(
        &mut self,
        id: &PwId,
        local: Option<Local>,
        options: Options,
        is_stale: bool,
    ) {
        self.bindings.set(id, local, options, is_stale && self.stale_until != Instant::NEVER);
    }

    /// [`Self::poll`] does this too.
    pub fn handle_staleness(&mut self, now: Instant) {
        if self.stale_until <= now {
            self.stale_until = Instant::NEVER;
            self.bindings.end_staleness();
        }
    }

    pub fn take_changes(&mut self) -> Vec<(PwId, Outcome)> {
        std::mem::take(&mut self.bindings.changes)
    }

    fn own_id(&self) -> LdpId {
        LdpId { lsr: self.settings.lsr_id, space: 0 }
    }

    /// Anything but a good targeted hello is dropped in silence.
    pub fn handle_hello(&mut self, now: Instant, source: Ipv4Addr, datagram: &[u8]) {
        let Some(hello) = TargetedHello::parse(source, datagram) else { return };
        // Neither end would connect.
        if hello.transport == self.settings.transport {
            return self.refuse_hello(now, &hello);
        }
        let TargetedHello { id, transport, configuration, .. } = hello;
        let hold = hello.hold(self.settings.hello_hold_seconds);
        let old = self.adjacency.replace(Adjacency {
            id,
            transport,
            hold,
            expires: now + hold,
            configuration,
        });
        if old.is_some_and(|old| (old.id, old.transport) != (id, transport)) {
            self.fail(now, StatusTlv::new(code::SHUTDOWN));
        }
        // A peer that is new, or has started afresh, needs our hello before it takes a session.
        if old.is_none_or(|old| (old.id, old.configuration) != (id, configuration)) {
            (self.next_hello, self.next_attempt, self.backoff) = (now, now, 0);
        }
        self.next_hello = self.next_hello.min(now + hold / 3);
    }

    pub(crate) fn send_hello_now(&mut self) {
        self.next_hello = Instant(0);
    }

    /// For a hello that names this neighbour, and that we cannot take. It only explains.
    pub(crate) fn refuse_hello(&mut self, now: Instant, hello: &TargetedHello) {
        let problem = if hello.transport == self.settings.transport {
            HelloProblem::OurTransportAddress(hello.transport)
        } else {
            HelloProblem::OtherSource(hello.source)
        };
        self.hello_problem = Some((problem, now + hello.hold(u16::MAX).min(LONGEST_MEMORY)));
    }

    /// Why the session is not up.
    pub(crate) fn reason(&self, now: Instant) -> Option<String> {
        match (self.adjacency, self.hello_problem) {
            (Some(_), _) => self.last_error.clone(),
            (None, Some((problem, until))) if now < until => Some(problem.to_string()),
            (None, _) => Some("no hello from it".into()),
        }
    }

    /// For a connection in either direction. False if it is not wanted.
    pub fn handle_connected(&mut self, now: Instant) -> bool {
        if self.adjacency.is_none()
            || self.phase != if self.is_active() { Phase::Connecting } else { Phase::Down }
        {
            return false;
        }
        (self.keepalive, self.max_pdu, self.expires) = (TIME_TO_OPEN, MAX_PDU, now + TIME_TO_OPEN);
        self.enter(now, Phase::Initialized);
        if self.is_active() {
            self.send_initialization();
            self.enter(now, Phase::OpenSent);
        }
        true
    }

    pub fn handle_closed(&mut self, now: Instant, why: String) {
        if self.phase != Phase::Down {
            self.end(now, why, None);
        }
    }

    /// Says goodbye, so that the peer drops our labels at once.
    pub fn shut_down(&mut self, now: Instant) {
        self.fail(now, StatusTlv::new(code::SHUTDOWN));
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        let mut received = std::mem::take(&mut self.received);
        received.extend_from_slice(bytes);
        let mut stream = &received[..];
        while !matches!(self.phase, Phase::Down | Phase::Connecting) {
            match Pdu::take(&mut stream) {
                Ok(None) => {
                    received.advance(received.len() - stream.len());
                    return self.received = received;
                }
                Ok(Some(pdu)) => self.handle_pdu(now, pdu),
                Err(status) => self.fail(now, StatusTlv::new(status)),
            }
        }
    }

    fn handle_pdu(&mut self, now: Instant, pdu: Pdu<'_>) {
        if self.adjacency.is_none_or(|adjacency| adjacency.id != pdu.sender) {
            return self.fail(
                now,
                StatusTlv::new(if self.phase == Phase::Initialized {
                    code::NO_HELLO
                } else {
                    code::BAD_IDENTIFIER
                }),
            );
        }
        for message in pdu.messages() {
            match message {
                _ if self.phase == Phase::Down => return,
                Ok(message) => self.handle_message(now, message),
                Err(status) if status.code & code::FATAL != 0 => self.fail(now, status),
                Err(status) if self.phase == Phase::Operational => self.notify(status),
                Err(status) => self.fail(now, StatusTlv { code: code::SHUTDOWN, ..status }),
            }
        }
        if self.phase != Phase::Down {
            self.expires = now + self.keepalive;
        }
    }

    fn handle_message(&mut self, now: Instant, message: Message) {
        let refuse = |code: u32| StatusTlv { code, about: (message.id, message.kind as u16) };
        match (self.phase, message.kind) {
            (_, Kind::Notification)
                if let Some(status) =
                    message.status.filter(|status| status.code & code::FATAL != 0) =>
            {
                self.end(
                    now,
                    format!("the peer ended it: {}", code::words(status.code)),
                    Some(status.code),
                );
            }
            (Phase::Initialized | Phase::OpenSent, Kind::Initialization)
                if let Some(theirs) = message.session =>
            {
                match theirs {
                    SessionParameters { version: 0 | 2.., .. } => {
                        self.fail(now, refuse(code::BAD_VERSION))
                    }
                    SessionParameters { keepalive_seconds: 0, .. } => {
                        self.fail(now, refuse(code::BAD_KEEPALIVE))
                    }
                    _ if theirs.receiver != self.own_id() => self.fail(now, refuse(code::NO_HELLO)),
                    _ => {
                        self.keepalive = u64::from(
                            theirs.keepalive_seconds.min(self.settings.keepalive_seconds),
                        ) * SECOND;
                        self.max_pdu = if theirs.max_pdu <= 255 {
                            MAX_PDU
                        } else {
                            MAX_PDU.min(theirs.max_pdu.into())
                        };
                        if self.phase == Phase::Initialized {
                            self.send_initialization();
                        }
                        self.bindings.out.push(Message::new(Kind::KeepAlive));
                        self.enter(now, Phase::OpenReceived);
                    }
                }
            }
            (Phase::OpenReceived, Kind::KeepAlive) => {
                (self.backoff, self.last_error, self.next_keepalive) =
                    (0, None, now + self.keepalive / 3);
                self.enter(now, Phase::Operational);
                // §3.5.5.1: addresses go before any mapping.
                let address = Some(self.settings.transport);
                self.bindings.out.push(Message { address, ..Message::new(Kind::Address) });
                self.bindings.handle_session_up();
            }
            (Phase::Operational, kind) if kind != Kind::Initialization => {
                if kind == Kind::Withdraw && message.status.is_some() {
                    self.release_due = now + TIME_TO_MAP_AGAIN;
                }
                if kind == Kind::Mapping {
                    self.answers_end = now + TIME_TO_ANSWER;
                }
                self.bindings.handle_message(message)
            }
            _ => self.fail(now, refuse(code::SHUTDOWN)),
        }
    }

    fn enter(&mut self, now: Instant, phase: Phase) {
        if [self.phase, phase].contains(&Phase::Operational) {
            self.since = now;
        }
        self.phase = phase;
    }

    fn send_initialization(&mut self) {
        let keepalive_seconds = self.settings.keepalive_seconds;
        let session = self.adjacency.map(|adjacency| SessionParameters {
            version: 1,
            keepalive_seconds,
            max_pdu: 0,
            receiver: adjacency.id,
        });
        self.bindings.out.push(Message { session, ..Message::new(Kind::Initialization) });
    }

    fn notify(&mut self, status: StatusTlv) {
        self.bindings
            .out
            .push(Message { status: Some(status), ..Message::new(Kind::Notification) });
    }

    /// Ends the session with a fatal notification.
    fn fail(&mut self, now: Instant, status: StatusTlv) {
        if !matches!(self.phase, Phase::Down | Phase::Connecting) {
            self.notify(status);
            self.flush(now);
        }
        if self.phase != Phase::Down {
            self.end(now, format!("we ended it: {}", code::words(status.code)), Some(status.code));
        }
    }

    fn end(&mut self, now: Instant, why: String, status: Option<u32>) {
        let was_operational = self.phase == Phase::Operational;
        let (least, most) =
            if status.is_some() && !was_operational { BACKOFF_REFUSED } else { BACKOFF };
        self.backoff = (2 * self.backoff).clamp(least, most);
        (self.next_attempt, self.last_error) = (now + self.backoff, Some(why));
        (self.expires, self.next_keepalive) = (Instant::NEVER, Instant::NEVER);
        self.received.clear();
        self.enter(now, Phase::Down);
        self.actions.push_back(Action::Close);
        // A session that just breaks may be a restart, and BFD may still vouch for the path.
        let is_goodbye =
            was_operational && status.is_some_and(|status| code::is(status, code::SHUTDOWN));
        // A session that keeps failing before it confirms anything buys no more time.
        if was_operational && !self.bindings.has_stale() {
            self.stale_until = now + self.settings.restart_hold;
        }
        self.bindings.handle_session_down(!is_goodbye);
    }

    fn number(&mut self, message: &mut Message) {
        self.last_id = self.last_id.wrapping_add(1);
        message.id = self.last_id;
    }

    fn flush(&mut self, now: Instant) {
        let mut messages = std::mem::take(&mut self.bindings.out);
        if !messages.is_empty() {
            messages.iter_mut().for_each(|message| self.number(message));
            self.actions.push_back(Action::Send(ldp::emit(self.own_id(), &messages, self.max_pdu)));
            self.next_keepalive = if self.phase == Phase::Operational {
                now + self.keepalive / 3
            } else {
                Instant::NEVER
            };
        }
    }

    fn attempt_due(&self) -> Instant {
        if self.phase == Phase::Down && self.is_active() {
            self.next_attempt
        } else {
            Instant::NEVER
        }
    }

    /// Valid once [`Self::poll`] has returned `None`.
    pub fn deadline(&self) -> Instant {
        let adjacency = self.adjacency.map_or(Instant::NEVER, |adjacency| adjacency.expires);
        [self.next_hello, self.expires, self.next_keepalive, self.stale_until, self.attempt_due()]
            .into_iter()
            .fold(adjacency.min(self.release_due).min(self.answers_end), Instant::min)
    }

    /// Runs the timers, and gives the next thing to do.
    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        if self.adjacency.take_if(|adjacency| adjacency.expires <= now).is_some() {
            self.fail(now, StatusTlv::new(code::HOLD_EXPIRED));
        }
        if self.expires <= now && self.phase == Phase::Connecting {
            self.end(
                now,
                "the peer does not answer on TCP; check the password, if either end has one".into(),
                None,
            );
        } else if self.expires <= now {
            self.fail(now, StatusTlv::new(code::KEEPALIVE_EXPIRED));
        }
        self.handle_staleness(now);
        if self.release_due <= now {
            self.release_due = Instant::NEVER;
            self.bindings.release_withdrawn();
        }
        if self.answers_end <= now {
            self.answers_end = Instant::NEVER;
            self.bindings.expect_no_answers();
        }
        if self.next_hello <= now {
            let Settings { hello_hold_seconds: hold_seconds, transport, .. } = self.settings;
            self.next_hello = now
                + self
                    .adjacency
                    .map_or(u64::from(hold_seconds) * SECOND, |adjacency| adjacency.hold)
                    .min(15 * SECOND)
                    / 3;
            let hello = Some(Hello { hold_seconds, targeted: true });
            let mut message = Message {
                hello,
                transport: Some(transport),
                configuration: Some(self.configuration),
                ..Message::new(Kind::Hello)
            };
            self.number(&mut message);
            self.actions.push_back(Action::Hello(ldp::emit(self.own_id(), &[message], MAX_PDU)));
        }
        if let Some((_, transport)) = self.peer().filter(|_| self.attempt_due() <= now) {
            self.expires = now + TIME_TO_OPEN;
            self.enter(now, Phase::Connecting);
            self.actions.push_back(Action::Connect(transport));
        }
        if self.next_keepalive <= now {
            self.bindings.out.push(Message::new(Kind::KeepAlive));
        }
        self.flush(now);
        self.actions.pop_front()
    }
}

//! States, changes and encapsulations in an operator's words.

use itertools::Itertools;

use super::{Leg, Session};
use crate::config::NextHop;
use crate::engine::{Change, Snapshot};
use crate::proto::assessment::Assessment;
use crate::proto::bfd::Role;
use crate::proto::defects::Defect;
use crate::proto::mep::Misconnection;
use crate::proto::monitor::{Condition, NoPath};
use crate::proto::time::{Instant, Micros, Nanos, SECOND};
use crate::wire::bfd::{Diag, State};
use crate::wire::status::Status;

const NOT_ADMITTED: &str =
    "not admitted: its engine is overloaded; add cpus, lengthen intervals or raise overload_limit";

const NO_SUBLAYER: &str = "the peer's L2TPv3 sublayer seems to be missing, and VCCV needs it; turn the default sublayer on at the peer";

/// How long a frame without an L2TPv3 sublayer explains a session's silence.
const SUBLAYER_HINT: Nanos = 60 * SECOND;

pub fn change(change: &Change) -> String {
    match change.new.state {
        State::Up => service(&change.new).unwrap_or_else(|| "the path is up".into()),
        State::AdminDown => "disabled".into(),
        _ if change.old_state == State::AdminDown => "enabled".into(),
        _ if change.new.no_path == Some(NoPath::NoRoute) => {
            "no route to the far PE can be used".into()
        }
        _ if change.new.no_path.is_some() => "the local address is gone".into(),
        _ if change.silence_us > 0 => {
            format!("nothing received for {}", Micros(change.silence_us.into()))
        }
        _ if let Some(words) = held_down(&change.new, None) => words,
        _ if change.new.deaf => "nothing is received".into(),
        _ if change.new.in_service => "in service, but nothing checks the path".into(),
        // BFD has no news, or does not run.
        State::Down
            if (change.old_state == State::Down || change.new.defects.is_empty())
                && change.remote_state == State::Down
                && let Some(words) = outside_bfd(&change.new) =>
        {
            words
        }
        State::Down if change.new.assessment == Assessment::Starting => "starting".into(),
        state => peer(state, change.remote_state, change.remote_diag),
    }
}

/// Why a session is not in service, though its checks may pass.
fn outside_bfd(condition: &Condition) -> Option<String> {
    let peer_faults = condition.peer_status.faults();
    Some(match condition.assessment {
        _ if condition.circuit != Status::CLEAR => format!("local {}", condition.circuit.words()),
        _ if peer_faults != Status::CLEAR => format!("the peer reports: {}", peer_faults.words()),
        Assessment::Unsignalled => "not signalled".into(),
        Assessment::LinkDown => "the link is down, or the next hop is unresolved".into(),
        Assessment::Working if condition.peer_status.has(Status::STANDBY) => {
            "the peer keeps it in standby".into()
        }
        Assessment::Working if condition.standby => "we keep it in standby".into(),
        _ => return None,
    })
}

/// Why a session that is Up, or runs no BFD, is not in service.
fn service(condition: &Condition) -> Option<String> {
    let words = match condition {
        Condition { in_service: true, .. } => return None,
        _ if let Some(words) = outside_bfd(condition) => return Some(words),
        Condition { deaf: true, .. } => "pings get no good reply",
        Condition { assessment: Assessment::Starting, state: State::Down, .. } => {
            "no ping is answered yet"
        }
        Condition { assessment: Assessment::Starting, .. } => {
            "waiting for a ping's answer, or for the other direction"
        }
        Condition { assessment: Assessment::Held, .. } => "the peer is administratively down",
        _ => "the peer reports a defect",
    };
    Some(words.into())
}

fn held_down(condition: &Condition, cause: Option<Misconnection>) -> Option<String> {
    if condition.defects.has(Defect::Misconnectivity) {
        return Some(match cause {
            Some(Misconnection::Source(id)) => format!("mis-connected to the MEP with {id}"),
            Some(Misconnection::Discriminator(d)) => {
                format!("mis-connected: packets arrive for discriminator {d}")
            }
            Some(Misconnection::Encapsulation) => "mis-connected: BFD arrives in IP".into(),
            Some(Misconnection::Authentication) => {
                "mis-connected: packets fail authentication".into()
            }
            None => "mis-connected".into(),
        });
    }
    let period = condition
        .defects
        .has(Defect::UnexpectedPeriod)
        .then_some("the peer's interval or multiplier is not ours");
    (condition.diag == Diag::PATH_DOWN)
        .then_some("the server layer reports link down or lock")
        .or(period)
        .map(Into::into)
}

fn peer(state: State, remote: State, diag: Diag) -> String {
    match (state, remote, diag) {
        (_, State::AdminDown, _) => "the peer is administratively down".into(),
        (_, State::Down, Diag::TIME_EXPIRED) => "the peer does not hear us".into(),
        (State::Init, _, Diag::NONE | Diag::NEIGHBOR_DOWN) => {
            "we hear the peer, and wait for it to hear us".into()
        }
        (_, _, Diag::NONE) => format!("the peer says {remote}"),
        _ => format!("the peer says {remote}: {}", diag.words()),
    }
}

/// Why a session is not Up, or not in service.
pub struct Reason {
    pub words: String,
    /// Nothing is wrong at this end, so the peer or the path must be checked.
    pub is_beyond_us: bool,
}

/// What the OAM that no session takes says about a silent one. It is asked only when needed.
pub trait Diagnosis {
    fn cause(&self, session: &Session) -> Option<String>;
    fn guess(&self, session: &Session, was_heard: bool) -> Option<String>;
}

/// `fault` is what ails its interface.
pub fn not_up(
    now: Instant,
    session: &Session,
    snapshot: &Snapshot,
    fault: Option<&str>,
    diagnosis: &impl Diagnosis,
) -> Option<Reason> {
    let reason = |words: String, is_beyond_us: bool| Reason { words, is_beyond_us };
    let mut reason = match (snapshot.condition.state, own_fault(session, snapshot, fault)) {
        (State::Up, _) => return service(&snapshot.condition).map(|words| reason(words, false)),
        (State::AdminDown, _) => return Some(reason("disabled".into(), false)),
        (_, Some(words)) => reason(words, false),
        (_, None) if session.plan().profile.role == Role::Off => {
            without_bfd(now, session, snapshot, diagnosis)
        }
        (_, None) => reason(beyond_us(now, session, snapshot, diagnosis), true),
    };
    if let Some(note) = session.leg().and_then(|leg| leg.note.clone()) {
        reason.words += &format!("; {note}");
    }
    Some(reason)
}

fn own_fault(session: &Session, snapshot: &Snapshot, fault: Option<&str>) -> Option<String> {
    let condition = &snapshot.condition;
    Some(match (fault, session.config().next_hop) {
        (Some(fault), _) => format!("interface {}: {fault}", session.interface()),
        _ if let Some(fault) = session.fault() => fault.into(),
        // Before signalling, which needs the route too.
        _ if let Some(fault) = session.path().and_then(|path| path.fault()) => fault.words().into(),
        _ if let Some(address) =
            session.local_address().filter(|_| condition.no_path.is_some()) =>
        {
            format!("the host no longer has the local address, {address}")
        }
        _ if session.inputs().unsignalled => unsignalled(session),
        _ if let Some(refusal) = session.refusal() => format!("no VCCV is sent: {refusal}"),
        (_, NextHop::Address(hop)) if session.next_hop_mac().is_none() => {
            format!("next hop {hop} is unresolved")
        }
        _ if held_down(condition, None).is_some() => return None,
        _ if snapshot.awaits_admission => NOT_ADMITTED.into(),
        _ if session.plan().profile.role == Role::Head => "starting".into(),
        _ => return None,
    })
}

fn without_bfd(
    now: Instant,
    session: &Session,
    snapshot: &Snapshot,
    diagnosis: &impl Diagnosis,
) -> Reason {
    let sends_pings = session.ping_schedule().is_some();
    let mut words = service(&snapshot.condition).unwrap_or_else(|| match sends_pings {
        true => "it runs no BFD, and the peer has answered no ping".into(),
        false => "it runs no BFD".into(),
    });
    if let Some(cause) = diagnosis.cause(session) {
        words += &format!("; {cause}");
    } else if misses_sublayer(now, snapshot) {
        words = NO_SUBLAYER.into();
    }
    Reason { words, is_beyond_us: sends_pings && outside_bfd(&snapshot.condition).is_none() }
}

fn misses_sublayer(now: Instant, snapshot: &Snapshot) -> bool {
    snapshot.no_sublayer_at.is_some_and(|at| now - at < SUBLAYER_HINT)
}

fn beyond_us(
    now: Instant,
    session: &Session,
    snapshot: &Snapshot,
    diagnosis: &impl Diagnosis,
) -> String {
    let (condition, remote) = (&snapshot.condition, snapshot.remote);
    let silence = match snapshot.last_drop() {
        _ if let Some(words) = held_down(condition, snapshot.misconnection) => return words,
        _ if remote.discriminator != 0 && !condition.deaf => {
            return peer(condition.state, remote.state, remote.diag);
        }
        _ if let Some(cause) = diagnosis.cause(session) => return cause,
        _ if misses_sublayer(now, snapshot) => return NO_SUBLAYER.into(),
        Some(reason) => {
            return format!(
                "packets arrive, but are dropped: {} ({})",
                reason.cause(),
                reason.name()
            );
        }
        None if condition.deaf && snapshot.rx_packets > 0 => "the peer's packets stopped",
        None if remote.diag == Diag::ADMIN_DOWN => "the peer shut down",
        None => "nothing received",
    };
    diagnosis
        .guess(session, snapshot.rx_packets > 0 || remote.diag == Diag::ADMIN_DOWN)
        .map_or(silence.into(), |guess| format!("{silence}; perhaps because {guess}"))
}

pub fn unsignalled(session: &Session) -> String {
    session
        .trouble()
        .map_or("not signalled yet".into(), |trouble| format!("not signalled: {trouble}"))
}

pub fn leg(leg: &Leg) -> String {
    let mut words = format!("by {} on {}", leg.next_hop, leg.interface);
    if !leg.labels.is_empty() {
        words += &format!(" with label {}", leg.labels.iter().join("/"));
    }
    leg.note.iter().fold(words, |words, note| format!("{words}; {note}"))
}

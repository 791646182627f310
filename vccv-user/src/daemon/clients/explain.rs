//! Why a session is not Up or not in service, for `show`.

use super::Session;
use crate::config::NextHop;
use crate::daemon::monitors::explain::{held_down, out_of_service, outside_bfd, peer};
use crate::engine::Snapshot;
use crate::proto::bfd::Role;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::bfd::{Diag, State};

const NOT_ADMITTED: &str =
    "not admitted: its engine is overloaded; add cpus, lengthen intervals or raise overload_limit";

const NO_SUBLAYER: &str = "the peer's L2TPv3 sublayer seems to be missing, and VCCV needs it; turn the default sublayer on at the peer";

/// How long a frame without an L2TPv3 sublayer explains a session's silence.
const SUBLAYER_HINT: Nanos = 60 * SECOND;

/// Why a session is not Up, or not in service.
pub struct Reason {
    pub words: String,
    /// Nothing is wrong at this end, so the peer or the path must be checked.
    pub is_beyond_us: bool,
}

/// What the OAM that no session takes says about a silent one. It is asked only when needed.
pub trait Diagnosis {
    fn cause(&self, session: &Session<'_>) -> Option<String>;
    fn guess(&self, session: &Session<'_>, was_heard: bool) -> Option<String>;
}

/// `fault` is what ails its interface.
pub fn not_up(
    now: Instant,
    session: &Session<'_>,
    snapshot: &Snapshot,
    fault: Option<&str>,
    diagnosis: &impl Diagnosis,
) -> Option<Reason> {
    let reason = |words: String, is_beyond_us: bool| Reason { words, is_beyond_us };
    let mut reason = match (snapshot.condition.state, own_fault(session, snapshot, fault)) {
        (State::Up, _) => {
            return out_of_service(&snapshot.condition).map(|words| reason(words, false));
        }
        (State::AdminDown, _) => return Some(reason("disabled".into(), false)),
        (_, Some(words)) => reason(words, false),
        (_, None) if session.plan().profile.role == Role::Off => {
            without_bfd(now, session, snapshot, diagnosis)
        }
        (_, None) => reason(beyond_us(now, session, snapshot, diagnosis), true),
    };
    if let Some(note) = session.next_hop().and_then(|hop| hop.note.as_ref()) {
        reason.words += &format!("; {note}");
    }
    Some(reason)
}

fn own_fault(session: &Session<'_>, snapshot: &Snapshot, fault: Option<&str>) -> Option<String> {
    let condition = &snapshot.condition;
    Some(match (fault, session.config().next_hop) {
        (Some(fault), _) => format!("interface {}: {fault}", session.interface()),
        _ if let Some(fault) = session.fault() => fault.into(),
        // Before signalling, which needs the route too.
        _ if let Some(fault) = session.route_fault() => fault.words().into(),
        _ if let Some(address) =
            session.config().local_address().filter(|_| condition.no_path.is_some()) =>
        {
            format!("the host no longer has the local address, {address}")
        }
        _ if session.inputs().unsignalled => session.why_unsignalled(),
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
    session: &Session<'_>,
    snapshot: &Snapshot,
    diagnosis: &impl Diagnosis,
) -> Reason {
    let sends_pings = session.ping_schedule().is_some();
    let mut words = out_of_service(&snapshot.condition).unwrap_or_else(|| match sends_pings {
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
    session: &Session<'_>,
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

//! A monitor's conditions and changes, in an operator's words.

use crate::engine::Change;
use crate::proto::assessment::Assessment;
use crate::proto::defects::Defect;
use crate::proto::mep::Misconnection;
use crate::proto::monitor::{Condition, NoPath};
use crate::proto::time::Micros;
use crate::wire::bfd::{Diag, State};
use crate::wire::status::Status;

pub fn change(change: &Change) -> String {
    match change.new.state {
        State::Up => out_of_service(&change.new).unwrap_or_else(|| "the path is up".into()),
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
pub fn outside_bfd(condition: &Condition) -> Option<String> {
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
pub fn out_of_service(condition: &Condition) -> Option<String> {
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

pub fn held_down(condition: &Condition, cause: Option<Misconnection>) -> Option<String> {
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

pub fn peer(state: State, remote: State, diag: Diag) -> String {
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

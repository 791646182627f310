//! States, changes and encapsulations in an operator's words.

use super::record::Record;
use crate::config::NextHop;
use crate::engine::{Change, Snapshot};
use crate::proto::bfd::Role;
use crate::proto::defects::Defect;
use crate::proto::encap::{ControlChannel, Encapsulation, Transport};
use crate::proto::mep::Misconnection;
use crate::proto::monitor::Condition;
use crate::proto::time::Micros;
use crate::wire::bfd::{Diag, State};
use crate::wire::status::Status;

pub fn change(change: &Change) -> String {
    match change.new.state {
        State::Up => service(&change.new).unwrap_or_else(|| "the path is up".into()),
        State::AdminDown => "disabled".into(),
        _ if change.old_state == State::AdminDown => "enabled".into(),
        _ if change.silence_us > 0 => {
            format!("nothing received for {}", Micros(change.silence_us.into()))
        }
        _ if let Some(words) = held_down(&change.new, None) => words,
        _ if change.new.deaf => "nothing is received".into(),
        state => peer(state, change.remote_state, change.remote_diag),
    }
}

/// Why a session that is Up is not in service.
fn service(condition: &Condition) -> Option<String> {
    match condition {
        Condition { in_service: true, .. } => None,
        Condition { circuit, .. } if *circuit != Status::CLEAR => {
            Some(format!("local {}", circuit.words()))
        }
        Condition { peer_status, .. } if *peer_status != Status::CLEAR => {
            Some(format!("the peer reports: {}", peer_status.words()))
        }
        Condition { deaf: true, .. } => Some("pings get no good reply".into()),
        _ => Some("the peer reports a defect".into()),
    }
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

/// Why a session is not Up, or not in service. `fault` is what ails its interface.
pub fn not_up(record: &Record, snapshot: &Snapshot, fault: Option<&str>) -> Option<String> {
    let (condition, remote) = (&snapshot.condition, snapshot.remote);
    let has_bfd = record.plan().profile.role != Role::Off;
    Some(match (condition.state, fault, record.config.next_hop) {
        (State::Up, ..) => return service(condition),
        (State::AdminDown, ..) => "disabled".into(),
        (_, Some(fault), _) => format!("interface {}: {fault}", record.config.interface),
        _ if let Some(fault) = &record.fault => fault.clone(),
        _ if record.inputs.unsignalled => unsignalled(record),
        _ if let Some(refusal) = record.refusal() => format!("no VCCV is sent: {refusal}"),
        (_, _, NextHop::Address(hop)) if record.way_out.is_none() => {
            format!("next hop {hop} is unresolved")
        }
        _ if !has_bfd => service(condition).unwrap_or_else(|| "it runs no BFD".into()),
        _ if let Some(words) = held_down(condition, snapshot.misconnection) => words,
        _ if record.plan().profile.role == Role::Head => "starting".into(),
        _ if remote.discriminator != 0 && !condition.deaf => {
            peer(condition.state, remote.state, remote.diag)
        }
        _ => match snapshot.last_discard {
            Some(name) => format!("packets arrive, but are dropped: {} ({name})", discard(name)),
            None if condition.deaf && snapshot.rx_packets > 0 => {
                "the peer's packets stopped".into()
            }
            None if remote.diag == Diag::ADMIN_DOWN => "the peer shut down".into(),
            None => "nothing received".into(),
        },
    })
}

pub fn unsignalled(record: &Record) -> String {
    record.trouble.map_or("not signalled yet".into(), |trouble| format!("not signalled: {trouble}"))
}

fn discard(name: &str) -> &'static str {
    match name {
        "wrong_cc_type" => "the peer uses another CC type",
        "wrong_cv_type" | "unknown_channel" => "the peer uses another CV type",
        "wrong_ip_version" => "the peer uses the other IP version",
        "bad_ttl" => "their TTL is not 255",
        "wrong_cookie" => "their L2TPv3 cookie is not local_cookie",
        "wrong_source" => "they come from another address or port",
        "wrong_your_discriminator" | "wrong_mep_id" => "they are meant for another session",
        "multipoint_bit" => "one end is one-way, and the other is not",
        "auth_unexpected" => "the peer authenticates, and we do not",
        "auth_missing" => "we authenticate, and the peer does not",
        "auth_wrong_type" => "the peer uses another type of authentication",
        "auth_unknown_key" => "the peer uses another key_id",
        "auth_failed" => "their digest or password is wrong",
        "auth_sequence" => "their sequence number is out of the window",
        "no_socket" => "their receive queue has no socket",
        "policed" => "they come far too fast",
        _ => "they are malformed",
    }
}

pub fn encapsulation(record: &Record) -> String {
    let mut parts: Vec<String> =
        record.config.vlans.iter().map(|vlan| format!("VLAN {}", vlan.id)).collect();
    match record.encapsulation() {
        Encapsulation::Ip(a) => {
            parts.push(format!("UDP from {} to {}", a.source(), a.destination()))
        }
        Encapsulation::Channel(channel) => {
            parts.push(transport(channel));
            parts.extend(
                channel.tp.map(|tp| format!("MPLS-TP CC on channel {:#06x}", tp.cc_channel)),
            );
            if channel.tp.is_none() {
                parts.push(format!(
                    "cc {}, cv {}",
                    channel.cc.map_or("none", |cc| cc.name()),
                    channel.cv.map_or("none", |cv| cv.name())
                ));
            }
            parts.extend(channel.static_status.then(|| "static status".into()));
        }
    }
    parts.join(", ")
}

fn transport(channel: &ControlChannel) -> String {
    match &channel.transport {
        Transport::Mpls(labels) => {
            let stack = channel
                .cc
                .and_then(|cc| labels.stack(cc, false))
                .map(|stack| stack.iter().map(|entry| entry.label).collect());
            let out: Vec<String> = stack
                .unwrap_or(Vec::from_iter(labels.remote))
                .iter()
                .map(ToString::to_string)
                .collect();
            let or_none = |text: String| if text.is_empty() { "none".into() } else { text };
            let local = or_none(labels.local.map(|label| label.to_string()).unwrap_or_default());
            format!(
                "MPLS in {local} out {}, {}control word",
                or_none(out.join("/")),
                if labels.control_word { "" } else { "no " }
            )
        }
        Transport::L2tp(l2tp) => {
            let over = l2tp
                .ports
                .map_or("IP".into(), |(local, remote)| format!("UDP {local} to {remote}"));
            format!(
                "L2TPv3 over {over} with {}, session in {} out {}",
                l2tp.addresses.destination(),
                l2tp.session_ids.0,
                l2tp.session_ids.1
            )
        }
    }
}

//! States, changes and encapsulations in an operator's words.

use super::table::Record;
use crate::config::NextHop;
use crate::engine::{Change, Snapshot};
use crate::proto::defects::Defect;
use crate::proto::encap::Encapsulation;
use crate::proto::time::Micros;
use crate::wire::bfd::{Diag, State};

pub fn change(change: &Change) -> String {
    match change.new.state {
        State::Up => "both ends hear each other".into(),
        State::AdminDown => "disabled".into(),
        _ if change.old_state == State::AdminDown => "enabled".into(),
        _ if change.silence_us > 0 => {
            format!("nothing received for {}", Micros(change.silence_us.into()))
        }
        state => peer(state, change.remote_state, change.remote_diag),
    }
}

fn peer(state: State, remote: State, diag: Diag) -> String {
    match (state, remote, diag) {
        (_, State::AdminDown, _) => "the peer is administratively down".into(),
        (_, State::Down, Diag::TIME_EXPIRED) => "the peer does not hear us".into(),
        (State::Init, ..) => "we hear the peer, and wait for it to hear us".into(),
        (_, _, Diag::NONE) => format!("the peer says {remote}"),
        _ => format!("the peer says {remote}: {}", diag.words()),
    }
}

/// Why a session is not Up. `fault` is what ails its interface.
pub fn not_up(record: &Record, snapshot: &Snapshot, fault: Option<&str>) -> Option<String> {
    let (state, remote) = (snapshot.condition.state, snapshot.remote);
    Some(match (state, fault, record.config.next_hop) {
        (State::Up, ..) => return None,
        (State::AdminDown, ..) => "disabled".into(),
        (_, Some(fault), _) => format!("interface {}: {fault}", record.config.interface),
        (_, _, NextHop::Address(hop)) if record.way_out.is_none() => {
            format!("next hop {hop} is unresolved")
        }
        _ if remote.discriminator != 0 => peer(state, remote.state, remote.diag),
        _ => match snapshot.last_discard {
            Some(name) => format!("packets arrive, but are dropped: {} ({name})", discard(name)),
            None if snapshot.condition.defects.has(Defect::Receive) => if snapshot.rx_packets > 0 {
                "the peer's packets stopped"
            } else {
                "nothing received"
            }
            .into(),
            None if remote.diag == Diag::ADMIN_DOWN => "the peer shut down".into(),
            None => "nothing received".into(),
        },
    })
}

fn discard(name: &str) -> &'static str {
    match name {
        "wrong_cc_type" => "the peer uses another CC type",
        "wrong_cv_type" | "unknown_channel" => "the peer uses another CV type",
        "wrong_ip_version" => "the peer uses the other IP version",
        "bad_ttl" => "their TTL is not 255",
        "wrong_your_discriminator" => "they are meant for another session",
        "auth_unexpected" => "the peer authenticates, and we do not",
        "no_socket" => "their receive queue has no socket",
        _ => "they are malformed",
    }
}

pub fn encapsulation(record: &Record) -> String {
    let mut parts: Vec<String> =
        record.config.vlans.iter().map(|vlan| format!("VLAN {}", vlan.id)).collect();
    match &record.config.encapsulation {
        Encapsulation::Ip(a) => {
            parts.push(format!("UDP from {} to {}", a.source(), a.destination()))
        }
        Encapsulation::Pseudowire(pw) => {
            let stack: Vec<String> =
                pw.stack().iter().map(|entry| entry.label.to_string()).collect();
            parts.push(format!("MPLS in {} out {}", pw.labels.local, stack.join("/")));
            parts.push(if pw.control_word { "control word" } else { "no control word" }.into());
            parts.push(format!("cc {}, cv {}", pw.cc.name(), pw.cv.name()));
        }
    }
    parts.join(", ")
}

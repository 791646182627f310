//! What to check when the evidence names no cause, and what looks odd in a session that works.

use itertools::Itertools;
use vccv_common::counters::Loss;
use vccv_common::maps::PATH_TP_SECTION;

use crate::api;
use crate::daemon::clients::Session;
use crate::engine::Snapshot;
use crate::proto::bfd::Role;
use crate::proto::defects::Defect;
use crate::proto::encap::{ControlChannel, Encapsulation, Transport};
use crate::wire::bfd::{Diag, State};

/// Returns what to check for a session that is not Up, although nothing is wrong at this end.
pub fn checks(session: &Session<'_>, snapshot: &Snapshot) -> Vec<String> {
    let defects = snapshot.condition.defects;
    if defects.has(Defect::UnexpectedPeriod) {
        return vec!["with fixed_timers, both ends need the same interval and multiplier".into()];
    }
    let is_heard = snapshot.remote.discriminator != 0 && !snapshot.condition.deaf;
    let is_misconnected = defects.has(Defect::Misconnectivity);
    if snapshot.remote.state == State::AdminDown && !is_misconnected {
        return vec!["enable the session at the peer, or start its daemon".into()];
    }
    let mut checks: Vec<String> = Vec::new();
    if let Some(reason) = snapshot.last_drop().filter(|_| !is_heard || is_misconnected) {
        checks.push(reason.remedy().into());
    } else if is_heard {
        checks.push(
            "our packets do not reach the peer's session, so see what the peer receives".into(),
        );
    } else {
        checks.push("the peer must be running, with this session enabled".into());
        if let Some(own) = session.next_hop().map(|hop| hop.link.source) {
            checks
                .push(format!("its frames must reach {}, addressed to {own}", session.interface()));
        }
    }
    checks.extend(at_the_peer(session));
    checks
}

/// The settings that the peer must have.
fn at_the_peer(session: &Session<'_>) -> Vec<String> {
    let mut checks: Vec<String> = Vec::new();
    match session.encapsulation() {
        Encapsulation::Ip(a) => checks.push(format!(
            "the peer must run single-hop BFD from {} to {}, with TTL 255",
            a.destination(),
            a.source()
        )),
        Encapsulation::Channel(channel) => {
            checks.extend(transport(channel));
            checks.push(types(session, channel));
        }
    }
    let tags = session.next_hop().map_or(&[][..], |hop| &hop.link.vlans);
    checks.push(match tags.is_empty() {
        true => "the link must carry it with no VLAN tag".into(),
        false => {
            format!("the link must carry it in VLAN {}", tags.iter().map(|tag| tag.id).join("/"))
        }
    });
    checks.push(session.plan().keys.as_ref().map_or(
        "the peer must not authenticate".into(),
        |keys| {
            format!(
                "the peer must use {} authentication, with the same key as key_id {}",
                keys.kind.name(),
                keys.send.id
            )
        },
    ));
    checks
}

fn transport(channel: &ControlChannel) -> Vec<String> {
    match &channel.transport {
        Transport::Mpls(_) if channel.tp.is_some_and(|tp| tp.path == PATH_TP_SECTION) => {
            vec!["the peer must be a section MEP at the other end of this link".into()]
        }
        Transport::Mpls(labels) => {
            let sends = labels.local.map(|label| format!("the peer must send with label {label}"));
            let receives = labels.remote.map(|label| {
                format!("the peer must receive on label {label}, with any tunnel label popped or its own")
            });
            sends.into_iter().chain(receives).collect()
        }
        Transport::L2tp(l2tp) => {
            let (local, remote) = l2tp.session_ids;
            let over = l2tp.ports.map_or("directly over IP".into(), |(ours, theirs)| {
                format!("from UDP port {theirs} to {ours}")
            });
            vec![
                format!(
                    "the peer must send L2TPv3 from {} to {}, {over}",
                    l2tp.addresses.destination(),
                    l2tp.addresses.source()
                ),
                format!(
                    "the peer must send with session ID {local} and local_cookie, and receive on {remote} and remote_cookie"
                ),
                "the peer must use the default sublayer".into(),
            ]
        }
    }
}

fn types(session: &Session<'_>, channel: &ControlChannel) -> String {
    let Some(tp) = channel.tp else {
        let control_word = match session.control_word() {
            Some(true) => "a control word, ",
            Some(false) => "no control word, ",
            None => "",
        };
        let cv = channel
            .cv
            .map_or("the same type of ping".into(), |cv| format!("CV type {:?}", cv.name()));
        let cc = channel.cc.map_or("none", |cc| cc.name());
        return format!("the peer must use {control_word}CC type {cc:?} and {cv}");
    };
    let profile = session.plan().profile;
    let role = match profile.role {
        Role::Sink => "independent",
        Role::Head => "a sink",
        Role::Tail => "a source",
        _ if profile.passive => "coordinated and not passive",
        _ => "coordinated",
    };
    format!(
        "the peer must be {role}, on channel {:#06x}, with the same path and mode, and our MEP-IDs the other way round",
        tp.cc_channel
    )
}

/// The peer signals a circuit's fault in BFD, and we do not read it there (RFC 5885 §3.3).
pub fn unread_status(session: &Session<'_>, snapshot: &Snapshot) -> Option<String> {
    let diag = snapshot.remote.diag;
    let is_unread = [Diag::FORWARD_DEFECT, Diag::REVERSE_DEFECT].contains(&diag)
        && !session.plan().carries_status
        && !snapshot.condition.deaf;
    if !is_unread {
        return None;
    }
    let remedy = match session.channel().and_then(|channel| channel.cv) {
        Some(_) if session.config().negotiation().is_some() => {
            "the agreed CV type carries no status, so it is ignored".into()
        }
        Some(cv) => {
            let also = session
                .channel()
                .filter(|c| c.static_status)
                .map_or("", |_| " and static_status = false");
            format!(
                "CV type {:?} carries no status, so set cv = \"{}-status\"{also} to act on it",
                cv.name(),
                cv.name()
            )
        }
        None => "this kind of session carries no status, so it is ignored".into(),
    };
    Some(format!(
        "the peer sends diagnostic {}, which reports a fault beyond it; {remedy}",
        diag.code()
    ))
}

/// The drops of customers' frames that show a disagreement which BFD does not see.
pub fn losses(forwarding: &api::Forwarding) -> impl Iterator<Item = String> {
    let causes = [
        (Loss::WrongVlan, "pw_type, circuit_vlan and keep_vlan must suit the peer's"),
        (Loss::Malformed, "control_word and flow_label must suit the peer's"),
        (
            Loss::TooBig,
            "the two circuits need the same MTU, and the core the one shown under Core MTU",
        ),
    ];
    causes.into_iter().filter_map(|(loss, cause)| {
        let count = forwarding.dropped.get(loss.name()).filter(|&&count| count > 0)?;
        Some(format!("{count} frames were dropped as {}; {cause}", loss.name()))
    })
}

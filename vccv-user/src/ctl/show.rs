//! `vccvctl show`, for people.

use std::io::{self, Write};

use itertools::Itertools;

use super::table::{self, age, list};
use crate::api::{Detail, Forwarding, Path, Session, Sessions, Timers, UNMONITORED};
use crate::proto::time::Micros;
use crate::wire::bfd::{Diag, State};
use crate::wire::capability::Capabilities;

const HEADING: [&str; 11] = [
    "NAME",
    "KIND",
    "INTERFACE",
    "STATE",
    "FOR",
    "REMOTE",
    "TX",
    "DETECT",
    "DOWNS",
    "DEFECTS",
    "WHY",
];

/// Before `WHY`, and only if a listed pseudowire forwards.
const FORWARDING_HEADING: [&str; 4] = ["ACTIVE", "SENT", "RECEIVED", "DROPPED"];

/// The heading, then a row for each session.
pub fn rows(sessions: &[Session]) -> Vec<Vec<String>> {
    let any_forwards = sessions.iter().any(|s| s.forwarding.is_some());
    let join = |cells: [String; 11], more: [String; 4]| {
        let mut cells = Vec::from(cells);
        cells.splice(10..10, more.into_iter().filter(|_| any_forwards));
        cells
    };
    let counts = |f: &Forwarding| {
        let dropped: u64 = f.dropped.values().sum();
        [yes_or_no(f.active), f.tx_frames.to_string(), f.rx_frames.to_string(), dropped.to_string()]
    };
    let body = sessions
        .iter()
        .map(|s| join(row(s), s.forwarding.as_ref().map_or(["-"; 4].map(String::from), counts)));
    [join(HEADING.map(String::from), FORWARDING_HEADING.map(String::from))]
        .into_iter()
        .chain(body)
        .collect()
}

fn row(s: &Session) -> [String; 11] {
    [
        s.name.clone(),
        s.kind.name().into(),
        or_dash(&s.interface),
        s.state_word(),
        age(s.state_for_ms / 1000),
        s.remote_state.to_string(),
        Micros(s.tx_interval_us.into()).to_string(),
        detection_time(s),
        s.down_count.to_string(),
        list(&s.defects),
        s.reason.clone().unwrap_or_default(),
    ]
}

pub fn sessions(out: &mut dyn Write, reply: &Sessions) -> io::Result<()> {
    match &reply.sessions[..] {
        [session @ Session { detail: Some(detail), .. }] => one(out, session, detail),
        sessions => all(out, sessions),
    }
}

pub fn state(out: &mut dyn Write, reply: &Sessions) -> io::Result<()> {
    reply.sessions.iter().try_for_each(|s| writeln!(out, "{} is {}", s.name, s.state_word()))
}

pub fn state_and_reason(out: &mut dyn Write, reply: &Sessions) -> io::Result<()> {
    reply.sessions.iter().try_for_each(|s| {
        let reason = s.reason.as_ref().map_or(String::new(), |reason| format!(": {reason}"));
        writeln!(out, "{} is {}{reason}", s.name, s.state_word())
    })
}

fn all(out: &mut dyn Write, sessions: &[Session]) -> io::Result<()> {
    table::write(out, &rows(sessions))?;
    let (unmonitored, checked): (Vec<&Session>, Vec<&Session>) =
        sessions.iter().partition(|s| s.is_unmonitored());
    let count =
        |state: State| format!("{} {state}", checked.iter().filter(|s| s.state == state).count());
    let mut counts = [State::Up, State::Init, State::Down, State::AdminDown].map(count).join(", ");
    if !unmonitored.is_empty() {
        counts += &format!(", {} {UNMONITORED}", unmonitored.len());
    }
    writeln!(
        out,
        "{} session{}: {counts}",
        sessions.len(),
        if sessions.len() == 1 { "" } else { "s" }
    )
}

fn detection_time(s: &Session) -> String {
    if s.detection_time_us == 0 { "-".into() } else { Micros(s.detection_time_us).to_string() }
}

fn one(out: &mut dyn Write, s: &Session, detail: &Detail) -> io::Result<()> {
    let diag = |code: u8| format!("diagnostic {code} ({})", Diag::from_bits(code).words());
    let us = |value: u32| Micros(value.into());
    let timers = |t: Timers| {
        format!(
            "tx {}, rx {}, multiplier {}",
            us(t.tx_interval_us),
            us(t.rx_interval_us),
            t.multiplier
        )
    };
    let mut rows: Vec<[String; 2]> = Vec::new();
    let mut row = |name: &str, value: Option<String>| {
        rows.extend(value.map(|value| [format!("  {name}"), value]))
    };
    row("Description", s.description.clone());
    row(
        "State",
        Some(format!(
            "{} for {}, {}",
            s.state_word(),
            age(s.state_for_ms / 1000),
            diag(s.local_diag)
        )),
    );
    row("Why", s.reason.clone());
    for (name, lines) in [("Hint", &detail.hints), ("Check", &detail.checks)] {
        lines.iter().for_each(|line| row(name, Some(line.clone())));
    }
    row("Remote state", Some(format!("{}, {}", s.remote_state, diag(s.remote_diag))));
    row("Defects", Some(list(&s.defects)));
    row("In service", Some(yes_or_no(s.in_service)));
    if let Some(pw) = &s.pseudowire {
        let masks = |c: Capabilities| {
            format!("cc {:#04x}, cv {:#04x}, extended cv {:#04x}", c.cc, c.cv, c.extended_cv)
        };
        row("Circuit", Some(pw.circuit.status().words()));
        row("Our status", Some(pw.local_status.words()));
        row("Peer status", Some(pw.peer_status.words()));
        row("Pings", Some(list(&pw.pings.iter().map(|kind| kind.name()).collect::<Vec<&str>>())));
        row("Advertised", pw.advertised.map(masks));
        row("Peer advertised", pw.received.map(masks));
    }
    for (name, value) in s.forwarding.iter().flat_map(forwarding) {
        row(name, value);
    }
    if let Some(mep) = &s.mep {
        row("Role", Some(mep.role.clone()));
        row("Source state", mep.source_state.map(|state| state.to_string()));
        row("MEP-ID", mep.local_id.clone());
        row("Expected MEP-ID", mep.remote_id.clone());
        row("Unexpected MEP-ID", mep.unexpected_id.clone());
        row("Blocking traffic", Some(yes_or_no(mep.blocking)));
    }
    row("Authentication", s.auth.clone());
    row("Encapsulation", Some(detail.encapsulation.clone()));
    row("Path", s.path.as_ref().map(path));
    row("Route", s.path.as_ref().and_then(|path| path.note.clone()));
    row("Next hop", Some(detail.next_hop_mac.clone().unwrap_or("unresolved".into())));
    row(
        "Discriminators",
        Some(format!("local {}, remote {}", s.local_discriminator, s.remote_discriminator)),
    );
    row("Configured", Some(timers(detail.configured)));
    row("Received", (s.remote_discriminator != 0).then(|| timers(detail.received)));
    row(
        "Negotiated",
        Some(format!(
            "tx {}, rx {}, detection {}",
            us(s.tx_interval_us),
            us(s.rx_interval_us),
            detection_time(s)
        )),
    );
    row(
        "Packets",
        Some(format!(
            "{} received, {} sent, {} discarded",
            s.rx_packets, s.tx_packets, s.discarded_packets
        )),
    );
    row("Last discard", detail.last_discard.clone());
    row("Times down", Some(s.down_count.to_string()));
    row(
        "Gaps",
        detail
            .gaps
            .map(|g| format!("min {}, mean {}, max {}", us(g.min_us), us(g.mean_us), us(g.max_us))),
    );
    row("Offloaded", Some(yes_or_no(s.offloaded)));
    row("Stand-in", Some(yes_or_no(s.stand_in)));
    row("Owner", Some(detail.owner.clone()));
    row("Actions see", detail.usable.map(|usable| if usable { "up" } else { "down" }.into()));
    for (index, change) in detail.history.iter().enumerate() {
        row(
            if index == 0 { "History" } else { "" },
            Some(format!("{}  {}", change.time, super::watch::transition(change))),
        );
    }
    writeln!(out, "{} ({} on {})", s.name, s.kind.name(), or_dash(&s.interface))?;
    table::write(out, &rows)
}

fn forwarding(f: &Forwarding) -> [(&'static str, Option<String>); 7] {
    let vlan = f.circuit_vlan.map_or(String::new(), |vlan| format!(", VLAN {vlan}"));
    let state = if f.active { "active" } else { "not active" };
    let dropped = f.dropped.iter().filter(|(_, count)| **count != 0);
    let dropped: Vec<String> = dropped.map(|(reason, count)| format!("{count} {reason}")).collect();
    let mtu = f.core_mtu_needed.map(|needed| match f.core_mtu {
        Some(mtu) if mtu < needed => {
            format!("needs {needed}, and has only {mtu}, so long frames are dropped")
        }
        Some(mtu) => format!("needs {needed}, has {mtu}"),
        None => format!("needs {needed}, and 4 more for each label of its route"),
    });
    [
        ("Forwarding", Some(format!("{state}, for {}{vlan}", f.circuit))),
        ("Backup", f.backup.clone()),
        ("Backup for", f.backup_for.clone()),
        ("To the core", Some(format!("{} frames, {} bytes", f.tx_frames, f.tx_bytes))),
        ("From the core", Some(format!("{} frames, {} bytes", f.rx_frames, f.rx_bytes))),
        ("Dropped frames", Some(list(&dropped))),
        ("Core MTU", mtu),
    ]
}

fn or_dash(text: &str) -> String {
    if text.is_empty() { "-" } else { text }.into()
}

fn path(path: &Path) -> String {
    format!(
        "by {} on {}, tunnel labels {}",
        path.next_hop,
        path.interface,
        or_dash(&path.tunnel_labels.iter().join("/"))
    )
}

fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

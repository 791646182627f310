//! `vccvctl show`, for people.

use std::io::{self, Write};

use super::table::{self, age, list};
use crate::api::{Changes, Detail, Path, Session, Sessions, Timers, UNMONITORED};
use crate::proto::time::Micros;
use crate::wire::bfd::{Diag, State};
use crate::wire::capability::Capabilities;

pub const HEADING: [&str; 11] = [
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

pub fn row(s: &Session) -> [String; 11] {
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
    let rows: Vec<[String; 11]> =
        [HEADING.map(String::from)].into_iter().chain(sessions.iter().map(row)).collect();
    table::write(out, &rows)?;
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

fn or_dash(text: &str) -> String {
    if text.is_empty() { "-" } else { text }.into()
}

fn path(path: &Path) -> String {
    let labels: Vec<String> = path.tunnel_labels.iter().map(ToString::to_string).collect();
    format!(
        "by {} on {}, tunnel labels {}",
        path.next_hop,
        path.interface,
        or_dash(&labels.join("/"))
    )
}

fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

pub fn changes(out: &mut dyn Write, changes: &Changes) -> io::Result<()> {
    for (verb, names) in [
        ("added", &changes.added),
        ("changed", &changes.changed),
        ("removed", &changes.removed),
        ("set", &changes.settings),
    ] {
        names.iter().try_for_each(|name| writeln!(out, "{verb} {name}"))?;
    }
    writeln!(out, "{changes}")
}

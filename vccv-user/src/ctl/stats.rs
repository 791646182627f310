//! `vccvctl stats` and `vccvctl ldp`, for people.

use std::io::{self, Write};

use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;

use super::table::{self, age};
use crate::api::{Ldp, NearMiss, ServiceCounts, ServiceStatus, Stats, StatsWithServices};
use crate::proto::time::Micros;

const NEAR_MISSES_SHOWN: usize = 20;

/// The reply to `stats` from a daemon of any age.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
pub struct Report {
    pub stats: Stats,
    /// A daemon from before services has no counts, which is not the same as having no services.
    pub services: Option<ServiceCounts>,
}

impl TryFrom<Value> for Report {
    type Error = serde_json::Error;

    fn try_from(reply: Value) -> Result<Self, Self::Error> {
        let has_counts = reply.get("services").is_some();
        let StatsWithServices { stats, services } = serde_json::from_value(reply)?;
        Ok(Self { stats, services: has_counts.then_some(services) })
    }
}

fn service_counts(counts: ServiceCounts) -> String {
    let others = ServiceStatus::ALL.into_iter().filter(|&status| status != ServiceStatus::Up);
    let others = others.map(|status| format!("{} {status}", counts.of(status))).join(", ");
    format!("{} up of {}, {others}", counts.of(ServiceStatus::Up), counts.services)
}

pub fn write(out: &mut dyn Write, Report { stats: s, services }: &Report) -> io::Result<()> {
    let drops: Vec<String> =
        s.drops.iter().filter(|(_, n)| **n > 0).map(|(name, n)| format!("{n} {name}")).collect();
    let summary = [
        ("Daemon", format!("vccvd {}, pid {}, running for {}", s.version, s.pid, age(s.uptime_s))),
        (
            "Services",
            services.map_or(
                "unknown to this older vccvd; run `vccvctl restart`".into(),
                service_counts,
            ),
        ),
        (
            "Sessions",
            format!(
                "{} up of {}, {} unmonitored, {} times down",
                s.sessions_up, s.sessions, s.sessions_unmonitored, s.down_count
            ),
        ),
        (
            "Received",
            format!(
                "{} absorbed in XDP, {} redirected to the engines",
                s.absorbed_packets, s.redirected_packets
            ),
        ),
        ("Sent", format!("{}, and {} by XDP standing in", s.tx_packets, s.stand_in_packets)),
        ("Not ours", format!("{} passed", s.passed_packets)),
        ("Dropped", if drops.is_empty() { "none".into() } else { drops.join(", ") }),
        ("Maps", s.pin_dir.as_ref().map_or("not pinned".into(), |dir| format!("pinned in {dir}"))),
    ];
    table::write(out, &summary.map(|(name, value)| [name.to_owned(), value]))?;

    let mut rows =
        vec![["INTERFACE", "XDP", "SOCKETS", "QUEUES", "TRANSMIT", "NOTE"].map(String::from)];
    rows.extend(s.interfaces.iter().map(|i| {
        [
            i.name.clone(),
            i.attach_mode.map_or("-", |mode| mode.name()).into(),
            i.socket_mode.as_ref().map_or("-".into(), |mode| format!("{} {mode}", i.sockets)),
            i.queues.to_string(),
            i.transmit.as_ref().map_or("-".into(), |t| match t.burst_refused {
                0 => format!("{} ({})", t.method, t.reason),
                refused => format!("{} ({}; {refused} refused)", t.method, t.reason),
            }),
            i.note.clone().unwrap_or_default(),
        ]
    }));
    writeln!(out)?;
    table::write(out, &rows)?;

    let heading = [
        "ENGINE",
        "CPU",
        "REALTIME",
        "SESSIONS",
        "LATE P50/P99/MAX",
        "STALLS (HOST/SCHEDULER)",
        "LONGEST",
        "OVERLOAD",
    ];
    let mut rows = vec![heading.map(String::from)];
    rows.extend(s.engines.iter().enumerate().map(|(index, e)| {
        let late = e.timer_lateness;
        [
            index.to_string(),
            e.cpu.map_or("any".into(), |cpu| cpu.to_string()),
            if e.realtime { "yes" } else { "no" }.into(),
            e.sessions.to_string(),
            format!("{}/{}/{}", Micros(late.p50_us), Micros(late.p99_us), Micros(late.max_us)),
            format!("{} ({}/{})", e.stalls, e.host_stalls, e.scheduler_stalls),
            Micros(e.longest_stall_us).to_string(),
            match (e.stretch_percent, e.overloads) {
                (percent, _) if e.full => format!(
                    "FULL: intervals at {percent} %, {} sessions waiting",
                    e.sessions_waiting
                ),
                (..=100, 0) => "never".into(),
                (..=100, times) => format!("{times} times, not now"),
                (percent, _) => format!("NOW: intervals at {percent} %"),
            },
        ]
    }));
    writeln!(out)?;
    table::write(out, &rows)?;
    near_misses(out, s)
}

fn near_misses(out: &mut dyn Write, s: &Stats) -> io::Result<()> {
    if s.near_misses.is_empty() {
        return Ok(());
    }
    let row = |miss: &NearMiss| {
        let on = match (miss.destination, miss.l2tp_session) {
            (None, _) => format!("label {}", miss.labels.iter().join("/")),
            (Some(address), None) => address.to_string(),
            (Some(address), Some(id)) => format!("{address} session {id}"),
        };
        [
            miss.interface.clone(),
            table::list(&miss.vlans),
            miss.source.map_or(miss.source_mac.clone(), |address| address.to_string()),
            on,
            miss.kind.clone(),
            miss.packets.to_string(),
            format!("{} ago", age(miss.age_ms / 1000)),
            if miss.dropped { "dropped" } else { "passed" }.into(),
        ]
    };
    let heading = ["INTERFACE", "VLANS", "FROM", "TO", "TYPE", "PACKETS", "LAST", "ACTION"];
    let mut rows = vec![heading.map(String::from)];
    rows.extend(s.near_misses.iter().take(NEAR_MISSES_SHOWN).map(row));
    writeln!(out, "\nNear misses: OAM that no session takes")?;
    table::write(out, &rows)?;
    match s.near_misses.len().saturating_sub(NEAR_MISSES_SHOWN) + s.near_misses_unlisted {
        0 => Ok(()),
        more => writeln!(out, "and {more} more"),
    }
}

pub fn ldp(out: &mut dyn Write, ldp: &Ldp) -> io::Result<()> {
    writeln!(out, "LSR ID {}", ldp.lsr_id)?;
    ldp.fault.iter().try_for_each(|fault| writeln!(out, "{fault}"))?;
    let mut rows = vec![
        ["NEIGHBOR", "LDP ID", "STATE", "FOR", "ROLE", "MD5", "SIGNALLED", "WHY"].map(String::from),
    ];
    rows.extend(ldp.neighbors.iter().map(|n| {
        [
            n.address.to_string(),
            n.ldp_id.clone().unwrap_or("-".into()),
            format!("{:?}", n.state).to_lowercase(),
            age(n.state_for_s),
            n.role.clone().unwrap_or("-".into()),
            if n.md5 { "yes" } else { "no" }.into(),
            format!("{} of {}", n.signalled, n.pseudowires),
            n.reason.clone().unwrap_or_default(),
        ]
    }));
    table::write(out, &rows)
}

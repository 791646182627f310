//! `vccvctl services`, and the line about services that ends `vccvctl show`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use itertools::Itertools;

use super::client::OlderDaemon;
use super::table::{self, age, list};
use super::{Reply, changes};
use crate::api::{
    Service, ServiceCircuit, ServiceKind, ServiceQuery, ServiceRequest, ServiceStatus, Services,
};

const HEADING: [&str; 8] =
    ["NAME", "STATUS", "FOR", "CIRCUIT", "ACTIVE", "OUTAGES", "UNAVAILABLE", "WHY"];
pub const LIST_DOWN: &str = "`vccvctl services --status down`";

#[derive(clap::Args)]
pub struct Options {
    /// Show this service in detail; a backup's name will do
    name: Option<String>,
    /// Only services with this status
    #[arg(long)]
    status: Option<ServiceStatus>,
    /// Only services with this text in a name, the description, a port or the reason
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
}

pub fn run(out: &mut dyn Write, socket: &Path, options: Options, json: bool) -> Result<()> {
    let Options { name, status, search } = options;
    let (is_named, is_filtered) = (name.is_some(), status.is_some() || search.is_some());
    let query = ServiceQuery { name, status, search, ..ServiceQuery::default() };
    if json {
        return Reply::request_services(socket, &ServiceRequest::Services(query))?.copy_to(out);
    }
    match &fetch(socket, query)?.services[..] {
        [service] if is_named => detail(out, service)?,
        services => {
            table::write(out, &rows(services))?;
            writeln!(out, "{}", counts(services, is_filtered))?;
        }
    }
    Ok(())
}

pub fn fetch(socket: &Path, query: ServiceQuery) -> Result<Services> {
    Reply::request_services(socket, &ServiceRequest::Services(query))?.parse()
}

/// The first `limit` of the services that are down, and how many there are in all.
pub fn fetch_down(socket: &Path, limit: usize) -> Result<Services> {
    let (status, limit) = (Some(ServiceStatus::Down), Some(limit));
    fetch(socket, ServiceQuery { status, limit, ..ServiceQuery::default() })
}

/// Writes a line if any service is down, or, given a session's name, if that session's service is.
/// Sessions alone can hide an outage: BFD stays Up while a customer's port is dead.
pub fn note_outage(out: &mut dyn Write, socket: &Path, session: Option<String>) -> io::Result<()> {
    if let Some(name) = session {
        // The daemon refuses the name of an `ip_peer` or a MEP, which belongs to no service.
        let found = fetch(socket, ServiceQuery { name: Some(name), ..ServiceQuery::default() });
        let mut services = found.unwrap_or_default().services.into_iter();
        return services.find(|s| s.status == ServiceStatus::Down).map_or(Ok(()), |s| {
            writeln!(out, "The service {} is down: {}; see {LIST_DOWN}", s.name, s.reason)
        });
    }
    match fetch_down(socket, 1) {
        Ok(reply) => match reply.matched.unwrap_or(reply.services.len()) {
            0 => Ok(()),
            1 => writeln!(out, "1 service is down; see {LIST_DOWN}"),
            count => writeln!(out, "{count} services are down; see {LIST_DOWN}"),
        },
        Err(error) if error.is::<OlderDaemon>() => Ok(()),
        Err(error) => changes::warn(&[format!("cannot tell whether a service is down: {error:#}")]),
    }
}

/// The heading, then a row for each service.
pub fn rows(services: &[Service]) -> Vec<Vec<String>> {
    [HEADING.map(String::from)].into_iter().chain(services.iter().map(row)).map(Vec::from).collect()
}

fn row(s: &Service) -> [String; 8] {
    let active = s.pseudowires.iter().filter(|pw| pw.active).map(|pw| pw.name.as_str());
    [
        s.name.clone(),
        s.status.to_string(),
        age(s.status_for_ms / 1000),
        list(&s.circuits.iter().map(circuit).collect::<Vec<String>>()),
        list(&active.collect::<Vec<&str>>()),
        s.outages.to_string(),
        unavailable(s.unavailable_ms),
        s.reason.clone(),
    ]
}

fn counts(services: &[Service], is_filtered: bool) -> String {
    let count = |status: ServiceStatus| {
        format!("{} {status}", services.iter().filter(|s| s.status == status).count())
    };
    format!(
        "{} {}service{}: {}",
        services.len(),
        if is_filtered { "matching " } else { "" },
        if services.len() == 1 { "" } else { "s" },
        ServiceStatus::ALL.into_iter().map(count).join(", ")
    )
}

pub fn detail(out: &mut dyn Write, s: &Service) -> io::Result<()> {
    let mut rows: Vec<[String; 2]> = Vec::new();
    let mut row = |name: &str, value: String| rows.push([format!("  {name}"), value]);
    if let Some(description) = &s.description {
        row("Description", description.clone());
    }
    row("Status", format!("{} for {}", s.status, age(s.status_for_ms / 1000)));
    row("Why", s.reason.clone());
    for c in &s.circuits {
        row("Circuit", format!("{} is {}", circuit(c), c.status));
    }
    for pw in &s.pseudowires {
        let active = if pw.active { " and active" } else { "" };
        row("Pseudowire", format!("{} is {}{active}", pw.name, pw.status));
    }
    row("Outages", s.outages.to_string());
    row("Unavailable", unavailable(s.unavailable_ms));
    let history = s.history.as_deref().unwrap_or_default();
    let width = history.iter().map(|change| change.status.name().len()).max().unwrap_or(0);
    for (index, change) in history.iter().enumerate() {
        row(
            if index == 0 { "History" } else { "" },
            format!("{}  {:width$}  {}", change.time, change.status, change.reason),
        );
    }
    let kind = match s.kind {
        ServiceKind::PointToPoint => "point-to-point",
    };
    writeln!(out, "{} ({kind} service)", s.name)?;
    table::write(out, &rows)
}

/// A circuit that takes a whole port goes by the port's name alone.
fn circuit(ServiceCircuit { interface, vlans, .. }: &ServiceCircuit) -> String {
    if vlans == "all" { interface.clone() } else { format!("{interface} {vlans}") }
}

/// An outage often lasts less than a second, so a short time keeps its fraction.
fn unavailable(ms: u64) -> String {
    match ms {
        1..1000 => format!("{ms}ms"),
        1000..60_000 => format!("{}.{}s", ms / 1000, ms % 1000 / 100),
        _ => age(ms / 1000),
    }
}

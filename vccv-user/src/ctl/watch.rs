//! `vccvctl watch`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};
use serde::Deserialize;

use super::table::list;
use super::{Reply, services};
use crate::api::{Event, Request, ServiceEvent, ServiceQuery, ServiceRequest, StateChange};

/// A line of a stream that may have service events among the others.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum AnyEvent {
    General(Event),
    Service(ServiceEvent),
}

impl AnyEvent {
    pub fn describe(&self) -> String {
        match self {
            Self::General(event) => describe(event),
            Self::Service(ServiceEvent::Service(c)) => format!(
                "{}  service {}  {} -> {}: {}",
                c.time, c.name, c.old_status, c.new_status, c.reason
            ),
        }
    }
}

pub fn subscribe(socket: &Path, snapshot: bool, services: bool) -> Result<Reply> {
    if !services {
        return Reply::request(socket, &Request::Watch { snapshot });
    }
    let reply = Reply::request_services(socket, &ServiceRequest::Watch { snapshot, services })?;
    // An older daemon ignores the field, and its silence would read as "no service has failed".
    services::fetch(socket, ServiceQuery { limit: Some(1), ..ServiceQuery::default() })?;
    Ok(reply)
}

pub fn run(out: &mut dyn Write, mut reply: Reply, json: bool) -> Result<()> {
    reply.set_patience(None)?;
    while let Some(line) = reply.next_line()? {
        // A newer daemon may send kinds of event that this program does not know.
        match serde_json::from_str::<AnyEvent>(&line) {
            Ok(AnyEvent::General(Event::Subscribed { .. })) => {}
            Ok(event) if !json => writeln!(out, "{}", event.describe())?,
            _ => out.write_all(line.as_bytes())?,
        }
        out.flush()?;
    }
    bail!("vccvd closed the connection")
}

fn describe(event: &Event) -> String {
    match event {
        Event::Subscribed { .. } => String::new(),
        Event::State(change) => format!("{}  {}  {}", change.time, change.name, transition(change)),
        Event::Snapshot(s) => format!(
            "{} is {}{}",
            s.name,
            s.state_word(),
            s.reason.as_ref().map_or(String::new(), |why| format!(": {why}"))
        ),
        Event::Signalling(event) => format!("{}  {}  {}", event.time, event.name, event.reason),
        Event::Path(event) => format!("{}  {}  {}", event.time, event.name, event.reason),
        Event::Notice(notice) => format!("{}  {}", notice.time, notice.reason),
        Event::Missed { count } => {
            format!("missed {count} events; `vccvctl show` has the present state")
        }
    }
}

pub fn transition(c: &StateChange) -> String {
    let defects =
        if c.defects.is_empty() { String::new() } else { format!(" [{}]", list(&c.defects)) };
    format!("{} -> {}{defects}: {}", c.old_state, c.new_state, c.reason)
}

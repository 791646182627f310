//! `vccvctl watch`.

use std::io::Write;

use anyhow::{Result, bail};

use super::Reply;
use super::table::list;
use crate::api::{Event, StateChange};

pub fn run(out: &mut dyn Write, mut reply: Reply, json: bool) -> Result<()> {
    reply.set_patience(None)?;
    while let Some(line) = reply.next_line()? {
        // A newer daemon may send kinds of event that this program does not know.
        match serde_json::from_str(&line) {
            Ok(Event::Subscribed { .. }) => {}
            Ok(event) if !json => writeln!(out, "{}", describe(&event))?,
            _ => out.write_all(line.as_bytes())?,
        }
        out.flush()?;
    }
    bail!("vccvd closed the connection")
}

pub fn describe(event: &Event) -> String {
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

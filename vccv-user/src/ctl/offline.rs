//! The commands that need no daemon: `check`, `doctor` and `cleanup`.

use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::doctor::{self, Finding, Grade, examine_with};
use super::{Reply, changes, table};
use crate::api::Request;
use crate::config::{Config, Reader, Session, read_text};
use crate::dataplane::Pins;
use crate::netlink::{self, TriggerPairs};

/// Removes what a dead daemon left: its attachments, its pins, its devices and its socket.
pub fn cleanup(out: &mut dyn Write, pin_dir: &Path, socket: &Path, json: bool) -> Result<()> {
    let (mut detached, mut unpinned) = (0, 0);
    if pin_dir.try_exists().with_context(|| format!("cannot look at {}", pin_dir.display()))? {
        let pins = Pins::lock(pin_dir)
            .with_context(|| format!("cannot clean {} up", pin_dir.display()))?;
        for (ifindex, link) in pins.links() {
            netlink::detach(ifindex, &link);
            pins.unpin_link(ifindex, &link);
            detached += 1;
        }
        unpinned = pins.withdraw(false);
    }
    let deleted = TriggerPairs::of(pin_dir).remove(0)?;
    let is_refused = || {
        UnixStream::connect(socket)
            .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    };
    if socket.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
        && is_refused()
    {
        std::fs::remove_file(socket).ok();
    }
    if json {
        writeln!(
            out,
            "{}",
            json!({ "detached": detached, "unpinned": unpinned, "deleted": deleted })
        )?;
    } else {
        writeln!(
            out,
            "Interfaces detached: {detached}. Maps unpinned: {unpinned}. Veth pairs deleted: {deleted}."
        )?;
    }
    Ok(())
}

pub fn check(out: &mut dyn Write, file: &Path, describes: bool, json: bool) -> Result<()> {
    let (warnings, config) = match read_text(file).and_then(|text| Reader::new(&text, file)) {
        Ok(reader) => (reader.warnings(), reader.finish()),
        Err(error) if json => {
            writeln!(out, "{}", json!({ "valid": false, "error": error.to_string() }))?;
            return Err(error.into());
        }
        Err(error) => return Err(error.into()),
    };
    let (tx, rx) = config.packet_rate();
    let (sessions, tx, rx) = (config.sessions.len(), tx.round() as u64, rx.round() as u64);
    let described = config.sessions.iter().filter(|_| describes);
    if json {
        let mut summary = json!({ "valid": true, "sessions": sessions, "tx_packets_per_second": tx, "rx_packets_per_second": rx, "warnings": warnings });
        if describes {
            let object = |session: &Session| {
                let ends = [("name", session.name.clone()), ("kind", session.kind.name().into())];
                Value::from_iter(ends.into_iter().chain(session.describe()))
            };
            summary["understood"] = described.map(object).collect();
        }
        writeln!(out, "{summary}")?;
    } else {
        for session in described {
            writeln!(out, "{} ({})", session.name, session.kind.name())?;
            let rows =
                session.describe().into_iter().map(|(topic, words)| [format!("  {topic}"), words]);
            table::write(out, &rows.collect::<Vec<[String; 2]>>())?;
        }
        changes::warn(&warnings)?;
        writeln!(
            out,
            "{} is valid. Sessions: {sessions}. Packets a second: {tx} out, {rx} in.",
            file.display()
        )?;
    }
    Ok(())
}

pub fn doctor(
    out: &mut dyn Write,
    file: Option<PathBuf>,
    mut interfaces: Vec<String>,
    socket: &Path,
    json: bool,
) -> Result<()> {
    let config = file.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    interfaces.extend(config.mentions.keys().cloned());
    interfaces.sort();
    let sockets = [socket, &config.context.daemon.socket];
    let ask = |socket: &Path| Reply::request(socket, &Request::Stats).ok()?.parse().ok();
    let (answering, running) =
        sockets.into_iter().find_map(|socket| Some((socket, ask(socket)?))).unzip();
    let mut findings =
        examine_with(&config, &config.context.daemon.pin_dir, &interfaces, running.as_ref())?;
    findings.extend(answering.map(doctor::services::examine));
    if json {
        writeln!(out, "{}", json!({ "findings": findings }))?;
    } else {
        let row = |f: &Finding| {
            let remedy = f.remedy.as_ref().map_or(String::new(), |remedy| format!("; {remedy}"));
            [
                ["ok", "WARNING", "FAILED"][f.grade as usize].into(),
                f.check.clone(),
                format!("{}{remedy}", f.found),
            ]
        };
        table::write(out, &findings.iter().map(row).collect::<Vec<[String; 3]>>())?;
    }
    anyhow::ensure!(
        findings.iter().all(|finding| finding.grade != Grade::Failed),
        "vccvd cannot run here as things are"
    );
    Ok(())
}

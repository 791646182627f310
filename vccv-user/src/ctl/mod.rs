//! `vccvctl`.

mod client;
mod show;
mod stats;
mod table;
mod watch;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
pub use client::Reply;
use serde_json::json;

use crate::api::{Filter, Request, Sessions};
use crate::config::{Config, DEFAULT_SOCKET};

/// Inspects and controls vccvd.
#[derive(Parser)]
#[command(name = "vccvctl", version)]
pub struct Arguments {
    /// The daemon's control socket
    #[arg(long, short, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Validate a configuration, without root or a daemon
    Check { file: PathBuf },
    /// List the sessions, or show one in detail
    Show(Filter),
    /// Show packets, drops by reason, attach modes, timer lateness and stalls
    Stats,
    /// Put a session in AdminDown
    Disable { name: String },
    /// Take a session out of AdminDown
    Enable { name: String },
    /// Print events as they happen
    Watch,
}

pub fn main() -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = run(Arguments::parse(), &mut out);
    match result.and(out.flush().map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all it wants.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            writeln!(io::stderr(), "vccvctl: {error:#}").ok();
            ExitCode::FAILURE
        }
    }
}

fn run(Arguments { socket, json, command }: Arguments, out: &mut dyn Write) -> Result<()> {
    let request = match command {
        Command::Check { file } => return check(out, &file, json),
        Command::Show(filter) => Request::Show(filter),
        Command::Stats => Request::Stats,
        Command::Disable { name } => Request::Disable { name },
        Command::Enable { name } => Request::Enable { name },
        Command::Watch => Request::Watch,
    };
    let mut reply = Reply::request(&socket, &request)?;
    match request {
        Request::Watch => watch::run(out, reply, json)?,
        _ if json => reply.copy_to(out)?,
        Request::Stats => stats::write(out, &reply.parse()?)?,
        Request::Show(_) => match &reply.parse::<Sessions>()?.sessions[..] {
            [session @ crate::api::Session { detail: Some(detail), .. }] => {
                show::one(out, session, detail)?
            }
            sessions => show::all(out, sessions)?,
        },
        Request::Disable { .. } | Request::Enable { .. } => {
            for session in reply.parse::<Sessions>()?.sessions {
                writeln!(out, "{} is {}", session.name, session.state)?;
            }
        }
    }
    Ok(())
}

fn check(out: &mut dyn Write, file: &Path, json: bool) -> Result<()> {
    let config = match Config::load(file) {
        Ok(config) => config,
        Err(error) if json => {
            writeln!(out, "{}", json!({ "valid": false, "error": error.to_string() }))?;
            return Err(error.into());
        }
        Err(error) => return Err(error.into()),
    };
    let (tx, rx) = config.packet_rate();
    let (sessions, tx, rx) = (config.sessions.len(), tx.round() as u64, rx.round() as u64);
    if json {
        let summary = json!({ "valid": true, "sessions": sessions, "tx_packets_per_second": tx, "rx_packets_per_second": rx });
        writeln!(out, "{summary}")?;
    } else {
        writeln!(
            out,
            "{} is valid. Sessions: {sessions}. Packets a second: {tx} out, {rx} in.",
            file.display()
        )?;
    }
    Ok(())
}

//! `vccvctl`.

mod capture;
mod client;
pub mod decode;
mod offline;
mod ping;
mod show;
mod stats;
mod table;
mod top;
mod watch;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
pub use client::Reply;

use crate::api::{Filter, Ping, Request, Restarted, Session, Sessions, Signal};
use crate::config::{DEFAULT_PIN_DIR, DEFAULT_SOCKET, read_text};
use crate::proto::circuit::Circuit;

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
    Watch {
        /// Start with every session's present state
        #[arg(long)]
        snapshot: bool,
    },
    /// Show a live full-screen view
    Top,
    /// Zero the counters of one session, or of all
    Clear { name: Option<String> },
    /// List the LDP neighbours
    Ldp,
    /// Write sessions' frames, both ways, as pcapng
    Capture(capture::Options),
    /// Explain the OAM frames in a pcap or pcapng file
    Decode { file: PathBuf },
    /// Check the kernel, privileges and interfaces
    Doctor {
        /// Check the interfaces and the pin folder that this configuration names
        file: Option<PathBuf>,
        /// Check this interface [default: all]
        #[arg(long, value_name = "NAME")]
        interface: Vec<String>,
    },
    /// Apply the configuration file again, and print what changed
    Reload,
    /// Replace the running daemon with the installed binary; no session notices
    Restart,
    /// Add the sessions in a file. They outlast reloads and restarts
    Add { file: PathBuf },
    /// Remove a session that was added
    Remove { name: String },
    /// Ping over a pseudowire's control channel
    Ping(Ping),
    /// Report the state of a pseudowire's attachment circuit
    Ac { name: String, state: Circuit },
    /// Report the outcome of signalling a pseudowire
    Signal(Signal),
    /// Remove what a dead daemon left attached and pinned
    Cleanup {
        #[arg(long, value_name = "DIR", default_value = DEFAULT_PIN_DIR)]
        pin_dir: PathBuf,
    },
}

pub fn main() -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = run(Arguments::parse(), &mut out);
    match result.and(out.flush().map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all it wants.
        Err(error)
            if error.chain().any(|cause| {
                cause
                    .downcast_ref()
                    .is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::BrokenPipe)
            }) =>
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
        Command::Check { file } => return offline::check(out, &file, json),
        Command::Cleanup { pin_dir } => return offline::cleanup(out, &pin_dir, &socket, json),
        Command::Show(filter) => Request::Show(filter),
        Command::Stats => Request::Stats,
        Command::Disable { name } => Request::Disable { name },
        Command::Enable { name } => Request::Enable { name },
        Command::Watch { snapshot } => Request::Watch { snapshot },
        Command::Top => return top::run(&socket),
        Command::Capture(options) => return capture::run(out, &socket, options),
        Command::Decode { file } => return decode::run(out, &file, json),
        Command::Doctor { file, interface } => {
            return offline::doctor(out, file, interface, &socket, json);
        }
        Command::Clear { name } => Request::Clear { name },
        Command::Ldp => Request::Ldp,
        Command::Reload => Request::Reload,
        Command::Restart => Request::Restart,
        Command::Add { file } => {
            Request::Add { text: read_text(&file)?, path: std::path::absolute(file)? }
        }
        Command::Remove { name } => Request::Remove { name },
        Command::Ping(options) => Request::Ping(options),
        Command::Ac { name, state } => Request::Ac { name, state },
        Command::Signal(signal) => Request::Signal(signal),
    };
    let mut reply = Reply::request(&socket, &request)?;
    match request {
        Request::Watch { .. } => watch::run(out, reply, json)?,
        Request::Ping(options) => ping::run(out, &options, reply, json)?,
        _ if json => reply.copy_to(out)?,
        Request::Stats => stats::write(out, &reply.parse()?)?,
        Request::Show(_) => match &reply.parse::<Sessions>()?.sessions[..] {
            [session @ Session { detail: Some(detail), .. }] => show::one(out, session, detail)?,
            sessions => show::all(out, sessions)?,
        },
        Request::Reload | Request::Add { .. } | Request::Remove { .. } => {
            show::changes(out, &reply.parse()?)?
        }
        Request::Ldp => stats::ldp(out, &reply.parse()?)?,
        Request::Clear { .. } => {
            writeln!(out, "Sessions cleared: {}", reply.parse::<serde_json::Value>()?["cleared"])?
        }
        Request::Restart => {
            writeln!(out, "vccvd now runs as process {}", reply.parse::<Restarted>()?.pid)?
        }
        request => {
            for session in reply.parse::<Sessions>()?.sessions {
                let is_plain = matches!(request, Request::Disable { .. } | Request::Enable { .. });
                let why = session
                    .reason
                    .filter(|_| !is_plain)
                    .map_or(String::new(), |reason| format!(": {reason}"));
                writeln!(out, "{} is {}{why}", session.name, session.state)?;
            }
        }
    }
    Ok(())
}

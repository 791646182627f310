//! `vccvctl`.

mod capture;
mod changes;
mod client;
pub mod decode;
pub mod doctor;
mod offline;
mod ping;
mod services;
mod show;
mod stats;
mod table;
#[cfg(test)]
mod tests;
mod top;
mod watch;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
pub use client::Reply;
use serde::de::DeserializeOwned;

use crate::api::{Cleared, Filter, Ping, Preference, Request, Restarted, Sessions, Signal};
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
    Check {
        file: PathBuf,
        /// Print each session as it was understood, with defaults and its profile filled in
        #[arg(long)]
        sessions: bool,
    },
    /// List the customers' services, or show one in detail
    Services(services::Options),
    /// List the sessions, or show one in detail
    Show(Filter),
    /// Show counts of services, packets, drops by reason, attach modes, timer lateness, stalls and near misses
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
        /// Print each change of a service's status too
        #[arg(long)]
        services: bool,
    },
    /// Show a live full-screen view
    Top,
    /// Zero the counters, outages and unavailable time of one session or service, or of all
    Clear { name: Option<String> },
    /// List the LDP neighbours
    Ldp,
    /// Write sessions' frames, both ways, as pcapng
    Capture(capture::Options),
    /// Explain the OAM frames in a pcap or pcapng file
    Decode {
        /// It may be gzipped; - is standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Check the kernel, privileges and interfaces
    Doctor {
        /// Check the interfaces and the pin folder that this configuration names
        file: Option<PathBuf>,
        /// Check this interface [default: all]
        #[arg(long, value_name = "NAME")]
        interface: Vec<String>,
    },
    /// Apply the configuration file again, and print what changed
    Reload {
        /// Apply nothing; print what would change, and what would flap
        #[arg(long)]
        dry_run: bool,
    },
    /// Spread sessions afresh over equal next hops and bond members
    Rebalance,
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
    /// Make a pseudowire active or standby, and tell the peer
    Redundancy { name: String, preference: Preference },
    /// Move a circuit to its other pseudowire; name either of the two
    Switchover { name: String },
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
    let daemon = Exchange { socket: &socket, json, out };
    match command {
        Command::Check { file, sessions } => offline::check(out, &file, sessions, json),
        Command::Cleanup { pin_dir } => offline::cleanup(out, &pin_dir, &socket, json),
        Command::Doctor { file, interface } => offline::doctor(out, file, interface, &socket, json),
        Command::Decode { file } => decode::run(out, &file, json),
        Command::Top => top::run(&socket),
        Command::Capture(options) => capture::run(out, &socket, options),
        Command::Watch { snapshot, services } => {
            watch::run(out, watch::subscribe(&socket, snapshot, services)?, json)
        }
        Command::Ping(options) => {
            let reply = Reply::request(&socket, &Request::Ping(options.clone()))?;
            ping::run(out, &options, reply, json)
        }
        Command::Services(options) => services::run(out, &socket, options, json),
        Command::Show(filter) => {
            let name = filter.name.clone();
            daemon.ask(Request::Show(filter), show::sessions)?;
            if json { Ok(()) } else { Ok(services::note_outage(out, &socket, name)?) }
        }
        Command::Stats => daemon.ask(Request::Stats, stats::write),
        Command::Ldp => daemon.ask(Request::Ldp, stats::ldp),
        Command::Disable { name } => daemon.ask(Request::Disable { name }, show::state),
        Command::Enable { name } => daemon.ask(Request::Enable { name }, show::state),
        Command::Ac { name, state } => {
            daemon.ask(Request::Ac { name, state }, show::state_and_reason)
        }
        Command::Signal(signal) => daemon.ask(Request::Signal(signal), show::state_and_reason),
        Command::Redundancy { name, preference } => {
            daemon.ask(Request::Redundancy { name, preference }, show::state_and_reason)
        }
        Command::Switchover { name } => {
            daemon.ask(Request::Switchover { name }, |out, reply: &Sessions| {
                reply.sessions.iter().try_for_each(|s| writeln!(out, "{} has taken over", s.name))
            })
        }
        Command::Reload { dry_run: true } => daemon.ask(Request::ReloadDryRun, changes::preview),
        Command::Reload { dry_run: false } => daemon.ask(Request::Reload, changes::applied),
        Command::Add { file } => {
            let (text, path) = (read_text(&file)?, std::path::absolute(file)?);
            daemon.ask(Request::Add { text, path }, changes::applied)
        }
        Command::Remove { name } => daemon.ask(Request::Remove { name }, changes::applied),
        Command::Clear { name } => daemon.ask(Request::Clear { name }, |out, reply: &Cleared| {
            writeln!(out, "Sessions cleared: {}", reply.cleared)
        }),
        Command::Rebalance => daemon
            .ask(Request::Rebalance, |out, _: &serde::de::IgnoredAny| writeln!(out, "Rebalanced")),
        Command::Restart => daemon.ask(Request::Restart, |out, reply: &Restarted| {
            writeln!(out, "vccvd now runs as process {}", reply.pid)
        }),
    }
}

/// One request with a reply of one line.
struct Exchange<'a> {
    socket: &'a Path,
    json: bool,
    out: &'a mut dyn Write,
}

impl Exchange<'_> {
    /// `write` says what type the reply has, and how people see it.
    fn ask<T: DeserializeOwned>(
        self,
        request: Request,
        write: impl FnOnce(&mut dyn Write, &T) -> io::Result<()>,
    ) -> Result<()> {
        let mut reply = Reply::request(self.socket, &request)?;
        if self.json { reply.copy_to(self.out) } else { Ok(write(self.out, &reply.parse()?)?) }
    }
}

//! `vccvd`. The control plane is one tokio thread, whose tasks share a [`Daemon`].
//! Each of its fields owns one kind of state, and lends none of it across an `await`.
//! Only `run`, `apply`, `preview`, `signalling`, `reroute`, `control` and `restart` see the whole; other code takes the
//! owners that it needs. Heartbeats are the engine threads' business alone.

mod actions;
mod apply;
mod control;
mod diagnosis;
mod engines;
mod forwarder;
mod id;
mod ldp;
mod logging;
mod oam;
mod preview;
mod reroute;
mod restart;
mod run;
mod sessions;
mod settings;
mod signalling;
mod watchdog;
mod xdp;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use id::SessionId;
use restart::HandoverSocket;
use tokio::sync::Mutex;

use crate::netlink::{Netlink, OwnFlags};

/// The exit status that asks systemd for another start. Other failures give 1.
const TRY_AGAIN: u8 = 3;

/// Carries and checks pseudowires. Runs in the foreground and logs to stderr.
#[derive(Parser)]
#[command(name = "vccvd", version)]
pub struct Arguments {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// Log one JSON object a line
    #[arg(long)]
    log_json: bool,
    /// Take over from the daemon on standard input
    #[arg(long, hide = true)]
    takeover: bool,
}

struct Daemon {
    process: restart::Process,
    state_file: restart::StateFile,
    settings: settings::Settings,
    sessions: sessions::Sessions,
    engines: engines::Engines,
    netlink: Netlink,
    flags: OwnFlags,
    /// Whoever adds, changes or removes sessions holds this lock throughout, so that
    /// no [`SessionId`] changes hands under another holder.
    xdp: Mutex<xdp::Xdp>,
    /// Outside the lock, so that a bond fails over even during a reload or a restart.
    egress: xdp::EgressLinks,
    /// Outside the lock too.
    paths: xdp::Paths,
    /// And so is this.
    forwarder: forwarder::Forwarder,
    oam: oam::Oam,
    actions: actions::Actions,
    ldp: ldp::Ldp,
    events: control::Events,
    captures: control::Captures,
    near_misses: diagnosis::NearMisses,
    watchdog: watchdog::Watchdog,
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let handover = arguments.takeover.then(HandoverSocket::from_stdin).and_then(Result::ok);
    let Err(error) = block_on_run(&arguments, handover.as_ref()) else { return ExitCode::SUCCESS };
    if handover.is_none_or(|socket| socket.send(&format!("{error:#}"), None).is_err()) {
        writeln!(std::io::stderr(), "vccvd: {error:#}").ok();
    }
    if error.is::<restart::WorthRetrying>() { ExitCode::from(TRY_AGAIN) } else { ExitCode::FAILURE }
}

fn block_on_run(arguments: &Arguments, handover: Option<&HandoverSocket>) -> Result<()> {
    let _log = logging::start(arguments.log_json);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, run::run(arguments, handover));
    runtime.shutdown_background();
    result
}

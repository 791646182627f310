//! `vccvd`. Each of `interfaces`, `paths`, `monitors`, `pseudowires` and `services` owns one kind of
//! object, and reads only those before it. `pe` joins them into a whole PE without input or output,
//! and `shell` runs that on one tokio thread. Heartbeats are the engine threads' business alone.
//! `docs/architecture.md` has the map.

mod clients;
mod clock;
mod id;
mod index;
mod interfaces;
mod logging;
mod monitors;
mod numbers;
mod paths;
mod pe;
mod plan;
mod pseudowires;
mod restart;
#[cfg(test)]
mod samples;
mod services;
mod shell;
#[cfg(test)]
mod simulation;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use restart::HandoverSocket;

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

/// Lets a stored field be left out while it has its default.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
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
    let result = tokio::task::LocalSet::new().block_on(&runtime, shell::run(arguments, handover));
    runtime.shutdown_background();
    result
}

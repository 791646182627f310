//! `vccvd`. The control plane is one tokio thread, so its tasks share [`Core`]
//! through `Rc` and `RefCell`. Whoever changes sessions or wiring holds the
//! `wiring` lock throughout. Heartbeats are the engine threads' business alone.

mod actions;
mod captures;
mod changes;
mod control;
mod devices;
mod engines;
mod estate;
mod events;
mod explain;
mod handover;
mod hooks;
mod ldp;
mod lifecycle;
mod listener;
mod logging;
mod messages;
mod metrics;
mod page;
mod pings;
pub(crate) mod port;
mod record;
mod reports;
mod senders;
mod service;
mod startup;
mod store;
mod table;
pub(crate) mod topology;
mod views;
mod wiring;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use handover::Line;
use messages::Outbound;
use tokio::sync::Mutex;

use crate::config;
use crate::dataplane::Pins;
use crate::engine::Shared;
use crate::proto::time::Instant;

/// Detects faults on pseudowires. Runs in the foreground and logs to stderr.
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

struct Core {
    /// The path that we were started by, where an upgrade puts our successor.
    binary: PathBuf,
    config_path: PathBuf,
    log_json: bool,
    /// As at the start. What a reload may change is read from `context`.
    settings: config::Daemon,
    context: RefCell<config::Context>,
    /// Where each interface is first named, as `file:line`.
    mentions: RefCell<HashMap<String, String>>,
    additions: RefCell<Vec<store::Addition>>,
    started: Instant,
    /// Start-up is past the point where it could fail, and shutdown has not begun.
    running: Cell<bool>,
    /// No earlier daemon left anything.
    is_first: bool,
    unsaved: Cell<bool>,
    listener: UnixListener,
    pins: Option<Pins>,
    engines: engines::Engines,
    shared: Shared,
    monitor: topology::Monitor,
    table: RefCell<table::Table>,
    wiring: Mutex<wiring::Wiring>,
    /// Keeps reloads in the order in which they read the file.
    reloading: Mutex<()>,
    senders: senders::Senders,
    /// Why each interface that cannot carry sessions cannot, readable without the lock.
    interface_faults: RefCell<HashMap<String, String>>,
    events: events::Events,
    agenda: service::Agenda,
    messages: messages::Messages,
    waiting: pings::Waiting,
    hooks: hooks::Hooks,
    carriers: actions::Carriers,
    captures: captures::Captures,
    ldp: ldp::Signalling,
}

impl Core {
    fn is_running(&self) -> bool {
        self.running.get()
    }

    fn added_names(&self) -> HashSet<String> {
        self.additions.borrow().iter().flat_map(|addition| addition.names.iter().cloned()).collect()
    }

    fn describe_interface(&self, name: &str) -> String {
        let place =
            self.mentions.borrow().get(name).map_or(String::new(), |place| format!("{place}: "));
        format!("{place}interface {name:?}")
    }

    /// Has the state file written within a second.
    fn save_soon(&self) {
        self.unsaved.set(true);
    }

    fn save(&self) -> Result<()> {
        self.unsaved.set(false);
        let table = self.table.borrow();
        let memo = |record: &record::Record| {
            // A hook that has not run yet is owed by whichever daemon comes next.
            let is_owed = self.hooks.is_waiting(&record.config.name);
            store::Memo {
                usable: record.memo.usable.map(|usable| usable != is_owed),
                ..record.memo.clone()
            }
        };
        let told = table.iter().filter(|(_, record)| record.memo != store::Memo::default());
        let memos = told.map(|(_, record)| (record.config.name.clone(), memo(record))).collect();
        store::write(
            &store::path(&self.settings.socket),
            &store::Contents {
                additions: self.additions.borrow().clone(),
                memos,
                held_circuits: self.carriers.held.borrow().clone(),
                next_hops: self.monitor.topology.borrow().next_hops(),
            },
        )
    }
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let line = arguments.takeover.then(Line::from_stdin).and_then(Result::ok);
    let Err(error) = run(&arguments, line.as_ref()) else { return ExitCode::SUCCESS };
    if line.is_none_or(|line| line.send(&format!("{error:#}"), None).is_err()) {
        writeln!(std::io::stderr(), "vccvd: {error:#}").ok();
    }
    ExitCode::FAILURE
}

fn run(arguments: &Arguments, line: Option<&Line>) -> Result<()> {
    let _log = logging::start(arguments.log_json);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, lifecycle::run(arguments, line));
    runtime.shutdown_background();
    result
}

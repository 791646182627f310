//! `vccvd`. The control plane is one tokio thread, so its tasks share [`Core`]
//! through `Rc` and `RefCell`. Whoever changes sessions or wiring holds the
//! `wiring` lock throughout. Packets are the engine threads' business alone.

mod control;
mod devices;
mod engines;
mod events;
mod explain;
mod lifecycle;
mod listener;
mod logging;
mod port;
mod table;
mod topology;
mod views;
mod wiring;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use tokio::sync::Mutex;

use crate::config::{self, Config};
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
}

struct Core {
    settings: config::Daemon,
    started: Instant,
    /// Start-up has succeeded.
    running: Cell<bool>,
    engines: engines::Engines,
    shared: Shared,
    monitor: topology::Monitor,
    table: RefCell<table::Table>,
    wiring: Mutex<wiring::Wiring>,
    /// Why each interface that cannot carry sessions cannot, readable without the lock.
    interface_faults: RefCell<HashMap<String, String>>,
    pins: RefCell<Option<Pins>>,
    events: events::Events,
}

impl Core {
    fn is_running(&self) -> bool {
        self.running.get()
    }
}

pub fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            writeln!(std::io::stderr(), "vccvd: {error:#}").ok();
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    let config = Config::load(&arguments.config)?;
    let _log = logging::start();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, lifecycle::run(config))
}

//! Logging that never blocks and never floods.

use tracing::{Level, warn};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// Lines go through a bounded queue and are dropped when it is full, so a log
/// pipe that nobody reads stops nothing. Dropping the guard flushes the queue.
pub fn start(json: bool) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(4096).finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = if json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let ours = Targets::new().with_target("vccv", Level::INFO).with_default(Level::ERROR);
    tracing_subscriber::registry().with(lines).with(ours).try_init().ok();
    guard
}

/// Admits a number of lines a second, and reports how many it held back.
pub struct Throttle {
    what: &'static str,
    limit: u64,
    offered: u64,
}

impl Throttle {
    pub fn new(what: &'static str, limit: u64) -> Self {
        Self { what, limit, offered: 0 }
    }

    pub fn admit(&mut self) -> bool {
        self.offered += 1;
        self.offered <= self.limit
    }

    pub fn is_holding(&self) -> bool {
        self.offered > 0
    }

    /// Called once a second.
    pub fn tick(&mut self) {
        match std::mem::take(&mut self.offered).saturating_sub(self.limit) {
            0 => {}
            held => warn!("{held} more {} were not logged", self.what),
        }
    }
}

//! The daemon's start and end, and all that carries sessions from one process to the next.

mod handover;
mod inherited;
mod listener;
mod socket;
mod start;
mod state_file;
mod stop;

use std::cell::Cell;
use std::fmt;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

pub use socket::HandoverSocket;
pub use start::prepare;
pub use state_file::StateFile;

use crate::proto::time::Instant;

/// The context of an error that another start may mend, without resetting a link.
#[derive(Debug)]
pub struct WorthRetrying(pub &'static str);

impl fmt::Display for WorthRetrying {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// This process, and what it takes to start its successor.
pub struct Process {
    /// The path that we were started by, where an upgrade puts our successor.
    binary: PathBuf,
    log_json: bool,
    listener: UnixListener,
    started: Instant,
    is_running: Cell<bool>,
}

impl Process {
    /// The control socket.
    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }

    pub fn started(&self) -> Instant {
        self.started
    }

    /// Start-up is past the point where it could fail, and shutdown has not begun.
    pub fn is_running(&self) -> bool {
        self.is_running.get()
    }
}

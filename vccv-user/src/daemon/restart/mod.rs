//! The daemon's start and end, and all that carries sessions from one process to the next.

mod handover;
mod inherited;
mod listener;
mod socket;
mod start;
mod stop;
pub mod store;

use std::fmt;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

pub use socket::HandoverSocket;
pub use start::prepare;
#[cfg(test)]
pub use start::read_additions;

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
    /// The control socket.
    pub listener: UnixListener,
    pub started: Instant,
}

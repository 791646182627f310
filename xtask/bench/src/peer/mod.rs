//! What surrounds a daemon whose control plane is timed: a far PE that speaks static status and
//! LDP, and customers' ports. The benchmark plays them, so no second daemon's delay is in a figure.

mod ldp;
mod ports;
mod status;

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
pub use ldp::LdpPeer;
pub use ports::Ports;
pub use status::StatusPeer;

/// The time on the clock with which the kernel stamps frames.
fn now() -> Result<Duration> {
    Ok(UNIX_EPOCH.elapsed()?)
}

/// Runs `work` on a thread that reads each of the kernel's notices before any daemon does.
pub fn with_priority<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    vccv_lab::on_own_thread(|| {
        vccv_user::dataplane::thread::set_realtime(20)?;
        work()
    })
}

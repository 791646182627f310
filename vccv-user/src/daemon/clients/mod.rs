//! What the daemon tells its clients, and what they may ask: the control socket, events, metrics
//! and captures. They read every owner, and change things only through the PE.

mod capture;
pub mod commands;
mod diagnose;
mod diagnosis;
mod events;
mod explain;
pub mod metrics;
mod page;
mod ping;
pub mod services;
mod session;
mod show;
mod socket;
mod stats;

pub use capture::Captures;
pub use diagnosis::NearMisses;
pub use events::Events;
use session::Session;
pub use socket::serve;

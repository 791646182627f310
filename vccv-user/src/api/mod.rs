//! The control socket's protocol: one line of JSON as the request, then lines of
//! JSON in reply. `docs/control.md` is the reference.

mod event;
mod session;
mod stats;

pub use event::{Event, Notice, StateChange};
use serde::{Deserialize, Serialize};
pub use session::{Detail, Session, Sessions, Timers};
pub use stats::{Engine, Interface, Lateness, Stats};

use crate::wire::bfd::State;

#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Filter {
    /// Show this session in detail
    pub name: Option<String>,
    /// Only sessions in this state
    #[arg(long)]
    pub state: Option<State>,
    /// Only sessions on this interface
    #[arg(long)]
    pub interface: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Show(Filter),
    Stats,
    Disable { name: String },
    Enable { name: String },
    Watch,
}

/// The reply to a request that failed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}

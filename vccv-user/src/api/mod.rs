//! The control socket's protocol: one line of JSON as the request, then lines of
//! JSON in reply. `docs/control.md` is the reference.

mod change;
mod event;
mod ldp;
mod page;
mod ping;
mod service;
mod session;
mod stats;
mod values;

pub use change::{
    Advertisement, Applied, Changes, Cleared, Difference, Preview, Restarted, Signal,
};
pub use event::{Captured, Event, Notice, PathChange, Signalling, StateChange};
pub use ldp::{Ldp, Neighbor};
pub use page::{Order, Page, PageRequest};
pub use ping::{Ping, PingOutcome};
use serde::{Deserialize, Serialize};
pub use service::{
    Service, ServiceChange, ServiceCircuit, ServiceCounts, ServiceEvent, ServiceKind,
    ServicePseudowire, ServiceQuery, ServiceRequest, ServiceStatus, ServiceStatusChange, Services,
    StatsWithServices,
};
pub(crate) use session::UNMONITORED;
pub use session::{Detail, Forwarding, Gaps, Mep, Path, Pseudowire, Session, Sessions, Timers};
pub use stats::{Engine, Interface, Lateness, NearMiss, Stats, Transmit};

#[doc(inline)]
pub use crate::{
    config::Kind,
    dataplane::Mode,
    proto::{
        circuit::Circuit,
        defects::Defect,
        ldp::Phase,
        ping::{PingType, ReplyMode},
        redundancy::Preference,
    },
    wire::{bfd::State, capability::Capabilities, status::Status},
};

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
    Disable {
        name: String,
    },
    Enable {
        name: String,
    },
    Watch {
        #[serde(default)]
        snapshot: bool,
    },
    Page(PageRequest),
    /// Zeroes the counters of one session, or of all.
    Clear {
        name: Option<String>,
    },
    Capture {
        names: Vec<String>,
    },
    /// The frames of near misses too. `names` may be empty.
    CaptureNearMisses {
        #[serde(default)]
        names: Vec<String>,
    },
    Ldp,
    Reload,
    /// A request of its own, because an older daemon would ignore a field, and reload.
    ReloadDryRun,
    /// Spreads sessions afresh over equal next hops and bond members.
    Rebalance,
    Restart,
    /// `path` names the text in messages, and key files are relative to its folder.
    Add {
        text: String,
        #[serde(default)]
        path: std::path::PathBuf,
    },
    Remove {
        name: String,
    },
    Ping(Ping),
    Ac {
        name: String,
        state: Circuit,
    },
    Signal(Signal),
    /// Makes a pseudowire active or standby (RFC 6870).
    Redundancy {
        name: String,
        preference: Preference,
    },
    /// Moves a circuit to its other pseudowire. The name is that of either.
    Switchover {
        name: String,
    },
}

/// The reply to a request that failed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}

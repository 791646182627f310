//! Services: what customers buy. These types are apart from [`super::Request`], [`super::Event`]
//! and [`super::Stats`], because a new variant or field there would break released callers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Order, Stats};

/// The requests about services.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ServiceRequest {
    Services(ServiceQuery),
    /// This is the released `watch`, which sends service events too if `services` is true.
    Watch {
        #[serde(default)]
        snapshot: bool,
        #[serde(default)]
        services: bool,
    },
}

/// Chooses services. The default chooses all of them, in the order of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServiceQuery {
    /// The name of a service, or of its backup. The reply then has the service's history.
    pub name: Option<String>,
    pub status: Option<ServiceStatus>,
    /// Part of a name, a description, a port or a reason, in any case.
    pub search: Option<String>,
    /// [`Order::Trouble`] puts down before degraded, and [`Order::Downs`] goes by outages.
    pub order: Option<Order>,
    pub offset: usize,
    /// With a limit, the reply says how many services matched.
    pub limit: Option<usize>,
}

/// The reply to `services`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Services {
    pub services: Vec<Service>,
    /// How many services matched, if the request had a limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum ServiceStatus {
    /// Everything that is configured works
    Up,
    /// It carries frames, but one of its pseudowires has failed or is shut down
    Degraded,
    /// It does not carry frames
    Down,
    /// It works, but another PE has the customer
    Standby,
    /// The operator took it out of service
    Shutdown,
}

impl ServiceStatus {
    pub const ALL: [Self; 5] =
        [Self::Up, Self::Degraded, Self::Down, Self::Standby, Self::Shutdown];

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Degraded => "degraded",
            Self::Down => "down",
            Self::Standby => "standby",
            Self::Shutdown => "shutdown",
        }
    }
}

impl fmt::Display for ServiceStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ServiceKind {
    PointToPoint,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Service {
    pub name: String,
    pub description: Option<String>,
    pub kind: ServiceKind,
    pub status: ServiceStatus,
    /// The reason names the port, pseudowire or peer that is the cause.
    pub reason: String,
    pub status_for_ms: u64,
    /// A service with no `attachment_circuit` has no circuits.
    pub circuits: Vec<ServiceCircuit>,
    /// The primary comes first.
    pub pseudowires: Vec<ServicePseudowire>,
    /// How often the service has gone from `up` or `degraded` to `down`.
    pub outages: u64,
    /// How long those outages have lasted in all, the present one included.
    pub unavailable_ms: u64,
    /// The last 64 changes, oldest first. Only a request by name gets them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<Vec<ServiceChange>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceCircuit {
    pub interface: String,
    /// The frames that the circuit takes, in words: `all` or `VLAN 100`.
    pub vlans: String,
    /// A circuit is `up` or `down`.
    pub status: ServiceStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServicePseudowire {
    pub name: String,
    /// A pseudowire is never `degraded`.
    pub status: ServiceStatus,
    /// The customer's frames take this pseudowire now.
    pub active: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceChange {
    /// RFC 3339, in UTC.
    pub time: String,
    pub status: ServiceStatus,
    pub reason: String,
}

/// A line of `watch` that only a client that asked for services gets. It has no sequence number,
/// so that the numbers which other clients see have no gaps.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ServiceEvent {
    Service(ServiceStatusChange),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceStatusChange {
    /// RFC 3339, in UTC.
    pub time: String,
    pub name: String,
    pub old_status: ServiceStatus,
    pub new_status: ServiceStatus,
    pub reason: String,
}

/// How many services there are, by status. A daemon from before services reports none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServiceCounts {
    pub services: usize,
    pub services_degraded: usize,
    pub services_down: usize,
    pub services_standby: usize,
    pub services_shutdown: usize,
}

impl ServiceCounts {
    pub fn of(&self, status: ServiceStatus) -> usize {
        match status {
            ServiceStatus::Up => ServiceStatus::ALL[1..]
                .iter()
                .fold(self.services, |rest, &other| rest.saturating_sub(self.of(other))),
            ServiceStatus::Degraded => self.services_degraded,
            ServiceStatus::Down => self.services_down,
            ServiceStatus::Standby => self.services_standby,
            ServiceStatus::Shutdown => self.services_shutdown,
        }
    }
}

/// The whole reply to `stats`. It can be read as [`Stats`] too.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StatsWithServices {
    #[serde(flatten)]
    pub stats: Stats,
    #[serde(flatten)]
    pub services: ServiceCounts,
}

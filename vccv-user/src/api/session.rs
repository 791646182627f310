//! The reply to `show`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::Kind;
use crate::proto::circuit::Circuit;
use crate::proto::defects::Defect;
use crate::proto::ping::PingType;
use crate::wire::bfd::State;
use crate::wire::capability::Capabilities;
use crate::wire::status::Status;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sessions {
    pub sessions: Vec<Session>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub kind: Kind,
    /// Empty for a routed pseudowire that has no path.
    pub interface: String,
    /// `None` while its frames have no way out.
    #[serde(default)]
    pub path: Option<Path>,
    pub state: State,
    pub remote_state: State,
    pub local_diag: u8,
    pub remote_diag: u8,
    pub defects: Vec<Defect>,
    /// Why the session is not Up, or not in service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub state_for_ms: u64,
    pub local_discriminator: u32,
    pub remote_discriminator: u32,
    pub tx_interval_us: u32,
    pub rx_interval_us: u32,
    pub detection_time_us: u64,
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub discarded_packets: u64,
    pub down_count: u32,
    pub offloaded: bool,
    /// The XDP program would answer for a stopped daemon.
    pub stand_in: bool,
    /// BFD, the local circuit and the peer's status all agree that it can carry traffic,
    /// and neither end keeps it in standby.
    pub in_service: bool,
    /// BFD or periodic pings check the path.
    #[serde(default = "assume_monitored")]
    pub monitored: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auth: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pseudowire: Option<Pseudowire>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mep: Option<Mep>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forwarding: Option<Forwarding>,
    /// Only when one session is asked for by name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Detail>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    pub interface: String,
    /// An IP address, or a MAC if the configuration gives one.
    pub next_hop: String,
    /// Outermost first.
    pub tunnel_labels: Vec<u32>,
    /// What is doubtful about the route.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// Of a pseudowire with `forward = true`. `tx` is towards the core.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forwarding {
    /// It carries its circuit's frames now.
    pub active: bool,
    pub circuit: String,
    pub circuit_vlan: Option<u16>,
    /// Its partner's name is in one of these two.
    pub backup_for: Option<String>,
    pub backup: Option<String>,
    pub tx_frames: u64,
    pub tx_bytes: u64,
    pub rx_frames: u64,
    pub rx_bytes: u64,
    /// By reason.
    pub dropped: BTreeMap<String, u64>,
    /// Of the interface that it sends on.
    pub core_mtu: Option<u32>,
    /// For the circuit's longest frame.
    pub core_mtu_needed: Option<u32>,
}

/// For a daemon that does not say.
fn assume_monitored() -> bool {
    true
}

/// The word for a session that is in service only because nothing checks it.
pub(crate) const UNMONITORED: &str = "unmonitored";

impl Session {
    pub(crate) fn is_unmonitored(&self) -> bool {
        self.in_service && !self.monitored
    }

    /// Its state, for people.
    pub(crate) fn state_word(&self) -> String {
        if self.is_unmonitored() { UNMONITORED.into() } else { self.state.to_string() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detail {
    pub encapsulation: String,
    pub next_hop_mac: Option<String>,
    pub configured: Timers,
    pub received: Timers,
    pub last_discard: Option<String>,
    /// `file` or `controller`.
    pub owner: String,
    pub gaps: Option<Gaps>,
    /// What actions take the session for, once hold-down and dampening have had their say.
    pub usable: Option<bool>,
    /// The latest changes, oldest first.
    pub history: Vec<super::StateChange>,
    /// What to check, if it is not Up and nothing is wrong at this end.
    #[serde(default)]
    pub checks: Vec<String>,
    /// Disagreements with the peer that need not keep it from being Up.
    #[serde(default)]
    pub hints: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pseudowire {
    /// `up` if the session is in service, otherwise `down`.
    pub state: State,
    pub cc: Option<String>,
    pub cv: Option<String>,
    pub pings: Vec<PingType>,
    pub local_label: Option<u32>,
    pub remote_label: Option<u32>,
    pub control_word: Option<bool>,
    /// The one that we push, if any.
    #[serde(default)]
    pub flow_label: Option<u32>,
    pub circuit: Circuit,
    /// The status bits of RFC 4446.
    pub peer_status: Status,
    /// The bits that we have for the peer.
    #[serde(default)]
    pub local_status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advertised: Option<Capabilities>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub received: Option<Capabilities>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mep {
    pub role: String,
    /// In independent mode, the state of the direction that leaves here.
    pub source_state: Option<State>,
    pub local_id: Option<String>,
    pub remote_id: Option<String>,
    /// The unexpected peer's MEP-ID, from the present or latest mis-connectivity.
    pub unexpected_id: Option<String>,
    /// Customer frames are being dropped.
    pub blocking: bool,
}

/// Between the peer's steady heartbeats.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Gaps {
    pub min_us: u32,
    pub mean_us: u32,
    pub max_us: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Timers {
    pub tx_interval_us: u32,
    pub rx_interval_us: u32,
    pub multiplier: u8,
}

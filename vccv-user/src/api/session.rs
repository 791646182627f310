//! The reply to `show`.

use serde::{Deserialize, Serialize};

use crate::config::Kind;
use crate::proto::defects::Defect;
use crate::wire::bfd::State;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sessions {
    pub sessions: Vec<Session>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub name: String,
    pub kind: Kind,
    pub interface: String,
    pub state: State,
    pub remote_state: State,
    pub local_diag: u8,
    pub remote_diag: u8,
    pub defects: Vec<Defect>,
    /// Why the session is not Up.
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
    /// Only when one session is asked for by name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Detail>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detail {
    pub encapsulation: String,
    pub next_hop_mac: Option<String>,
    pub configured: Timers,
    pub received: Timers,
    pub last_discard: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Timers {
    pub tx_interval_us: u32,
    pub rx_interval_us: u32,
    pub multiplier: u8,
}

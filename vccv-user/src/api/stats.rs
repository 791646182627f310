//! The reply to `stats`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::dataplane::Mode;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stats {
    pub version: String,
    pub pid: u32,
    pub uptime_s: u64,
    pub sessions: usize,
    pub sessions_up: usize,
    pub sessions_admin_down: usize,
    pub sessions_with_defects: usize,
    /// In service only because nothing checks them.
    #[serde(default)]
    pub sessions_unmonitored: usize,
    pub hook_failures: u64,
    pub max_sessions: usize,
    pub down_count: u64,
    /// Frames that were not ours.
    pub passed_packets: u64,
    pub redirected_packets: u64,
    pub absorbed_packets: u64,
    pub tx_packets: u64,
    /// Heartbeats that the XDP program sent for a stopped engine.
    pub stand_in_packets: u64,
    /// By reason, from the XDP program, the sockets and the engines together.
    pub drops: BTreeMap<String, u64>,
    pub heartbeat_offload: bool,
    /// `None` if the maps are not pinned.
    pub pin_dir: Option<String>,
    pub interfaces: Vec<Interface>,
    pub engines: Vec<Engine>,
    /// Of the last minute, newest first.
    #[serde(default)]
    pub near_misses: Vec<NearMiss>,
    #[serde(default)]
    pub near_misses_unlisted: usize,
}

/// Frames that look like OAM, and that no session takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NearMiss {
    /// The device, and not a bond or a VLAN device above it.
    pub interface: String,
    pub vlans: Vec<u16>,
    /// Outermost first.
    pub labels: Vec<u32>,
    /// Of frames that are not MPLS.
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub l2tp_session: Option<u32>,
    #[serde(rename = "type")]
    pub kind: String,
    /// `None` without an associated channel header or an L2TPv3 sublayer.
    pub channel_type: Option<u16>,
    pub source_mac: String,
    /// They came on a session's channel, with a type that was not agreed. Others are passed on.
    pub dropped: bool,
    pub packets: u64,
    /// Since the latest.
    pub age_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub attach_mode: Option<Mode>,
    /// `copy` or `zero-copy`.
    pub socket_mode: Option<String>,
    pub queues: u32,
    /// How many of those queues have an AF_XDP socket. The rest share ring buffers.
    #[serde(default)]
    pub sockets: usize,
    /// What keeps the interface from working, or from working in driver mode.
    pub note: Option<String>,
    /// `None` if no session sends on it.
    #[serde(default)]
    pub transmit: Option<Transmit>,
}

/// How OAM leaves an interface.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transmit {
    /// `burst` or `af-xdp`.
    pub method: String,
    pub reason: String,
    pub burst_packets: u64,
    /// Packets of a burst that the driver did not take. They were sent through AF_XDP.
    pub burst_refused: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Engine {
    pub cpu: Option<usize>,
    pub realtime: bool,
    pub sessions: usize,
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub busy_us: u64,
    pub timer_lateness: Lateness,
    pub stalls: u64,
    pub longest_stall_us: u64,
    /// Above 100 while the engine is overloaded.
    pub stretch_percent: u16,
    pub overloads: u64,
    /// It is overloaded, and can stretch no further.
    #[serde(default)]
    pub full: bool,
    /// Kept Down, or at a longer interval than they are due, until the engine has room.
    #[serde(default)]
    pub sessions_waiting: usize,
    /// Of `stalls`, those in which the CPU itself stood still.
    #[serde(default)]
    pub host_stalls: u64,
    /// And those in which the kernel throttled the engine, or ran something else.
    #[serde(default)]
    pub scheduler_stalls: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Lateness {
    pub p50_us: u64,
    pub p99_us: u64,
    pub max_us: u64,
}

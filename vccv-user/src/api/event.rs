//! The lines of `watch`.

use serde::{Deserialize, Serialize};

use super::{Path, Session};
use crate::proto::defects::Defect;
use crate::wire::bfd::State;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// The first line: no later event is lost without a `missed` line.
    Subscribed {
        sequence: u64,
    },
    /// One session as it is now, if a snapshot was asked for. Events follow the last.
    Snapshot(Box<Session>),
    State(StateChange),
    Signalling(Signalling),
    Path(PathChange),
    /// Something about the daemon itself, such as overload.
    Notice(Notice),
    /// The reader, or the control plane, fell this many events behind.
    Missed {
        count: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StateChange {
    pub sequence: u64,
    /// RFC 3339, in UTC.
    pub time: String,
    pub name: String,
    pub old_state: State,
    pub new_state: State,
    pub remote_state: State,
    pub local_diag: u8,
    pub remote_diag: u8,
    pub defects: Vec<Defect>,
    pub in_service: bool,
    pub reason: String,
    /// On a timeout, the time since the last packet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub silence_us: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notice {
    pub sequence: u64,
    pub time: String,
    pub reason: String,
}

/// A pseudowire was signalled, or withdrawn.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signalling {
    pub sequence: u64,
    pub time: String,
    pub name: String,
    pub signalled: bool,
    pub local_label: Option<u32>,
    pub remote_label: Option<u32>,
    pub control_word: Option<bool>,
    pub reason: String,
}

/// A routed pseudowire has moved, or has lost or gained its path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathChange {
    pub sequence: u64,
    pub time: String,
    pub name: String,
    pub path: Option<Path>,
    pub reason: String,
}

/// A line of `capture`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Captured {
    pub name: String,
    pub sent: bool,
    /// Since 1970.
    pub time_ns: u64,
    /// In hex.
    pub frame: String,
    /// Frames left out so far.
    pub lost: u64,
    /// The frame is no session's, and `name` is that of the device on which it came.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub near_miss: bool,
}

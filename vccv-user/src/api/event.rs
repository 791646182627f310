//! The lines of `watch`.

use serde::{Deserialize, Serialize};

use crate::proto::defects::Defect;
use crate::wire::bfd::State;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// The first line: no later event is lost without a `missed` line.
    Subscribed {
        sequence: u64,
    },
    State(StateChange),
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

//! A session's part of the state file.

use serde::{Deserialize, Serialize};

use crate::proto::circuit::Circuit;
use crate::proto::negotiation::Signalled;
use crate::wire::status::Status;

/// What a session was told at run time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PersistedState {
    pub disabled: bool,
    /// From `vccvctl ac`.
    pub circuit: Circuit,
    pub signalled: Option<Box<Signalled>>,
    /// The FEC that it was signalled for, in hex, with the addresses of both ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signalled_for: Option<String>,
    /// From the peer's static status messages.
    pub peer_status: Status,
    /// The verdict that actions last followed.
    pub usable: Option<bool>,
}

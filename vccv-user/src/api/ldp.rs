//! The reply to `ldp`.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::proto::ldp::Phase;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ldp {
    pub lsr_id: Ipv4Addr,
    /// Why a socket cannot be opened.
    pub fault: Option<String>,
    pub neighbors: Vec<Neighbor>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: Ipv4Addr,
    /// This and `role` are known while we hear its hellos.
    pub ldp_id: Option<String>,
    pub state: Phase,
    pub role: Option<String>,
    pub state_for_s: u64,
    pub md5: bool,
    pub pseudowires: usize,
    pub signalled: usize,
    /// Why the session is not up.
    pub reason: Option<String>,
}

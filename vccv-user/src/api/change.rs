//! Requests that change sessions, and their replies.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::wire::capability::Capabilities;

/// The reply to `reload`, `add` and `remove`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub added: Vec<String>,
    pub changed: Vec<String>,
    pub removed: Vec<String>,
    pub unchanged: usize,
    /// The keys outside sessions that changed.
    pub settings: Vec<String>,
}

impl fmt::Display for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [added, changed, removed] = [&self.added, &self.changed, &self.removed].map(Vec::len);
        write!(
            f,
            "{added} added, {changed} changed, {removed} removed, {} unchanged",
            self.unchanged
        )
    }
}

/// The reply to `reload` and `add` in full. It can be read as [`Changes`] too.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    #[serde(flatten)]
    pub changes: Changes,
    /// About values that are valid, but look like mistakes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// The reply to `reload-dry-run`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Preview {
    #[serde(flatten)]
    pub applied: Applied,
    /// By the name of a changed session.
    pub differences: BTreeMap<String, Vec<Difference>>,
    /// Sessions that work now, and that would be removed or started afresh.
    pub would_flap: Vec<String>,
    /// Sessions that work now, and go on only if the peer or the network suits the change.
    pub may_flap: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    /// As in `vccvctl check --sessions`.
    pub topic: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

/// The reply to `clear`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Cleared {
    /// The number of sessions.
    pub cleared: usize,
}

/// The reply to `restart`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Restarted {
    pub pid: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Advertisement {
    Masks(Capabilities),
    /// The LDP interface parameters or the L2TPv3 AVPs, in hex.
    Bytes(String),
}

impl std::str::FromStr for Advertisement {
    type Err = String;

    /// Masks with commas between them, or else hex.
    fn from_str(text: &str) -> Result<Self, String> {
        let mask = |part: &str| {
            part.strip_prefix("0x").map_or(part.parse(), |digits| u8::from_str_radix(digits, 16))
        };
        match text
            .split(',')
            .map(|part| mask(part.trim()))
            .collect::<Result<Vec<u8>, _>>()
            .as_deref()
        {
            _ if !text.contains(',') => Ok(Self::Bytes(text.into())),
            Ok(&[cc, cv]) => Ok(Self::Masks(Capabilities { cc, cv, extended_cv: 0 })),
            Ok(&[cc, cv, extended_cv]) => Ok(Self::Masks(Capabilities { cc, cv, extended_cv })),
            _ => Err("write masks like 0x01,0x10, or bytes like 0c040110".into()),
        }
    }
}

/// One round of signalling, from an outside daemon.
#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Signal {
    pub name: String,
    /// What the peer advertised, as CC,CV masks or as hex bytes. Leave it out to withdraw
    #[arg(long, value_name = "CAPABILITIES")]
    pub received: Option<Advertisement>,
    /// What was advertised to the peer, if not what the file says
    #[arg(long, value_name = "CAPABILITIES")]
    pub advertised: Option<Advertisement>,
    #[arg(long, value_name = "LABEL")]
    pub remote_label: Option<u32>,
    #[arg(long, value_name = "BOOL")]
    pub control_word: Option<bool>,
    /// The peer's status bits
    #[arg(long, value_name = "BITS")]
    pub status: Option<u32>,
}

//! The running configuration, apart from its sessions.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::Additions;
use crate::config::{self, AppliedBy, Context};

/// Where each interface is first named, as `file:line`.
pub type SourceLocations = HashMap<String, String>;

pub struct Settings {
    pub path: PathBuf,
    pub context: Arc<Context>,
    pub locations: SourceLocations,
    pub additions: Additions,
}

impl Settings {
    pub fn daemon(&self) -> &config::Daemon {
        &self.context.daemon
    }

    pub fn describe_interface(&self, name: &str) -> String {
        match self.locations.get(name) {
            Some(location) => format!("{location}: interface {name:?}"),
            None => format!("interface {name:?}"),
        }
    }

    /// Refuses a change that no reload can apply, and says what can.
    pub fn check_reloadable(&self, new: &Context) -> Result<()> {
        let ldp = (self.context.ldp != new.ldp).then_some(("[ldp]", AppliedBy::Restart));
        let changed = self.daemon().changed_keys(&new.daemon).chain(ldp);
        let (key, remedy) = match changed.min_by_key(|&(_, by)| std::cmp::Reverse(by)) {
            None | Some((_, AppliedBy::Reload)) => return Ok(()),
            Some((key, AppliedBy::Restart)) => (key, "`vccvctl restart` applies it, with no flap"),
            Some((key @ "socket", _)) if self.additions.iter().next().is_some() => (
                key,
                "stop the daemon, move SOCKET.state, which holds the added sessions, and start it again",
            ),
            Some((key, AppliedBy::StopAndStart)) => {
                (key, "stop the daemon and start it again, which takes every session down")
            }
        };
        bail!("{}: {key} cannot change in a reload; {remedy}", self.path.display())
    }
}

//! The state file, beside the control socket: the sessions that controllers added,
//! and what was reported about sessions while they ran.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::daemon::Daemon;
use crate::daemon::sessions::{PersistedState, Session};
use crate::daemon::settings::Addition;
use crate::netlink::{Flags, Hop};

/// Each version adds fields, which have defaults.
const VERSION: u32 = 4;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub additions: Vec<Addition>,
    /// By name.
    #[serde(rename = "memos")]
    pub sessions: BTreeMap<String, PersistedState>,
    /// The attachment circuits that `drop_carrier` has taken down.
    pub held_circuits: BTreeSet<String>,
    #[serde(default)]
    pub next_hops: Vec<(Hop, [u8; 6])>,
    /// The IP peers' local addresses that the host has had.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub local_addresses: BTreeSet<IpAddr>,
    /// Those that routes have used, if the file lists none.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub core_interfaces: BTreeSet<String>,
    /// Those that we have set.
    #[serde(flatten)]
    pub flags: Flags,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    contents: T,
}

pub struct StateFile {
    path: PathBuf,
    is_outdated: Cell<bool>,
}

impl StateFile {
    pub fn beside(socket: &Path) -> Self {
        Self { path: socket.with_added_extension("state"), is_outdated: Cell::new(false) }
    }

    /// Has it written within a second.
    pub fn save_soon(&self) {
        self.is_outdated.set(true);
    }

    pub fn is_outdated(&self) -> bool {
        self.is_outdated.get()
    }

    /// A file that cannot be read is set aside, and the daemon starts without it.
    pub(super) fn read(&self) -> Contents {
        match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Contents::default(),
            result => result.map_err(Into::into).and_then(parse).unwrap_or_else(|error| {
                let aside = self.path.with_added_extension("unreadable");
                fs::rename(&self.path, &aside).ok();
                warn!(
                    "cannot read {}: {error:#}; moved it to {}, and starting without it",
                    self.path.display(),
                    aside.display()
                );
                Contents::default()
            }),
        }
    }

    /// Replaces the file in one step. Only our own user may read it: added sessions may hold keys.
    pub(super) fn write(&self, contents: &Contents) -> Result<()> {
        self.is_outdated.set(false);
        if *contents == Contents::default() {
            fs::remove_file(&self.path).ok();
            return Ok(());
        }
        let bytes = serde_json::to_vec(&Versioned { version: VERSION, contents })?;
        let temporary = self.path.with_added_extension("new");
        fs::remove_file(&temporary).ok();
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary);
        file.and_then(|mut file| file.write_all(&bytes))
            .and_then(|()| fs::rename(&temporary, &self.path))
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}

fn parse(bytes: Vec<u8>) -> Result<Contents> {
    let version =
        serde_json::from_slice::<Versioned<BTreeMap<String, IgnoredAny>>>(&bytes)?.version;
    ensure!(
        (1..=VERSION).contains(&version),
        "its format is version {version}, and this release reads versions 1 to {VERSION}"
    );
    Ok(serde_json::from_slice(&bytes)?)
}

impl Daemon {
    pub fn save(&self) -> Result<()> {
        let persisted = |session: &Session| {
            // A hook that has not run yet is owed by whichever daemon comes next.
            let is_owed = self.actions.hooks().is_waiting(session.name());
            let usable = session.persisted().usable.map(|usable| usable != is_owed);
            (session.name().to_owned(), PersistedState { usable, ..session.persisted().clone() })
        };
        let table = self.sessions.read();
        let told = table.iter().filter(|(_, s)| *s.persisted() != PersistedState::default());
        self.state_file.write(&Contents {
            additions: self.settings.additions(),
            sessions: told.map(|(_, session)| persisted(session)).collect(),
            held_circuits: self.actions.carriers().held(),
            next_hops: self.netlink.tables().next_hops(),
            local_addresses: self.netlink.tables().addresses().known(),
            core_interfaces: self.paths.learned(),
            flags: self.flags.get(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERY_FIELD: &str = r#"{"version":1,"additions":[{"path":"/a.toml","text":"x","names":["a"]}],"memos":{"a":{"disabled":true,"circuit":"rx-fault","signalled":{"advertised":{"cc":1,"cv":16,"extended_cv":0},"received":{"cc":3,"cv":20,"extended_cv":4},"remote_label":17,"control_word":true,"status":1},"peer_status":2,"usable":false}},"held_circuits":["eth1"],"next_hops":[[[2,"192.0.2.2"],[2,0,0,0,0,2]]]}"#;

    #[test]
    fn version_1_opens_whole() {
        let dir = tempfile::tempdir().unwrap();
        let file = StateFile::beside(&dir.path().join("s"));
        let released = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/released/vccvd.sock.state");
        for text in [EVERY_FIELD, &fs::read_to_string(released).unwrap()] {
            fs::write(&file.path, text).unwrap();
            file.write(&file.read()).unwrap();
            let upgraded = text.replacen(r#""version":1"#, r#""version":4"#, 1);
            assert_eq!(fs::read_to_string(&file.path).unwrap(), upgraded);
        }
    }

    #[test]
    fn versions_2_to_4_open_whole() {
        let dir = tempfile::tempdir().unwrap();
        let file = StateFile::beside(&dir.path().join("s"));
        let added = r#""usable":false,"peer_refresh":30,"pings":{"reachable":false,"was_answered":true},"standby":true"#;
        let text = EVERY_FIELD
            .replace(":1,\"add", ":2,\"add")
            .replace(r#""usable":false"#, added)
            .replace("]]]}", r#"]]],"local_addresses":["192.0.2.1"],"core_interfaces":["eth0"]}"#);
        let version = |text: &str, number: u32| format!("{{\"version\":{number}{}", &text[12..]);
        let third = version(&text, 3)
            .replace(r#""status":1"#, r#""status":1,"requested_vlan":7"#)
            .replace(r#""standby":true"#, r#""standby":true,"is_spare":true"#)
            .replace(r#"["eth0"]"#, r#"["eth0"],"promiscuous":["eth2"]"#);
        let fourth =
            version(&third, 4).replace(r#"["eth2"]"#, r#"["eth2"],"all_multicast":["eth0"]"#);
        for stored in [&text, &third, &fourth] {
            fs::write(&file.path, stored).unwrap();
            file.write(&file.read()).unwrap();
            assert_eq!(fs::read_to_string(&file.path).unwrap(), version(stored, 4));
        }
    }

    #[test]
    fn a_later_version_is_kept_aside() {
        let dir = tempfile::tempdir().unwrap();
        let file = StateFile::beside(&dir.path().join("s"));
        fs::write(&file.path, EVERY_FIELD.replace(":1,\"add", ":99,\"add")).unwrap();
        assert!(file.read().additions.is_empty() && dir.path().join("s.state.unreadable").exists());
    }
}

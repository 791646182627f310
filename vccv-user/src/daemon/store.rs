//! The state file, beside the control socket: the sessions that controllers added,
//! and what was reported about sessions while they ran.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::topology::Hop;
use crate::config::Signalled;
use crate::proto::circuit::Circuit;
use crate::wire::status::Status;

const VERSION: u32 = 1;

/// What a session was told at run time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memo {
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

/// One `add` request, with the names that have not been removed since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Addition {
    pub path: PathBuf,
    pub text: String,
    pub names: BTreeSet<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Contents {
    pub additions: Vec<Addition>,
    pub memos: BTreeMap<String, Memo>,
    /// The attachment circuits that `drop_carrier` has taken down.
    pub held_circuits: BTreeSet<String>,
    #[serde(default)]
    pub next_hops: Vec<(Hop, [u8; 6])>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    contents: T,
}

pub fn path(socket: &Path) -> PathBuf {
    socket.with_added_extension("state")
}

/// A file that cannot be read is set aside, and the daemon starts without it.
pub fn read(path: &Path) -> Contents {
    let parse = |bytes: Vec<u8>| -> Result<Contents> {
        let version =
            serde_json::from_slice::<Versioned<BTreeMap<String, serde::de::IgnoredAny>>>(&bytes)?
                .version;
        ensure!(
            version == VERSION,
            "its format is version {version}, and this release reads version {VERSION}"
        );
        Ok(serde_json::from_slice(&bytes)?)
    };
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Contents::default(),
        result => result.map_err(Into::into).and_then(parse).unwrap_or_else(|error| {
            let aside = path.with_added_extension("unreadable");
            fs::rename(path, &aside).ok();
            warn!(
                "cannot read {}: {error:#}; moved it to {}, and starting without it",
                path.display(),
                aside.display()
            );
            Contents::default()
        }),
    }
}

/// Replaces the file in one step. Only our own user may read it: added sessions may hold keys.
pub fn write(path: &Path, contents: &Contents) -> Result<()> {
    if contents.additions.is_empty()
        && contents.memos.is_empty()
        && contents.held_circuits.is_empty()
        && contents.next_hops.is_empty()
    {
        fs::remove_file(path).ok();
        return Ok(());
    }
    let (bytes, temporary) = (
        serde_json::to_vec(&Versioned { version: VERSION, contents })?,
        path.with_added_extension("new"),
    );
    fs::remove_file(&temporary).ok();
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary);
    let written = file
        .and_then(|mut file| file.write_all(&bytes))
        .and_then(|()| fs::rename(&temporary, path));
    written.with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_whole_and_a_later_one_is_kept_aside() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("s.state");
        let text = r#"{"version":1,"additions":[{"path":"/a.toml","text":"x","names":["a"]}],"memos":{"a":{"disabled":true,"circuit":"rx-fault","signalled":{"advertised":{"cc":1,"cv":16,"extended_cv":0},"received":{"cc":3,"cv":20,"extended_cv":4},"remote_label":17,"control_word":true,"status":1},"peer_status":2,"usable":false}},"held_circuits":["eth1"],"next_hops":[[[2,"192.0.2.2"],[2,0,0,0,0,2]]]}"#;
        fs::write(&path, text).unwrap();
        write(&path, &read(&path)).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
        fs::write(&path, text.replace(":1,\"add", ":2,\"add")).unwrap();
        assert!(read(&path).additions.is_empty() && dir.path().join("s.state.unreadable").exists());
    }
}

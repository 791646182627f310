//! Reads formats 1 to 4 of the state file, each of which is one JSON object with more fields than
//! the last.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde::Deserialize;

use super::{Key, SessionState, Value};
use crate::daemon::plan::Text;
use crate::daemon::services::actions::Hold;
use crate::netlink::{Flag, Hop};

#[derive(Deserialize)]
struct Addition {
    path: PathBuf,
    text: String,
    names: Vec<String>,
}

#[derive(Deserialize)]
struct File {
    additions: Vec<Addition>,
    memos: BTreeMap<String, SessionState>,
    held_circuits: Vec<String>,
    #[serde(default)]
    next_hops: Vec<(Hop, [u8; 6])>,
    #[serde(default)]
    local_addresses: Vec<IpAddr>,
    #[serde(default)]
    core_interfaces: Vec<String>,
    #[serde(default)]
    promiscuous: Vec<String>,
    #[serde(default)]
    all_multicast: Vec<String>,
}

pub(super) fn parse(bytes: &[u8]) -> Result<BTreeMap<Key, Value>> {
    let file: File = serde_json::from_slice(bytes)?;
    let mut records: BTreeMap<Key, Value> = BTreeMap::new();
    for (number, Addition { path, text, names }) in (0..).zip(file.additions) {
        records.insert(Key::Addition(number), Value::Text(Arc::new(Text { path, text })));
        records.extend(names.into_iter().map(|name| (Key::Added(name), Value::Addition(number))));
    }
    let sessions = file.memos.into_iter();
    records
        .extend(sessions.map(|(name, state)| (Key::Session(name), Value::Session(state.into()))));
    records.extend(
        file.held_circuits.into_iter().map(|port| (Key::Held(port), Value::Hold(Hold::Down))),
    );
    records
        .extend(file.next_hops.into_iter().map(|(hop, mac)| (Key::NextHop(hop), Value::Mac(mac))));
    let flags = Flag::ALL.into_iter().zip([file.promiscuous, file.all_multicast]);
    let present = (file.local_addresses.into_iter().map(Key::Address))
        .chain(file.core_interfaces.into_iter().map(Key::Core))
        .chain(
            flags.flat_map(|(flag, names)| names.into_iter().map(move |it| Key::Flag(it, flag))),
        );
    records.extend(present.map(|key| (key, Value::Present)));
    Ok(records)
}

//! What the stored state is made of. Each record is one owner's word about one of its objects.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::daemon::is_default;
use crate::daemon::plan::Text;
use crate::daemon::pseudowires::Learned;
use crate::daemon::services::StoredChange;
use crate::daemon::services::actions::{Followed, Hold};
use crate::netlink::{Flag, Hop};
use crate::proto::ping::PingRecord;

/// The newest format of the state file.
pub const VERSION: u32 = 5;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Key {
    /// The text of one `add` request, by its serial number.
    Addition(u64),
    /// The addition that a session with this name is from.
    Added(String),
    Session(String),
    /// One of a service's latest changes. A later one takes the place of the oldest.
    Change(String, u32),
    /// A port that `drop_carrier` has taken down.
    Held(String),
    /// A receive flag that we have set on an interface.
    Flag(String, Flag),
    /// An interface that routes have used, while the file lists no core interfaces.
    Core(String),
    /// A next hop's MAC, which the kernel may forget.
    NextHop(Hop),
    /// An IP peer's local address that the host has had.
    Address(IpAddr),
}

impl Key {
    /// Whether the record means anything once the sessions have ended.
    pub fn outlasts_a_stop(&self) -> bool {
        matches!(
            self,
            Self::Addition(_) | Self::Added(_) | Self::Change(..) | Self::Held(_) | Self::Flag(..)
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Value {
    Text(Arc<Text>),
    Addition(u64),
    Session(Box<SessionState>),
    Change(Box<StoredChange>),
    Hold(Hold),
    Mac([u8; 6]),
    Present,
}

/// A record with no value is a deletion.
pub type Record = (Key, Option<Value>);

/// What a session was told while it ran: its monitor's part, its pseudowire's and its actions'.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionState {
    #[serde(skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub pings: PingRecord,
    #[serde(flatten)]
    pub learned: Learned,
    #[serde(flatten)]
    pub followed: Followed,
}

impl SessionState {
    /// A session that has been told nothing has no record.
    pub fn into_record(self, name: &str) -> Record {
        (Key::Session(name.into()), (!is_default(&self)).then(|| Value::Session(Box::new(self))))
    }
}

/// The file's first line.
pub fn header() -> String {
    format!("{{\"version\":{VERSION}}}\n")
}

/// Appends one line, which a reader takes whole or not at all.
pub fn encode<'a>(
    records: impl IntoIterator<Item = (&'a Key, Option<&'a Value>)>,
    out: &mut Vec<u8>,
) -> Result<()> {
    serde::Serializer::collect_seq(&mut serde_json::Serializer::new(&mut *out), records)?;
    out.push(b'\n');
    Ok(())
}

/// Passes on the records of whole lines, and returns their length. A crash may have cut the last
/// line short, and then nobody was told that its change was done.
pub fn decode(bytes: &[u8], mut handle: impl FnMut(Record)) -> Result<usize> {
    let mut len = 0;
    for line in bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")) {
        let records: Vec<Record> = serde_json::from_slice(line).context("a line is damaged")?;
        records.into_iter().for_each(&mut handle);
        len += line.len();
    }
    Ok(len)
}

/// A whole state file, with each key's latest value.
#[derive(Debug, Default)]
pub struct Contents {
    pub records: BTreeMap<Key, Value>,
    /// How much of the file can be appended to. This is `None` for an earlier format.
    pub len: Option<usize>,
    /// How many records the file has, with the outdated ones.
    pub written: usize,
}

impl Contents {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<Header>();
        let version = values.next().context("it is empty")??.version;
        ensure!(
            (1..=VERSION).contains(&version),
            "its format is version {version}, and this release reads versions 1 to {VERSION}"
        );
        if version < VERSION {
            return Ok(Self { records: super::earlier::parse(bytes)?, ..Self::default() });
        }
        let (start, mut records) = (header().len(), BTreeMap::new());
        let lines = bytes.strip_prefix(header().as_bytes()).context("its first line is damaged")?;
        let mut written: usize = 0;
        let len = decode(lines, |(key, value)| {
            written += 1;
            match value {
                Some(value) => drop(records.insert(key, value)),
                None => drop(records.remove(&key)),
            }
        })?;
        Ok(Self { records, len: Some(start + len), written })
    }

    /// Returns a whole file in the newest format.
    pub fn emit(&self) -> Result<Vec<u8>> {
        let mut bytes = header().into_bytes();
        self.records
            .iter()
            .try_for_each(|(key, value)| encode([(key, Some(value))], &mut bytes))?;
        Ok(bytes)
    }
}

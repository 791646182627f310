//! MPLS-TP fault management messages (RFC 6427 §4). We only receive them.

use super::{array, take};

const TLV_INTERFACE: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Alarm,
    Lock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub link_down: bool,
    /// The condition has ended.
    pub removed: bool,
    pub refresh_seconds: u8,
    /// The node and interface that report it.
    pub interface: Option<[u8; 8]>,
}

impl Message {
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let [version, kind, flags, refresh_seconds, len] = array(&mut bytes)?;
        let kind = match (version >> 4, kind, refresh_seconds) {
            (1, 1, 1..=20) => Kind::Alarm,
            (1, 2, 1..=20) => Kind::Lock,
            _ => return None,
        };
        let (mut tlvs, mut interface) = (take(&mut bytes, len.into())?, None);
        while !tlvs.is_empty() {
            let [kind, len] = array(&mut tlvs)?;
            let value = take(&mut tlvs, len.into())?;
            if kind == TLV_INTERFACE {
                interface = Some(value.try_into().ok()?);
            }
        }
        Some(Self {
            kind,
            link_down: kind == Kind::Alarm && flags & 2 != 0,
            removed: flags & 1 != 0,
            refresh_seconds,
            interface,
        })
    }
}

//! Label stack entries and the associated channel header.

use std::fmt;

use bytes::BufMut;
use vccv_common::codes::{ETHERTYPE_MPLS, FIRST_UNRESERVED_LABEL, LABEL_GAL, LABEL_ROUTER_ALERT};

use super::ethernet::PRIORITY;

/// A 20-bit label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Label(u32);

impl Label {
    pub const ROUTER_ALERT: Self = Self(LABEL_ROUTER_ALERT);
    pub const GAL: Self = Self(LABEL_GAL);
    pub const MAX: u32 = 0xf_ffff;

    pub fn new(value: u32) -> Option<Self> {
        (value <= Self::MAX).then_some(Self(value))
    }

    pub fn unreserved(value: u32) -> Option<Self> {
        Self::new(value).filter(|_| value >= FIRST_UNRESERVED_LABEL)
    }

    pub fn value(self) -> u32 {
        self.0
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub label: Label,
    pub class: u8,
    pub ttl: u8,
}

impl Entry {
    pub fn new(label: Label, ttl: u8) -> Self {
        Self { label, class: PRIORITY, ttl }
    }

    /// RFC 6391 §1.3 fixes the class and the TTL.
    pub fn flow(label: Label) -> Self {
        Self { label, class: 0, ttl: 1 }
    }
}

/// Outermost first.
pub fn emit_stack(stack: &[Entry], out: &mut impl BufMut) {
    for (index, entry) in stack.iter().enumerate() {
        let bottom = u32::from(index + 1 == stack.len());
        out.put_u32(
            entry.label.0 << 12 | u32::from(entry.class) << 9 | bottom << 8 | u32::from(entry.ttl),
        );
    }
}

/// The label stack of an Ethernet frame; empty if it has none.
pub fn stack_of(frame: &[u8]) -> impl Iterator<Item = Entry> {
    let payload = super::ethernet::Header::parse(frame)
        .filter(|&(_, ethertype, _)| ethertype == ETHERTYPE_MPLS);
    parse_stack(payload.map_or(&[], |(_, _, payload)| payload))
}

/// Ends with the bottom of the stack, or of the bytes.
pub fn parse_stack(bytes: &[u8]) -> impl Iterator<Item = Entry> {
    let mut has_more = true;
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from_be_bytes(word))
        .map_while(move |word| {
            let entry =
                Entry { label: Label(word >> 12), class: (word >> 9) as u8 & 7, ttl: word as u8 };
            std::mem::replace(&mut has_more, word & 0x100 == 0).then_some(entry)
        })
        .fuse()
}

pub fn emit_ach(channel: u16, out: &mut impl BufMut) {
    out.put_u16(0x1000);
    out.put_u16(channel);
}

//! The Source MEP-ID TLV (RFC 6428 §3.5).

use std::fmt;
use std::net::Ipv4Addr;

use super::fec::Attachment;
use super::{array, take, u16_be, u32_be};

/// The longest attachment group identifier that a MEP-ID of ours may have.
pub const MAX_AGI_LEN: usize = 32;
pub const MAX_LEN: usize = 18 + MAX_AGI_LEN;

/// The TLV as it is on the wire, kept in place so that the engine need not
/// allocate. A longer one is cut off, and then equals none of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MepId {
    len: u8,
    bytes: [u8; MAX_LEN],
}

/// The part that follows the global and node identifiers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Section { interface: u32 },
    Lsp { tunnel: u16, lsp: u16 },
    Pseudowire { circuit: u32, group: Attachment },
}

impl MepId {
    pub fn new(global: u32, node: Ipv4Addr, scope: &Scope) -> Self {
        let (kind, word): (u16, u32) = match *scope {
            Scope::Section { interface } => (0, interface),
            Scope::Lsp { tunnel, lsp } => (1, u32::from(tunnel) << 16 | u32::from(lsp)),
            Scope::Pseudowire { circuit, .. } => (2, circuit),
        };
        let mut value = [global, node.to_bits(), word].map(u32::to_be_bytes).concat();
        if let Scope::Pseudowire { group, .. } = scope {
            group.emit(&mut value);
        }
        Self::keep(&[&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), &value].concat())
    }

    fn keep(tlv: &[u8]) -> Self {
        let (len, mut bytes) = (tlv.len().min(MAX_LEN), [0; MAX_LEN]);
        bytes[..len].copy_from_slice(&tlv[..len]);
        Self { len: len as u8, bytes }
    }

    /// Ignores what follows the TLV.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let len = u16_be(&mut bytes.get(2..)?)?;
        take(&mut bytes, 4 + usize::from(len)).map(Self::keep)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }

    fn words(&self) -> Option<String> {
        let b = &mut self.as_bytes();
        let (kind, _, global, node) =
            (u16_be(b)?, u16_be(b)?, u32_be(b)?, Ipv4Addr::from(array::<4>(b)?));
        let rest = match kind {
            0 => format!("if_num {}", u32_be(b)?),
            1 => format!("tunnel {}, lsp {}", u16_be(b)?, u16_be(b)?),
            2 => format!("ac_id {}, agi {}", u32_be(b)?, hex::encode(Attachment::parse(b)?.value)),
            _ => return None,
        };
        Some(format!("global_id {global}, node_id {node}, {rest}"))
    }
}

impl fmt::Display for MepId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.words().unwrap_or_else(|| format!("TLV {}", hex::encode(self.as_bytes()))))
    }
}

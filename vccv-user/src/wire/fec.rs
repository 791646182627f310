//! What identifies a pseudowire, and its forms as LSP ping sub-TLVs
//! (RFC 8029 §3.2.7 to §3.2.12 and A.1.1, RFC 6829).

use std::net::IpAddr;

use bytes::BufMut;

use super::ip::Addresses;
use super::{array, take, u16_be, u32_be};

pub const PW_TYPE_ETHERNET_VLAN: u16 = 4;
pub const PW_TYPE_ETHERNET: u16 = 5;

const L2VPN: u16 = 8;
const FEC128_DEPRECATED: u16 = 9;
const FEC128_V4: u16 = 10;
const FEC129_V4: u16 = 11;
const FEC128_V6: u16 = 24;
const FEC129_V6: u16 = 25;
pub const PSEUDOWIRE_TYPES: [u16; 6] =
    [L2VPN, FEC128_DEPRECATED, FEC128_V4, FEC129_V4, FEC128_V6, FEC129_V6];

/// An attachment group or individual identifier: a type and an opaque value of under 256 bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attachment {
    pub kind: u8,
    pub value: Vec<u8>,
}

impl Attachment {
    pub(super) fn parse(bytes: &mut &[u8]) -> Option<Self> {
        let [kind, len] = array(bytes)?;
        Some(Self { kind, value: take(bytes, len.into())?.to_vec() })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        out.put_slice(&[self.kind, self.value.len() as u8]);
        out.put_slice(&self.value);
    }
}

/// Seen from the sender: `source` is its end, and `target` the receiver's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PwId {
    Fec128(u32),
    Fec129 { group: Attachment, source: Attachment, target: Attachment },
    L2vpn { distinguisher: [u8; 8], source: u16, target: u16 },
}

impl std::fmt::Display for PwId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Fec128(id) => id.fmt(f),
            Self::Fec129 { group, source, target } => {
                f.write_str(&[group, source, target].map(|part| hex::encode(&part.value)).join("/"))
            }
            Self::L2vpn { distinguisher, source, target } => {
                write!(f, "{}/{source}/{target}", hex::encode(distinguisher))
            }
        }
    }
}

impl PwId {
    /// The same pseudowire, as the other end names it.
    pub fn reversed(&self) -> Self {
        match self.clone() {
            Self::Fec128(id) => Self::Fec128(id),
            Self::Fec129 { group, source, target } => {
                Self::Fec129 { group, source: target, target: source }
            }
            Self::L2vpn { distinguisher, source, target } => {
                Self::L2vpn { distinguisher, source: target, target: source }
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fec {
    /// The sending and the receiving PE. An L2 VPN endpoint has none.
    pub addresses: Option<Addresses>,
    pub pw_type: u16,
    pub id: PwId,
}

impl Fec {
    pub fn reversed(&self) -> Self {
        Self {
            addresses: self.addresses.map(Addresses::reversed),
            pw_type: self.pw_type,
            id: self.id.reversed(),
        }
    }

    /// `sender` is the request's source address, which the deprecated form leaves out.
    pub fn parse(kind: u16, mut value: &[u8], sender: IpAddr) -> Option<Self> {
        let b = &mut value;
        let addresses = match kind {
            FEC128_DEPRECATED => Addresses::new(sender, array::<4>(b)?.into()),
            FEC128_V4 | FEC129_V4 => {
                Some(Addresses::V4(array::<4>(b)?.into(), array::<4>(b)?.into()))
            }
            FEC128_V6 | FEC129_V6 => {
                Some(Addresses::V6(array::<16>(b)?.into(), array::<16>(b)?.into()))
            }
            _ => None,
        };
        let (id, pw_type) = match kind {
            L2VPN => (
                PwId::L2vpn { distinguisher: array(b)?, source: u16_be(b)?, target: u16_be(b)? },
                u16_be(b)?,
            ),
            FEC128_DEPRECATED | FEC128_V4 | FEC128_V6 => (PwId::Fec128(u32_be(b)?), u16_be(b)?),
            FEC129_V4 | FEC129_V6 => {
                let pw_type = u16_be(b)?;
                let (group, source, target) =
                    (Attachment::parse(b)?, Attachment::parse(b)?, Attachment::parse(b)?);
                (PwId::Fec129 { group, source, target }, pw_type)
            }
            _ => return None,
        };
        // Some routers count the padding in the length.
        (b.len() < 4).then_some(Self { addresses, pw_type, id })
    }

    /// The sub-TLV's type and value. `deprecated` applies to FEC 128 over IPv4.
    pub fn emit(&self, deprecated: bool) -> (u16, Vec<u8>) {
        let mut out: Vec<u8> = match self.addresses {
            Some(Addresses::V4(sender, receiver)) => [sender.octets(), receiver.octets()].concat(),
            Some(Addresses::V6(sender, receiver)) => [sender.octets(), receiver.octets()].concat(),
            None => Vec::new(),
        };
        let is_v4 = out.len() == 8;
        match &self.id {
            PwId::Fec128(id) => {
                out.put_u32(*id);
                out.put_u16(self.pw_type);
                match (is_v4, deprecated) {
                    (true, true) => (FEC128_DEPRECATED, out.split_off(4)),
                    (true, false) => (FEC128_V4, out),
                    (false, _) => (FEC128_V6, out),
                }
            }
            PwId::Fec129 { group, source, target } => {
                out.put_u16(self.pw_type);
                [group, source, target]
                    .into_iter()
                    .for_each(|attachment| attachment.emit(&mut out));
                (if is_v4 { FEC129_V4 } else { FEC129_V6 }, out)
            }
            PwId::L2vpn { distinguisher, source, target } => {
                let ids = [source, target, &self.pw_type].map(|id| id.to_be_bytes());
                (L2VPN, [distinguisher, ids.as_flattened()].concat())
            }
        }
    }
}

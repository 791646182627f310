//! ICMP and ICMPv6 echo messages.

use bytes::BufMut;
use vccv_common::codes::{PROTOCOL_ICMP, PROTOCOL_ICMPV6};

use super::ip::{Addresses, Header, Packet};
use super::{array, u16_be};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo<'a> {
    pub is_reply: bool,
    pub identifier: u16,
    pub sequence: u16,
    pub data: &'a [u8],
}

/// The protocol, the request's type and the reply's.
fn numbers(addresses: Addresses) -> (u8, u8, u8) {
    if addresses.source().is_ipv4() { (PROTOCOL_ICMP, 8, 0) } else { (PROTOCOL_ICMPV6, 128, 129) }
}

impl<'a> Echo<'a> {
    /// `None` unless the packet is an echo message with good checksums.
    pub fn parse(packet: &Packet<'a>) -> Option<Self> {
        let (addresses, mut bytes) = (packet.header.addresses, packet.payload);
        let (protocol, request, reply) = numbers(addresses);
        let intact = packet.has_good_header() && addresses.checksum(protocol, bytes) == 0;
        let [kind, code, _, _] = array(&mut bytes)?;
        let echo = Self {
            is_reply: kind == reply,
            identifier: u16_be(&mut bytes)?,
            sequence: u16_be(&mut bytes)?,
            data: bytes,
        };
        (intact
            && packet.header.protocol == protocol
            && code == 0
            && [request, reply].contains(&kind))
        .then_some(echo)
    }

    /// The whole IP packet. TTL 1 keeps it from being routed on (RFC 5085 §6.2.1).
    pub fn packet(&self, addresses: Addresses) -> Vec<u8> {
        let (protocol, request, reply) = numbers(addresses);
        let mut out: Vec<u8> = vec![if self.is_reply { reply } else { request }, 0, 0, 0];
        out.put_u16(self.identifier);
        out.put_u16(self.sequence);
        out.put_slice(self.data);
        let checksum = addresses.checksum(protocol, &out);
        out[2..4].copy_from_slice(&checksum.to_be_bytes());
        Header::new(addresses, protocol, 1).packet(&out)
    }
}

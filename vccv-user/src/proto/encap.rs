//! How a session's packets are wrapped for the wire, and the table entry by
//! which the classifier recognises the peer's. The state machine knows none of it.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use vccv_common::codes::*;
use vccv_common::maps::{Channel, Ingress, LabelKey, PeerKey};

use super::vccv::{CcType, CvType};
use crate::wire::ethernet;
use crate::wire::ip::{self, Addresses};
use crate::wire::mpls::{self, Entry, Label};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Encapsulation {
    /// Single-hop BFD (RFC 5881), from the local to the remote address.
    Ip(Addresses),
    Pseudowire(Pseudowire),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pseudowire {
    pub labels: Labels,
    pub control_word: bool,
    pub cc: CcType,
    pub cv: CvType,
    /// The inner source. Present whenever messages have an IP header.
    pub local_address: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Labels {
    pub local: Label,
    pub remote: Label,
    /// Pushed above `remote`, outermost first.
    pub tunnel: Vec<Label>,
    /// Pushed below `remote` (RFC 6391).
    pub flow: Option<Label>,
}

/// What stays fixed in a session's IP and UDP headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source_port: u16,
    /// Picks the destination within 127/8.
    pub random: u32,
}

impl Flow {
    /// Source ports are used in turn, so each is shared as little as can be (RFC 5881 §4).
    pub fn new(index: u32, random: u32) -> Self {
        Self { source_port: 49152 + (index % 16384) as u16, random }
    }
}

/// A frame, and where in it the changing parts are.
pub struct Frame {
    pub bytes: BytesMut,
    /// The offset of the IP header whose UDP checksum covers the BFD packet.
    pub ip_at: Option<usize>,
}

/// An entry in one of the classifier's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Match {
    Label(LabelKey, Channel),
    Peer(PeerKey, u32),
}

impl Match {
    /// The entry with its value cleared, so that entries for the same frames are equal.
    pub fn key(self) -> Self {
        match self {
            Self::Label(key, _) => Self::Label(key, Channel::default()),
            Self::Peer(key, _) => Self::Peer(key, 0),
        }
    }
}

impl Encapsulation {
    /// The frame that carries `bfd`, which is its last part.
    pub fn bfd_frame(&self, link: &ethernet::Header, flow: Flow, bfd: &[u8]) -> Frame {
        let mut bytes = BytesMut::new();
        let addresses = match self {
            Self::Ip(addresses) => {
                link.emit(addresses.ethertype(), &mut bytes);
                Some(*addresses)
            }
            Self::Pseudowire(pw) => {
                let source = pw.local_address.filter(|_| !pw.cv.is_raw());
                let addresses = source.map(|source| Addresses::to_loopback(source, flow.random));
                pw.emit(link, addresses.map_or(CHANNEL_BFD, Addresses::channel), &mut bytes);
                addresses
            }
        };
        let ip_at = addresses.map(|_| bytes.len());
        match addresses {
            Some(addresses) => {
                let header = ip::Header { addresses, protocol: PROTOCOL_UDP, ttl: 255 };
                bytes.put_slice(&header.packet(&ip::udp_datagram(flow.source_port, PORT_BFD, bfd)));
            }
            None => bytes.put_slice(bfd),
        }
        Frame { bytes, ip_at }
    }

    pub fn to_match(&self, ingress: Ingress, session: u32) -> Match {
        match self {
            Self::Ip(addresses) => Match::Peer(peer_key(ingress, *addresses), session),
            Self::Pseudowire(pw) => Match::Label(
                LabelKey { ingress, label: pw.labels.local.value() },
                Channel {
                    session,
                    cc: pw.cc as u8,
                    cv: pw.cv as u8,
                    control_word: pw.control_word.into(),
                    ip_version: pw.local_address.map_or(0, |a| if a.is_ipv4() { 4 } else { 6 }),
                },
            ),
        }
    }
}

pub fn ingress(ifindex: u32, tags: &[ethernet::Vlan]) -> Ingress {
    let vlan = |index: usize| tags.get(index).map_or(0, |tag| tag.id);
    Ingress { ifindex, outer_vlan: vlan(0), inner_vlan: vlan(1) }
}

fn peer_key(ingress: Ingress, addresses: Addresses) -> PeerKey {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    };
    PeerKey {
        ingress,
        local_address: octets(addresses.source()),
        remote_address: octets(addresses.destination()),
    }
}

impl Pseudowire {
    /// Our label stack, outermost first.
    pub fn stack(&self) -> Vec<Entry> {
        let mut stack: Vec<Entry> =
            self.labels.tunnel.iter().map(|&label| Entry::new(label, 255)).collect();
        if self.cc == CcType::RouterAlert {
            stack.push(Entry::new(Label::ROUTER_ALERT, 255));
        }
        stack.push(Entry::new(self.labels.remote, if self.cc == CcType::Ttl { 1 } else { 255 }));
        // The GAL takes the flow label's place (RFC 7708 §4).
        let gal = (self.cc == CcType::Gal).then(|| Entry::new(Label::GAL, 1));
        stack.extend(gal.or(self.labels.flow.map(Entry::flow)));
        stack
    }

    /// Everything that comes before a VCCV message.
    fn emit(&self, link: &ethernet::Header, channel: u16, out: &mut BytesMut) {
        link.emit(ETHERTYPE_MPLS, out);
        mpls::emit_stack(&self.stack(), out);
        if self.cc.has_ach(self.control_word) {
            mpls::emit_ach(channel, out);
        }
    }
}

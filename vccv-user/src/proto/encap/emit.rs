//! Builds frames.

use bytes::{BufMut, BytesMut};
use vccv_common::codes::*;

use super::{ControlChannel, Encapsulation, L2tp, Labels, Transport};
use crate::proto::vccv::CcType;
use crate::wire::ip::{self, Addresses};
use crate::wire::mpls::{self, Entry, Label};
use crate::wire::{ethernet, l2tp};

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

pub struct Frame {
    pub bytes: BytesMut,
    /// The offsets of the IP headers whose UDP checksums cover the message, innermost first.
    pub ip_headers: [Option<usize>; 2],
}

impl Frame {
    /// Sets the VLAN priorities, the labels' traffic class and the IP precedences.
    pub(crate) fn marked(mut self, class: u8) -> Self {
        let Some((link, ethertype, payload)) =
            ethernet::Header::parse(&self.bytes).filter(|_| class != ethernet::PRIORITY)
        else {
            return self;
        };
        let stack_at = self.bytes.len() - payload.len();
        if ethertype == ETHERTYPE_MPLS {
            let mut stack: Vec<Entry> = mpls::parse_stack(payload).collect();
            // A flow label has class 0, and keeps it.
            stack.iter_mut().filter(|entry| entry.class != 0).for_each(|entry| entry.class = class);
            mpls::emit_stack(&stack, &mut &mut self.bytes[stack_at..]);
        }
        for tag in 0..link.vlans.len() {
            let first = &mut self.bytes[14 + 4 * tag];
            *first = class << 5 | *first & 0x1f;
        }
        for at in self.ip_headers.into_iter().flatten() {
            ip::set_precedence(&mut self.bytes[at..], class);
        }
        self
    }
}

/// What takes a frame of `ethertype` to a next hop: the link header and the tunnel's labels.
/// It takes the place of the frame's own untagged Ethernet header.
pub(crate) fn path_header(
    link: &ethernet::Header,
    tunnel: &[Label],
    ethertype: u16,
    class: u8,
) -> BytesMut {
    let mut bytes = BytesMut::new();
    link.emit(if tunnel.is_empty() { ethertype } else { ETHERTYPE_MPLS }, &mut bytes);
    let stack: Vec<Entry> = tunnel.iter().map(|&label| Entry::new(label, 255)).collect();
    mpls::emit_stack(&stack, &mut bytes);
    let mut bytes = Frame { bytes, ip_headers: [None; 2] }.marked(class).bytes;
    if ethertype == ETHERTYPE_MPLS && !tunnel.is_empty() {
        // More labels follow, so the last is not the bottom of the stack.
        let flags_at = bytes.len() - 2;
        bytes[flags_at] &= !1;
    }
    bytes
}

fn udp_bfd(addresses: Addresses, flow: Flow, bfd: &[u8]) -> Vec<u8> {
    ip::Header::new(addresses, PROTOCOL_UDP, 255).packet(&ip::udp_datagram(
        flow.source_port,
        PORT_BFD,
        bfd,
    ))
}

fn ip_frame(link: &ethernet::Header, addresses: Addresses, packet: &[u8]) -> Frame {
    let mut bytes = BytesMut::new();
    link.emit(addresses.ethertype(), &mut bytes);
    let ip_headers = [None, Some(bytes.len())];
    bytes.put_slice(packet);
    Frame { bytes, ip_headers }
}

impl Encapsulation {
    /// The frame that carries `bfd`, which is its last part. `None` if this end sends no BFD.
    pub fn bfd_frame(&self, link: &ethernet::Header, flow: Flow, bfd: &[u8]) -> Option<Frame> {
        let channel = match self {
            Self::Ip(addresses) => {
                return Some(ip_frame(link, *addresses, &udp_bfd(*addresses, flow, bfd)));
            }
            Self::Channel(channel) => channel,
        };
        match (channel.tp, channel.cv) {
            (Some(tp), _) => channel.frame(link, tp.cc_channel, bfd),
            (None, cv) if cv?.is_raw() => channel.frame(link, CHANNEL_BFD, bfd),
            (None, _) => {
                let addresses = Addresses::to_loopback(channel.local_address?, flow.random);
                let packet = udp_bfd(addresses, flow, bfd);
                let mut frame = channel.frame(link, addresses.channel(), &packet)?;
                frame.ip_headers[0] = Some(frame.bytes.len() - packet.len());
                Some(frame)
            }
        }
    }
}

impl ControlChannel {
    /// The frame for a message of a channel type. `None` if this end cannot send.
    pub fn frame(
        &self,
        link: &ethernet::Header,
        channel_type: u16,
        message: &[u8],
    ) -> Option<Frame> {
        let labels = match &self.transport {
            Transport::L2tp(session) => {
                return self.cc.map(|_| session.frame(link, channel_type, message));
            }
            Transport::Mpls(labels) => labels,
        };
        // A status message has TTL 1, and the GAL if there is no control word (RFC 6478 §5.4.1).
        let is_status = channel_type == CHANNEL_STATUS;
        let status_cc = if labels.control_word { CcType::Ttl } else { CcType::Gal };
        let cc = if is_status { status_cc } else { self.cc? };
        let mut bytes = BytesMut::new();
        link.emit(ETHERTYPE_MPLS, &mut bytes);
        mpls::emit_stack(&labels.stack(cc, is_status)?, &mut bytes);
        if cc.has_ach(labels.control_word) {
            mpls::emit_ach(channel_type, &mut bytes);
        }
        bytes.put_slice(message);
        Some(Frame { bytes, ip_headers: [None; 2] })
    }
}

impl Labels {
    /// Our label stack, outermost first. `expires` forces TTL 1 on the path's label.
    pub fn stack(&self, cc: CcType, expires: bool) -> Option<Vec<Entry>> {
        let mut stack: Vec<Entry> =
            self.tunnel.iter().map(|&label| Entry::new(label, 255)).collect();
        if cc == CcType::RouterAlert {
            stack.push(Entry::new(Label::ROUTER_ALERT, 255));
        }
        if self.remote? != Label::GAL {
            stack
                .push(Entry::new(self.remote?, if expires || cc == CcType::Ttl { 1 } else { 255 }));
        }
        // The GAL takes the flow label's place (RFC 7708 §4).
        let gal = (cc == CcType::Gal).then(|| Entry::new(Label::GAL, 1));
        stack.extend(gal.or(self.flow.map(Entry::flow)));
        Some(stack)
    }
}

impl L2tp {
    fn frame(&self, link: &ethernet::Header, channel_type: u16, message: &[u8]) -> Frame {
        let mut payload: Vec<u8> = Vec::new();
        l2tp::emit_vccv(
            self.ports.is_some(),
            self.session_ids.1,
            &self.cookies.1,
            channel_type,
            &mut payload,
        );
        payload.put_slice(message);
        let packet = match self.ports {
            Some((local, remote)) => ip::Header::new(self.addresses, PROTOCOL_UDP, 255)
                .packet(&ip::udp_datagram(local, remote, &payload)),
            None => ip::Header::new(self.addresses, PROTOCOL_L2TP, 255).packet(&payload),
        };
        ip_frame(link, self.addresses, &packet)
    }
}

//! The layers that carry OAM. With no configuration to go by, this must sometimes
//! guess, so a frame counts only if a known message is found at the end.

use std::net::SocketAddr;

use vccv_common::codes::*;

use super::streams::{Segment, Streams};
use super::{Layer, messages};
use crate::wire::ip::Packet;
use crate::wire::{ethernet, icmp, l2tp, ldp, mpls};

/// Ethernet, PPP in two forms, raw IP in three, and Linux SLL 1 and 2.
pub const LINK_TYPES: [u32; 8] = [1, 9, 50, 101, 113, 228, 229, 276];
const PORT_MPLS: u16 = 6635;
/// Single-hop, multihop, on a LAG, and seamless.
const BFD_PORTS: [u16; 4] = [PORT_BFD, PORT_BFD_MULTIHOP, PORT_BFD_ON_LAG, 7784];
const MAX_LAYERS: usize = 24;

/// Those of one frame so far, and what earlier frames have left.
struct Layers<'a> {
    found: Vec<Layer>,
    streams: &'a mut Streams,
}

impl Layers<'_> {
    fn push(&mut self, layer: Layer) {
        self.found.push(layer);
    }
}

/// `None` if the frame holds no OAM.
pub fn dissect(link_type: u32, frame: &[u8], streams: &mut Streams) -> Option<Vec<Layer>> {
    let mut layers = Layers { found: Vec::new(), streams };
    let word = |bytes: &[u8], at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let (ethertype, payload) = match link_type {
        1 => {
            let (header, ethertype, payload) = ethernet::Header::parse(frame)?;
            let vlans = Some(header.vlans.iter().map(|vlan| vlan.id).collect::<Vec<u16>>())
                .filter(|ids| !ids.is_empty());
            layers.push((
                "ethernet",
                vec![
                    ("from", header.source.to_string().into()),
                    ("to", header.destination.to_string().into()),
                    ("vlans", vlans.into()),
                ],
            ));
            (ethertype, payload)
        }
        9 | 50 => {
            let frame = frame.strip_prefix(&[0xff, 3]).unwrap_or(frame);
            // A protocol whose first byte is odd has been compressed to one byte.
            let (protocol, len) =
                if frame.first()? & 1 == 1 { (frame[0].into(), 1) } else { (word(frame, 0)?, 2) };
            let types =
                [(0x0021, ETHERTYPE_IPV4), (0x0057, ETHERTYPE_IPV6), (0x0281, ETHERTYPE_MPLS)];
            (types.into_iter().find(|&(known, _)| known == protocol)?.1, &frame[len..])
        }
        113 => (word(frame, 14)?, frame.get(16..)?),
        276 => (word(frame, 0)?, frame.get(20..)?),
        _ => (ETHERTYPE_IPV4, frame),
    };
    match ethertype {
        ETHERTYPE_MPLS | 0x8848 => labels(payload, &mut layers)?,
        ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => ip(payload, false, &mut layers)?,
        _ => return None,
    }
    Some(layers.found)
}

fn labels(bytes: &[u8], layers: &mut Layers<'_>) -> Option<()> {
    let stack: Vec<mpls::Entry> = mpls::parse_stack(bytes).collect();
    let (values, ttls): (Vec<u32>, Vec<u8>) =
        stack.iter().map(|entry| (entry.label.value(), entry.ttl)).unzip();
    let is_marked = values.contains(&LABEL_ROUTER_ALERT) || ttls.contains(&1);
    layers.push(("mpls", vec![("labels", values.into()), ("ttls", ttls.into())]));
    match bytes.get(4 * stack.len()..)? {
        [0x10, _, high, low, message @ ..] => {
            channel(u16::from_be_bytes([*high, *low]), message, layers)
        }
        payload => ip(payload, is_marked, layers),
    }
}

fn channel(kind: u16, message: &[u8], layers: &mut Layers<'_>) -> Option<()> {
    layers.push(("channel", vec![("type", format!("{kind:#06x}").into())]));
    match kind {
        CHANNEL_IPV4 | CHANNEL_IPV6 => return ip(message, true, layers),
        CHANNEL_BFD | CHANNEL_TP_CC | CHANNEL_TP_CV => {
            layers.found.extend(messages::bfd(message, kind == CHANNEL_TP_CV))
        }
        CHANNEL_STATUS => layers.push(messages::status(message)),
        CHANNEL_FAULT => layers.push(messages::fault(message)),
        _ => return None,
    }
    Some(())
}

/// An ICMP echo is OAM only on a control channel.
fn ip(bytes: &[u8], is_vccv: bool, layers: &mut Layers<'_>) -> Option<()> {
    let packet = Packet::parse(bytes).filter(|_| layers.found.len() < MAX_LAYERS)?;
    let (header, address) = (packet.header, |address: std::net::IpAddr| address.to_string().into());
    let alert = header.router_alert.then_some(true);
    layers.push((
        "ip",
        vec![
            ("from", address(header.addresses.source())),
            ("to", address(header.addresses.destination())),
            ("ttl", header.ttl.into()),
            ("router_alert", alert.into()),
        ],
    ));
    match header.protocol {
        PROTOCOL_L2TP => session(packet.payload, layers),
        PROTOCOL_TCP => segment(&packet, layers),
        PROTOCOL_UDP => datagram(&packet, layers),
        _ => icmp::Echo::parse(&packet)
            .filter(|_| is_vccv)
            .map(|echo| layers.push(messages::icmp(&echo))),
    }
}

/// A message belongs to the frame that completes it.
fn segment(packet: &Packet<'_>, layers: &mut Layers<'_>) -> Option<()> {
    let header: &[u8; 20] = packet.payload.first_chunk()?;
    let ports = [0, 2].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
    let payload = packet.payload.get((usize::from(header[12] >> 4) * 4).max(header.len())..);
    let addresses = packet.header.addresses;
    let segment = Segment {
        ends: (
            SocketAddr::new(addresses.source(), ports[0]),
            SocketAddr::new(addresses.destination(), ports[1]),
        ),
        sequence: u32::from_be_bytes([header[4], header[5], header[6], header[7]]),
        is_syn: header[13] & 0x02 != 0,
        payload: payload.filter(|_| ports.contains(&ldp::PORT))?,
    };
    messages::ldp(&layers.streams.add(&segment), &mut layers.found)
}

fn datagram(packet: &Packet<'_>, layers: &mut Layers<'_>) -> Option<()> {
    let udp = packet.udp()?;
    let ports = [udp.source_port, udp.destination_port];
    layers.push(("udp", vec![("from", ports[0].into()), ("to", ports[1].into())]));
    match udp.payload {
        payload if BFD_PORTS.contains(&ports[1]) || ports[0] == BFD_PORTS[3] => {
            layers.found.extend(messages::bfd(payload, false))
        }
        payload if ports.contains(&PORT_LSP_PING) => {
            layers.push(messages::lsp_ping(payload, packet.header.addresses.source()))
        }
        payload if ports.contains(&ldp::PORT) => return messages::ldp(payload, &mut layers.found),
        payload if ports[1] == PORT_MPLS => return labels(payload, layers),
        [0, 3, _, _, rest @ ..] if ports.contains(&l2tp::PORT) || rest.len() > 24 => {
            return session(rest, layers);
        }
        _ => return None,
    }
    Some(())
}

/// The wire does not show a cookie's length, so each is tried.
fn session(bytes: &[u8], layers: &mut Layers<'_>) -> Option<()> {
    let (id, rest) = bytes.split_first_chunk().filter(|(id, _)| **id != [0; 4])?;
    let before = layers.found.len();
    [0, 4, 8].into_iter().find_map(|len| {
        let (cookie, [0x80, 0, high, low, message @ ..]) = rest.split_at_checked(len)? else {
            return None;
        };
        layers.found.truncate(before);
        layers.push((
            "l2tpv3",
            vec![
                ("session", u32::from_be_bytes(*id).into()),
                ("cookie", (len > 0).then(|| hex::encode(cookie)).into()),
            ],
        ));
        channel(u16::from_be_bytes([*high, *low]), message, layers)
    })
}

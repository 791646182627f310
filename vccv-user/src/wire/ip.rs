//! IPv4, IPv6 and UDP headers, and their checksums.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use vccv_common::codes::*;

/// Class selector 6, network control.
pub const NETWORK_CONTROL: u8 = 0xc0;
pub const ROUTER_ALERT_V4: [u8; 4] = [0x94, 4, 0, 0];
/// A hop-by-hop header with the alert for MPLS OAM (RFC 7506), less its first byte.
pub const ROUTER_ALERT_V6: [u8; 7] = [0, 5, 2, 0, 69, 1, 0];

/// A source and a destination of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Addresses {
    V4(Ipv4Addr, Ipv4Addr),
    V6(Ipv6Addr, Ipv6Addr),
}

impl Addresses {
    pub fn new(source: IpAddr, destination: IpAddr) -> Option<Self> {
        match (source, destination) {
            (IpAddr::V4(s), IpAddr::V4(d)) => Some(Self::V4(s, d)),
            (IpAddr::V6(s), IpAddr::V6(d)) => Some(Self::V6(s, d)),
            _ => None,
        }
    }

    /// Towards 127/8 or its IPv6-mapped form, which no router forwards. Never
    /// the first or last address of the range.
    pub fn to_loopback(source: IpAddr, random: u32) -> Self {
        let destination = Ipv4Addr::from_bits(0x7f00_0001 + random % 0x00ff_fffe);
        match source {
            IpAddr::V4(source) => Self::V4(source, destination),
            IpAddr::V6(source) => Self::V6(source, destination.to_ipv6_mapped()),
        }
    }

    pub fn source(self) -> IpAddr {
        match self {
            Self::V4(source, _) => source.into(),
            Self::V6(source, _) => source.into(),
        }
    }

    pub fn destination(self) -> IpAddr {
        self.reversed().source()
    }

    pub fn reversed(self) -> Self {
        match self {
            Self::V4(s, d) => Self::V4(d, s),
            Self::V6(s, d) => Self::V6(d, s),
        }
    }

    pub fn ethertype(self) -> u16 {
        if self.source().is_ipv4() { ETHERTYPE_IPV4 } else { ETHERTYPE_IPV6 }
    }

    pub fn channel(self) -> u16 {
        if self.source().is_ipv4() { CHANNEL_IPV4 } else { CHANNEL_IPV6 }
    }

    /// The checksum of an ICMP or UDP message; zero if it holds a right one already.
    pub fn checksum(self, protocol: u8, message: &[u8]) -> u16 {
        let pseudo =
            if protocol == PROTOCOL_ICMP { 0 } else { self.pseudo_header(protocol, message.len()) };
        !fold(pseudo + sum(message))
    }

    fn pseudo_header(self, protocol: u8, len: usize) -> u64 {
        let addresses = match self {
            Self::V4(s, d) => sum(&s.octets()) + sum(&d.octets()),
            Self::V6(s, d) => sum(&s.octets()) + sum(&d.octets()),
        };
        addresses + u64::from(protocol) + len as u64
    }
}

fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<2>();
    let odd = rest.first().map_or(0, |&byte| u64::from(byte) << 8);
    words.iter().map(|&word| u64::from(u16::from_be_bytes(word))).sum::<u64>() + odd
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub addresses: Addresses,
    pub protocol: u8,
    pub ttl: u8,
    pub class: u8,
    pub router_alert: bool,
}

impl Header {
    pub fn new(addresses: Addresses, protocol: u8, ttl: u8) -> Self {
        Self { addresses, protocol, ttl, class: NETWORK_CONTROL, router_alert: false }
    }

    /// The whole packet. A UDP payload gets its checksum from [`seal_udp`].
    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        let mut out: Vec<u8> = Vec::with_capacity(48 + payload.len());
        match self.addresses {
            Addresses::V4(source, destination) => {
                let options: &[u8] = if self.router_alert { &ROUTER_ALERT_V4 } else { &[] };
                out.put_slice(&[0x45 + u8::from(self.router_alert), self.class]);
                out.put_u16((20 + options.len() + payload.len()) as u16);
                // Don't Fragment makes the identification meaningless, so it can stay 0.
                out.put_slice(&[0, 0, 0x40, 0, self.ttl, self.protocol, 0, 0]);
                out.put_slice(&source.octets());
                out.put_slice(&destination.octets());
                out.put_slice(options);
                let checksum = !fold(sum(&out));
                out[10..12].copy_from_slice(&checksum.to_be_bytes());
            }
            Addresses::V6(source, destination) => {
                out.put_u32(6 << 28 | u32::from(self.class) << 20);
                out.put_u16((payload.len() + 8 * usize::from(self.router_alert)) as u16);
                out.put_slice(&[
                    if self.router_alert { PROTOCOL_HOP_BY_HOP } else { self.protocol },
                    self.ttl,
                ]);
                out.put_slice(&source.octets());
                out.put_slice(&destination.octets());
                if self.router_alert {
                    out.put_u8(self.protocol);
                    out.put_slice(&ROUTER_ALERT_V6);
                }
            }
        }
        out.put_slice(payload);
        seal_udp(&mut out);
        out
    }
}

pub fn udp_datagram(source_port: u16, destination_port: u16, payload: &[u8]) -> Vec<u8> {
    let mut out: Vec<u8> = Vec::with_capacity(UDP_LEN + payload.len());
    out.put_u16(source_port);
    out.put_u16(destination_port);
    out.put_u16((UDP_LEN + payload.len()) as u16);
    out.put_u16(0);
    out.put_slice(payload);
    out
}

/// Gives an IP packet this precedence, if it has our usual class. Checksums follow.
pub(crate) fn set_precedence(bytes: &mut [u8], precedence: u8) {
    let Some(packet) = Packet::parse(bytes) else { return };
    let (header, header_len) = (packet.header, packet.header_bytes.len());
    match header.addresses {
        _ if header.class != NETWORK_CONTROL => {}
        Addresses::V4(..) => {
            bytes[1] = precedence << 5;
            bytes[10..12].fill(0);
            let checksum = !fold(sum(&bytes[..header_len]));
            bytes[10..12].copy_from_slice(&checksum.to_be_bytes());
        }
        Addresses::V6(..) => bytes[0] = 0x60 | precedence << 1,
    }
    seal_udp(bytes);
}

/// Recomputes the checksum of an IP packet's UDP datagram, if it has one.
pub fn seal_udp(bytes: &mut [u8]) {
    let Some(packet) = Packet::parse(bytes) else { return };
    let (Header { addresses, protocol, .. }, at) = (packet.header, packet.header_bytes.len());
    let len = packet.payload.len();
    if protocol != PROTOCOL_UDP || len < UDP_LEN {
        return;
    }
    let datagram = &mut bytes[at..at + len];
    datagram[6..8].fill(0);
    let checksum = addresses.checksum(protocol, datagram);
    datagram[6..8].copy_from_slice(&if checksum == 0 { [0xff; 2] } else { checksum.to_be_bytes() });
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub header: Header,
    header_bytes: &'a [u8],
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Udp<'a> {
    pub source_port: u16,
    pub destination_port: u16,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Ignores padding after the packet.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let b: &[u8; 20] = bytes.first_chunk()?;
        let (header, header_len, len) = match b[0] >> 4 {
            4 => {
                let source = Ipv4Addr::new(b[12], b[13], b[14], b[15]);
                let addresses = Addresses::V4(source, Ipv4Addr::new(b[16], b[17], b[18], b[19]));
                let header_len = Some(usize::from(b[0] & 0x0f) * 4).filter(|&len| len >= 20)?;
                let len = usize::from(u16::from_be_bytes([b[2], b[3]]));
                let router_alert = header_len > 20 && bytes.get(20) == Some(&ROUTER_ALERT_V4[0]);
                (
                    Header { addresses, protocol: b[9], ttl: b[8], class: b[1], router_alert },
                    header_len,
                    len,
                )
            }
            6 => {
                let address =
                    |at: usize| Some(Ipv6Addr::from(*bytes.get(at..)?.first_chunk::<16>()?));
                let addresses = Addresses::V6(address(8)?, address(24)?);
                let len = 40 + usize::from(u16::from_be_bytes([b[4], b[5]]));
                let (protocol, header_len) = match b[6] {
                    PROTOCOL_HOP_BY_HOP => (*bytes.get(40)?, 48 + 8 * usize::from(*bytes.get(41)?)),
                    protocol => (protocol, 40),
                };
                let router_alert = header_len > 40 && bytes.get(42) == Some(&ROUTER_ALERT_V6[1]);
                (
                    Header {
                        addresses,
                        protocol,
                        ttl: b[7],
                        class: b[0] << 4 | b[1] >> 4,
                        router_alert,
                    },
                    header_len,
                    len,
                )
            }
            _ => return None,
        };
        let (header_bytes, payload) = bytes.get(..len)?.split_at_checked(header_len)?;
        Some(Self { header, header_bytes, payload })
    }

    pub fn udp(&self) -> Option<Udp<'a>> {
        let b: &[u8; UDP_LEN] = self.payload.first_chunk()?;
        let field = |at: usize| u16::from_be_bytes([b[at], b[at + 1]]);
        let payload = self.payload.get(UDP_LEN..usize::from(field(4)))?;
        let udp = Udp { source_port: field(0), destination_port: field(2), payload };
        (self.header.protocol == PROTOCOL_UDP).then_some(udp)
    }

    /// The datagram, if the IPv4 and UDP checksums hold.
    ///
    /// Over a virtual link, a sender that offloads checksums leaves only the
    /// pseudo-header's sum in the field. The kernel accepts that, and so do we.
    pub fn verified_udp(&self) -> Option<Udp<'a>> {
        let udp = self.udp()?;
        let datagram = &self.payload[..UDP_LEN + udp.payload.len()];
        let is_v4 = self.header.addresses.source().is_ipv4();
        let pseudo = self.header.addresses.pseudo_header(PROTOCOL_UDP, datagram.len());
        let good = match u16::from_be_bytes([datagram[6], datagram[7]]) {
            0 => is_v4,
            field => fold(pseudo + sum(datagram)) == 0xffff || field == fold(pseudo),
        };
        (good && self.has_good_header()).then_some(udp)
    }

    pub fn has_good_header(&self) -> bool {
        self.header.addresses.source().is_ipv6() || fold(sum(self.header_bytes)) == 0xffff
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::sim::seeded())]

        #[test]
        fn datagrams_round_trip_and_corruption_shows(
            source in any::<IpAddr>(),
            random in any::<u32>(),
            payload in prop::collection::vec(any::<u8>(), 1..99),
            bit in 0..8u8,
        ) {
            let header = Header { router_alert: bit % 2 == 0, ..Header::new(Addresses::to_loopback(source, random), 17, 255) };
            let mut bytes = header.packet(&udp_datagram(49152, 3784, &payload));
            let last = bytes.len() - 1;
            bytes.extend([0xaa; 5]);
            let packet = Packet::parse(&bytes).unwrap();
            prop_assert_eq!(packet.header, header);
            prop_assert!(header.addresses.destination().to_canonical().is_loopback());
            prop_assert_eq!(packet.verified_udp().unwrap().payload, &payload[..]);
            bytes[last] ^= 1 << bit;
            prop_assert_eq!(Packet::parse(&bytes).unwrap().verified_udp(), None);
        }

        #[test]
        fn a_parsed_packet_lies_within_its_input(
            mut bytes in prop::collection::vec(any::<u8>(), 6..90),
            first in prop::sample::select(vec![0x45u8, 0x41, 0x4f, 0x60]),
        ) {
            (bytes[0], bytes[2], bytes[4]) = (first, 0, 0);
            seal_udp(&mut bytes);
            if let Some(packet) = Packet::parse(&bytes) {
                prop_assert!(20 + packet.payload.len() <= bytes.len());
                prop_assert!(packet.verified_udp().is_none() || packet.header.protocol == 17);
            }
        }
    }
}

//! Frames built byte by byte, with none of the product's code.

/// A BFD packet in state Down.
pub const BFD: [u8; 24] = [
    0x20, 0x40, 3, 24, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0x0f, 0x42, 0x40, 0, 0x0f, 0x42, 0x40, 0, 0, 0, 0,
];

/// From side B to side A.
pub fn ethernet(vlans: &[u16], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
    for vlan in vlans {
        frame.extend([0x81, 0]);
        frame.extend(vlan.to_be_bytes());
    }
    [&frame[..], &ethertype.to_be_bytes(), payload].concat()
}

/// Marks a label for [`stack`] to give TTL 1.
pub const TTL1: u32 = 1 << 31;

pub fn stack(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    let entry = |(i, label): (usize, &u32)| {
        let ttl = if label & TTL1 != 0 { 1 } else { 255 };
        (label << 12 | u32::from(i + 1 == labels.len()) << 8 | ttl).to_be_bytes()
    };
    labels.iter().enumerate().flat_map(entry).chain(payload.iter().copied()).collect()
}

pub fn mpls(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    ethernet(&[], 0x8847, &stack(labels, payload))
}

pub fn ach(channel: u16, payload: &[u8]) -> Vec<u8> {
    [&[0x10, 0][..], &channel.to_be_bytes(), payload].concat()
}

pub fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    [
        &[0xc0, 0][..],
        &port.to_be_bytes(),
        &(8 + payload.len() as u16).to_be_bytes(),
        &[0, 0],
        payload,
    ]
    .concat()
}

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 =
        bytes.chunks(2).map(|w| u32::from(w[0]) << 8 | u32::from(*w.get(1).unwrap_or(&0))).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    (!((sum + (sum >> 16)) as u16)).to_be_bytes()
}

pub fn ip(source: &str, destination: &str, protocol: u8, ttl: u8, payload: &[u8]) -> Vec<u8> {
    use std::net::IpAddr::{V4, V6};
    let len = payload.len() as u16;
    let header = match (source.parse().unwrap(), destination.parse().unwrap()) {
        (V4(s), V4(d)) => {
            let fixed = [0, 0, 0, 0, ttl, protocol, 0, 0];
            let mut header =
                [&[0x45, 0][..], &(20 + len).to_be_bytes(), &fixed, &s.octets(), &d.octets()]
                    .concat();
            let sum = checksum(&header);
            header[10..12].copy_from_slice(&sum);
            header
        }
        (V6(s), V6(d)) => {
            [&[0x60, 0, 0, 0][..], &len.to_be_bytes(), &[protocol, ttl], &s.octets(), &d.octets()]
                .concat()
        }
        _ => panic!("mixed families"),
    };
    [&header[..], payload].concat()
}

/// BFD in the IPv4 form that VCCV uses.
pub fn inner_bfd(ttl: u8) -> Vec<u8> {
    ip("192.0.2.2", "127.0.0.1", 17, ttl, &udp(3784, &BFD))
}

pub fn is_mpls(frame: &[u8]) -> bool {
    frame[12..14] == [0x88, 0x47]
}

pub fn top_label(frame: &[u8]) -> Option<u32> {
    is_mpls(frame).then(|| u32::from_be_bytes(frame[14..18].try_into().unwrap()) >> 12)
}

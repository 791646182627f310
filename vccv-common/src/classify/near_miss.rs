//! Reads a frame that no session takes. With no configuration to go by, it counts as OAM only
//! if a well-formed message fills the frame, so customers' frames are not noted.

use super::ip::Header;
use super::{Frame, link_header};
use crate::codes::*;
use crate::near_miss::{NearMiss, NearMissKey};

/// Ethernet's shortest frame, with two tags added on the way.
const LONGEST_PADDED: usize = 68;

#[inline(always)]
fn ends_frame(frame: &impl Frame, end: usize) -> bool {
    let size = frame.size();
    end == size || (end < size && size <= LONGEST_PADDED)
}

/// Fills in `key` and the frame's part of `seen`, which must start as zeros but for
/// `seen.dropped`. `None` if the frame is not OAM.
#[inline(always)]
pub fn describe(
    frame: &impl Frame,
    ifindex: u32,
    key: &mut NearMissKey,
    seen: &mut NearMiss,
) -> Option<()> {
    let (ingress, ethertype, at) = link_header(frame, ifindex)?;
    key.ingress = ingress;
    let at =
        if ethertype == ETHERTYPE_MPLS { labels(frame, at, key)? } else { ip(frame, at, key)? };
    let at = frame.blur(at);
    let is_plain_bfd = ethertype != ETHERTYPE_MPLS && key.has_channel_header == 0;
    let bfd_at = if is_plain_bfd { at } else { message(frame, at, key, seen.dropped != 0)? };
    if bfd_at != 0 {
        let bfd_at = frame.blur(bfd_at);
        let [first, _, multiplier, len] = frame.u32_at(bfd_at)?.to_be_bytes();
        let mut end = bfd_at + usize::from(len);
        if key.channel_type == CHANNEL_TP_CV {
            // The source MEP-ID's TLV.
            end += 4 + usize::from(frame.u16_at(frame.blur(end) + 2).unwrap_or(0));
        }
        let is_whole = usize::from(len) >= BFD_LEN && ends_frame(frame, end);
        if (first >> 5 != 1 || multiplier == 0 || !is_whole) && seen.dropped == 0 {
            return None;
        }
        (seen.your_discriminator, seen.bfd_at) = (frame.u32_at(bfd_at + 8)?, bfd_at as u32);
    }
    (seen.destination_mac, seen.source_mac) = (frame.bytes(0)?, frame.bytes(6)?);
    Some(())
}

/// Returns where the stack ends.
#[inline(always)]
fn labels(frame: &impl Frame, mut at: usize, key: &mut NearMissKey) -> Option<usize> {
    for depth in 0..MAX_LABELS {
        let entry = frame.u32_at(at)?;
        at += 4;
        key.labels[depth] = entry >> 12;
        // Arithmetic, because each branch here would double the verifier's work.
        key.expiring_labels |= ((((entry & 0xff) ^ 1).wrapping_sub(1) >> 31) as u8) << depth;
        if entry & 0x100 != 0 {
            key.label_count = depth as u8 + 1;
            key.has_channel_header = (frame.u16_at(at)? >> 8 == 0x10).into();
            return Some(at);
        }
    }
    None
}

/// Returns where plain BFD, or L2TPv3's sublayer, starts.
#[inline(always)]
fn ip(frame: &impl Frame, at: usize, key: &mut NearMissKey) -> Option<usize> {
    let header = Header::parse(frame, at)?;
    let peer = header.peer_key(frame, key.ingress)?;
    (key.source, key.destination) = (peer.remote_address, peer.local_address);
    let mut at = frame.blur(header.payload_at);
    if header.protocol == PROTOCOL_UDP {
        let ports = frame.u32_at(at)?;
        key.destination_port = ports as u16;
        if matches!(ports as u16, PORT_BFD | PORT_BFD_MULTIHOP | PORT_BFD_ON_LAG) {
            return Some(at + UDP_LEN);
        }
        key.source_port = (ports >> 16) as u16;
        at += UDP_LEN + 4;
    }
    key.l2tp_session = frame.u32_at(at).filter(|&id| id != 0)?;
    // The wire does not show a cookie's length, so each is tried.
    let is_sublayer = |cookie_len: usize| {
        frame.u32_at(at + 4 + cookie_len).is_some_and(|word| word >> 8 == 0x80_0000)
    };
    let cookie_len = if is_sublayer(0) {
        0
    } else if is_sublayer(4) {
        4
    } else {
        is_sublayer(8).then_some(8)?
    };
    (key.cookie_len, key.has_channel_header) = (cookie_len as u8, 1);
    Some(at + 4 + cookie_len)
}

/// Returns the offset of its BFD packet, or zero for another message. On a session's own
/// channel, any message counts.
#[inline(always)]
fn message(
    frame: &impl Frame,
    mut at: usize,
    key: &mut NearMissKey,
    is_ours: bool,
) -> Option<usize> {
    if key.has_channel_header != 0 {
        key.channel_type = frame.u16_at(at + 2)?;
        at += 4;
        match key.channel_type {
            CHANNEL_IPV4 | CHANNEL_IPV6 => {}
            CHANNEL_BFD | CHANNEL_TP_CC | CHANNEL_TP_CV => return Some(at),
            _ if is_ours => return Some(0),
            CHANNEL_STATUS => {
                let [_, _, len, _] = frame.u32_at(at)?.to_be_bytes();
                let has_status = frame.u16_at(at + 4)? & 0x3fff == TLV_STATUS;
                return (has_status && ends_frame(frame, at + 4 + usize::from(len))).then_some(0);
            }
            CHANNEL_FAULT => {
                // Version 1, and AIS or lock.
                let is_known = matches!(frame.u16_at(at)?, 0x1001 | 0x1002);
                let len = frame.u16_at(at + 3)? & 0xff;
                return (is_known && ends_frame(frame, at + 5 + usize::from(len))).then_some(0);
            }
            _ => return None,
        }
    }
    let inner = Header::parse(frame, at)?.past_hop_by_hop(frame);
    (key.ip_version, key.ip_cv_types) = (inner.version, inner.cv_types(frame));
    // With no channel header, a packet to a real address may be a customer's in an IP VPN.
    let is_oam = key.ip_cv_types != 0
        && ends_frame(frame, inner.end)
        && (key.has_channel_header != 0 || inner.is_to_loopback(frame));
    let is_bfd = key.ip_cv_types & CV_BFD_UDP != 0;
    (is_ours || is_oam).then_some(if is_bfd { inner.payload_at + UDP_LEN } else { 0 })
}

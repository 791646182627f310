//! VCCV in an L2TPv3 session (RFC 3931 §4.1, RFC 5085 §6.1).

use super::ip::Header;
use super::{Disposition, Frame, Tables, disposition, near_miss, vccv};
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::{Ingress, L2tpKey};

/// In the default sublayer's first byte. Data has no other bit set than the S bit.
const V_BIT: u8 = 0x80;
const S_BIT: u8 = 0x40;
const VERSION: u8 = 0x0f;

/// Control messages, unknown sessions and data are not ours, whatever their cookie.
#[inline(always)]
pub(super) fn classify(
    frame: &impl Frame,
    ip: &Header,
    ingress: Ingress,
    tables: &impl Tables,
) -> Option<Disposition> {
    let mut at = ip.payload_at;
    let mut ports = 0;
    if ip.protocol == PROTOCOL_UDP {
        ports = frame.u32_at(at)?;
        // A data message (T clear) of version 3.
        if frame.u16_at(at + UDP_LEN)? & 0x800f != 3 || ports as u16 == 0 {
            return None;
        }
        at += UDP_LEN + 4;
    } else if ip.protocol != PROTOCOL_L2TP {
        return None;
    }
    let peer = ip.peer_key(frame, ingress)?;
    let key = L2tpKey {
        ingress,
        local_address: peer.local_address,
        session_id: frame.u32_at(at)?,
        local_port: ports & 0xffff,
    };
    let Some(session) = tables.l2tp_session(&key) else { return unexpected(frame, at + 4) };
    let cookie_at = at + 4;
    let sublayer_at = cookie_at + usize::from(session.cookie_len & 12);
    let [first] = frame.bytes(sublayer_at)?;
    // With no CC type agreed, no sublayer is expected.
    if session.channel.cc == 0 || first & !S_BIT == 0 || sublayer_at >= ip.end {
        return None;
    }
    let half = |index: usize| frame.u32_at(cookie_at + 4 * index) == Some(session.cookie[index]);
    let differs =
        (0..4).fold(0, |bits, i| bits | (peer.remote_address[i] ^ session.remote_address[i])) != 0;
    let refusal = if differs || (ports >> 16) as u16 != session.remote_port {
        Some(Reason::WrongSource)
    } else if (session.cookie_len >= 4 && !half(0)) || (session.cookie_len >= 8 && !half(1)) {
        Some(Reason::WrongCookie)
    } else {
        None
    };
    // A peer that sends no sublayer has the customer's destination MAC here.
    if first & (V_BIT | VERSION) != V_BIT
        || is_well_formed(frame, sublayer_at, ip.end) != Some(true)
    {
        if refusal.is_none() {
            tables.note_missing_sublayer(session.channel.session);
        }
        // Or its cookie has another length.
        return unexpected(frame, cookie_at);
    }
    let result = match refusal {
        Some(reason) => Err(reason),
        None => vccv::message(frame, sublayer_at, true, session.channel),
    };
    Some(disposition(session.channel.session, result))
}

/// A near miss, if the V bit follows a cookie of any length. Data costs no more than that.
#[inline(always)]
fn unexpected(frame: &impl Frame, cookie_at: usize) -> Option<Disposition> {
    let at = frame.blur(cookie_at);
    let has_v_bit = |cookie_len: usize| frame.bytes(at + cookie_len) == Some([V_BIT]);
    if has_v_bit(0) || has_v_bit(4) || has_v_bit(8) { near_miss(frame) } else { None }
}

/// Whether the sublayer at `at` names a channel of ours, and a whole message of that kind follows.
#[inline(always)]
fn is_well_formed(frame: &impl Frame, at: usize, end: usize) -> Option<bool> {
    let at = frame.blur(at);
    let (sublayer, at) = (frame.u32_at(at)?, at + 4);
    let channel_type = sublayer as u16;
    if channel_type == CHANNEL_BFD {
        let [first, _, _, len] = frame.u32_at(at)?.to_be_bytes();
        let bfd_end = at + usize::from(len);
        // The three bits after V are to be ignored. With padding too, it is likelier a MAC.
        let fits = bfd_end == end || (bfd_end < end && sublayer >> 24 == V_BIT.into());
        return Some(first >> 5 == 1 && usize::from(len) >= BFD_LEN && fits);
    }
    let inner = Header::parse(frame, at)?.past_hop_by_hop(frame);
    let fits = channel_type == if inner.version == 4 { CHANNEL_IPV4 } else { CHANNEL_IPV6 };
    Some(fits && inner.end <= end && inner.cv_types(frame) != 0)
}

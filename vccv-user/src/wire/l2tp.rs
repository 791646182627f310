//! The L2TPv3 session header, and the sublayer that marks VCCV (RFC 3931 §4.1, RFC 5085 §6.1).

use bytes::BufMut;

pub const PORT: u16 = 1701;

/// Everything between the IP or UDP header and a VCCV message.
pub fn emit_vccv(
    over_udp: bool,
    session_id: u32,
    cookie: &[u8],
    channel: u16,
    out: &mut impl BufMut,
) {
    if over_udp {
        out.put_slice(&[0, 3, 0, 0]);
    }
    out.put_u32(session_id);
    out.put_slice(cookie);
    out.put_u16(0x8000);
    out.put_u16(channel);
}

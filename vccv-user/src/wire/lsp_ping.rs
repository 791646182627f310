//! MPLS echo requests and replies (RFC 8029 §3).

use bytes::BufMut;

use super::{array, take, u16_be, u32_be};

pub const REQUEST: u8 = 1;
pub const REPLY: u8 = 2;

pub const FLAG_VALIDATE: u16 = 1;
pub const FLAG_ONLY_IF_EXPIRED: u16 = 2;

pub const MODE_SILENT: u8 = 1;
pub const MODE_IP: u8 = 2;
pub const MODE_IP_ALERT: u8 = 3;
pub const MODE_IN_BAND: u8 = 4;

pub const TLV_FEC_STACK: u16 = 1;
pub const TLV_PAD: u16 = 3;
pub const TLV_VENDOR: u16 = 5;
pub const TLV_ERRORED: u16 = 9;
pub const TLV_REPLY_TOS: u16 = 10;
pub const TLV_BFD_DISCRIMINATOR: u16 = 15;
/// Types from here up may be ignored.
pub const FIRST_OPTIONAL: u16 = 0x8000;
pub const FEC_NIL: u16 = 16;
pub const PAD_COPY: u8 = 2;

pub const CODE_MALFORMED: u8 = 1;
pub const CODE_NOT_UNDERSTOOD: u8 = 2;
pub const CODE_EGRESS: u8 = 3;
pub const CODE_NO_MAPPING: u8 = 4;
pub const CODE_WRONG_LABEL: u8 = 10;

pub fn code_words(code: u8) -> &'static str {
    match code {
        0 => "no return code",
        1 => "the request was malformed",
        2 => "a TLV was not understood",
        3 => "the peer is the egress for this FEC",
        4 => "the peer has no mapping for this FEC",
        5 => "downstream mapping mismatch",
        6 => "upstream interface unknown",
        8 => "label switched",
        9 => "label switched, but no MPLS forwarding",
        10 => "the peer maps this FEC to another label",
        11 => "the peer has no entry for the label",
        12 => "protocol not associated with the interface",
        13 => "the label stack ended early",
        14 => "see the downstream mapping",
        15 => "label switched with a change of FEC",
        _ => "unassigned",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Echo<'a> {
    pub version: u16,
    pub flags: u16,
    pub kind: u8,
    pub reply_mode: u8,
    pub code: u8,
    pub subcode: u8,
    pub handle: u32,
    pub sequence: u32,
    /// Both are NTP time stamps.
    pub sent: u64,
    pub received: u64,
    pub tlvs: &'a [u8],
}

impl<'a> Echo<'a> {
    pub const HEADER_LEN: usize = 32;

    pub fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let b = &mut bytes;
        let (version, flags, [kind, reply_mode, code, subcode]) =
            (u16_be(b)?, u16_be(b)?, array(b)?);
        let (handle, sequence) = (u32_be(b)?, u32_be(b)?);
        let (sent, received) = (u64::from_be_bytes(array(b)?), u64::from_be_bytes(array(b)?));
        Some(Self {
            version,
            flags,
            kind,
            reply_mode,
            code,
            subcode,
            handle,
            sequence,
            sent,
            received,
            tlvs: bytes,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out: Vec<u8> = Vec::new();
        out.put_u16(self.version);
        out.put_u16(self.flags);
        out.put_slice(&[self.kind, self.reply_mode, self.code, self.subcode]);
        out.put_u32(self.handle);
        out.put_u32(self.sequence);
        out.put_u64(self.sent);
        out.put_u64(self.received);
        out.put_slice(self.tlvs);
        out
    }
}

/// Splits TLVs or sub-TLVs. The last one's padding may be missing.
pub fn parse_tlvs(mut bytes: &[u8]) -> Option<Vec<(u16, &[u8])>> {
    let mut tlvs: Vec<(u16, &[u8])> = Vec::new();
    while !bytes.is_empty() {
        let (kind, len) = (u16_be(&mut bytes)?, usize::from(u16_be(&mut bytes)?));
        tlvs.push((kind, take(&mut bytes, len)?));
        bytes = bytes.get(len.next_multiple_of(4) - len..).unwrap_or_default();
    }
    Some(tlvs)
}

pub fn emit_tlv(kind: u16, value: &[u8], out: &mut Vec<u8>) {
    out.put_u16(kind);
    out.put_u16(value.len() as u16);
    out.put_slice(value);
    out.put_bytes(0, value.len().next_multiple_of(4) - value.len());
}

/// A time since 1970 in NTP's format.
pub fn ntp_time(unix: std::time::Duration) -> u64 {
    const FROM_1900_TO_1970: u64 = 2_208_988_800;
    (unix.as_secs().wrapping_add(FROM_1900_TO_1970) << 32)
        | ((u64::from(unix.subsec_nanos()) << 32) / 1_000_000_000)
}

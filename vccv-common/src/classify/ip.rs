//! IP headers: single-hop BFD on the link, and the IP form of VCCV messages.

use super::{Disposition, Frame, Tables, disposition, l2tp, near_miss};
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::{Ingress, PeerKey};
use crate::shared::FEATURE_L2TP;
use crate::tag::{Message, Tag};

#[inline(always)]
pub(super) fn classify(
    frame: &impl Frame,
    at: usize,
    version: u8,
    ingress: Ingress,
    tables: &impl Tables,
) -> Option<Disposition> {
    let ip = Header::parse(frame, at)?;
    if ip.version != version {
        return None;
    }
    let port = if ip.protocol == PROTOCOL_UDP { frame.u16_at(ip.payload_at + 2)? } else { 0 };
    if port != PORT_BFD {
        let has_l2tp = tables.features() & FEATURE_L2TP != 0;
        let found = if has_l2tp { l2tp::classify(frame, &ip, ingress, tables) } else { None };
        let is_other_bfd = found.is_none() && matches!(port, PORT_BFD_MULTIHOP | PORT_BFD_ON_LAG);
        return if is_other_bfd { near_miss(frame) } else { found };
    }
    let Some(session) = tables.ip_peer(&ip.peer_key(frame, ingress)?) else {
        return near_miss(frame);
    };
    Some(disposition(session, ip.bfd(frame, session)))
}

/// The header of an unfragmented IPv4 or IPv6 packet.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub version: u8,
    pub protocol: u8,
    ttl: u8,
    at: usize,
    pub payload_at: usize,
    /// Where the header says that the packet ends; padding may follow.
    pub end: usize,
}

impl Header {
    #[inline(always)]
    pub fn parse(frame: &impl Frame, at: usize) -> Option<Self> {
        let b: [u8; 10] = frame.bytes(at)?;
        let version = b[0] >> 4;
        if version == 4 {
            let header_len = usize::from(b[0] & 0x0f) * 4;
            let is_fragment = u16::from_be_bytes([b[6], b[7]]) & 0x3fff != 0;
            if header_len < 20 || is_fragment {
                return None;
            }
            let end = at + usize::from(u16::from_be_bytes([b[2], b[3]]));
            Some(Self { version, protocol: b[9], ttl: b[8], at, payload_at: at + header_len, end })
        } else if version == 6 {
            let end = at + 40 + usize::from(u16::from_be_bytes([b[4], b[5]]));
            Some(Self { version, protocol: b[6], ttl: b[7], at, payload_at: at + 40, end })
        } else {
            None
        }
    }

    #[inline(always)]
    pub fn is_bfd(&self, frame: &impl Frame) -> bool {
        self.protocol == PROTOCOL_UDP && frame.u16_at(self.payload_at + 2) == Some(PORT_BFD)
    }

    /// Steps over the eight-byte IPv6 header that holds a router alert.
    #[inline(always)]
    pub fn past_hop_by_hop(self, frame: &impl Frame) -> Self {
        if self.version != 6 || self.protocol != PROTOCOL_HOP_BY_HOP {
            return self;
        }
        match frame.u16_at(self.payload_at).unwrap_or(u16::MAX).to_be_bytes() {
            [protocol, 0] => Self { protocol, payload_at: self.payload_at + 8, ..self },
            _ => self,
        }
    }

    /// The CV types under which this packet could be sent.
    #[inline(always)]
    pub fn cv_types(&self, frame: &impl Frame) -> u8 {
        let first = frame.u32_at(self.payload_at).unwrap_or(u32::MAX);
        match (self.version, self.protocol, first >> 24) {
            (_, PROTOCOL_UDP, _) if first as u16 == PORT_BFD => CV_BFD_UDP | CV_BFD_UDP_STATUS,
            (_, PROTOCOL_UDP, _)
                if first as u16 == PORT_LSP_PING || (first >> 16) as u16 == PORT_LSP_PING =>
            {
                CV_LSP_PING
            }
            (4, PROTOCOL_ICMP, 0 | 8) | (6, PROTOCOL_ICMPV6, 128 | 129) => CV_ICMP,
            _ => 0,
        }
    }

    /// The destination is in 127/8, or in its IPv6-mapped form.
    #[inline(always)]
    pub fn is_to_loopback(&self, frame: &impl Frame) -> bool {
        if self.version == 4 {
            return frame.bytes(self.at + 16) == Some([127]);
        }
        self.is_to_mapped(frame) && frame.bytes(self.at + 36) == Some([127])
    }

    #[inline(always)]
    fn is_to_mapped(&self, frame: &impl Frame) -> bool {
        frame.word_at(self.at + 24) == Some(0) && frame.u32_at(self.at + 32) == Some(0xffff)
    }

    #[inline(always)]
    pub fn peer_key(&self, frame: &impl Frame, ingress: Ingress) -> Option<PeerKey> {
        let word = |offset: usize| frame.u32_at(self.at + offset);
        let (remote_address, local_address) = if self.version == 4 {
            ([0, 0, 0xffff, word(12)?], [0, 0, 0xffff, word(16)?])
        } else if self.is_to_mapped(frame) {
            // An IPv6 packet must not pass for an IPv4 peer's.
            return None;
        } else {
            (
                [word(8)?, word(12)?, word(16)?, word(20)?],
                [word(24)?, word(28)?, word(32)?, word(36)?],
            )
        };
        Some(PeerKey { ingress, local_address, remote_address })
    }

    /// Checks a BFD datagram's lengths, and its TTL (RFC 5881 §5).
    #[inline(always)]
    pub fn bfd(&self, frame: &impl Frame, session: u32) -> Result<Tag, Reason> {
        let udp_len = usize::from(frame.u16_at(self.payload_at + 4).ok_or(Reason::Truncated)?);
        if self.end > frame.size() || udp_len < UDP_LEN + BFD_LEN {
            return Err(Reason::Truncated);
        }
        if self.payload_at + udp_len > self.end {
            return Err(Reason::BadIp);
        }
        if self.ttl != 255 {
            return Err(Reason::BadTtl);
        }
        let payload_at = self.payload_at + UDP_LEN;
        Ok(Tag { session, message: Message::Bfd, ip_at: self.at, payload_at })
    }
}

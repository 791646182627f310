//! ICMP ping and LSP ping over VCCV (RFC 5085 §5.2 and §6.2, RFC 8029 §4):
//! making requests, answering them, and recognising the replies.

mod periodic;
mod responder;

pub(crate) use periodic::{FALLBACK_INTERVAL, PeriodicPing, PingRecord, Schedule};
pub use responder::{Answer, Responder};
use serde::{Deserialize, Serialize};
use vccv_common::codes::*;

use crate::wire::fec::Fec;
use crate::wire::icmp;
use crate::wire::ip::{Addresses, Header, Packet, udp_datagram};
use crate::wire::lsp_ping::{self as lsp, emit_tlv};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PingType {
    Icmp = CV_ICMP as isize,
    Lsp = CV_LSP_PING as isize,
}

impl PingType {
    pub const ALL: [Self; 2] = [Self::Icmp, Self::Lsp];

    pub fn name(self) -> &'static str {
        if self == Self::Icmp { "icmp" } else { "lsp" }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplyMode {
    /// On the pseudowire's control channel
    #[default]
    InBand = lsp::MODE_IN_BAND as isize,
    /// As a routed UDP packet
    Ip = lsp::MODE_IP as isize,
    /// As a routed UDP packet with the router alert option
    IpAlert = lsp::MODE_IP_ALERT as isize,
}

/// What stays the same over a run of requests.
pub struct Probe {
    /// Ours, then the far PE's.
    pub addresses: Addresses,
    /// Tells this run's replies from others'.
    pub handle: u16,
    /// The least size of the IP packet.
    pub size: usize,
    /// `None` for ICMP.
    pub lsp: Option<LspProbe>,
}

pub struct LspProbe {
    pub fec: Fec,
    pub deprecated_fec: bool,
    pub reply_mode: ReplyMode,
    pub port: u16,
}

impl Probe {
    /// The whole IP packet. `time` is the time of day in NTP's format.
    pub fn request(&self, sequence: u16, time: u64) -> Vec<u8> {
        let bare = self.padded(sequence, time, 0);
        match self.size.saturating_sub(bare.len()) {
            0 => bare,
            padding => self.padded(sequence, time, padding),
        }
    }

    fn padded(&self, sequence: u16, time: u64, padding: usize) -> Vec<u8> {
        let Some(probe) = &self.lsp else {
            let data: Vec<u8> = (0..padding).map(|index| index as u8).collect();
            return icmp::Echo { is_reply: false, identifier: self.handle, sequence, data: &data }
                .packet(self.addresses);
        };
        let (mut stack, mut tlvs): (Vec<u8>, Vec<u8>) = Default::default();
        let (kind, value) = probe.fec.emit(probe.deprecated_fec);
        emit_tlv(kind, &value, &mut stack);
        emit_tlv(lsp::TLV_FEC_STACK, &stack, &mut tlvs);
        if padding > 0 {
            emit_tlv(
                lsp::TLV_PAD,
                &vec![lsp::PAD_COPY; padding.saturating_sub(4).max(1).next_multiple_of(4)],
                &mut tlvs,
            );
        }
        let echo = lsp::Echo {
            version: 1,
            flags: lsp::FLAG_VALIDATE,
            kind: lsp::REQUEST,
            reply_mode: probe.reply_mode as u8,
            handle: self.handle.into(),
            sequence: sequence.into(),
            sent: time,
            tlvs: &tlvs,
            ..lsp::Echo::default()
        };
        let addresses = Addresses::to_loopback(self.addresses.source(), self.handle.into());
        let header = Header { router_alert: true, ..Header::new(addresses, PROTOCOL_UDP, 1) };
        header.packet(&udp_datagram(probe.port, PORT_LSP_PING, &echo.emit()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub handle: u16,
    pub sequence: u16,
    /// LSP ping's return code and subcode.
    pub code: Option<(u8, u8)>,
}

impl Reply {
    pub fn from_packet(packet: &Packet<'_>) -> Option<Self> {
        match icmp::Echo::parse(packet) {
            Some(echo) => echo.is_reply.then_some(Self {
                handle: echo.identifier,
                sequence: echo.sequence,
                code: None,
            }),
            None => Self::from_datagram(packet.verified_udp()?.payload),
        }
    }

    pub fn from_datagram(payload: &[u8]) -> Option<Self> {
        let echo = lsp::Echo::parse(payload).filter(|echo| echo.kind == lsp::REPLY)?;
        let (handle, sequence) = (echo.handle.try_into().ok()?, echo.sequence.try_into().ok()?);
        Some(Self { handle, sequence, code: Some((echo.code, echo.subcode)) })
    }

    pub fn is_good(&self) -> bool {
        self.code.is_none_or(|(code, _)| code == lsp::CODE_EGRESS)
    }
}

#[cfg(test)]
mod tests;

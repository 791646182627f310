//! The part of LDP that pseudowires need (RFC 5036 §3, RFC 8077 §6).

pub mod code;
mod fec;
mod message;

use std::fmt;
use std::net::Ipv4Addr;

use bytes::BufMut;
pub use fec::{Element, FlowLabels, Interface, PwElement};
pub use message::{Hello, Kind, Message, SessionParameters, StatusTlv};

use super::{array, take, u16_be, u32_be};

pub const PORT: u16 = 646;
/// The most that a PDU's length field may say, unless the peer asks for less.
pub const MAX_PDU: usize = 4096;
const HEADER_LEN: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LdpId {
    pub lsr: Ipv4Addr,
    pub space: u16,
}

impl LdpId {
    fn parse(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self { lsr: array::<4>(bytes)?.into(), space: u16_be(bytes)? })
    }

    fn emit(self, out: &mut Vec<u8>) {
        out.put_slice(&self.lsr.octets());
        out.put_u16(self.space);
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.lsr, self.space)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub sender: LdpId,
    messages: &'a [u8],
}

impl<'a> Pdu<'a> {
    /// Takes one PDU off the front of a stream; `None` if it is not all there yet.
    /// An error is a status code.
    pub fn take(stream: &mut &'a [u8]) -> Result<Option<Self>, u32> {
        let mut rest = *stream;
        let (Some(version), Some(len)) = (u16_be(&mut rest), u16_be(&mut rest).map(usize::from))
        else {
            return Ok(None);
        };
        if version != 1 {
            return Err(code::BAD_VERSION);
        }
        if !(14..=MAX_PDU).contains(&len) {
            return Err(code::BAD_PDU_LENGTH);
        }
        let Some(mut messages) = take(&mut rest, len) else { return Ok(None) };
        *stream = rest;
        Ok(LdpId::parse(&mut messages).map(|sender| Self { sender, messages }))
    }

    /// Each message, or the status with which to answer it. Messages that may be
    /// ignored are left out. Nothing follows a bad length.
    pub fn messages(self) -> Vec<Result<Message, StatusTlv>> {
        let (mut rest, mut messages) = (self.messages, Vec::new());
        while !rest.is_empty() {
            let Some((kind, id, body)) = take_message(&mut rest) else {
                messages.push(Err(StatusTlv::new(code::BAD_MESSAGE_LENGTH)));
                break;
            };
            messages.extend(
                Message::parse(kind, id, body)
                    .map_err(|code| StatusTlv { code, about: (id, kind & 0x7fff) })
                    .transpose(),
            );
        }
        messages
    }
}

fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<(u16, u32, &'a [u8])> {
    let (kind, len) = (u16_be(bytes)?, u16_be(bytes)?);
    let mut body = take(bytes, len.into())?;
    Some((kind, u32_be(&mut body)?, body))
}

/// Packs messages into as few PDUs as `max_pdu` allows.
pub fn emit(sender: LdpId, messages: &[Message], max_pdu: usize) -> Vec<u8> {
    let (mut out, mut start): (Vec<u8>, usize) = (Vec::new(), 0);
    for message in messages.iter().map(Message::emit) {
        if out.is_empty() || out.len() - start + message.len() > max_pdu.max(HEADER_LEN) {
            start = out.len();
            out.put_slice(&[0, 1, 0, 0]);
            sender.emit(&mut out);
        }
        out.put_slice(&message);
        let len = (out.len() - start - 4) as u16;
        out[start + 2..start + 4].copy_from_slice(&len.to_be_bytes());
    }
    out
}

//! LDP messages and their TLVs.

use std::net::Ipv4Addr;

use bytes::BufMut;

use super::{Element, Interface, LdpId, code};
use crate::wire::status::{Status, TLV_STATUS as PW_STATUS};
use crate::wire::{array, take, u16_be, u32_be};

/// On a message or a TLV: a receiver that does not know it ignores it in silence.
const IGNORABLE: u16 = 0x8000;

const FEC: u16 = 0x0100;
const ADDRESS_LIST: u16 = 0x0101;
const LABEL: u16 = 0x0200;
const STATUS: u16 = 0x0300;
const HELLO: u16 = 0x0400;
const TRANSPORT: u16 = 0x0401;
const CONFIGURATION: u16 = 0x0402;
const SESSION: u16 = 0x0500;
const REQUEST_ID: u16 = 0x0600;
const PW_INTERFACE: u16 = 0x096b;
const PW_GROUP: u16 = 0x096c;
/// The other TLVs of RFC 5036. They are no error, and we do not read them.
const UNUSED: [u16; 11] =
    [ADDRESS_LIST, 0x0103, 0x0104, 0x0201, 0x0202, 0x0301, 0x0302, 0x0303, 0x0403, 0x0501, 0x0502];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Notification = 0x0001,
    Hello = 0x0100,
    Initialization = 0x0200,
    #[default]
    KeepAlive = 0x0201,
    Address = 0x0300,
    AddressWithdraw = 0x0301,
    Mapping = 0x0400,
    Request = 0x0401,
    Withdraw = 0x0402,
    Release = 0x0403,
    Abort = 0x0404,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusTlv {
    pub code: u32,
    /// The ID and type of the message that it answers, or zeros.
    pub about: (u32, u16),
}

impl StatusTlv {
    pub fn new(code: u32) -> Self {
        Self { code, about: (0, 0) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub hold_seconds: u16,
    pub targeted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionParameters {
    pub version: u16,
    pub keepalive_seconds: u16,
    pub max_pdu: u16,
    pub receiver: LdpId,
}

/// A message that was parsed has the TLVs that its kind requires.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub id: u32,
    pub fec: Option<Element>,
    pub label: Option<u32>,
    pub status: Option<StatusTlv>,
    pub pw_status: Option<Status>,
    pub request_id: Option<u32>,
    pub hello: Option<Hello>,
    pub transport: Option<Ipv4Addr>,
    pub configuration: Option<u32>,
    pub session: Option<SessionParameters>,
    /// For an Address message that we send.
    pub address: Option<Ipv4Addr>,
}

impl Message {
    pub fn new(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    /// `None` for a message that is to be ignored. An error is a status code (RFC 5036 §3.5.1.2).
    pub(super) fn parse(kind: u16, id: u32, mut body: &[u8]) -> Result<Option<Self>, u32> {
        use Kind::*;
        let all = [
            Notification,
            Hello,
            Initialization,
            KeepAlive,
            Address,
            AddressWithdraw,
            Mapping,
            Request,
            Withdraw,
            Release,
            Abort,
        ];
        let Some(known) = all.into_iter().find(|&known| known as u16 == kind & !IGNORABLE) else {
            return if kind & IGNORABLE != 0 { Ok(None) } else { Err(code::UNKNOWN_MESSAGE) };
        };
        let mut message = Self { id, ..Self::new(known) };
        while !body.is_empty() {
            let mut tlv = || {
                u16_be(&mut body)
                    .zip(u16_be(&mut body))
                    .and_then(|(kind, len)| Some((kind, take(&mut body, len.into())?)))
            };
            let (kind, value) = tlv().ok_or(code::BAD_TLV_LENGTH)?;
            match kind & 0x3fff {
                FEC => message.fec = Some(Element::parse(value)?),
                known if message.read(known, value).ok_or(code::MALFORMED_VALUE)? => {}
                _ if kind & IGNORABLE != 0 => {}
                _ => return Err(code::UNKNOWN_TLV),
            }
        }
        let is_whole = match known {
            Notification => message.status.is_some(),
            Hello => message.hello.is_some(),
            Initialization => message.session.is_some(),
            Mapping => message.fec.is_some() && message.label.is_some(),
            Request | Withdraw | Release | Abort => message.fec.is_some(),
            KeepAlive | Address | AddressWithdraw => true,
        };
        if is_whole { Ok(Some(message)) } else { Err(code::MISSING_PARAMETERS) }
    }

    /// False if the type is unknown; `None` if the value is malformed.
    fn read(&mut self, kind: u16, mut value: &[u8]) -> Option<bool> {
        let v = &mut value;
        match (kind, &mut self.fec) {
            (LABEL, _) => self.label = Some(u32_be(v).filter(|&label| label >> 20 == 0)?),
            (STATUS, _) => {
                self.status = Some(StatusTlv { code: u32_be(v)?, about: (u32_be(v)?, u16_be(v)?) })
            }
            (PW_STATUS, _) => self.pw_status = Some(Status(u32_be(v)?)),
            (REQUEST_ID, _) => self.request_id = Some(u32_be(v)?),
            (HELLO, _) => {
                self.hello =
                    Some(Hello { hold_seconds: u16_be(v)?, targeted: u16_be(v)? >> 15 == 1 })
            }
            (TRANSPORT, _) => self.transport = Some(array::<4>(v)?.into()),
            (CONFIGURATION, _) => self.configuration = Some(u32_be(v)?),
            (SESSION, _) => {
                let (version, keepalive_seconds, _discipline, max_pdu) =
                    (u16_be(v)?, u16_be(v)?, u16_be(v)?, u16_be(v)?);
                self.session = Some(SessionParameters {
                    version,
                    keepalive_seconds,
                    max_pdu,
                    receiver: LdpId::parse(v)?,
                });
            }
            (PW_INTERFACE, Some(Element::Pseudowire(pw))) if pw.generalized => {
                pw.interface = Interface::parse(std::mem::take(v))?
            }
            (PW_GROUP, Some(Element::Pseudowire(pw))) if pw.generalized => {
                pw.group = Some(u32_be(v)?)
            }
            _ => return Some(UNUSED.contains(&kind) || [PW_INTERFACE, PW_GROUP].contains(&kind)),
        }
        value.is_empty().then_some(true)
    }

    /// Mandatory TLVs come first, in the order that the RFCs give.
    pub(super) fn emit(&self) -> Vec<u8> {
        let word = |value: u32| value.to_be_bytes().to_vec();
        let status = self
            .status
            .map(|s| [&word(s.code)[..], &word(s.about.0), &s.about.1.to_be_bytes()].concat());
        let pw_status = (PW_STATUS | IGNORABLE, self.pw_status.map(|status| word(status.0)));
        let fec = (FEC, self.fec.as_ref().map(Element::emit));
        let generalized = match &self.fec {
            Some(Element::Pseudowire(pw)) if pw.generalized => Some(pw),
            _ => None,
        };
        let session = self.session.map(|s| {
            let mut value =
                [s.version, s.keepalive_seconds, 0, s.max_pdu].map(u16::to_be_bytes).concat();
            s.receiver.emit(&mut value);
            value
        });
        let label = (LABEL, self.label.map(word));
        let core = if self.kind == Kind::Notification {
            [(STATUS, status), pw_status, fec, label]
        } else {
            [fec, label, pw_status, (STATUS | IGNORABLE, status)]
        };
        let rest = [
            (
                PW_INTERFACE,
                generalized.map(|pw| pw.interface.emit()).filter(|value| !value.is_empty()),
            ),
            (PW_GROUP, generalized.and_then(|pw| pw.group).map(word)),
            (REQUEST_ID, self.request_id.map(word)),
            // A targeted hello also asks for hellos in return.
            (
                HELLO,
                self.hello.map(|h| {
                    word(u32::from(h.hold_seconds) << 16 | if h.targeted { 0xc000 } else { 0 })
                }),
            ),
            (TRANSPORT, self.transport.map(|address| address.octets().to_vec())),
            (CONFIGURATION, self.configuration.map(word)),
            (SESSION, session),
            // Address family 1 is IPv4.
            (ADDRESS_LIST, self.address.map(|address| [&[0, 1][..], &address.octets()].concat())),
        ];
        let mut body = word(self.id);
        for (kind, value) in
            core.into_iter().chain(rest).filter_map(|(kind, value)| Some((kind, value?)))
        {
            body.put_u16(kind);
            body.put_u16(value.len() as u16);
            body.put_slice(&value);
        }
        [&(self.kind as u16).to_be_bytes()[..], &(body.len() as u16).to_be_bytes(), &body].concat()
    }
}

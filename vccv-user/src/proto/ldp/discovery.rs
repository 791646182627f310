//! Targeted hellos, and what can be wrong with them (RFC 5036 §2.4.2).

use std::fmt;
use std::net::Ipv4Addr;

use crate::proto::time::{Nanos, SECOND};
use crate::wire::ldp::{Kind, LdpId, Pdu};

const DEFAULT_HOLD: u16 = 45;

#[derive(Clone, Copy, Debug)]
pub(crate) struct TargetedHello {
    pub source: Ipv4Addr,
    pub id: LdpId,
    pub transport: Ipv4Addr,
    pub configuration: Option<u32>,
    hold_seconds: u16,
}

impl TargetedHello {
    pub fn parse(source: Ipv4Addr, mut datagram: &[u8]) -> Option<Self> {
        let pdu = Pdu::take(&mut datagram).ok()??;
        let message = pdu.messages().into_iter().flatten().find(|m| m.kind == Kind::Hello)?;
        let hello = message.hello.filter(|hello| hello.targeted)?;
        Some(Self {
            source,
            id: pdu.sender,
            transport: message.transport.unwrap_or(source),
            configuration: message.configuration,
            hold_seconds: if hello.hold_seconds == 0 { DEFAULT_HOLD } else { hello.hold_seconds },
        })
    }

    /// The shorter of its hold time and ours.
    pub fn hold(&self, our_seconds: u16) -> Nanos {
        u64::from(self.hold_seconds.min(our_seconds)) * SECOND
    }
}

/// Why a neighbour's hellos make no adjacency.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HelloProblem {
    OurTransportAddress(Ipv4Addr),
    OtherSource(Ipv4Addr),
}

impl fmt::Display for HelloProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OurTransportAddress(address) => write!(
                f,
                "its hellos give our own transport address, {address}; change transport_address at one end"
            ),
            Self::OtherSource(source) => write!(
                f,
                "its hellos come from {source}; have it send them from this address, or set remote_address to that one"
            ),
        }
    }
}

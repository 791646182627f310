//! How a session's packets are wrapped for the wire, and the table entry by
//! which the classifier recognises the peer's. The state machine knows none of it.

mod emit;
mod matches;

use std::net::IpAddr;

pub(crate) use emit::path_header;
pub use emit::{Flow, Frame};
pub(crate) use matches::MatchTable;
pub use matches::{Match, ingress};

use super::selection::Carrier;
use super::vccv::{CcType, CvType};
use crate::wire::ip::Addresses;
use crate::wire::mpls::Label;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Encapsulation {
    /// Single-hop BFD (RFC 5881), from the local to the remote address.
    Ip(Addresses),
    Channel(ControlChannel),
}

/// A pseudowire's VCCV channel, or an MPLS-TP path's associated channel.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ControlChannel {
    pub transport: Transport,
    /// `None` while no type is agreed; then nothing is sent or accepted.
    pub cc: Option<CcType>,
    pub cv: Option<CvType>,
    /// Takes the place of `cv`.
    pub tp: Option<TpPath>,
    /// `CV_ICMP` and `CV_LSP_PING` bits.
    pub pings: u8,
    /// `CC_*` bits and BFD's `CV_*` bits that we offered. The peer may have chosen any of
    /// them (RFC 5085 §5.3), so they are received besides the types that we send.
    pub offered_cc: u8,
    pub offered_bfd: u8,
    pub static_status: bool,
    /// The inner source. Present whenever messages have an IP header.
    pub local_address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TpPath {
    /// One of the `PATH_TP_*` values.
    pub path: u8,
    pub cc_channel: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Mpls(Labels),
    L2tp(Box<L2tp>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Labels {
    /// A path that only sends has none. A section has the GAL for both.
    pub local: Option<Label>,
    /// A path that only receives, or is not signalled yet, has none.
    pub remote: Option<Label>,
    /// Pushed above `remote`, outermost first.
    pub tunnel: Vec<Label>,
    /// Pushed below `remote` (RFC 6391).
    pub flow: Option<Label>,
    pub control_word: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct L2tp {
    /// Local, then remote, as are the pairs below.
    pub addresses: Addresses,
    /// `None` directly over IP.
    pub ports: Option<(u16, u16)>,
    pub session_ids: (u32, u32),
    /// Each has 0, 4 or 8 bytes.
    pub cookies: (Vec<u8>, Vec<u8>),
}

impl Encapsulation {
    pub fn channel(&self) -> Option<&ControlChannel> {
        if let Self::Channel(channel) = self { Some(channel) } else { None }
    }

    pub fn labels(&self) -> Option<&Labels> {
        self.channel()?.labels()
    }

    pub fn has_bfd(&self) -> bool {
        self.channel().is_none_or(|channel| {
            channel.cc.is_some() && (channel.cv.is_some() || channel.tp.is_some())
        })
    }
}

impl ControlChannel {
    /// With no types agreed.
    pub fn bare(transport: Transport) -> Self {
        Self {
            transport,
            cc: None,
            cv: None,
            tp: None,
            pings: 0,
            offered_cc: 0,
            offered_bfd: 0,
            static_status: false,
            local_address: None,
        }
    }

    pub fn labels(&self) -> Option<&Labels> {
        if let Transport::Mpls(labels) = &self.transport { Some(labels) } else { None }
    }

    pub fn carrier(&self) -> Carrier {
        self.labels()
            .map_or(Carrier::L2tp, |labels| Carrier::Mpls { control_word: labels.control_word })
    }
}

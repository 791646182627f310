//! Control channel and connectivity verification types, and which go together.

use vccv_common::codes::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum CcType {
    Ach = CC_ACH,
    RouterAlert = CC_ROUTER_ALERT,
    Ttl = CC_TTL,
    Gal = CC_GAL,
}

impl CcType {
    /// In the order of their type numbers, 1 to 4.
    pub const ALL: [Self; 4] = [Self::Ach, Self::RouterAlert, Self::Ttl, Self::Gal];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ach => "ach",
            Self::RouterAlert => "router-alert",
            Self::Ttl => "ttl",
            Self::Gal => "gal",
        }
    }

    /// Type 1 needs a control word (RFC 5085 §5.1.1); type 4 forbids one (RFC 7708 §3).
    pub fn suits(self, control_word: bool) -> bool {
        self != if control_word { Self::Gal } else { Self::Ach }
    }

    /// Whether messages on this channel start with an associated channel header.
    pub fn has_ach(self, control_word: bool) -> bool {
        control_word || self == Self::Gal
    }
}

/// The four BFD CV types, which exclude each other (RFC 5885 §3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum CvType {
    BfdUdp = CV_BFD_UDP,
    BfdUdpStatus = CV_BFD_UDP_STATUS,
    BfdAch = CV_BFD_ACH,
    BfdAchStatus = CV_BFD_ACH_STATUS,
}

impl CvType {
    /// From least to most preferred (RFC 5885 §4).
    pub const ALL: [Self; 4] = [Self::BfdUdp, Self::BfdUdpStatus, Self::BfdAch, Self::BfdAchStatus];

    pub fn name(self) -> &'static str {
        match self {
            Self::BfdUdp => "bfd-udp",
            Self::BfdUdpStatus => "bfd-udp-status",
            Self::BfdAch => "bfd-ach",
            Self::BfdAchStatus => "bfd-ach-status",
        }
    }

    pub fn carries_status(self) -> bool {
        matches!(self, Self::BfdUdpStatus | Self::BfdAchStatus)
    }

    /// BFD directly after the associated channel header, with no IP or UDP.
    pub fn is_raw(self) -> bool {
        matches!(self, Self::BfdAch | Self::BfdAchStatus)
    }
}

//! Chooses the CC and CV types from what both ends advertise (RFC 5085 §7,
//! RFC 5885 §3.3 and §4, RFC 7708 §6, RFC 7189 §2.4).

use std::fmt;

use vccv_common::codes::*;

use super::vccv::{CcType, CvType};
use crate::wire::capability::Capabilities;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Mpls { control_word: bool },
    L2tp,
}

impl Carrier {
    /// Reads capabilities in the form that this carrier's signalling uses.
    pub fn parse_capabilities(self, bytes: &[u8]) -> Result<Capabilities, &'static str> {
        if self == Self::L2tp {
            Capabilities::parse_avps(bytes)
        } else {
            Capabilities::parse_ldp(bytes)
        }
    }
}

/// An MPLS-TP CV type (RFC 7189 §2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TpType {
    pub independent: bool,
    pub carries_status: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selection {
    pub cc: CcType,
    /// At most one of `bfd` and `tp` is present.
    pub bfd: Option<CvType>,
    pub tp: Option<TpType>,
    /// `CV_ICMP` and `CV_LSP_PING` bits.
    pub pings: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotAdvertised,
    /// The peer's advertisement contradicts itself, or the control word.
    TypeError,
    NoCommonCc,
    NoCommonCv,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotAdvertised => "the peer advertises no VCCV",
            Self::TypeError => {
                "the peer advertises CC type 4 with type 1 or with a control word (RFC 7708 §6)"
            }
            Self::NoCommonCc => "the two ends have no usable CC type in common",
            Self::NoCommonCv => "the two ends have no usable CV type in common",
        })
    }
}

pub fn select(
    ours: Capabilities,
    theirs: Capabilities,
    carrier: Carrier,
) -> Result<Selection, Refusal> {
    if theirs.cc == 0 && theirs.cv == 0 {
        return Err(Refusal::NotAdvertised);
    }
    let (precedence, has_ach, pings): (&[CcType], bool, u8) = match carrier {
        Carrier::Mpls { control_word }
            if theirs.cc & CC_GAL != 0 && (control_word || theirs.cc & CC_ACH != 0) =>
        {
            return Err(Refusal::TypeError);
        }
        Carrier::Mpls { control_word: true } => {
            (&[CcType::Ach, CcType::RouterAlert, CcType::Ttl], true, CV_ICMP | CV_LSP_PING)
        }
        // Type 4 has an ACH, but RFC 5885's rule 3 was never lifted for it, so a peer may not expect raw BFD.
        Carrier::Mpls { control_word: false } => {
            (&[CcType::Gal, CcType::RouterAlert, CcType::Ttl], false, CV_ICMP | CV_LSP_PING)
        }
        Carrier::L2tp => (&[CcType::Ach], true, CV_ICMP),
    };
    let cc = precedence
        .iter()
        .copied()
        .find(|&cc| ours.cc & theirs.cc & cc as u8 != 0)
        .ok_or(Refusal::NoCommonCc)?;
    let common = ours.cv & theirs.cv;
    let extended = if cc == CcType::Ach && carrier != Carrier::L2tp {
        ours.extended_cv & theirs.extended_cv & 0x0f
    } else {
        0
    };
    let tp = extended
        .checked_ilog2()
        .map(|bit| TpType { independent: bit < 2, carries_status: bit % 2 == 1 });
    let usable = |cv: &CvType| tp.is_none() && common & *cv as u8 != 0 && (has_ach || !cv.is_raw());
    let selection = Selection {
        cc,
        bfd: CvType::ALL.into_iter().rev().find(usable),
        tp,
        pings: common & pings,
    };
    if selection.bfd.is_none() && tp.is_none() && selection.pings == 0 {
        return Err(Refusal::NoCommonCv);
    }
    Ok(selection)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CARRIERS: [Carrier; 3] = [
        Carrier::Mpls { control_word: true },
        Carrier::Mpls { control_word: false },
        Carrier::L2tp,
    ];

    fn caps(cc: u8, cv: u8) -> Capabilities {
        Capabilities { cc, cv, extended_cv: 0 }
    }

    fn pairs() -> impl Iterator<Item = [u8; 2]> {
        (0..=u16::MAX).map(u16::to_be_bytes)
    }

    #[test]
    fn every_pair_of_cc_masks() {
        // The winner for each value of the four common bits, written out from the RFCs' lists.
        let winners: [[u8; 16]; 3] = [
            [0, 1, 2, 1, 4, 1, 2, 1, 0, 1, 2, 1, 4, 1, 2, 1],
            [0, 0, 2, 2, 4, 4, 2, 2, 8, 8, 8, 8, 8, 8, 8, 8],
            [0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1],
        ];
        for (index, carrier) in CARRIERS.into_iter().enumerate() {
            for [a, b] in pairs() {
                let expected = match winners[index][usize::from(a & b & 15)] {
                    _ if (index == 0 && b & 8 == 8) || (index == 1 && b & 9 == 9) => {
                        Err(Refusal::TypeError)
                    }
                    0 => Err(Refusal::NoCommonCc),
                    bit => Ok(bit),
                };
                assert_eq!(select(caps(a, 4), caps(b, 4), carrier).map(|s| s.cc as u8), expected);
            }
        }
    }

    #[test]
    fn every_pair_of_cv_masks() {
        for (carrier, (bfd_types, ping_types)) in
            CARRIERS.into_iter().zip([(0x3c, 3), (0x0c, 3), (0x3c, 1)])
        {
            for [a, b] in pairs() {
                let best =
                    [0x20, 0x10, 0x08, 0x04].into_iter().find(|bit| a & b & bfd_types & bit != 0);
                let expected =
                    Some((best, a & b & ping_types)).filter(|&chosen| chosen != (None, 0));
                let chosen = select(caps(3, a), caps(3, b), carrier);
                assert_eq!(chosen.ok().map(|s| (s.bfd.map(|cv| cv as u8), s.pings)), expected);
                assert_eq!(
                    chosen,
                    select(caps(3, b), caps(3, a), carrier),
                    "both ends must choose alike"
                );
            }
        }
    }

    #[test]
    fn mpls_tp_outranks_bfd_on_type_1_only() {
        let with = |cc, extended_cv| Capabilities { cc, cv: 0x10, extended_cv };
        for (mask, independent, carries_status) in
            [(15, false, true), (7, false, false), (3, true, true), (1, true, false)]
        {
            let chosen = select(with(1, 15), with(1, mask), CARRIERS[0]).unwrap();
            assert_eq!(
                (chosen.bfd, chosen.tp),
                (None, Some(TpType { independent, carries_status }))
            );
        }
        assert_eq!(
            select(with(2, 15), with(2, 15), CARRIERS[0]).unwrap().bfd,
            Some(CvType::BfdAch)
        );
        assert_eq!(
            select(with(1, 15), Capabilities::default(), CARRIERS[0]),
            Err(Refusal::NotAdvertised)
        );
    }
}

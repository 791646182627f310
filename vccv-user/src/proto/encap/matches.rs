//! Entries for the classifier's tables.

use std::net::IpAddr;

use vccv_common::maps::*;

use super::{Encapsulation, Transport};
use crate::wire::ethernet::Vlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Match {
    Label(LabelKey, Channel),
    Peer(PeerKey, u32),
    L2tp(L2tpKey, L2tpSession),
}

/// The classifier's table that a session's entries are in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MatchTable {
    Labels,
    IpPeers,
    L2tpSessions,
}

impl MatchTable {
    pub const ALL: [Self; 3] = [Self::Labels, Self::IpPeers, Self::L2tpSessions];

    /// Returns the name of its map.
    pub fn name(self) -> &'static str {
        ["labels", "ip_peers", "l2tp_sessions"][self as usize]
    }
}

impl Match {
    pub(crate) fn ingress(self) -> Ingress {
        match self {
            Self::Label(key, _) => key.ingress,
            Self::Peer(key, _) => key.ingress,
            Self::L2tp(key, _) => key.ingress,
        }
    }

    pub(crate) fn table(self) -> MatchTable {
        match self {
            Self::Label(..) => MatchTable::Labels,
            Self::Peer(..) => MatchTable::IpPeers,
            Self::L2tp(..) => MatchTable::L2tpSessions,
        }
    }

    /// The entry with its value cleared, so that entries for the same frames are equal.
    pub fn key(self) -> Self {
        match self {
            Self::Label(key, _) => Self::Label(key, Channel::default()),
            Self::Peer(key, _) => Self::Peer(key, 0),
            Self::L2tp(key, _) => Self::L2tp(key, L2tpSession::default()),
        }
    }
}

pub fn ingress(ifindex: u32, tags: &[Vlan]) -> Ingress {
    let vlan = |index: usize| tags.get(index).map_or(0, |tag| tag.id);
    Ingress { ifindex, outer_vlan: vlan(0), inner_vlan: vlan(1) }
}

/// Big-endian words, padded with zeros.
fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    std::array::from_fn(|index| {
        bytes.as_chunks().0.get(index).map_or(0, |&word| u32::from_be_bytes(word))
    })
}

fn address(address: IpAddr) -> Address {
    words(&match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    })
}

impl Encapsulation {
    pub(crate) fn match_table(&self) -> MatchTable {
        match self.channel().map(|channel| &channel.transport) {
            Some(Transport::Mpls(_)) => MatchTable::Labels,
            Some(Transport::L2tp(_)) => MatchTable::L2tpSessions,
            None => MatchTable::IpPeers,
        }
    }

    /// `None` for a path that only sends.
    pub fn to_match(&self, ingress: Ingress, session: u32) -> Option<Match> {
        let agreed = match self {
            Self::Ip(a) => {
                let key = PeerKey {
                    ingress,
                    local_address: address(a.source()),
                    remote_address: address(a.destination()),
                };
                return Some(Match::Peer(key, session));
            }
            Self::Channel(channel) => channel,
        };
        let channel = Channel {
            session,
            cc: agreed.cc.map_or(0, |cc| cc as u8) | agreed.offered_cc,
            cv: agreed.cv.map_or(0, |cv| cv as u8) | agreed.offered_bfd | agreed.pings,
            control_word: agreed.labels().is_none_or(|labels| labels.control_word).into(),
            ip_version: agreed.local_address.map_or(0, |a| if a.is_ipv4() { 4 } else { 6 }),
            path: agreed.tp.map_or(PATH_VCCV, |tp| tp.path),
            static_status: agreed.static_status.into(),
            cc_channel: agreed.tp.map_or(0, |tp| tp.cc_channel),
        };
        Some(match &agreed.transport {
            Transport::Mpls(labels) => {
                Match::Label(LabelKey { ingress, label: labels.local?.value() }, channel)
            }
            Transport::L2tp(l2tp) => {
                let (local_port, remote_port) = l2tp.ports.unwrap_or_default();
                let (local_address, remote_address) =
                    (address(l2tp.addresses.source()), address(l2tp.addresses.destination()));
                let (cookie, cookie_len) = (words(&l2tp.cookies.0), l2tp.cookies.0.len() as u16);
                Match::L2tp(
                    L2tpKey {
                        ingress,
                        local_address,
                        session_id: l2tp.session_ids.0,
                        local_port: local_port.into(),
                    },
                    L2tpSession { remote_address, cookie, channel, remote_port, cookie_len },
                )
            }
        })
    }
}

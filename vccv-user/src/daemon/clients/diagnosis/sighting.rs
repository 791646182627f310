//! One kind of near miss, and what can be read from it alone.

use std::net::{IpAddr, Ipv6Addr};

use vccv_common::codes::*;
use vccv_common::maps::Address;
use vccv_common::near_miss::{NearMiss, NearMissKey};

use crate::api;
use crate::netlink::Tables;
use crate::proto::time::{Instant, MILLISECOND, Nanos};
use crate::wire::ethernet::Mac;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub key: NearMissKey,
    pub seen: NearMiss,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// With no control channel.
    PlainBfd,
    BfdAch,
    BfdUdp,
    TpCc,
    TpCv,
    Fault,
    Status,
    IcmpPing,
    LspPing,
    Unknown,
}

fn address(words: Address) -> IpAddr {
    let bits = words.into_iter().fold(0, |bits, word| bits << 32 | u128::from(word));
    Ipv6Addr::from_bits(bits).to_canonical()
}

impl Sighting {
    pub fn age(&self, now: Instant) -> Nanos {
        now.0.saturating_sub(self.seen.last_ns)
    }

    pub fn is_dropped(&self) -> bool {
        self.seen.dropped != 0
    }

    pub fn labels(&self) -> &[u32] {
        self.key.labels.get(..self.key.label_count.into()).unwrap_or_default()
    }

    /// Without the reserved ones, and without an entropy label.
    pub fn path_labels(&self) -> impl Iterator<Item = u32> {
        let above = std::iter::once(&0).chain(self.labels());
        above.zip(self.labels()).filter_map(|(&above, &label)| {
            (label >= FIRST_UNRESERVED_LABEL && above != LABEL_ENTROPY_INDICATOR).then_some(label)
        })
    }

    pub fn has_label(&self, label: u32) -> bool {
        self.labels().contains(&label)
    }

    pub fn expires(&self, label: u32) -> bool {
        let depth = self.labels().iter().position(|&other| other == label);
        depth.is_some_and(|depth| self.key.expiring_labels >> depth & 1 == 1)
    }

    /// The GAL brings a channel header of its own.
    pub fn has_control_word(&self) -> bool {
        self.key.has_channel_header != 0 && !self.has_label(LABEL_GAL)
    }

    pub fn vlans(&self) -> Vec<u16> {
        let ingress = self.key.ingress;
        [ingress.outer_vlan, ingress.inner_vlan].into_iter().filter(|&id| id != 0).collect()
    }

    /// Its source and its destination, unless it is MPLS.
    pub fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        self.labels().is_empty().then(|| (address(self.key.source), address(self.key.destination)))
    }

    pub fn l2tp_session(&self) -> Option<u32> {
        Some(self.key.l2tp_session).filter(|&id| id != 0)
    }

    pub fn source_mac(&self) -> Mac {
        Mac(self.seen.source_mac)
    }

    pub fn device(&self, tables: &Tables) -> String {
        let ifindex = self.key.ingress.ifindex;
        tables
            .link(ifindex)
            .map_or_else(|| format!("interface {ifindex}"), |link| link.name.clone())
    }

    pub fn content(&self) -> Content {
        match (self.key.channel_type, self.key.ip_cv_types) {
            _ if self.labels().is_empty() && self.l2tp_session().is_none() => Content::PlainBfd,
            (CHANNEL_BFD, _) => Content::BfdAch,
            (CHANNEL_TP_CC, _) => Content::TpCc,
            (CHANNEL_TP_CV, _) => Content::TpCv,
            (CHANNEL_FAULT, _) => Content::Fault,
            (CHANNEL_STATUS, _) => Content::Status,
            (_, CV_ICMP) => Content::IcmpPing,
            (_, CV_LSP_PING) => Content::LspPing,
            (_, 0) => Content::Unknown,
            _ => Content::BfdUdp,
        }
    }

    /// Its type's name in JSON, and the same in a sentence.
    pub fn names(&self) -> (&'static str, &'static str) {
        match (self.content(), self.key.destination_port) {
            (Content::PlainBfd, PORT_BFD_MULTIHOP) => ("bfd-multihop", "multihop BFD"),
            (Content::PlainBfd, PORT_BFD_ON_LAG) => ("bfd-on-lag", "micro-BFD"),
            (Content::PlainBfd, _) => ("bfd", "BFD"),
            (Content::BfdAch, _) => ("bfd-ach", "BFD"),
            (Content::BfdUdp, _) => ("bfd-udp", "BFD"),
            (Content::TpCc, _) => ("mpls-tp-cc", "MPLS-TP CC"),
            (Content::TpCv, _) => ("mpls-tp-cv", "MPLS-TP CV"),
            (Content::Fault, _) => ("mpls-tp-fault", "an MPLS-TP fault message"),
            (Content::Status, _) => ("static-status", "static status"),
            (Content::IcmpPing, _) => ("icmp-ping", "an ICMP ping"),
            (Content::LspPing, _) => ("lsp-ping", "an LSP ping"),
            (Content::Unknown, _) => ("unknown", "an unknown message"),
        }
    }

    pub fn describe(&self, now: Instant, tables: &Tables) -> api::NearMiss {
        api::NearMiss {
            interface: self.device(tables),
            vlans: self.vlans(),
            labels: self.labels().to_vec(),
            source: self.addresses().map(|(source, _)| source),
            destination: self.addresses().map(|(_, destination)| destination),
            l2tp_session: self.l2tp_session(),
            kind: self.names().0.into(),
            channel_type: (self.key.has_channel_header != 0).then_some(self.key.channel_type),
            source_mac: self.source_mac().to_string(),
            dropped: self.is_dropped(),
            packets: self.seen.packets,
            age_ms: self.age(now) / MILLISECOND,
        }
    }
}

//! Our copy of the kernel's links, neighbours and addresses.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::AddressMessage;
use rtnetlink::packet_route::link::LinkMessage;
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use super::addresses::Addresses;
use super::{Link, LinkKind};
use crate::wire::ethernet::Mac;

/// An interface and an address on it.
pub type Hop = (u32, IpAddr);

#[derive(Clone, Copy)]
pub enum HopSource {
    Configuration,
    Routes,
}

/// What a change in the tables may affect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Affects {
    Nothing,
    /// Routed pseudowires alone, which need no pass over the sessions.
    Paths,
    Sessions,
}

#[derive(Clone, Copy, Default)]
struct Neighbour {
    /// For a next hop of ours, this outlives the kernel's entry: a flush must not stop heartbeats.
    mac: Option<Mac>,
    confirmed: bool,
}

#[derive(Default)]
pub struct Tables {
    links: HashMap<u32, Link>,
    names: HashMap<String, u32>,
    /// VLAN devices, by their parents and their VLANs.
    vlans: HashMap<(u32, u16), u32>,
    neighbours: HashMap<Hop, Neighbour>,
    /// The next hops that sessions use, by where they come from.
    wanted: [HashSet<Hop>; 2],
    pub(super) addresses: Addresses,
}

impl Tables {
    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.get(&index)
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    pub fn find(&self, name: &str) -> Option<&Link> {
        self.link(*self.names.get(name)?)
    }

    /// The bridge or the VRF that a link belongs to, if it is of that kind.
    pub fn master(&self, index: u32, kind: LinkKind) -> Option<u32> {
        self.link(index)?
            .master
            .filter(|&master| self.link(master).is_some_and(|link| link.kind == kind))
    }

    pub fn vlan_on(&self, parent: u32, id: u16) -> Option<u32> {
        self.vlans.get(&(parent, id)).copied()
    }

    pub fn addresses(&self) -> &Addresses {
        &self.addresses
    }

    pub fn has_carrier(&self, name: &str) -> bool {
        self.find(name).is_some_and(|link| link.running)
    }

    pub(super) fn set_link(&mut self, index: u32, link: Option<Link>) {
        if let Some(old) = self.links.remove(&index) {
            self.names.remove(&old.name);
            if let LinkKind::Vlan { parent, tag } = old.kind
                && self.vlan_on(parent, tag.id) == Some(index)
            {
                self.vlans.remove(&(parent, tag.id));
            }
        }
        if let Some(link) = link {
            self.names.insert(link.name.clone(), index);
            if let LinkKind::Vlan { parent, tag } = link.kind {
                self.vlans.insert((parent, tag.id), index);
            }
            self.links.insert(index, link);
        }
    }

    pub fn neighbour(&self, hop: Hop) -> Option<Mac> {
        self.neighbours.get(&hop)?.mac
    }

    /// The next hops in use, for a successor: the kernel may have forgotten them.
    pub fn next_hops(&self) -> Vec<(Hop, [u8; 6])> {
        self.wanted
            .iter()
            .flatten()
            .filter_map(|&hop| Some((hop, self.neighbour(hop)?.0)))
            .collect()
    }

    pub fn remember(&mut self, next_hops: Vec<(Hop, [u8; 6])>) {
        for (hop, mac) in next_hops {
            self.neighbours.entry(hop).or_default().mac.get_or_insert(Mac(mac));
        }
    }

    /// True if they are not the same as before.
    pub(super) fn set_next_hops(&mut self, source: HopSource, next_hops: HashSet<Hop>) -> bool {
        let wanted = &mut self.wanted[source as usize];
        std::mem::replace(wanted, next_hops) != *wanted
    }

    pub(super) fn unconfirmed_next_hops(&self) -> Vec<Hop> {
        let is_confirmed = |hop: &Hop| self.neighbours.get(hop).is_some_and(|n| n.confirmed);
        self.wanted.iter().flatten().copied().filter(|hop| !is_confirmed(hop)).collect()
    }

    /// Takes the kernel's whole tables.
    pub(super) fn replace(
        &mut self,
        links: &[LinkMessage],
        neighbours: &[NeighbourMessage],
        addresses: &[AddressMessage],
    ) {
        self.addresses.replace(addresses);
        (self.links, self.names, self.vlans) = Default::default();
        for message in links {
            self.set_link(message.header.index, Some(Link::from(message)));
        }
        self.neighbours.values_mut().for_each(|neighbour| neighbour.confirmed = false);
        for message in neighbours {
            self.update_neighbour(message, true);
        }
    }

    pub(super) fn apply(&mut self, message: Message) -> Affects {
        match message {
            // Bridges send link messages of their own family about their ports.
            Message::NewLink(m) | Message::DelLink(m)
                if m.header.interface_family == AddressFamily::Bridge =>
            {
                Affects::Nothing
            }
            Message::NewLink(message) => {
                // Also sent when offloads change, which our copy does not show.
                self.set_link(message.header.index, Some(Link::from(&message)));
                Affects::Sessions
            }
            Message::DelLink(message) => {
                self.neighbours.retain(|hop, _| hop.0 != message.header.index);
                self.set_link(message.header.index, None);
                Affects::Sessions
            }
            Message::NewAddress(message) => self.update_address(&message, true),
            Message::DelAddress(message) => self.update_address(&message, false),
            Message::NewNeighbour(message) => self.update_neighbour(&message, true),
            Message::DelNeighbour(message) => self.update_neighbour(&message, false),
            _ => Affects::Nothing,
        }
    }

    fn update_address(&mut self, message: &AddressMessage, present: bool) -> Affects {
        if self.addresses.update(message, present) { Affects::Sessions } else { Affects::Nothing }
    }

    fn update_neighbour(&mut self, message: &NeighbourMessage, present: bool) -> Affects {
        let (mut address, mut mac): (Option<IpAddr>, Option<Mac>) = (None, None);
        for attribute in &message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(a)) => {
                    address = Some((*a).into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(a)) => {
                    address = Some((*a).into())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => {
                    mac = bytes[..].try_into().ok().map(Mac)
                }
                _ => {}
            }
        }
        let Some(hop) = address.map(|address| (message.header.ifindex, address)) else {
            return Affects::Nothing;
        };
        let wanted = self.wanted.iter().any(|hops| hops.contains(&hop));
        if !present && !wanted {
            self.neighbours.remove(&hop);
            return Affects::Nothing;
        }
        let entry = self.neighbours.entry(hop).or_default();
        let state = message.header.state;
        entry.confirmed = present
            && matches!(
                state,
                NeighbourState::Reachable | NeighbourState::Permanent | NeighbourState::Noarp
            );
        let before = entry.mac;
        entry.mac = mac.filter(|_| present).or(before);
        match self.wanted[HopSource::Configuration as usize].contains(&hop) {
            _ if !wanted || entry.mac == before => Affects::Nothing,
            true => Affects::Sessions,
            false => Affects::Paths,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn neighbour(host: u8) -> (Hop, NeighbourMessage) {
        let (address, mut message) = (Ipv4Addr::new(192, 0, 2, host), NeighbourMessage::default());
        (message.header.ifindex, message.header.state) = (2, NeighbourState::Reachable);
        message.attributes = vec![
            NeighbourAttribute::Destination(NeighbourAddress::Inet(address)),
            NeighbourAttribute::LinkLayerAddress(vec![host; 6]),
        ];
        ((2, address.into()), message)
    }

    #[test]
    fn a_next_hop_outlives_a_flush_and_other_neighbours_do_not() {
        let (mut tables, [(ours, used), (other, unused)]) =
            (Tables::default(), [2, 3].map(neighbour));
        tables.set_next_hops(HopSource::Routes, [ours].into());
        assert_eq!(tables.apply(Message::NewNeighbour(used.clone())), Affects::Paths);
        assert_eq!(tables.apply(Message::NewNeighbour(unused.clone())), Affects::Nothing);
        assert!(tables.unconfirmed_next_hops().is_empty());
        for message in [used, unused] {
            assert_eq!(tables.apply(Message::DelNeighbour(message)), Affects::Nothing);
        }
        assert_eq!([ours, other].map(|hop| tables.neighbour(hop)), [Some(Mac([2; 6])), None]);
        assert_eq!(tables.unconfirmed_next_hops(), [ours]);
    }
}

//! Our copy of the kernel's links, neighbours and addresses.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use super::addresses::Addresses;
use super::{Link, LinkKind, Update};
use crate::wire::ethernet::Mac;

/// An interface and an address on it.
pub type Hop = (u32, IpAddr);

/// What an update has changed, of the things that we use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changed {
    Nothing,
    /// The link with this index has another state or other offloads, and is otherwise the same.
    LinkState(u32),
    /// A link has come or gone, or has another name, address, MTU, master or member.
    Links,
    /// A watched neighbour has another MAC.
    Neighbour(Hop),
    /// The host has gained or lost a watched address.
    Address(IpAddr),
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Neighbour {
    /// For a watched neighbour, the MAC outlives the kernel's entry: a flush must not stop heartbeats.
    pub mac: Option<Mac>,
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct Tables {
    links: HashMap<u32, Link>,
    names: HashMap<String, u32>,
    /// VLAN devices, by their parents and their VLANs.
    vlans: HashMap<(u32, u16), u32>,
    neighbours: HashMap<Hop, Neighbour>,
    /// The neighbours that paths use.
    watched: HashSet<Hop>,
    pub addresses: Addresses,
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

    pub fn has_carrier(&self, name: &str) -> bool {
        self.find(name).is_some_and(|link| link.running)
    }

    pub fn neighbour(&self, hop: Hop) -> Option<Mac> {
        self.neighbours.get(&hop)?.mac
    }

    /// Takes the MAC that an earlier daemon knew, since the kernel may have forgotten it.
    pub fn remember(&mut self, hop: Hop, mac: Mac) {
        self.neighbours.entry(hop).or_default().mac.get_or_insert(mac);
    }

    pub fn set_watched(&mut self, hop: Hop, is_watched: bool) {
        if is_watched {
            self.watched.insert(hop);
        } else {
            self.watched.remove(&hop);
        }
    }

    pub fn is_confirmed(&self, hop: Hop) -> bool {
        self.neighbours.get(&hop).is_some_and(|neighbour| neighbour.is_confirmed)
    }

    /// The watched neighbours that the kernel has not heard from lately.
    pub fn unconfirmed(&self) -> impl Iterator<Item = Hop> {
        self.watched.iter().copied().filter(|&hop| !self.is_confirmed(hop))
    }

    pub fn apply(&mut self, update: Update) -> Changed {
        match update {
            Update::Link(index, link) => self.set_link(index, link),
            Update::Neighbour(hop, neighbour) => self.set_neighbour(hop, neighbour),
            Update::Address { address, place, is_present } => {
                let is_watched = self.addresses.update(address, place, is_present);
                if is_watched { Changed::Address(address) } else { Changed::Nothing }
            }
            Update::Everything(updates) => {
                (self.links, self.names, self.vlans) = Default::default();
                self.addresses.forget_present();
                self.neighbours.values_mut().for_each(|neighbour| neighbour.is_confirmed = false);
                for update in updates {
                    self.apply(update);
                }
                Changed::Everything
            }
        }
    }

    fn set_link(&mut self, index: u32, link: Option<Link>) -> Changed {
        let old = self.links.remove(&index);
        if let Some(old) = &old {
            if self.names.get(&old.name) == Some(&index) {
                self.names.remove(&old.name);
            }
            if let LinkKind::Vlan { parent, tag } = old.kind
                && self.vlan_on(parent, tag.id) == Some(index)
            {
                self.vlans.remove(&(parent, tag.id));
            }
        }
        let Some(link) = link else {
            self.neighbours.retain(|hop, _| hop.0 != index);
            return Changed::Links;
        };
        let is_same = old.is_some_and(|old| old.differs_only_in_state(&link));
        self.names.insert(link.name.clone(), index);
        if let LinkKind::Vlan { parent, tag } = link.kind {
            self.vlans.insert((parent, tag.id), index);
        }
        self.links.insert(index, link);
        if is_same { Changed::LinkState(index) } else { Changed::Links }
    }

    fn set_neighbour(&mut self, hop: Hop, neighbour: Option<Neighbour>) -> Changed {
        let is_watched = self.watched.contains(&hop);
        if neighbour.is_none() && !is_watched {
            self.neighbours.remove(&hop);
            return Changed::Nothing;
        }
        let (entry, new) = (self.neighbours.entry(hop).or_default(), neighbour.unwrap_or_default());
        let before = entry.mac;
        *entry = Neighbour { mac: new.mac.or(before), ..new };
        if is_watched && entry.mac != before { Changed::Neighbour(hop) } else { Changed::Nothing }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::samples::{change, tables};

    #[test]
    fn a_watched_neighbour_outlives_a_flush_and_others_do_not() {
        let mut tables = Tables::default();
        let [ours, other] = [2, 3].map(|host| (2, IpAddr::from([192, 0, 2, host])));
        let found = Some(Neighbour { mac: Some(Mac([2; 6])), is_confirmed: true });
        tables.set_watched(ours, true);
        assert_eq!(tables.apply(Update::Neighbour(ours, found)), Changed::Neighbour(ours));
        assert_eq!(tables.apply(Update::Neighbour(other, found)), Changed::Nothing);
        assert_eq!(tables.unconfirmed().count(), 0);
        for hop in [ours, other] {
            assert_eq!(tables.apply(Update::Neighbour(hop, None)), Changed::Nothing);
        }
        assert_eq!([ours, other].map(|hop| tables.neighbour(hop)), [Some(Mac([2; 6])), None]);
        assert_eq!(tables.unconfirmed().collect::<Vec<_>>(), [ours]);
    }

    #[test]
    fn a_loss_of_carrier_concerns_one_link_and_a_new_master_may_concern_any() {
        let mut tables = tables();
        assert_eq!(change(&mut tables, "eth0", |link| link.running = false), Changed::LinkState(1));
        assert_eq!(change(&mut tables, "eth0", |link| link.master = Some(3)), Changed::Links);
    }
}

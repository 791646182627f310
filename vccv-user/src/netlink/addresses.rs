//! The host's own addresses, and those that sessions use and it has lost.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};

#[derive(Default)]
pub struct Addresses {
    /// With each device and prefix length that it has.
    present: HashMap<IpAddr, HashSet<(u32, u8)>>,
    /// Those that sessions use, each with whether the host has ever had it.
    watched: HashMap<IpAddr, bool>,
}

impl Addresses {
    pub fn has(&self, address: IpAddr) -> bool {
        self.present.contains_key(&address)
    }

    /// The host had it while a session used it, and has it no longer.
    pub fn has_lost(&self, address: IpAddr) -> bool {
        !self.has(address) && self.watched.get(&address) == Some(&true)
    }

    /// The watched addresses that the host has ever had, for a successor.
    pub fn known(&self) -> BTreeSet<IpAddr> {
        self.watched.iter().filter(|(_, had)| **had).map(|(&address, _)| address).collect()
    }

    pub(super) fn remember(&mut self, known: BTreeSet<IpAddr>) {
        self.watched.extend(known.into_iter().map(|address| (address, true)));
    }

    /// Returns those that are new to the list, and that the host lacks.
    pub(super) fn watch(&mut self, addresses: HashSet<IpAddr>) -> Vec<IpAddr> {
        self.watched.retain(|address, _| addresses.contains(address));
        let mut lacking: Vec<IpAddr> = Vec::new();
        for address in addresses {
            let has = self.has(address);
            lacking.extend((!has && !self.watched.contains_key(&address)).then_some(address));
            *self.watched.entry(address).or_default() |= has;
        }
        lacking
    }

    pub(super) fn replace(&mut self, messages: &[AddressMessage]) {
        self.present.clear();
        for message in messages {
            self.update(message, true);
        }
    }

    /// True if a session uses the address.
    pub(super) fn update(&mut self, message: &AddressMessage, present: bool) -> bool {
        let mut own: Option<IpAddr> = None;
        // On a point-to-point link, `Address` is the far end's.
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(address) => own = Some(*address),
                AddressAttribute::Address(address) => own = own.or(Some(*address)),
                _ => {}
            }
        }
        let Some(address) = own else { return false };
        let (places, place) = (
            self.present.entry(address).or_default(),
            (message.header.index, message.header.prefix_len),
        );
        if present {
            places.insert(place);
        } else {
            places.remove(&place);
        }
        if places.is_empty() {
            self.present.remove(&address);
        }
        self.watched.get_mut(&address).map(|had| *had |= present).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_lost_with_its_last_device_and_only_if_the_host_had_it() {
        let (mut addresses, address) = (Addresses::default(), IpAddr::from([192, 0, 2, 1]));
        assert_eq!(addresses.watch([address].into()), [address]);
        assert!(!addresses.has_lost(address) && addresses.watch([address].into()).is_empty());
        for (index, present, is_lost) in
            [(1, true, false), (2, true, false), (1, false, false), (2, false, true)]
        {
            let mut message = AddressMessage::default();
            (message.header.index, message.attributes) =
                (index, vec![AddressAttribute::Local(address)]);
            assert!(addresses.update(&message, present));
            assert_eq!(addresses.has_lost(address), is_lost);
        }
        let mut successor = Addresses::default();
        successor.remember(addresses.known());
        assert!(successor.watch([address].into()).is_empty() && successor.has_lost(address));
    }
}

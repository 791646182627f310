//! The host's own addresses, and those that sessions use and it has lost.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

#[derive(Default)]
pub struct Addresses {
    /// Each address, with every device and prefix length that it has.
    present: HashMap<IpAddr, HashSet<(u32, u8)>>,
    /// The addresses that sessions use, each with whether the host has ever had it.
    watched: HashMap<IpAddr, bool>,
}

impl Addresses {
    pub fn has(&self, address: IpAddr) -> bool {
        self.present.contains_key(&address)
    }

    /// Whether the host has had the address at any time while it was watched.
    pub fn has_had(&self, address: IpAddr) -> bool {
        self.watched.get(&address) == Some(&true)
    }

    pub fn has_lost(&self, address: IpAddr) -> bool {
        !self.has(address) && self.has_had(address)
    }

    /// Takes an earlier daemon's word that the host had the address.
    pub fn remember(&mut self, address: IpAddr) {
        self.watched.insert(address, true);
    }

    /// Returns true if the address was not watched before.
    pub fn watch(&mut self, address: IpAddr) -> bool {
        let has_had = self.has(address) || self.has_had(address);
        self.watched.insert(address, has_had).is_none()
    }

    pub fn unwatch(&mut self, address: IpAddr) {
        self.watched.remove(&address);
    }

    pub fn watched(&self) -> impl Iterator<Item = IpAddr> {
        self.watched.keys().copied()
    }

    pub(super) fn forget_present(&mut self) {
        self.present.clear();
    }

    /// Returns true if the address is watched.
    pub(super) fn update(&mut self, address: IpAddr, place: (u32, u8), is_present: bool) -> bool {
        let places = self.present.entry(address).or_default();
        if is_present {
            places.insert(place);
        } else {
            places.remove(&place);
        }
        if places.is_empty() {
            self.present.remove(&address);
        }
        self.watched.get_mut(&address).map(|has_had| *has_had |= is_present).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_lost_with_its_last_device_and_only_if_the_host_had_it() {
        let (mut addresses, address) = (Addresses::default(), IpAddr::from([192, 0, 2, 1]));
        assert!(addresses.watch(address));
        assert!(!addresses.has_lost(address) && !addresses.watch(address));
        for (index, is_present, is_lost) in
            [(1, true, false), (2, true, false), (1, false, false), (2, false, true)]
        {
            assert!(addresses.update(address, (index, 24), is_present));
            assert_eq!(addresses.has_lost(address), is_lost);
        }
        let mut successor = Addresses::default();
        successor.remember(address);
        assert!(!successor.watch(address) && successor.has_lost(address));
    }
}

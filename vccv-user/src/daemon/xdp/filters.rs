//! Which interfaces need their NIC's filters opened, so that sessions' frames reach XDP.

use std::collections::{BTreeSet, HashMap};

use crate::config::{self, Kind, NextHop};
use crate::daemon::sessions::SessionTable;
use crate::dataplane::Offloads;
use crate::netlink::{Flags, Port, Tables};

use super::interfaces::Interfaces;

/// A MEP's peer may send to any group, and a sink's source does.
fn takes_multicast(config: &config::Session) -> bool {
    config.kind == Kind::Mep
        || matches!(config.next_hop, NextHop::Mac(mac) if mac.0[0] & 1 == 1 && mac.0 != [0xff; 6])
}

fn filters_vlans(port: &Port, tables: &Tables) -> bool {
    let features = |&device: &u32| Offloads::read(&tables.link(device)?.name).ok();
    let is_filtering =
        |all: Offloads| all.is_on("rx-vlan-filter") || all.is_on("rx-vlan-stag-filter");
    port.devices.iter().filter_map(features).any(is_filtering)
}

/// Only a VLAN device can add a VLAN to a NIC's filter, and one of ours would keep the operator
/// from making theirs. Promiscuous mode opens the filter instead.
pub fn wanted(sessions: &SessionTable, interfaces: &Interfaces, tables: &Tables) -> Flags {
    let mut all_multicast: BTreeSet<&str> = BTreeSet::new();
    let mut tagged: HashMap<&str, &Port> = HashMap::new();
    let special = |config: &&config::Session| takes_multicast(config) || !config.vlans.is_empty();
    for config in sessions.iter().map(|(_, session)| session.config()).filter(special) {
        for (name, port) in config.interfaces().filter_map(|n| Some((n, interfaces.port(n)?))) {
            all_multicast.extend(takes_multicast(config).then_some(name));
            if config.vlans.first().is_some_and(|&outer| !port.has_device_for(outer, tables)) {
                tagged.insert(name, port);
            }
        }
    }
    tagged.retain(|_, port| filters_vlans(port, tables));
    Flags {
        promiscuous: tagged.into_keys().map(String::from).collect(),
        all_multicast: all_multicast.into_iter().map(String::from).collect(),
    }
}

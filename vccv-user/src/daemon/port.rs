//! What a configured interface is made of: XDP and AF_XDP work on the devices
//! beneath a VLAN or a bond, not on the VLAN or bond itself.

use std::net::IpAddr;

use vccv_common::codes::MAX_VLANS;

use super::topology::{Hop, Shape, Topology};
use crate::wire::ethernet::{Mac, Vlan};

pub const MISSING: &str =
    "no such interface; its sessions wait for it (`ip link` lists those that exist)";

#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub mac: Mac,
    /// The tags that VLAN devices add, outermost first.
    pub tags: Vec<Vlan>,
    /// Where frames arrive.
    pub devices: Vec<u32>,
    /// Where frames leave; `None` while the link is down.
    pub sender: Option<u32>,
    ifindex: u32,
    /// VLAN devices on top of this interface, by their tags.
    children: Vec<(Vec<u16>, u32)>,
}

impl Port {
    /// `sender` is the device in use so far, which is kept while it works.
    pub fn resolve(name: &str, sender: Option<u32>, topology: &Topology) -> Result<Self, String> {
        let (ifindex, top) = topology.find(name).ok_or(MISSING)?;
        let (mut index, mut link) = (ifindex, top);
        let mut tags: Vec<Vlan> = Vec::new();
        while let Shape::Vlan { parent, tag } = link.shape {
            if tags.len() == MAX_VLANS {
                return Err(format!("it has more than {MAX_VLANS} VLAN tags"));
            }
            tags.insert(0, tag);
            (index, link) =
                (parent, topology.links.get(&parent).ok_or("its parent is in another namespace")?);
        }
        if !link.is_ethernet {
            return Err("not an Ethernet interface; use the one beneath it".into());
        }
        let (mut devices, mut preferred): (Vec<u32>, Option<u32>) = (vec![index], None);
        if let Shape::Bond { active } = link.shape {
            devices = topology
                .links
                .iter()
                .filter(|(_, l)| l.master == Some(index))
                .map(|(&i, _)| i)
                .collect();
            devices.sort_unstable();
            preferred = active;
        }
        let is_running = |device: &u32| {
            top.running && topology.links.get(device).is_some_and(|l| l.running && !l.is_standby)
        };
        let sender = preferred
            .into_iter()
            .chain(sender.filter(|sender| devices.contains(sender)))
            .chain(devices.iter().copied())
            .find(is_running);
        let mut children: Vec<(Vec<u16>, u32)> = Vec::new();
        for (outer, child) in vlans_on(ifindex, topology) {
            children.push((vec![outer], child));
            children.extend(
                vlans_on(child, topology)
                    .map(|(inner, grandchild)| (vec![outer, inner], grandchild)),
            );
        }
        Ok(Self { mac: top.mac, tags, devices, sender, ifindex, children })
    }

    /// Where the kernel keeps the neighbour of a session with these tags of its own.
    pub fn hop(&self, vlans: &[Vlan], address: IpAddr) -> Hop {
        let child = self
            .children
            .iter()
            .find(|(ids, _)| ids.iter().copied().eq(vlans.iter().map(|v| v.id)));
        (child.map_or(self.ifindex, |&(_, index)| index), address)
    }
}

fn vlans_on(ifindex: u32, topology: &Topology) -> impl Iterator<Item = (u16, u32)> {
    topology.links.iter().filter_map(move |(&index, link)| match link.shape {
        Shape::Vlan { parent, tag } if parent == ifindex => Some((tag.id, index)),
        _ => None,
    })
}

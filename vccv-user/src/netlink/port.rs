//! What a configured interface is made of: XDP and AF_XDP work on the devices
//! beneath a VLAN or a bond, not on the VLAN or bond itself.

use std::net::IpAddr;

use vccv_common::codes::MAX_VLANS;

use super::{Hop, LinkKind, Tables};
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
    /// The member that a bond prefers, in the modes that have one.
    active: Option<u32>,
    ifindex: u32,
    /// VLAN devices on top of this interface, by their tags.
    children: Vec<(Vec<u16>, u32)>,
}

impl Port {
    pub fn resolve(name: &str, tables: &Tables) -> Result<Self, String> {
        let top = tables.find(name).ok_or(MISSING)?;
        let (ifindex, mut link) = (top.index, top);
        let mut tags: Vec<Vlan> = Vec::new();
        while let LinkKind::Vlan { parent, tag } = link.kind {
            if tags.len() == MAX_VLANS {
                return Err(format!("it has more than {MAX_VLANS} VLAN tags"));
            }
            tags.insert(0, tag);
            link = tables.link(parent).ok_or("its parent is in another namespace")?;
        }
        if !link.is_ethernet {
            return Err("not an Ethernet interface; use the one beneath it".into());
        }
        let (mut devices, active) = match link.kind {
            LinkKind::Bond { active } => {
                let members = tables.links().filter(|member| member.master == Some(link.index));
                (members.map(|member| member.index).collect(), active)
            }
            _ => (vec![link.index], None),
        };
        devices.sort_unstable();
        let mut children: Vec<(Vec<u16>, u32)> = Vec::new();
        for (outer, child) in vlans_on(ifindex, tables) {
            children.push((vec![outer], child));
            children.extend(
                vlans_on(child, tables).map(|(inner, grandchild)| (vec![outer, inner], grandchild)),
            );
        }
        Ok(Self { mac: top.mac, tags, devices, active, ifindex, children })
    }

    /// The device that frames leave on; `None` while the link is down. `current` is kept
    /// while it works.
    pub fn egress(&self, current: Option<u32>, tables: &Tables) -> Option<u32> {
        tables.link(self.ifindex).filter(|top| top.running)?;
        let current = current.filter(|device| self.devices.contains(device));
        let mut choices =
            self.active.into_iter().chain(current).chain(self.devices.iter().copied());
        choices.find(|&device| {
            tables.link(device).is_some_and(|link| link.running && !link.is_standby)
        })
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

fn vlans_on(ifindex: u32, tables: &Tables) -> impl Iterator<Item = (u16, u32)> {
    tables.links().filter_map(move |link| match link.kind {
        LinkKind::Vlan { parent, tag } if parent == ifindex => Some((tag.id, link.index)),
        _ => None,
    })
}

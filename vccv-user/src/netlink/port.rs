//! What a configured interface is made of: XDP and AF_XDP work on the devices
//! beneath a VLAN or a bond, not on the VLAN or bond itself.

use std::net::IpAddr;

use vccv_common::codes::MAX_VLANS;

use super::{Hop, Link, LinkKind, Tables};
use crate::proto::spread::Spread;
use crate::wire::ethernet::{Mac, Vlan};

const MISSING: &str =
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
    spreads: bool,
    ifindex: u32,
    /// The device that has the addresses and the routes: this one, or the bridge that it is a port of.
    addressed: u32,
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
        let (mut devices, active, spreads) = match link.kind {
            LinkKind::Bond { active, spreads } => {
                let members = tables.links().filter(|member| member.master == Some(link.index));
                (members.map(|member| member.index).collect(), active, spreads)
            }
            _ => (vec![link.index], None, false),
        };
        devices.sort_unstable();
        let addressed = tables.master(ifindex, LinkKind::Bridge).unwrap_or(ifindex);
        Ok(Self { mac: top.mac, tags, devices, active, spreads, ifindex, addressed })
    }

    /// Those of a list that exist and suit us, with their names. `None` for an empty list.
    pub fn resolve_all(names: &[String], tables: &Tables) -> Option<Vec<(String, Self)>> {
        let port = |name: &String| Some((name.clone(), Self::resolve(name, tables).ok()?));
        (!names.is_empty()).then(|| names.iter().filter_map(port).collect())
    }

    /// Why XDP cannot carry all of this interface's frames as a circuit.
    pub fn circuit_fault(&self, tables: &Tables) -> Option<String> {
        let link = tables.link(self.ifindex)?;
        let master = link.master.and_then(|master| tables.link(master));
        Some(match (link.kind, master) {
            (LinkKind::Vlan { parent, tag }, _) => {
                let parent = &tables.link(parent)?.name;
                format!(
                    "it is a VLAN device; use attachment_circuit = {parent:?} with circuit_vlan = {}",
                    tag.id
                )
            }
            (LinkKind::Bridge | LinkKind::Vrf, _) => {
                "it is no port; add one end of a veth to it, and use the other end".into()
            }
            (_, Some(Link { kind: LinkKind::Bond { .. }, name, .. })) => {
                format!("it is a member of {name}; use attachment_circuit = {name:?}")
            }
            (_, Some(Link { kind: LinkKind::Bridge, name, .. })) => {
                format!(
                    "it is a port of {name}, which would flood frames to the customer; use the far end of a veth in {name}"
                )
            }
            _ => return None,
        })
    }

    /// The devices that frames leave on; none while the link is down. A session stays on its
    /// device in `current` while that works.
    pub fn egress(&self, current: &Spread<u32>, tables: &Tables) -> Spread<u32> {
        let works = |&device: &u32| {
            tables.link(self.ifindex).is_some_and(|top| top.running)
                && tables.link(device).is_some_and(|link| link.running && !link.is_standby)
        };
        let kept =
            current.members().iter().copied().filter(|d| !self.spreads && self.devices.contains(d));
        let choices = self.active.into_iter().chain(kept).chain(self.devices.iter().copied());
        let count = if self.spreads { usize::MAX } else { 1 };
        current.updated(&choices.filter(works).take(count).map(|d| (d, 1)).collect::<Vec<_>>())
    }

    /// Whether a VLAN device has told the NIC about the outer tag of a session that adds `first`.
    pub(crate) fn has_device_for(&self, first: Vlan, tables: &Tables) -> bool {
        let device = tables.vlan_on(self.ifindex, first.id).and_then(|index| tables.link(index));
        !self.tags.is_empty()
            || device.is_some_and(|link| {
                link.enabled && matches!(link.kind, LinkKind::Vlan { tag, .. } if tag == first)
            })
    }

    /// The device that the kernel's routes and neighbours name, for a session with these tags
    /// of its own.
    pub fn routed_device(&self, vlans: &[Vlan], tables: &Tables) -> u32 {
        let child =
            |top: u32| vlans.iter().try_fold(top, |parent, vlan| tables.vlan_on(parent, vlan.id));
        // A VLAN device on a bridge's port takes its frames before the bridge does.
        let own = child(self.ifindex).filter(|_| !vlans.is_empty());
        own.or(child(self.addressed)).unwrap_or(self.addressed)
    }

    /// Where the kernel keeps such a session's neighbour. An operator may have put it on a
    /// bridge's port by hand.
    pub fn hop(&self, vlans: &[Vlan], address: IpAddr, tables: &Tables) -> Hop {
        let (device, on_port) = (self.routed_device(vlans, tables), (self.ifindex, address));
        let is_on_port = device == self.addressed && tables.neighbour(on_port).is_some();
        if is_on_port { on_port } else { (device, address) }
    }
}

//! Turns an interface and a neighbour into a next hop, for fixed and routed paths alike.

use std::net::IpAddr;
use std::rc::Rc;

use vccv_common::codes::MAX_VLANS;

use super::{Fault, Fixed, NextHop, Status};
use crate::config;
use crate::daemon::interfaces::{Interface, InterfaceId, Interfaces};
use crate::netlink::{Hop, Tables};
use crate::proto::spread::Spread;
use crate::proto::time::Instant;
use crate::wire::ethernet::{self, Mac, Vlan};

/// What resolving one path reads, and the neighbours that it has looked for.
pub(super) struct Resolver<'a> {
    pub now: Instant,
    pub tables: &'a Tables,
    pub interfaces: &'a Interfaces,
    pub neighbours: Vec<Hop>,
}

impl Resolver<'_> {
    pub fn neighbour(&mut self, hop: Hop) -> Option<Mac> {
        self.neighbours.push(hop);
        self.tables.neighbour(hop)
    }

    pub fn is_down(&self, interface: &str) -> bool {
        self.interfaces.find(interface).is_some_and(Interface::is_down)
    }

    pub fn fault(&self, interface: &str) -> Option<&str> {
        self.interfaces.find(interface)?.fault()
    }

    pub fn why_waiting(&self, interface: &str, next_hop: IpAddr) -> Fault {
        Fault::Waiting(match self.fault(interface) {
            Some(fault) => format!("interface {interface}: {fault}"),
            None => format!("next hop {next_hop} is unresolved"),
        })
    }

    /// Returns `None` if the interface is unsuited, or would have too many tags with `vlans`.
    pub fn next_hop(&self, id: InterfaceId, vlans: &[Vlan], destination: Mac) -> Option<NextHop> {
        let interface = self.interfaces.get(id)?;
        let port = interface.links().port.as_ref().ok()?;
        let vlans = Some([&port.tags, vlans].concat()).filter(|tags| tags.len() <= MAX_VLANS)?;
        Some(NextHop {
            interface: id,
            interface_name: interface.name().into(),
            address: None,
            link: ethernet::Header { destination, source: port.mac, vlans },
            labels: Box::default(),
            port: interface.port_id()?,
            stand_in_device: interface.stand_in_device(),
            is_down: interface.is_down(),
            is_from_route: false,
            note: None,
        })
    }

    /// A fixed next hop is a path with one entry.
    pub fn fixed(&mut self, Fixed { interface: id, vlans, next_hop }: &Fixed) -> Status {
        let interface = self.interfaces.get(*id);
        let unusable = || {
            let why = interface.and_then(Interface::fault).unwrap_or("it has too many VLAN tags");
            Fault::Waiting(format!("interface {}: {why}", interface.map_or("", Interface::name)))
        };
        let (name, port) = interface
            .and_then(|it| Some((it.name(), it.links().port.as_ref().ok()?)))
            .ok_or_else(unusable)?;
        let (address, mac) = match *next_hop {
            config::NextHop::Mac(mac) => (None, mac),
            config::NextHop::Address(address) => {
                let mac = self.neighbour(port.hop(vlans, address, self.tables));
                (Some(address), mac.ok_or_else(|| self.why_waiting(name, address))?)
            }
        };
        let next_hop = self.next_hop(*id, vlans, mac).ok_or_else(unusable)?;
        Ok(Spread::new(vec![Rc::new(NextHop { address, ..next_hop })], |_| 0))
    }
}

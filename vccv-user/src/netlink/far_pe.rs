//! Which of a route's next hops can take a pseudowire to its far PE, and why not if none can.

use std::net::IpAddr;

use super::routes::{Destination, Route, RouteHop};
use super::{LinkKind, Port, Tables};
use crate::config::{NextHop, Session};
use crate::wire::ethernet::Vlan;

/// All that decides a routed pseudowire's next hops.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FarPe {
    pub address: IpAddr,
    pub vrf: Option<Box<str>>,
    pub interface: Option<String>,
    pub vlans: Vec<Vlan>,
    /// Its frames are MPLS, and not IP.
    pub is_mpls: bool,
    pub takes_labels: bool,
}

/// One of a route's next hops, and the interface that reaches it.
#[derive(Clone, Debug, PartialEq)]
pub struct RoutedHop {
    pub interface: String,
    pub port: Port,
    pub hop: RouteHop,
    /// What the operator should know about it.
    pub note: Option<String>,
}

impl FarPe {
    /// `None` for a session that does not follow a route.
    pub fn of(session: &Session) -> Option<Self> {
        let (routing, NextHop::Address(address)) = (session.routing.as_ref()?, session.next_hop)
        else {
            return None;
        };
        Some(Self {
            address,
            vrf: routing.vrf.clone(),
            interface: Some(session.interface.clone()).filter(|name| !name.is_empty()),
            vlans: session.vlans.clone(),
            is_mpls: session.encapsulation.labels().is_some(),
            takes_labels: routing.takes_labels,
        })
    }

    /// The PE itself as the next hop, on the interface that the session names.
    pub fn on_link(&self, tables: &Tables) -> Option<RoutedHop> {
        let interface = self.interface.clone()?;
        let port = Port::resolve(&interface, tables).ok()?;
        let hop = RouteHop {
            ifindex: port.hop(&self.vlans, self.address, tables).0,
            weight: 1,
            ..RouteHop::default()
        };
        Some(RoutedHop { interface, port, hop, note: None })
    }

    /// `core` has the core interfaces that exist; `None` lets the route name any interface.
    pub fn next_hops(
        &self,
        core: Option<&[(String, Port)]>,
        tables: &Tables,
        route_to: impl FnOnce(Destination) -> Route,
    ) -> Result<Vec<RoutedHop>, String> {
        let own: Vec<(String, Port)> =
            self.on_link(tables).map(|hop| (hop.interface, hop.port)).into_iter().collect();
        let allowed = if self.interface.is_some() { Some(&own[..]) } else { core };
        let (address, vrf) = (self.address, self.choose_vrf(allowed.unwrap_or_default(), tables)?);
        let (is_default, mut hops) = match route_to(Destination { address, vrf }) {
            Route::Unicast { is_default, hops } => (is_default, hops),
            Route::None => (false, Vec::new()),
            Route::Local => return Err(format!("{address} is an address of this host")),
            Route::Unreadable(error) => {
                return Err(format!("cannot read the route to {address}: {error}"));
            }
        };
        if is_default && self.is_mpls {
            return Err(format!(
                "only a default route leads to {address}, and no label-switched path does"
            ));
        }
        let needs_label = self.is_mpls && self.takes_labels;
        // Beside labelled next hops, one without is a router whose LDP is not up yet.
        if needs_label && hops.iter().any(|hop| !hop.labels.is_empty()) {
            hops.retain(|hop| !hop.labels.is_empty());
        }
        let mut refusal = format!("there is no route to {address}");
        let mut usable: Vec<RoutedHop> = Vec::new();
        for mut hop in hops {
            let note = match hop.gateway.filter(|&gateway| gateway != address) {
                _ if is_default => Some(format!("only a default route leads to {address}")),
                Some(gateway) if needs_label && hop.labels.is_empty() => Some(format!(
                    "the route to {address} has no label, which works only if its next hop, {gateway}, is that PE itself"
                )),
                _ => None,
            };
            hop.labels.retain(|_| self.takes_labels);
            match self.interface_for(&hop, vrf, allowed, tables) {
                Ok((interface, port)) => usable.push(RoutedHop { interface, port, hop, note }),
                Err(why) => refusal = format!("the route to {address} {why}"),
            }
        }
        if usable.is_empty() { Err(refusal) } else { Ok(usable) }
    }

    /// Without a `vrf` key: the main table if an interface is in that, or else their one VRF.
    fn choose_vrf(
        &self,
        allowed: &[(String, Port)],
        tables: &Tables,
    ) -> Result<Option<u32>, String> {
        if let Some(name) = &self.vrf {
            let link = tables.find(name).filter(|link| link.kind == LinkKind::Vrf);
            return link
                .map(|link| Some(link.index))
                .ok_or_else(|| format!("there is no VRF named {name}"));
        }
        let vrf_of = |(_, port): &(String, Port)| {
            tables.master(port.routed_device(&self.vlans, tables), LinkKind::Vrf)
        };
        match allowed.iter().map(vrf_of).min().flatten() {
            Some(first) if allowed.iter().any(|other| vrf_of(other) != Some(first)) => {
                Err("the core interfaces are in several VRFs; name one with vrf".into())
            }
            vrf => Ok(vrf),
        }
    }

    fn interface_for(
        &self,
        hop: &RouteHop,
        vrf: Option<u32>,
        allowed: Option<&[(String, Port)]>,
        tables: &Tables,
    ) -> Result<(String, Port), String> {
        let device = tables.link(hop.ifindex).map_or("a device that is gone", |link| &link.name);
        if hop.is_tunnelled {
            return Err("has an encapsulation other than MPLS".into());
        }
        // A VRF's table that has no route falls through to the main one.
        if vrf.is_some() && tables.master(hop.ifindex, LinkKind::Vrf) != vrf {
            return Err(format!("leaves by {device}, which is outside the VRF"));
        }
        let port =
            Port::resolve(device, tables).map_err(|why| format!("leaves by {device}: {why}"))?;
        let Some(allowed) = allowed else { return Ok((device.into(), port)) };
        let mut matching = allowed
            .iter()
            .filter(|(_, port)| port.routed_device(&self.vlans, tables) == hop.ifindex);
        match (matching.next(), matching.next(), &self.interface) {
            (Some(only), None, _) => Ok(only.clone()),
            (Some(_), Some(_), _) => Err(format!(
                "leaves by {device}, which several core_interfaces are ports of; list {device} itself"
            )),
            (None, _, Some(own)) => Err(format!("leaves by {device}, and not by {own}")),
            (None, _, None) => Err(format!("leaves by {device}, which is not in core_interfaces")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::samples::{change, tables};
    use crate::wire::mpls::Label;

    fn far_pe() -> FarPe {
        let address = [10, 255, 0, 2].into();
        FarPe {
            address,
            vrf: None,
            interface: None,
            vlans: Vec::new(),
            is_mpls: true,
            takes_labels: true,
        }
    }

    fn hop(ifindex: u32, label: Option<u32>) -> RouteHop {
        let labels = label.and_then(Label::new).into_iter().collect();
        RouteHop { ifindex, gateway: Some([192, 0, 2, 9].into()), labels, ..RouteHop::default() }
    }

    /// Each next hop's interface, labels and note; or the refusal.
    fn explain(far_pe: &FarPe, tables: &Tables, is_default: bool, hops: &[RouteHop]) -> String {
        let core =
            ["eth0", "bond0"].map(|name| (name.into(), Port::resolve(name, tables).unwrap()));
        let route = |destination: Destination| {
            assert_eq!(destination.vrf, tables.master(1, LinkKind::Vrf));
            Route::Unicast { is_default, hops: hops.to_vec() }
        };
        let describe = |u: &RoutedHop| {
            format!("{} {} {};", u.interface, u.hop.labels.len(), u.note.as_deref().unwrap_or("-"))
        };
        far_pe
            .next_hops(Some(&core), tables, route)
            .map_or_else(|why| why, |all| all.iter().map(describe).collect())
    }

    #[test]
    fn each_kind_of_route_is_used_or_named() {
        let (ldp, l2tp) = (far_pe(), FarPe { is_mpls: false, ..far_pe() });
        let fixed_labels = FarPe { takes_labels: false, ..far_pe() };
        let fixed_interface = FarPe { interface: Some("eth0".into()), ..far_pe() };
        for (far_pe, is_default, hops, expected) in [
            (&ldp, false, &[hop(1, Some(17)), hop(3, Some(18))][..], "eth0 1 -;bond0 1 -;"),
            (&ldp, false, &[hop(1, None), hop(3, Some(18))], "bond0 1 -;"),
            (&ldp, false, &[hop(1, None)], "eth0 0 the route to 10.255.0.2 has no label"),
            (
                &ldp,
                false,
                &[hop(2, Some(17))],
                "the route to 10.255.0.2 leaves by eth0.10, which is not in",
            ),
            (
                &ldp,
                false,
                &[RouteHop { is_tunnelled: true, ..hop(1, None) }],
                "the route to 10.255.0.2 has an enc",
            ),
            (&ldp, false, &[], "there is no route"),
            (&ldp, true, &[hop(1, Some(17))], "only a default route"),
            (&l2tp, true, &[hop(1, None)], "eth0 0 only a default route"),
            (&l2tp, false, &[hop(1, None), hop(3, Some(18))], "eth0 0 -;bond0 1 -;"),
            (&fixed_labels, false, &[hop(1, None), hop(3, Some(18))], "eth0 0 -;bond0 0 -;"),
            (
                &fixed_interface,
                false,
                &[hop(3, Some(18))],
                "the route to 10.255.0.2 leaves by bond0, and not by eth0",
            ),
        ] {
            let found = explain(far_pe, &tables(), is_default, hops);
            assert!(found.starts_with(expected), "{found}");
        }
    }

    #[test]
    fn bridges_and_vrfs_are_found_from_the_interfaces() {
        for (kind, ifindex, expected) in
            [(LinkKind::Bridge, 2, "several core_interfaces"), (LinkKind::Vrf, 1, "eth0 1")]
        {
            let mut tables = tables();
            change(&mut tables, "eth0.10", |link| link.kind = kind);
            for name in ["eth0", "bond0"] {
                change(&mut tables, name, |link| link.master = Some(2));
            }
            assert!(
                explain(&far_pe(), &tables, false, &[hop(ifindex, Some(17))]).contains(expected)
            );
        }
    }
}

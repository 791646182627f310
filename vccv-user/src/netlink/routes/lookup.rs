//! Asks the kernel for the route to one destination.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use rtnetlink::packet_core::{Emitable, NLM_F_DUMP, Nla, NlasIterator, Parseable};
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteLwEnCapType, RouteLwTunnelEncap, RouteMessage,
    RouteMplsIpTunnel, RouteNextHopFlags, RouteType, RouteVia,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::netlink::requests::{Requests, with_attribute};
use crate::wire::mpls::Label;

/// The netlink crates do not know nexthop objects. These are from `linux/nexthop.h`.
const RTM_GETNEXTHOP: u16 = 106;
const NEXTHOP_HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;
const ENCAP_MPLS: u16 = 1;
const MPLS_IPTUNNEL_DST: u16 = 1;

const IMPLICIT_NULL: u32 = 3;
const LOOPBACK_IFINDEX: u32 = 1;

/// Ordered by address, so that a prefix is a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Destination {
    pub address: IpAddr,
    /// The VRF's device.
    pub vrf: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteHop {
    pub ifindex: u32,
    /// `None` if the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// Outermost first.
    pub labels: Vec<Label>,
    /// It has an encapsulation other than MPLS.
    pub is_tunnelled: bool,
    pub weight: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// There is none, or it leads nowhere.
    None,
    /// The destination is this host.
    Local,
    Unicast {
        is_default: bool,
        hops: Vec<RouteHop>,
    },
    Unreadable(String),
}

fn labels(values: impl Iterator<Item = u32>) -> Vec<Label> {
    values.filter(|&value| value != IMPLICIT_NULL).filter_map(Label::new).collect()
}

fn stack_labels(stack: &[u8]) -> Vec<Label> {
    labels(stack.as_chunks().0.iter().map(|&entry| u32::from_be_bytes(entry) >> 12))
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn hop(mut hop: RouteHop, attributes: &[RouteAttribute]) -> RouteHop {
    let is_mpls = attributes.contains(&RouteAttribute::EncapType(RouteLwEnCapType::Mpls));
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(ifindex) => hop.ifindex = *ifindex,
            RouteAttribute::Gateway(gateway) => hop.gateway = address(gateway),
            RouteAttribute::Via(RouteVia::Inet(gateway)) => hop.gateway = Some((*gateway).into()),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.gateway = Some((*gateway).into()),
            RouteAttribute::EncapType(kind) => hop.is_tunnelled = *kind != RouteLwEnCapType::Mpls,
            RouteAttribute::Encap(parts) => {
                for part in parts {
                    match part {
                        RouteLwTunnelEncap::Mpls(RouteMplsIpTunnel::Destination(stack)) => {
                            hop.labels = labels(stack.iter().map(|entry| entry.label));
                        }
                        // The crate does not look for the encapsulation's type in each of several next hops.
                        RouteLwTunnelEncap::Other(part)
                            if is_mpls && part.kind() == MPLS_IPTUNNEL_DST =>
                        {
                            let mut stack = vec![0; part.value_len()];
                            part.emit_value(&mut stack);
                            hop.labels = stack_labels(&stack);
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    hop
}

/// An MPLS route's label, and whether the kernel pops it and keeps the packet.
pub(super) fn popped_label(route: &RouteMessage) -> Option<(u32, bool)> {
    let label = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Mpls(entry)) => Some(entry.label),
        _ => None,
    })?;
    let swaps = route.attributes.iter().any(|a| matches!(a, RouteAttribute::NewDestination(_)));
    Some((label, !swaps && route.attributes.contains(&RouteAttribute::Oif(LOOPBACK_IFINDEX))))
}

/// The first and the last address of a route's prefix.
pub(super) fn covered(route: &RouteMessage) -> Option<(IpAddr, IpAddr)> {
    let given = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(address) => self::address(address),
        _ => None,
    });
    let len = u32::from(route.header.destination_prefix_length);
    let first = match route.header.address_family {
        AddressFamily::Inet => given.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        AddressFamily::Inet6 => given.unwrap_or(Ipv6Addr::UNSPECIFIED.into()),
        _ => return None,
    };
    let last: IpAddr = match first {
        IpAddr::V4(first) => {
            Ipv4Addr::from_bits(first.to_bits() | u32::MAX.checked_shr(len).unwrap_or(0)).into()
        }
        IpAddr::V6(first) => {
            Ipv6Addr::from_bits(first.to_bits() | u128::MAX.checked_shr(len).unwrap_or(0)).into()
        }
    };
    Some((first, last))
}

fn table(route: &RouteMessage) -> u32 {
    let given = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Table(table) => Some(*table),
        _ => None,
    });
    given.unwrap_or(route.header.table.into())
}

pub(super) struct Lookup(Requests);

impl Lookup {
    pub fn open() -> Result<Self> {
        Requests::open(NETLINK_ROUTE).map(Self)
    }

    fn ask_routes(
        &mut self,
        flags: u16,
        request: &RouteMessage,
        keep: impl Fn(&RouteMessage) -> bool,
    ) -> Result<Vec<RouteMessage>> {
        let mut payload = vec![0; request.buffer_len()];
        request.emit(&mut payload);
        let answers = self.0.ask(libc::RTM_GETROUTE, flags, &payload, |payload| {
            RouteMessage::parse(payload).map_or(flags != NLM_F_DUMP, |route| keep(&route))
        })?;
        answers.iter().map(|payload| Ok(RouteMessage::parse(&payload[..])?)).collect()
    }

    pub fn route(&mut self, destination: Destination) -> Result<Route> {
        let mut request = RouteMessage::default();
        let (family, bits, address) = match destination.address {
            IpAddr::V4(address) => (AddressFamily::Inet, 32, RouteAddress::Inet(address)),
            IpAddr::V6(address) => (AddressFamily::Inet6, 128, RouteAddress::Inet6(address)),
        };
        (request.header.address_family, request.header.destination_prefix_length) = (family, bits);
        // The whole route, and not just the next hop that one flow would take.
        request.header.flags = RouteFlags::FibMatch;
        request.attributes.push(RouteAttribute::Destination(address));
        request.attributes.extend(destination.vrf.map(RouteAttribute::Oif));
        let Some(mut route) = self.ask_routes(0, &request, |_| true)?.pop() else {
            return Ok(Route::None);
        };
        // IPv6 routes that share a nexthop object share a cache entry, and the kernel names
        // whichever filled it. Only a walk of the table tells a true default route from that.
        let has_object = route.attributes.iter().any(|a| matches!(a, RouteAttribute::NhId(_)));
        if family == AddressFamily::Inet6
            && has_object
            && route.header.destination_prefix_length == 0
        {
            let mut all = RouteMessage::default();
            all.header.address_family = family;
            let covers = |other: &RouteMessage| {
                table(other) == table(&route)
                    && covered(other)
                        .is_some_and(|(first, last)| (first..=last).contains(&destination.address))
            };
            let candidates = self.ask_routes(NLM_F_DUMP, &all, covers)?.into_iter();
            // Of equal prefixes, the kernel lists the best first.
            let best = candidates
                .min_by_key(|other| std::cmp::Reverse(other.header.destination_prefix_length));
            route = best.unwrap_or(route);
        }
        Ok(match route.header.kind {
            RouteType::Local => Route::Local,
            RouteType::Unicast => Route::Unicast {
                is_default: route.header.destination_prefix_length == 0,
                hops: self.hops(&route)?,
            },
            _ => Route::None,
        })
    }

    fn hops(&mut self, route: &RouteMessage) -> Result<Vec<RouteHop>> {
        let (single, mut object) =
            (hop(RouteHop { weight: 1, ..RouteHop::default() }, &route.attributes), None);
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::MultiPath(all) => {
                    let alive =
                        all.iter().filter(|next| !next.flags.contains(RouteNextHopFlags::Dead));
                    return Ok(alive
                        .map(|next| {
                            let (ifindex, weight) =
                                (next.interface_index, u16::from(next.hops) + 1);
                            hop(
                                RouteHop { ifindex, weight, ..RouteHop::default() },
                                &next.attributes,
                            )
                        })
                        .collect());
                }
                RouteAttribute::NhId(id) => object = Some(*id),
                _ => {}
            }
        }
        match object {
            // With `nexthop_compat_mode` off, a route has only the object's number.
            Some(id) if single.ifindex == 0 => self.nexthop_object(id, None),
            _ => Ok(vec![single]),
        }
    }

    /// `weight` is given for a group's member, which is never a group itself.
    fn nexthop_object(&mut self, id: u32, weight: Option<u16>) -> Result<Vec<RouteHop>> {
        let request = with_attribute(&[0; NEXTHOP_HEADER_LEN], NHA_ID, &id.to_ne_bytes());
        let Some(answer) = self.0.ask(RTM_GETNEXTHOP, 0, &request, |_| true)?.pop() else {
            return Ok(Vec::new());
        };
        let mut single = RouteHop { weight: weight.unwrap_or(1), ..RouteHop::default() };
        let mut hops: Vec<RouteHop> = Vec::new();
        for attribute in
            NlasIterator::new(answer.get(NEXTHOP_HEADER_LEN..).context("it is cut short")?)
        {
            let attribute = attribute?;
            let value = attribute.value();
            match attribute.kind() {
                NHA_GROUP if weight.is_none() => {
                    for &[a, b, c, d, low, high, ..] in value.as_chunks::<8>().0 {
                        let weight = u16::from_le_bytes([low, high]).saturating_add(1);
                        hops.extend(
                            self.nexthop_object(u32::from_ne_bytes([a, b, c, d]), Some(weight))?,
                        );
                    }
                }
                NHA_OIF => single.ifindex = u32::from_ne_bytes(value.try_into()?),
                NHA_GATEWAY => single.gateway = Some(rtnetlink::packet_core::parse_ip(value)?),
                NHA_ENCAP_TYPE => single.is_tunnelled = value != ENCAP_MPLS.to_ne_bytes(),
                NHA_ENCAP => {
                    for part in
                        NlasIterator::new(value).flatten().filter(|p| p.kind() == MPLS_IPTUNNEL_DST)
                    {
                        single.labels = stack_labels(part.value());
                    }
                }
                _ => {}
            }
        }
        hops.extend(Some(single).filter(|single| single.ifindex != 0));
        Ok(hops)
    }

    /// The labels that the kernel pops for itself.
    pub fn popped_labels(&mut self) -> Result<Vec<u32>> {
        // A kernel without MPLS would answer with the routes of every other family.
        if !std::path::Path::new("/proc/sys/net/mpls").exists() {
            return Ok(Vec::new());
        }
        let mut request = RouteMessage::default();
        request.header.address_family = AddressFamily::Mpls;
        let routes = self.ask_routes(NLM_F_DUMP, &request, |_| true)?;
        Ok(routes
            .iter()
            .filter_map(popped_label)
            .filter(|route| route.1)
            .map(|route| route.0)
            .collect())
    }
}

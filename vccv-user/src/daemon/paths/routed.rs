//! Follows the route to a far PE, and spreads sessions over its next hops.

use std::net::IpAddr;
use std::rc::Rc;

use vccv_common::codes::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS};

use super::resolver::Resolver;
use super::{Fault, NextHop, Status};
use crate::config;
use crate::engine::EncodedHop;
use crate::netlink::{Destination, FarPe, Hop, RoutedHop};
use crate::proto::encap::path_header;
use crate::proto::spread::{Spread, choose};
use crate::proto::time::{Instant, Nanos, SECOND};

/// A neighbour gets this long to answer. Meanwhile a far PE on the session's own link is not
/// routed to, and next hops that are being replaced stay in use.
pub const TIME_TO_RESOLVE: Nanos = SECOND;

/// Pseudowires that agree in this are routed alike.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Routed {
    pub far_pe: FarPe,
    /// The traffic class is part of the path's header.
    pub class: u8,
}

impl Routed {
    /// Returns `None` for a session that follows no route.
    pub fn of(config: &config::Session) -> Option<Self> {
        Some(Self { far_pe: FarPe::of(config)?, class: config.traffic_class })
    }

    pub fn encode(&self, hop: &NextHop) -> EncodedHop {
        let ethertype = match self.far_pe.address {
            _ if self.far_pe.is_mpls => ETHERTYPE_MPLS,
            IpAddr::V4(_) => ETHERTYPE_IPV4,
            IpAddr::V6(_) => ETHERTYPE_IPV6,
        };
        let header = path_header(&hop.link, &hop.labels, ethertype, self.class)[..].into();
        EncodedHop { port: hop.port, stand_in_device: hop.stand_in_device, header }
    }
}

/// What a routed path remembers from one resolving to the next.
#[derive(Default)]
pub(super) struct Routing {
    /// Each bucket's preferred next hop, whether that is resolved yet or not.
    pub preferred: Spread<Hop>,
    /// Until then, the path waits for a neighbour.
    pub timeout: Option<Instant>,
    /// The destination whose route is being followed.
    pub destination: Option<Destination>,
}

fn neighbour_of(far_pe: &FarPe, routed: &RoutedHop) -> Hop {
    (routed.hop.ifindex, routed.hop.gateway.unwrap_or(far_pe.address))
}

/// Returns `None` until the interface can send and the neighbour is resolved.
fn resolve_hop(
    far_pe: &FarPe,
    routed: &RoutedHop,
    is_from_route: bool,
    resolver: &mut Resolver<'_>,
) -> Option<Rc<NextHop>> {
    let neighbour = neighbour_of(far_pe, routed);
    let (mac, id) = (resolver.neighbour(neighbour)?, resolver.interfaces.id(&routed.interface)?);
    resolver.interfaces.get(id).filter(|interface| interface.can_send())?;
    Some(Rc::new(NextHop {
        address: Some(neighbour.1),
        labels: routed.hop.labels[..].into(),
        is_from_route: is_from_route
            && (far_pe.interface.is_none() || neighbour.1 != far_pe.address),
        note: routed.note.as_deref().map(Into::into),
        ..resolver.next_hop(id, &far_pe.vlans, mac)?
    }))
}

impl Routing {
    /// `current` is the path's status so far. `read_route` is called only if the route matters.
    pub fn resolve(
        &mut self,
        far_pe: &FarPe,
        current: &Status,
        resolver: &mut Resolver<'_>,
        read_route: impl FnOnce() -> Result<Vec<RoutedHop>, String>,
    ) -> Status {
        if let Some(name) = &far_pe.interface {
            let Some(on_link) = far_pe.on_link(resolver.tables) else {
                return Err(resolver.why_waiting(name, far_pe.address));
            };
            if let Some(hop) = resolve_hop(far_pe, &on_link, false, resolver) {
                self.timeout = None;
                return Ok(Spread::new(vec![hop], |_| 0));
            }
            let has_answered = resolver.tables.neighbour(neighbour_of(far_pe, &on_link)).is_some();
            let may_answer = current.is_err() && self.timeout.is_some_and(|end| resolver.now < end);
            if has_answered || may_answer || resolver.is_down(name) {
                return Err(resolver.why_waiting(name, far_pe.address));
            }
        }
        let hops = read_route().map_err(|why| {
            (self.preferred, self.timeout) = Default::default();
            Fault::NoRoute(match far_pe.interface {
                Some(_) => format!("next hop {} is unresolved, and {why}", far_pe.address),
                None => why,
            })
        })?;
        self.spread(far_pe, current, resolver, &hops)
    }

    /// A bucket whose preferred next hop is not ready yet borrows another.
    fn spread(
        &mut self,
        far_pe: &FarPe,
        current: &Status,
        resolver: &mut Resolver<'_>,
        hops: &[RoutedHop],
    ) -> Status {
        let weighted = |routed: &RoutedHop| (neighbour_of(far_pe, routed), routed.hop.weight);
        let mut alive: Vec<&RoutedHop> =
            hops.iter().filter(|routed| !resolver.is_down(&routed.interface)).collect();
        // An interface with a fault may still send, which is better than none.
        let is_sound = |routed: &&RoutedHop| {
            !resolver.interfaces.find(&routed.interface).is_some_and(|it| it.is_refused())
        };
        if alive.iter().any(is_sound) {
            alive.retain(is_sound);
        }
        self.preferred =
            self.preferred.updated(&alive.iter().copied().map(weighted).collect::<Vec<_>>());
        let resolved = |routed: &&RoutedHop| {
            Some((weighted(routed), resolve_hop(far_pe, routed, true, resolver)?))
        };
        let (ready, next_hops): (Vec<(Hop, u16)>, Vec<Rc<NextHop>>) =
            alive.iter().filter_map(resolved).unzip();
        if !next_hops.is_empty() {
            self.timeout = None;
            return Ok(Spread::new(next_hops, |bucket| {
                let preferred = self.preferred.get(bucket);
                let position = ready.iter().position(|(hop, _)| Some(hop) == preferred);
                position.or_else(|| choose(bucket, &ready)).unwrap_or(0)
            }));
        }
        let works = |hop: &Rc<NextHop>| {
            resolver.interfaces.get(hop.interface).is_some_and(|it| it.can_send())
        };
        match (current, alive.first().copied().or(hops.first())) {
            (Ok(old), _)
                if !alive.is_empty()
                    && old.members().iter().all(works)
                    && resolver.now
                        < *self.timeout.get_or_insert(resolver.now + TIME_TO_RESOLVE) =>
            {
                Ok(old.clone())
            }
            (_, Some(first)) => {
                Err(resolver.why_waiting(&first.interface, neighbour_of(far_pe, first).1))
            }
            (_, None) => Ok(Spread::default()),
        }
    }
}

//! Follows the routes to far PEs. Pseudowires that would be routed alike share one path,
//! so the work of a reroute does not grow with their number.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::rc::Rc;

use anyhow::Result;
use tokio::sync::Mutex;
use vccv_common::codes::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS, MAX_VLANS};

use super::EgressLinks;
use crate::daemon::engines::Engines;
use crate::daemon::sessions::{Leg, PathFault, PathState, Session, SharedPath};
use crate::dataplane::now;
use crate::engine::Exit;
use crate::netlink::{Destination, FarPe, Hop, HopSource, Netlink, Port, Tables, Uplink};
use crate::proto::encap::path_header;
use crate::proto::spread::{Spread, choose};
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::ethernet;

/// For a neighbour to answer. Meanwhile a far PE on the session's own link is not routed to,
/// and next hops that are being replaced stay in use.
const TIME_TO_RESOLVE: Nanos = SECOND;

/// With the traffic class, which is in the path's header.
type Key = (FarPe, u8);

struct Path {
    shared: Rc<SharedPath>,
    /// Each bucket's next hop, whether that is resolved yet or not.
    homes: Spread<Hop>,
    /// Until then, we wait for a neighbour.
    patience: Option<Instant>,
    is_new: bool,
}

/// A path, and what it was before.
pub struct PathChange {
    pub path: Rc<SharedPath>,
    pub far_pe: IpAddr,
    pub before: PathState,
}

#[derive(Default)]
pub struct Paths {
    by_key: RefCell<HashMap<Key, Path>>,
    free_ids: RefCell<Vec<u32>>,
    /// With no `core_interfaces`: the interfaces that routes have used.
    learned: RefCell<BTreeSet<String>>,
    /// A predecessor has found out which far PEs answer on their links.
    is_resuming: Cell<bool>,
    updated_at: Cell<Instant>,
    /// Held from a choice until the engines have it, so that an older one cannot arrive last.
    updating: Mutex<()>,
}

/// What resolving paths reads, and what it finds to be in use.
struct Pass<'a> {
    now: Instant,
    tables: &'a Tables,
    egress: &'a EgressLinks,
    next_hops: HashSet<Hop>,
}

impl Paths {
    /// `learned` is a predecessor's, if there was one.
    pub fn new(learned: Option<BTreeSet<String>>) -> Self {
        let is_resuming = Cell::new(learned.is_some());
        Self { learned: RefCell::new(learned.unwrap_or_default()), is_resuming, ..Self::default() }
    }

    pub fn learned(&self) -> BTreeSet<String> {
        self.learned.borrow().clone()
    }

    /// The core interfaces. `listed` is `core_interfaces`.
    pub fn core(&self, listed: &[String]) -> Vec<String> {
        if listed.is_empty() { self.learned().into_iter().collect() } else { listed.to_vec() }
    }

    /// Gives the session the path that its configuration asks for, if any.
    pub fn assign(&self, session: &mut Session) {
        let (mut paths, config) = (self.by_key.borrow_mut(), session.config());
        let count = paths.len() as u32;
        let new = || {
            let id = self.free_ids.borrow_mut().pop().unwrap_or(count);
            let state = RefCell::new(Err(PathFault::Waiting("its route is not read yet".into())));
            // A session that runs cannot wait.
            let can_wait = !self.is_resuming.get() && session.next_hop_mac().is_none();
            let patience = can_wait.then(|| now() + TIME_TO_RESOLVE);
            Path {
                shared: Rc::new(SharedPath { id, state }),
                homes: Spread::default(),
                patience,
                is_new: true,
            }
        };
        let key = FarPe::of(config).map(|far_pe| (far_pe, config.traffic_class));
        let path = key.map(|key| paths.entry(key).or_insert_with(new).shared.clone());
        session.set_path(path);
    }

    /// Drops the paths that no session has. The engines must have been told of every session.
    pub fn forget_unused(&self) {
        self.is_resuming.set(false);
        let mut paths = self.by_key.borrow_mut();
        let unused = paths.extract_if(|_, path| Rc::strong_count(&path.shared) == 1);
        self.free_ids.borrow_mut().extend(unused.map(|(_, path)| path.shared.id));
        if paths.keys().all(|(far_pe, _)| far_pe.interface.is_some()) {
            self.learned.take();
        }
    }

    /// When a path next needs updating, even if nothing changes.
    pub fn deadline(&self) -> Instant {
        let paths = self.by_key.borrow();
        let ends = paths.values().filter_map(|path| path.patience);
        ends.filter(|&end| end > self.updated_at.get()).min().unwrap_or(Instant::NEVER)
    }

    /// With no `core_interfaces`, takes up the interfaces that routes name. True if any is new.
    pub fn learn(&self, listed: &[String], netlink: &Netlink) -> bool {
        let (tables, mut learned) = (netlink.tables(), self.learned.borrow_mut());
        learned.retain(|name| listed.is_empty() && tables.find(name).is_some());
        let before = learned.len();
        for (far_pe, _) in
            self.by_key.borrow().keys().filter(|key| listed.is_empty() && key.0.interface.is_none())
        {
            let uplinks =
                far_pe.uplinks(None, &tables, |destination| netlink.routes().get(destination));
            learned.extend(uplinks.into_iter().flatten().map(|uplink| uplink.interface));
        }
        learned.len() > before
    }

    /// Brings every path, and the engines, up to date. With `rebalance`, each is spread afresh.
    pub async fn update(
        &self,
        listed: &[String],
        (netlink, engines, egress): (&Netlink, &Engines, &EgressLinks),
        rebalance: bool,
    ) -> Result<Vec<PathChange>> {
        let _turn = self.updating.lock().await;
        let (changes, next_hops) = self.resolve_all(listed, netlink, egress, rebalance);
        let must_solicit = netlink.set_next_hops(HopSource::Routes, next_hops);
        let exits = |change: &PathChange| {
            let state = change.path.state.borrow();
            (
                change.path.id,
                state.as_ref().map(|legs| legs.map(|leg| leg.exit.clone())).unwrap_or_default(),
            )
        };
        engines.set_paths(&changes.iter().map(exits).collect::<Vec<_>>()).await?;
        if must_solicit {
            netlink.solicit().await;
        }
        Ok(changes)
    }

    fn resolve_all(
        &self,
        listed: &[String],
        netlink: &Netlink,
        egress: &EgressLinks,
        rebalance: bool,
    ) -> (Vec<PathChange>, HashSet<Hop>) {
        let tables = netlink.tables();
        let core = Port::resolve_all(listed, &tables);
        let mut pass = Pass { now: now(), tables: &tables, egress, next_hops: HashSet::new() };
        self.updated_at.set(pass.now);
        let (mut changes, mut destinations): (Vec<PathChange>, BTreeSet<Destination>) =
            Default::default();
        for (key, path) in self.by_key.borrow_mut().iter_mut() {
            if rebalance {
                path.homes = Spread::default();
            }
            let state = path.resolve(key, &mut pass, || {
                key.0.uplinks(core.as_deref(), &tables, |destination| {
                    destinations.insert(destination);
                    netlink.routes().get(destination)
                })
            });
            let before = path.shared.state.replace(state);
            if std::mem::take(&mut path.is_new) || before != *path.shared.state.borrow() {
                changes.push(PathChange {
                    path: path.shared.clone(),
                    far_pe: key.0.address,
                    before,
                });
            }
        }
        netlink.routes().retain(&destinations);
        (changes, pass.next_hops)
    }
}

impl Pass<'_> {
    fn hop((far_pe, _): &Key, uplink: &Uplink) -> Hop {
        (uplink.hop.ifindex, uplink.hop.gateway.unwrap_or(far_pe.address))
    }

    /// `None` until its interface works and its neighbour is resolved.
    fn leg(&mut self, key: &Key, uplink: &Uplink, is_from_route: bool) -> Option<Rc<Leg>> {
        let ((far_pe, class), hop) = (key, Self::hop(key, uplink));
        self.next_hops.insert(hop);
        let (mac, (port, stand_in_device)) =
            (self.tables.neighbour(hop)?, self.egress.exit(&uplink.interface)?);
        let vlans = Some([&uplink.port.tags[..], &far_pe.vlans].concat())
            .filter(|tags| tags.len() <= MAX_VLANS)?;
        let link = ethernet::Header { destination: mac, source: uplink.port.mac, vlans };
        let ethertype = match far_pe.address {
            _ if far_pe.is_mpls => ETHERTYPE_MPLS,
            IpAddr::V4(_) => ETHERTYPE_IPV4,
            IpAddr::V6(_) => ETHERTYPE_IPV6,
        };
        let header = path_header(&link, &uplink.hop.labels, ethertype, *class)[..].into();
        Some(Rc::new(Leg {
            interface: uplink.interface.clone(),
            next_hop: hop.1,
            mac,
            own_mac: link.source,
            labels: uplink.hop.labels.clone(),
            is_from_route: is_from_route && (far_pe.interface.is_none() || hop.1 != far_pe.address),
            note: uplink.note.clone(),
            exit: Exit { port, stand_in_device, header },
        }))
    }

    fn why_waiting(&self, key: &Key, uplink: &Uplink) -> PathFault {
        PathFault::Waiting(match self.egress.fault(&uplink.interface) {
            Some(fault) => format!("interface {}: {fault}", uplink.interface),
            None => format!("next hop {} is unresolved", Self::hop(key, uplink).1),
        })
    }
}

impl Path {
    fn resolve(
        &mut self,
        key: &Key,
        pass: &mut Pass<'_>,
        routed: impl FnOnce() -> Result<Vec<Uplink>, String>,
    ) -> PathState {
        let is_patient = self.patience.is_some_and(|end| pass.now < end);
        if let Some(name) = &key.0.interface {
            let Some(uplink) = key.0.on_link(pass.tables) else {
                let fault = pass.egress.fault(name).unwrap_or_default();
                return Err(PathFault::Waiting(format!("interface {name}: {fault}")));
            };
            if let Some(leg) = pass.leg(key, &uplink, false) {
                self.patience = None;
                return Ok(Spread::new(vec![leg], |_| 0));
            }
            let has_answered = pass.tables.neighbour(Pass::hop(key, &uplink)).is_some();
            let is_routed_already = self.shared.state.borrow().is_ok();
            if has_answered || pass.egress.is_down(name) || (is_patient && !is_routed_already) {
                return Err(pass.why_waiting(key, &uplink));
            }
        }
        let uplinks = routed().map_err(|why| match key.0.interface {
            Some(_) => {
                PathFault::NoRoute(format!("next hop {} is unresolved, and {why}", key.0.address))
            }
            None => PathFault::NoRoute(why),
        });
        let uplinks = uplinks.inspect_err(|_| (self.homes, self.patience) = Default::default())?;
        self.spread(key, pass, &uplinks)
    }

    /// A bucket whose own next hop is not ready yet borrows another.
    fn spread(&mut self, key: &Key, pass: &mut Pass<'_>, uplinks: &[Uplink]) -> PathState {
        let weighted = |uplink: &Uplink| (Pass::hop(key, uplink), uplink.hop.weight);
        let mut alive: Vec<&Uplink> =
            uplinks.iter().filter(|uplink| !pass.egress.is_down(&uplink.interface)).collect();
        // An interface with a fault may still send, which is better than none.
        let is_sound = |uplink: &&Uplink| pass.egress.fault(&uplink.interface).is_none();
        if alive.iter().any(is_sound) {
            alive.retain(is_sound);
        }
        self.homes = self.homes.updated(&alive.iter().copied().map(weighted).collect::<Vec<_>>());
        let (ready, legs): (Vec<(Hop, u16)>, Vec<Rc<Leg>>) = alive
            .iter()
            .filter_map(|uplink| Some((weighted(uplink), pass.leg(key, uplink, true)?)))
            .unzip();
        if !legs.is_empty() {
            self.patience = None;
            return Ok(Spread::new(legs, |bucket| {
                let home = ready.iter().position(|(hop, _)| Some(hop) == self.homes.get(bucket));
                home.or_else(|| choose(bucket, &ready)).unwrap_or(0)
            }));
        }
        let state = self.shared.state.borrow();
        let works = |leg: &Rc<Leg>| pass.egress.exit(&leg.interface).is_some();
        match (&*state, alive.first().copied().or(uplinks.first())) {
            (Ok(old), _)
                if !alive.is_empty()
                    && old.members().iter().all(works)
                    && pass.now < *self.patience.get_or_insert(pass.now + TIME_TO_RESOLVE) =>
            {
                Ok(old.clone())
            }
            (_, Some(uplink)) => Err(pass.why_waiting(key, uplink)),
            (_, None) => Ok(Spread::default()),
        }
    }
}

#[cfg(test)]
mod tests;

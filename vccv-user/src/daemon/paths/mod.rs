//! The ways to far ends. All sessions that go the same way share one path, so the work of
//! resolving a change does not grow with their number.

mod next_hop;
mod resolver;
mod routed;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use hashbrown::HashTable;
pub use next_hop::{Fault, NextHop, Status};
use resolver::Resolver;
pub use routed::Routed;
use routed::{Routing, TIME_TO_RESOLVE};

use super::id::{Id, Table};
use super::index::Index;
use super::interfaces::{InterfaceId, Interfaces};
use crate::config;
use crate::netlink::{Destination, Hop, Port, RouteSource, Tables};
use crate::proto::time::Instant;
use crate::wire::ethernet::Vlan;

pub type PathId = Id<Path>;

/// A next hop that the configuration gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fixed {
    pub interface: InterfaceId,
    pub vlans: Box<[Vlan]>,
    pub next_hop: config::NextHop,
}

/// All that decides a path's next hops.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Fixed(Fixed),
    Routed(Box<Routed>),
}

impl Key {
    /// Returns `None` if the session's interface has not been reserved.
    pub fn of(config: &config::Session, interfaces: &Interfaces) -> Option<Self> {
        Some(match Routed::of(config) {
            Some(routed) => Self::Routed(Box::new(routed)),
            None => Self::Fixed(Fixed {
                interface: interfaces.id(&config.interface)?,
                vlans: config.vlans[..].into(),
                next_hop: config.next_hop,
            }),
        })
    }
}

pub struct Path {
    key: Key,
    users: u32,
    status: Status,
    neighbours: Box<[Hop]>,
    routing: Option<Box<Routing>>,
}

impl Path {
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Returns `None` for a fixed next hop.
    pub fn routed(&self) -> Option<&Routed> {
        if let Key::Routed(routed) = &self.key { Some(routed) } else { None }
    }

    pub fn next_hop(&self, bucket: u8) -> Option<&NextHop> {
        self.status.as_ref().ok()?.get(bucket).map(|hop| &**hop)
    }

    pub fn next_hops(&self) -> impl Iterator<Item = &NextHop> {
        self.status.iter().flat_map(|hops| hops.members()).map(|hop| &**hop)
    }
}

/// The owners that resolving a path reads. It also says which neighbours `tables` must keep.
pub struct Sources<'a> {
    pub now: Instant,
    pub tables: &'a mut Tables,
    pub interfaces: &'a Interfaces,
    /// This is `core_interfaces`.
    pub listed_core: &'a [String],
}

/// A path that its users must look at again.
pub struct Change {
    pub id: PathId,
    /// The status that it had. This is `None` if only its interface's abilities have changed.
    pub before: Option<Status>,
}

pub struct Paths {
    table: Table<Path>,
    by_key: HashTable<PathId>,
    hasher: RandomState,
    routes: Rc<dyn RouteSource>,
    routed: BTreeSet<PathId>,
    fixed_by_interface: Index<InterfaceId>,
    by_neighbour: Index<Hop>,
    /// How many paths follow each destination.
    destinations: HashMap<Destination, usize>,
    outdated: BTreeSet<PathId>,
    /// The users of these outdated paths must look again even if the status stays the same.
    disturbed: HashSet<PathId>,
    /// These paths have never been resolved.
    new: HashSet<PathId>,
    timeouts: BTreeSet<(Instant, PathId)>,
    /// The neighbours that have come into use, gone out of use or changed their MAC.
    changed_neighbours: BTreeSet<Hop>,
    /// With no `core_interfaces`, these are interfaces that routes have just named.
    named_interfaces: BTreeSet<String>,
}

impl Paths {
    pub fn new(routes: Rc<dyn RouteSource>) -> Self {
        Self {
            table: Table::default(),
            by_key: HashTable::new(),
            hasher: RandomState::new(),
            routes,
            routed: BTreeSet::new(),
            fixed_by_interface: Index::default(),
            by_neighbour: Index::default(),
            destinations: HashMap::new(),
            outdated: BTreeSet::new(),
            disturbed: HashSet::new(),
            new: HashSet::new(),
            timeouts: BTreeSet::new(),
            changed_neighbours: BTreeSet::new(),
            named_interfaces: BTreeSet::new(),
        }
    }

    pub fn get(&self, id: PathId) -> Option<&Path> {
        self.table.get(id)
    }

    pub fn routes(&self) -> &dyn RouteSource {
        &*self.routes
    }

    /// Whether any path may leave by whichever interface its route names.
    pub fn is_any_free_to_roam(&self) -> bool {
        let mut all = self.routed.iter().filter_map(|&id| self.get(id)?.routed());
        all.any(|routed| routed.far_pe.interface.is_none())
    }

    pub fn uses_neighbour(&self, hop: Hop) -> bool {
        self.by_neighbour.has(hop)
    }

    pub fn has_unresolved(&self) -> bool {
        !self.new.is_empty()
    }

    /// Adds a user to a path. If it is new, it waits for a neighbour until `now` and a second.
    /// With `now` as `None`, it does not wait, because a session that runs cannot.
    pub fn acquire(&mut self, key: Key, now: Option<Instant>) -> PathId {
        let (hash, table) = (self.hasher.hash_one(&key), &self.table);
        let found = self.by_key.find(hash, |&id| table.get(id).is_some_and(|path| path.key == key));
        if let Some((id, path)) = found.and_then(|&id| Some((id, self.table.get_mut(id)?))) {
            path.users += 1;
            return id;
        }
        let timeout = now.map(|now| now + TIME_TO_RESOLVE);
        let id = self.table.insert_with(|id| {
            let routing = match &key {
                Key::Fixed(fixed) => {
                    self.fixed_by_interface.set(fixed.interface, id.number(), true);
                    None
                }
                Key::Routed(_) => {
                    self.routed.insert(id);
                    Some(Box::new(Routing { timeout, ..Routing::default() }))
                }
            };
            let status = Err(Fault::Waiting("its route is not read yet".into()));
            Path { key, users: 1, status, neighbours: Box::default(), routing }
        });
        let rehash =
            |&id: &PathId| self.table.get(id).map_or(0, |it| self.hasher.hash_one(&it.key));
        self.by_key.insert_unique(hash, id, rehash);
        self.outdated.insert(id);
        self.new.insert(id);
        id
    }

    /// The last user's release removes the path.
    pub fn release(&mut self, id: PathId, tables: &mut Tables) {
        let Some(path) = self.table.get_mut(id) else { return };
        path.users -= 1;
        if path.users > 0 {
            return;
        }
        self.set_neighbours(id, Vec::new(), tables);
        let Some(path) = self.table.remove(id) else { return };
        if let Ok(entry) = self.by_key.find_entry(self.hasher.hash_one(&path.key), |&it| it == id) {
            entry.remove();
        }
        if let Key::Fixed(fixed) = &path.key {
            self.fixed_by_interface.set(fixed.interface, id.number(), false);
        }
        self.set_destination(path.routing.and_then(|routing| routing.destination), None);
        self.routed.remove(&id);
        self.new.remove(&id);
        self.disturbed.remove(&id);
    }

    /// Returns the paths that may leave by an interface.
    pub fn through(&self, interface: InterfaceId) -> impl Iterator<Item = (PathId, &Path)> {
        let fixed =
            self.fixed_by_interface.get(interface).filter_map(|number| self.table.at(number));
        fixed.chain(self.routed.iter().filter_map(|&id| Some((id, self.get(id)?))))
    }

    pub fn handle_interface(&mut self, interface: InterfaceId) {
        let is_on_it = |path: &Path| path.next_hops().any(|hop| hop.interface == interface);
        let concerned = self.through(interface).map(|(id, path)| (id, is_on_it(path)));
        for (id, is_on_it) in concerned.collect::<Vec<(PathId, bool)>>() {
            self.outdated.insert(id);
            self.disturbed.extend(is_on_it.then_some(id));
        }
    }

    pub fn handle_neighbour(&mut self, hop: Hop) {
        let users = self.by_neighbour.get(hop).filter_map(|number| self.table.at(number));
        self.outdated.extend(users.map(|(id, _)| id));
        self.changed_neighbours.insert(hop);
    }

    /// Has every neighbour's record written again, since any MAC may have changed unseen.
    pub fn handle_all_neighbours(&mut self) {
        self.changed_neighbours.extend(self.table.iter().flat_map(|(_, path)| &path.neighbours));
    }

    pub fn handle_routes(&mut self) {
        self.outdated.extend(&self.routed);
    }

    pub fn handle_links(&mut self) {
        self.outdated.extend(self.table.iter().map(|(id, _)| id));
    }

    /// Has sessions go where their hashes put them, even if they work where they are.
    pub fn rebalance(&mut self) {
        for routing in self.table.values_mut().filter_map(|path| path.routing.as_mut()) {
            routing.preferred = Default::default();
        }
        self.handle_routes();
    }

    pub fn deadline(&self) -> Instant {
        let timeout = self.timeouts.first().map_or(Instant::NEVER, |&(at, _)| at);
        if self.outdated.is_empty() { timeout } else { Instant(0) }
    }

    pub fn take_changed_neighbours(&mut self) -> BTreeSet<Hop> {
        std::mem::take(&mut self.changed_neighbours)
    }

    pub fn take_named_interfaces(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.named_interfaces)
    }

    /// Resolves at most `most` of the paths that are out of date.
    pub fn poll(&mut self, most: usize, sources: &mut Sources<'_>) -> Vec<Change> {
        while let Some(&(_, id)) = self.timeouts.first().filter(|&&(at, _)| at <= sources.now) {
            self.timeouts.pop_first();
            self.outdated.insert(id);
        }
        let due: Vec<PathId> =
            std::iter::from_fn(|| self.outdated.pop_first()).take(most).collect();
        let has_routed = due.iter().any(|id| self.routed.contains(id));
        let core =
            has_routed.then(|| Port::resolve_all(sources.listed_core, sources.tables)).flatten();
        due.into_iter().filter_map(|id| self.resolve(id, core.as_deref(), sources)).collect()
    }

    /// Resolves a path that has just been acquired, so that its first user starts with a next hop.
    pub fn resolve_if_new(&mut self, id: PathId, sources: &mut Sources<'_>) -> Option<Change> {
        if !self.new.contains(&id) {
            return None;
        }
        self.outdated.remove(&id);
        let is_routed = self.routed.contains(&id);
        let core =
            is_routed.then(|| Port::resolve_all(sources.listed_core, sources.tables)).flatten();
        self.resolve(id, core.as_deref(), sources)
    }

    fn resolve(
        &mut self,
        id: PathId,
        core: Option<&[(String, Port)]>,
        sources: &mut Sources<'_>,
    ) -> Option<Change> {
        let (path, now, tables) = (self.table.get_mut(id)?, sources.now, &*sources.tables);
        let mut resolver =
            Resolver { now, tables, interfaces: sources.interfaces, neighbours: Vec::new() };
        let (mut destination, mut followed) = (None, None);
        let status = match (&path.key, &mut path.routing) {
            (Key::Fixed(fixed), _) => resolver.fixed(fixed),
            (Key::Routed(routed), routing) => {
                let (far_pe, routing) = (&routed.far_pe, routing.get_or_insert_default());
                let status = routing.resolve(far_pe, &path.status, &mut resolver, || {
                    let route = |wanted: Destination| self.routes.get(*destination.insert(wanted));
                    let hops = far_pe.next_hops(core, tables, route)?;
                    if core.is_none() && far_pe.interface.is_none() {
                        self.named_interfaces.extend(hops.iter().map(|hop| hop.interface.clone()));
                    }
                    Ok(hops)
                });
                self.timeouts.extend(routing.timeout.filter(|&at| at > now).map(|at| (at, id)));
                followed = std::mem::replace(&mut routing.destination, destination);
                status
            }
        };
        let before = std::mem::replace(&mut path.status, status);
        let before = (self.new.remove(&id) || before != path.status).then_some(before);
        let neighbours = resolver.neighbours;
        self.set_neighbours(id, neighbours, sources.tables);
        self.set_destination(followed, destination);
        (self.disturbed.remove(&id) || before.is_some()).then_some(Change { id, before })
    }

    fn set_neighbours(&mut self, id: PathId, neighbours: Vec<Hop>, tables: &mut Tables) {
        let Some(path) = self.table.get_mut(id).filter(|path| *path.neighbours != *neighbours)
        else {
            return;
        };
        let old = std::mem::replace(&mut path.neighbours, neighbours.into());
        for &hop in old.iter().chain(&path.neighbours) {
            let was_used = self.by_neighbour.has(hop);
            self.by_neighbour.set(hop, id.number(), path.neighbours.contains(&hop));
            if self.by_neighbour.has(hop) != was_used {
                tables.set_watched(hop, !was_used);
                self.changed_neighbours.insert(hop);
            }
        }
    }

    fn set_destination(&mut self, old: Option<Destination>, new: Option<Destination>) {
        new.into_iter().for_each(|new| *self.destinations.entry(new).or_default() += 1);
        let Some((old, count)) = old.and_then(|old| Some((old, self.destinations.get_mut(&old)?)))
        else {
            return;
        };
        *count -= 1;
        if *count == 0 {
            self.destinations.remove(&old);
            self.routes.forget(old);
        }
    }
}

#[cfg(test)]
pub mod tests;

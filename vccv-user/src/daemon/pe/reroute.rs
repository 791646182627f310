//! Carries a path's change to the engines, to the sessions on it, and to the watchers.

use std::collections::VecDeque;
use std::rc::Rc;

use super::agenda::{Mark, Queue};
use super::{Pe, Phase};
use crate::daemon::monitors::engines::Order;
use crate::daemon::paths::{Change, Key as PathKey, NextHop, PathId, Sources, Status};
use crate::daemon::restart::store::{Key, Value};

const PATHS_PER_ROUND: usize = 256;
const EVENTS_PER_ROUND: usize = 256;
/// Watchers are told that they have missed the events beyond this many.
const MOST_UNANNOUNCED: usize = 1 << 20;

/// A path, with its status before a change and after it.
type PathChange = (PathId, Status, Status);

/// The changes of routed paths that watchers have yet to hear of, for each session on them.
#[derive(Default)]
pub(super) struct Announcements(VecDeque<(u32, Rc<PathChange>)>);

impl Announcements {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Pe {
    pub(super) fn follow_paths(&mut self) {
        let (now, listed_core) = (self.now(), &self.settings.daemon().core_interfaces);
        let mut sources =
            Sources { now, tables: &mut self.tables, interfaces: &self.interfaces, listed_core };
        for change in self.paths.poll(PATHS_PER_ROUND, &mut sources) {
            self.follow_path(change);
        }
        for name in self.paths.take_named_interfaces() {
            self.set_learned_core(&name, self.settings.daemon().core_interfaces.is_empty());
        }
    }

    /// Adds a user to a path, which is resolved by the time this returns.
    pub(super) fn acquire_path(&mut self, key: PathKey) -> PathId {
        let (now, id) = (self.now(), self.paths.acquire(key, None));
        let listed_core = &self.settings.daemon().core_interfaces;
        let mut sources =
            Sources { now, tables: &mut self.tables, interfaces: &self.interfaces, listed_core };
        self.paths.resolve_if_new(id, &mut sources).into_iter().for_each(|it| self.follow_path(it));
        id
    }

    fn follow_path(&mut self, Change { id, before }: Change) {
        let Some(path) = self.paths.get(id) else { return };
        let users = || self.dependants.of_path.get(id.number());
        users().for_each(|number| self.agenda.push(Queue::Reroutes, number));
        let (Some(before), after) = (before, path.status()) else { return };
        let summary = |status: &Status| {
            let first = status.as_ref().map(|hops| hops.members().first().map(|hop| hop.is_down));
            first.map_err(Clone::clone)
        };
        if summary(&before) != summary(after) {
            users().for_each(|number| self.agenda.push(Queue::Bulk, number));
        }
        let Some(routed) = path.routed() else {
            let header = |hop: &NextHop| (hop.port, hop.link.clone());
            let old = before.as_ref().ok().and_then(|hops| hops.get(0)).map(|hop| header(hop));
            if old != path.next_hop(0).map(header) {
                users().for_each(|number| self.agenda.mark(Mark::Rewire, number));
            }
            return;
        };
        // The engines move all the path's sessions at once, with their next packets.
        let encoded = after.as_ref().map(|hops| hops.map(|hop| routed.encode(hop)));
        self.outbox.orders.push(Order::Path(id.number(), encoded.unwrap_or_default()));
        self.events.log_path(routed.far_pe.address, &before, after);
        if self.events.is_watched() && self.phase == Phase::Running {
            let (change, mut users) = (Rc::new((id, before, after.clone())), users());
            let room = MOST_UNANNOUNCED.saturating_sub(self.announcements.0.len());
            self.announcements
                .0
                .extend(users.by_ref().take(room).map(|number| (number, change.clone())));
            Some(users.count() as u64)
                .filter(|&count| count > 0)
                .into_iter()
                .for_each(|it| self.events.lost(it));
        }
    }

    /// Tells watchers of paths, stores next hops, and follows circuits that are in a path's way.
    pub(super) fn announce_paths(&mut self) {
        let count = self.announcements.0.len().min(EVENTS_PER_ROUND);
        for (number, change) in self.announcements.0.drain(..count) {
            let (id, before, after) = &*change;
            let monitor = self.monitors.at(number).filter(|monitor| monitor.path == *id);
            monitor.into_iter().for_each(|monitor| self.events.path(monitor, before, after));
        }
        for hop in self.paths.take_changed_neighbours() {
            let is_used = self.paths.uses_neighbour(hop);
            let mac = self.tables.neighbour(hop).filter(|_| is_used);
            self.store.put((Key::NextHop(hop), mac.map(|mac| Value::Mac(mac.0))));
            if is_used && mac.is_none() && !self.tables.is_confirmed(hop) {
                self.solicit(hop);
            }
        }
        for key in self.forwarder.take_changed_keys() {
            let is_covered = |hop: &NextHop| {
                key.tag_protocol == 0
                    || hop.link.vlans.first().is_some_and(|outer| outer.id == key.vlan)
            };
            for (interface, _) in
                self.interfaces.on_device(key.ifindex).filter(|(_, it)| it.carries_sessions())
            {
                let in_the_way = self.paths.through(interface).filter(|(_, path)| {
                    path.next_hops().any(|hop| hop.interface == interface && is_covered(hop))
                });
                let users = in_the_way.flat_map(|(id, _)| self.dependants.of_path.get(id.number()));
                users.for_each(|number| self.agenda.push(Queue::Reroutes, number));
            }
        }
    }
}

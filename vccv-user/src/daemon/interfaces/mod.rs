//! The interfaces that sessions and services name, and the core interfaces.
//!
//! An interface follows the kernel's tables at once. Attaching, binding and setting offloads can
//! be slow or fail, so [`devices`] does those on a thread of its own and reports back. Until it
//! has, the interface is pending, and nothing but the plan that asked for it waits.

pub mod devices;
mod flags;
mod interface;
mod usage;

use std::collections::{BTreeSet, HashMap};

use devices::{Purpose, Report, Request, Wanted};
use flags::OwnFlags;
pub use interface::Interface;
use interface::Links;
pub use usage::{Usage, Usages, Use};

use super::id::{Id, Table};
use super::index::Index;
use super::numbers::Numbers;
use crate::engine::PortId;
use crate::netlink::{Flag, KernelChange, Tables};
use crate::proto::spread::Spread;

pub type InterfaceId = Id<Interface>;

/// The most interfaces that sessions may send on.
pub const MAX_SENDING: usize = PortId::MAX as usize + 1;

/// What has happened to an interface that its users must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub id: InterfaceId,
    /// Its frames arrive on other devices, or with other tags.
    pub has_new_ingress: bool,
}

/// What [`Interfaces::poll`] has found, and what it wants done.
#[derive(Default)]
pub struct Actions {
    pub changes: Vec<Change>,
    /// The engines must send on these devices from now on.
    pub egress: Vec<(PortId, Spread<u32>)>,
    pub flags: Vec<KernelChange>,
    pub request: Option<Request>,
}

pub struct Interfaces {
    table: Table<Interface>,
    by_name: HashMap<String, InterfaceId>,
    by_ifindex: Index<u32>,
    port_ids: Numbers,
    sending: usize,
    core: BTreeSet<InterfaceId>,
    /// What routed pseudowires need of every core interface.
    core_usage: Usage,
    /// The interfaces with sessions that also receive frames for other routers.
    promiscuous: BTreeSet<InterfaceId>,
    pub flags: OwnFlags,
    /// Flags are changed only while no other daemon has a claim to the interfaces.
    pub owns_flags: bool,
    /// Each of these must be looked at again. With `true`, its devices must be too.
    outdated: HashMap<InterfaceId, bool>,
    newly_set_up: BTreeSet<InterfaceId>,
    /// The names of interfaces that are no longer used.
    dropped: Vec<String>,
    /// The numbers of the latest request, the latest that changed a purpose, and the latest that
    /// the devices' thread has carried out.
    requested: u64,
    awaited: u64,
    reported: u64,
}

impl Default for Interfaces {
    fn default() -> Self {
        Self {
            table: Table::default(),
            by_name: HashMap::new(),
            by_ifindex: Index::default(),
            port_ids: Numbers::new(0..MAX_SENDING as u32),
            sending: 0,
            core: BTreeSet::new(),
            core_usage: Usage::default(),
            promiscuous: BTreeSet::new(),
            flags: OwnFlags::default(),
            owns_flags: false,
            outdated: HashMap::new(),
            newly_set_up: BTreeSet::new(),
            dropped: Vec::new(),
            requested: 0,
            awaited: 0,
            reported: 0,
        }
    }
}

impl Interfaces {
    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.table.get(id)
    }

    pub fn id(&self, name: &str) -> Option<InterfaceId> {
        self.by_name.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Option<&Interface> {
        self.get(self.id(name)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.table.iter().map(|(_, interface)| interface)
    }

    pub fn core(&self) -> impl Iterator<Item = &Interface> {
        self.core.iter().filter_map(|&id| self.get(id))
    }

    /// Returns the interfaces that are this device, or are above it.
    pub fn on_device(&self, ifindex: u32) -> impl Iterator<Item = (InterfaceId, &Interface)> {
        self.by_ifindex.get(ifindex).filter_map(|number| self.table.at(number))
    }

    /// Returns how many interfaces sessions may send on.
    pub fn sending(&self) -> usize {
        self.sending
    }

    pub fn is_any_promiscuous(&self) -> bool {
        !self.promiscuous.is_empty()
    }

    /// Whether every interface is set up for what it is used for, or has been refused.
    pub fn is_settled(&self) -> bool {
        !self.has_work() && self.awaited <= self.reported
    }

    pub fn has_work(&self) -> bool {
        !self.outdated.is_empty() || !self.dropped.is_empty()
    }

    /// Adds the users that a plan brings, with `sign` 1, or takes away those that it ends, with -1.
    pub fn count(&mut self, usages: &Usages, sign: isize, tables: &Tables) {
        let is_due = |&(_, step): &(Use, isize)| step.signum() == sign;
        for (kind, step) in usages.core.iter().filter(is_due) {
            self.core_usage.add(kind, step);
            self.core.iter().for_each(|&id| _ = self.outdated.entry(id).or_insert(false));
        }
        for (name, usage) in &usages.by_name {
            for (kind, step) in usage.iter().filter(is_due) {
                self.add_use(name, kind, step, tables);
            }
        }
    }

    /// An interface exists for as long as it has a use.
    pub fn add_use(&mut self, name: &str, kind: Use, step: isize, tables: &Tables) {
        let id = self.id(name).unwrap_or_else(|| {
            let id = self.table.insert(Interface {
                name: name.into(),
                usage: Usage::default(),
                port_id: None,
                links: Links::read(name, &Spread::default(), tables),
                watched: Vec::new(),
                purpose: None,
                setup: None,
            });
            self.by_name.insert(name.into(), id);
            id
        });
        let Some(interface) = self.table.get_mut(id) else { return };
        interface.usage.add(kind, step);
        if interface.is_core() {
            self.core.insert(id);
        } else {
            self.core.remove(&id);
        }
        self.outdated.entry(id).or_insert(false);
    }

    pub fn handle_link_state(&mut self, ifindex: u32) {
        let concerned = self.by_ifindex.get(ifindex).filter_map(|number| self.table.at(number));
        self.outdated.extend(concerned.map(|(id, _)| (id, true)));
    }

    /// Has every interface looked at again, and every flag that is ours.
    pub fn handle_links(&mut self) {
        self.outdated.extend(self.table.iter().map(|(id, _)| (id, true)));
        let unused = self.flags.names().into_iter().filter(|name| !self.by_name.contains_key(name));
        self.dropped.extend(unused);
    }

    pub fn handle_report(&mut self, report: Report) {
        self.reported = self.reported.max(report.request);
        for (name, setup) in report.setups {
            let found = self.id(&name).and_then(|id| Some((id, self.table.get_mut(id)?)));
            if let Some((id, interface)) = found.filter(|(_, it)| it.purpose.is_some()) {
                interface.setup = Some(setup);
                self.newly_set_up.insert(id);
                self.outdated.entry(id).or_insert(false);
            }
        }
    }

    /// Spreads the sessions on each bond afresh over its members.
    pub fn rebalance(&mut self) {
        self.table.values_mut().for_each(|interface| interface.links.egress = Spread::default());
        self.handle_links();
    }

    /// Returns the changes that clear every flag of ours, for a stop.
    pub fn give_up_flags(&mut self, tables: &Tables) -> Vec<KernelChange> {
        self.owns_flags = false;
        let all = itertools::iproduct!(self.flags.names(), Flag::ALL);
        all.filter_map(|(name, flag)| self.flags.follow(&name, flag, false, tables)).collect()
    }

    /// Brings the outdated interfaces up to date. `describe` names one for a message.
    pub fn poll(&mut self, tables: &Tables, describe: impl Fn(&str) -> String) -> Actions {
        let (mut actions, mut wanted) = (Actions::default(), Vec::new());
        let mut outdated: Vec<(InterfaceId, bool)> =
            std::mem::take(&mut self.outdated).into_iter().collect();
        outdated.sort_unstable();
        for (id, has_link_changed) in outdated {
            self.follow_links(id, tables, &mut actions);
            let Some(interface) = self.table.get_mut(id) else { continue };
            let purpose = interface.wanted_purpose(&self.core_usage);
            let before = std::mem::replace(&mut interface.purpose, purpose);
            if purpose != before || (purpose.is_some() && has_link_changed) {
                if purpose.map(Purpose::kind) != before.map(Purpose::kind) {
                    self.awaited = self.requested + 1;
                }
                interface.setup.take_if(|_| purpose.is_none());
                let name = interface.name.clone();
                let new = purpose.map(|it| Wanted::new(interface, it, describe(&name), tables));
                wanted.push((name, new));
            }
            self.follow_flags(id, tables, &mut actions);
            self.drop_if_unused(id);
        }
        for name in std::mem::take(&mut self.dropped) {
            let is_unused = self.owns_flags && !self.by_name.contains_key(&name);
            let flags = Flag::ALL.into_iter().filter(|_| is_unused);
            actions
                .flags
                .extend(flags.filter_map(|it| self.flags.follow(&name, it, false, tables)));
        }
        if !wanted.is_empty() {
            self.requested += 1;
            actions.request = Some(Request { number: self.requested, interfaces: wanted });
        }
        actions
    }

    fn follow_links(&mut self, id: InterfaceId, tables: &Tables, actions: &mut Actions) {
        let Some(interface) = self.table.get_mut(id) else { return };
        let mut links = Links::read(&interface.name, &interface.links.egress, tables);
        if let Some(setup) = &interface.setup {
            links.prefer_set_up(&interface.links.egress, &setup.devices);
        }
        let old = std::mem::replace(&mut interface.links, links);
        let (links, is_new_port) =
            (&interface.links, interface.port_id.is_none() && interface.carries_sessions());
        if is_new_port {
            interface.port_id = self.port_ids.take().map(|number| number as PortId);
            self.sending += usize::from(interface.port_id.is_some());
        }
        if is_new_port || links.egress != old.egress {
            actions.egress.extend(interface.port_id.map(|port| (port, links.egress.clone())));
        }
        let watched = links.ifindexes(&interface.name, tables);
        for ifindex in std::mem::replace(&mut interface.watched, watched) {
            self.by_ifindex.set(ifindex, id.number(), false);
        }
        interface.watched.iter().for_each(|&index| self.by_ifindex.set(index, id.number(), true));
        if self.newly_set_up.remove(&id) || is_new_port || *links != old {
            actions.changes.push(Change { id, has_new_ingress: links.ingress() != old.ingress() });
        }
    }

    fn follow_flags(&mut self, id: InterfaceId, tables: &Tables, actions: &mut Actions) {
        let Some(interface) = self.table.get(id) else { return };
        let is_promiscuous = |&device: &u32| tables.link(device).is_some_and(|it| it.promiscuous);
        if interface.carries_sessions()
            && (interface.links.ingress().0.iter().any(is_promiscuous)
                || interface.wants(Flag::Promiscuous, tables))
        {
            self.promiscuous.insert(id);
        } else {
            self.promiscuous.remove(&id);
        }
        for flag in Flag::ALL.into_iter().filter(|_| self.owns_flags) {
            let is_wanted = interface.wants(flag, tables);
            actions.flags.extend(self.flags.follow(&interface.name, flag, is_wanted, tables));
        }
    }

    fn drop_if_unused(&mut self, id: InterfaceId) {
        let is_unused = self.table.get(id).is_some_and(|interface| interface.usage.is_empty());
        let Some(interface) = is_unused.then(|| self.table.remove(id)).flatten() else { return };
        interface.watched.iter().for_each(|&index| self.by_ifindex.set(index, id.number(), false));
        if let Some(port) = interface.port_id {
            self.port_ids.free(port.into());
            self.sending -= 1;
        }
        self.by_name.remove(&interface.name);
    }
}

#[cfg(test)]
pub mod tests;

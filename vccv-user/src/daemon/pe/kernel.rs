//! Follows the kernel's links, neighbours and addresses, and asks for the changes that we need.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tracing::warn;

use super::agenda::{Mark, Queue};
use super::{Pe, Phase};
use crate::daemon::interfaces::{Change, Use, devices};
use crate::daemon::monitors::engines::Order;
use crate::daemon::restart::store::{Key, Value};
use crate::netlink::{Changed, Hop, KernelChange, RouteChanges, Update};
use crate::proto::time::Instant;

/// What is left to do about the kernel.
#[derive(Default)]
pub(super) struct Following {
    /// These parts of the classifier's shared entries are out of date.
    pub core: bool,
    pub macs: bool,
    pub labels: bool,
    has_failed: bool,
    /// How many changes of links, and how many solicitations, have not been answered yet.
    changes_due: usize,
    solicitations_due: usize,
}

impl Following {
    pub fn retry(&mut self) {
        if self.has_failed {
            (self.core, self.macs, self.labels) = (true, true, true);
        }
    }
}

impl Pe {
    /// Returns true if the update concerns anything that we use.
    pub fn handle_update(&mut self, update: Update) -> bool {
        let carrier = match &update {
            Update::Link(_, Some(link)) if link.running => Some(link.name.clone()),
            _ => None,
        };
        let changed = self.tables.apply(update);
        carrier.into_iter().for_each(|port| self.actions.carriers.handle_carrier(&port));
        match changed {
            Changed::Nothing => return false,
            Changed::LinkState(ifindex) => self.interfaces.handle_link_state(ifindex),
            Changed::Neighbour(hop) => self.paths.handle_neighbour(hop),
            Changed::Address(address) => self.follow_address(address),
            Changed::Links | Changed::Everything => {
                self.interfaces.handle_links();
                self.paths.handle_links();
                self.kernel.macs = true;
                let gone = self.learned_core.iter().filter(|name| self.tables.find(name).is_none());
                gone.cloned()
                    .collect::<Vec<String>>()
                    .iter()
                    .for_each(|name| self.set_learned_core(name, false));
            }
        }
        if changed == Changed::Everything {
            let addresses: Vec<IpAddr> = self.tables.addresses.watched().collect();
            addresses.into_iter().for_each(|address| self.follow_address(address));
            self.paths.handle_all_neighbours();
        }
        true
    }

    pub fn handle_routes(&mut self, changes: RouteChanges) {
        if changes.routes {
            self.paths.handle_routes();
        }
        self.kernel.labels |= changes.labels;
    }

    pub fn handle_devices(&mut self, mut report: devices::Report) {
        report.notices.drain(..).for_each(|notice| self.events.notice(notice));
        self.interfaces.handle_report(report);
    }

    pub fn handle_kernel_result(&mut self, change: KernelChange, result: anyhow::Result<()>) {
        let due = match change {
            KernelChange::Solicit(_) => &mut self.kernel.solicitations_due,
            _ => &mut self.kernel.changes_due,
        };
        *due = due.saturating_sub(1);
        match (change, result) {
            (KernelChange::SetLinkUp { name, is_up }, result) => {
                self.actions.carriers.handle_result(&name, is_up, result)
            }
            (KernelChange::SetFlag { name, flag, is_on: false }, _) => {
                self.interfaces.flags.handle_cleared(name, flag)
            }
            (KernelChange::SetFlag { name, flag, .. }, Err(error)) => {
                warn!("{name}: cannot turn {} mode on: {error:#}", flag.name())
            }
            _ => {}
        }
    }

    /// Whether the kernel has made every change of a link that we have asked for.
    pub fn are_links_changed(&self) -> bool {
        self.kernel.changes_due == 0
    }

    pub(super) fn change_links(&mut self, changes: Vec<KernelChange>) {
        self.kernel.changes_due += changes.len();
        self.outbox.kernel_changes.extend(changes);
    }

    pub(super) fn solicit(&mut self, hop: Hop) {
        self.kernel.solicitations_due += 1;
        self.outbox.kernel_changes.push(KernelChange::Solicit(hop));
    }

    pub(super) fn solicit_unconfirmed(&mut self) {
        let due = self.tables.unconfirmed().filter(|_| self.kernel.solicitations_due == 0);
        due.collect::<Vec<Hop>>().into_iter().for_each(|hop| self.solicit(hop));
    }

    pub(super) fn follow_address(&mut self, address: IpAddr) {
        let had = self.tables.addresses.has_had(address);
        self.store.put((Key::Address(address), had.then_some(Value::Present)));
        self.dependants.of_address.get(address).for_each(|it| self.agenda.push(Queue::Events, it));
    }

    pub(super) fn set_learned_core(&mut self, name: &str, is_core: bool) {
        let has_changed = if is_core {
            self.learned_core.insert(name.into())
        } else {
            self.learned_core.remove(name)
        };
        if has_changed {
            self.interfaces.add_use(name, Use::Core, if is_core { 1 } else { -1 }, &self.tables);
            self.store.put((Key::Core(name.into()), is_core.then_some(Value::Present)));
            self.kernel.core = true;
        }
    }

    pub(super) fn follow_interfaces(&mut self) {
        if !self.interfaces.has_work() {
            return;
        }
        let actions =
            self.interfaces.poll(&self.tables, |name| self.settings.describe_interface(name));
        self.outbox.orders.extend(actions.egress.iter().map(|(port, it)| Order::egress(*port, it)));
        self.outbox.device_requests.extend(actions.request);
        self.change_links(actions.flags);
        self.classifier.set_checks_mac(self.interfaces.is_any_promiscuous());
        for Change { id, has_new_ingress } in actions.changes {
            let Some(interface) = self.interfaces.get(id) else { continue };
            self.kernel.core |= has_new_ingress && interface.is_core();
            if interface.carries_sessions() {
                self.paths.handle_interface(id);
            }
            for number in self.dependants.receivers.get(id.number()).take_while(|_| has_new_ingress)
            {
                self.agenda.mark(Mark::Rewire, number);
                self.agenda.push(Queue::Reroutes, number);
            }
            self.follow_port(id.number());
        }
    }

    fn follow_port(&mut self, interface: u32) {
        for number in self.dependants.of_port.get(interface) {
            self.agenda.push(Queue::Urgent, number);
            if self.phase != Phase::Running {
                self.agenda.defer(number);
            }
        }
    }

    pub(super) fn follow_carriers(&mut self, now: Instant) {
        if matches!(self.phase, Phase::Running | Phase::Stopping) {
            let changes = self.actions.carriers.poll(now, &self.tables);
            self.change_links(changes);
        }
        for port in self.actions.carriers.take_changed() {
            self.interfaces.id(&port).into_iter().for_each(|id| self.follow_port(id.number()));
            let hold = self.actions.carriers.hold(&port);
            self.store.put((Key::Held(port), hold.map(Value::Hold)));
        }
    }

    pub(super) fn follow_shared_entries(&mut self) {
        let Following { core, macs, labels, .. } = &mut self.kernel;
        let [core, macs, labels] = [core, macs, labels].map(std::mem::take);
        if !(core || macs || labels) {
            return;
        }
        let mut result: anyhow::Result<()> = Ok(());
        if core {
            result = self.classifier.follow_core(&self.interfaces);
        }
        if labels {
            let popped: BTreeSet<u32> = self.paths.routes().popped_labels();
            result = result.and(self.classifier.follow_settings(self.settings.daemon(), &popped));
        }
        if macs {
            let followed = self.classifier.follow_macs(&self.tables, &self.interfaces);
            result = result.and(
                followed.map(|notice| notice.into_iter().for_each(|it| self.events.notice(it))),
            );
        }
        match result {
            Ok(()) => self.kernel.has_failed &= !(core && macs && labels),
            Err(_) if std::mem::replace(&mut self.kernel.has_failed, true) => {}
            Err(error) => self.events.notice(format!("{error:#}; trying again every second")),
        }
    }
}

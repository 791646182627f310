//! Which devices each interface sends on, and why it cannot if there is none.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use tokio::sync::Mutex;

use super::Target;
use crate::daemon::engines::Engines;
use crate::engine::PortId;
use crate::netlink::{Netlink, Port, Tables};
use crate::proto::spread::Spread;

struct EgressLink {
    setup: Setup,
    /// The devices that the engines were last told to use, if they were told anything.
    devices: Option<Spread<u32>>,
}

/// What programming the dataplane made of an interface.
pub(super) struct Setup {
    pub port: PortId,
    /// Why it failed.
    pub fault: Option<String>,
    /// The XDP program on any of our devices can send on this one.
    pub takes_redirects: bool,
    /// Each of its devices, if customers' frames cross it.
    pub targets: BTreeMap<u32, Result<Target, String>>,
}

#[derive(Default)]
pub struct EgressLinks {
    /// By the interface's name.
    links: RefCell<BTreeMap<String, EgressLink>>,
    /// The devices on which the XDP program's answers may not leave.
    without_stand_in: RefCell<BTreeSet<u32>>,
    /// Held from a choice until the engines have it, so that an older one cannot arrive last.
    updating: Mutex<()>,
}

impl EgressLinks {
    /// [`Self::update`] must follow.
    pub(super) fn set_interfaces<'a>(&self, interfaces: impl Iterator<Item = (&'a str, Setup)>) {
        let mut before = self.links.take();
        let link = |(name, setup): (&str, Setup)| {
            let old = before.remove(name).filter(|old| old.setup.port == setup.port);
            (name.to_owned(), EgressLink { setup, devices: old.and_then(|old| old.devices) })
        };
        self.links.replace(interfaces.map(link).collect());
    }

    pub(super) fn set_without_stand_in(&self, devices: BTreeSet<u32>) {
        self.without_stand_in.replace(devices);
    }

    pub fn carries_stand_ins(&self, interface: &str) -> bool {
        let (links, without) = (self.links.borrow(), self.without_stand_in.borrow());
        let devices = links.get(interface).and_then(|link| link.devices.as_ref());
        !devices.is_some_and(|devices| devices.members().iter().any(|d| without.contains(d)))
    }

    /// Why an interface cannot carry sessions.
    pub fn fault(&self, interface: &str) -> Option<String> {
        let own = self.links.borrow().get(interface)?.setup.fault.clone();
        own.or_else(|| self.is_down(interface).then(|| "the link is down".into()))
    }

    pub fn is_down(&self, interface: &str) -> bool {
        let links = self.links.borrow();
        links
            .get(interface)
            .and_then(|link| link.devices.as_ref())
            .is_some_and(|d| d.members().is_empty())
    }

    /// The port of an interface whose link is up, and a device for the XDP program to send on.
    pub(super) fn exit(&self, interface: &str) -> Option<(PortId, Option<u32>)> {
        let links = self.links.borrow();
        let EgressLink { setup, devices } = links.get(interface)?;
        let device = *devices.as_ref()?.members().first()?;
        Some((setup.port, setup.takes_redirects.then_some(device)))
    }

    /// Why customers' frames cannot cross an interface, even while its link is up.
    pub fn refusal(&self, interface: &str) -> Option<String> {
        let links = self.links.borrow();
        let Setup { fault, targets, .. } = &links.get(interface)?.setup;
        fault.clone().or_else(|| targets.values().find_map(|target| target.clone().err()))
    }

    /// The device that a bucket's customer frames leave by.
    pub fn target(&self, interface: &str, bucket: u8) -> Option<(u32, Target)> {
        let links = self.links.borrow();
        let EgressLink { setup, devices } = links.get(interface)?;
        let device = *devices.as_ref()?.get(bucket)?;
        Some((device, *setup.targets.get(&device)?.as_ref().ok()?))
    }

    /// Tells the engines of every change. With `rebalance`, bonds are spread afresh.
    pub async fn update(
        &self,
        netlink: &Netlink,
        engines: &Engines,
        rebalance: bool,
    ) -> Result<()> {
        let _turn = self.updating.lock().await;
        let names: Vec<String> = self.links.borrow().keys().cloned().collect();
        for name in names {
            let change = self.choose(&name, &netlink.tables(), rebalance);
            if let Some((port, devices)) = change {
                engines.set_egress(port, &devices).await?;
            }
        }
        Ok(())
    }

    /// `None` if nothing has changed.
    fn choose(
        &self,
        name: &str,
        tables: &Tables,
        rebalance: bool,
    ) -> Option<(PortId, Spread<u32>)> {
        let mut links = self.links.borrow_mut();
        let link = links.get_mut(name)?;
        let current = link.devices.clone().filter(|_| !rebalance).unwrap_or_default();
        let devices = Port::resolve(name, tables)
            .map(|port| port.egress(&current, tables))
            .unwrap_or_default();
        (link.devices.replace(devices.clone()).as_ref() != Some(&devices))
            .then_some((link.setup.port, devices))
    }
}

#[cfg(test)]
impl Setup {
    fn sample(port: PortId) -> Self {
        Self { port, fault: None, takes_redirects: true, targets: BTreeMap::new() }
    }
}

#[cfg(test)]
impl EgressLinks {
    /// With these interfaces set up, numbered from 0.
    pub(super) fn sample(names: &[&str], tables: &Tables) -> Self {
        let (links, setup) = (Self::default(), Setup::sample);
        links.set_interfaces(names.iter().copied().zip((0..).map(setup)));
        names.iter().for_each(|name| drop(links.choose(name, tables, false)));
        links
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::LinkKind;
    use crate::netlink::samples::{change, set_running, tables};

    fn members(links: &EgressLinks, tables: &Tables, rebalance: bool) -> Option<Vec<u32>> {
        let (_, devices) = links.choose("bond0", tables, rebalance)?;
        let used: std::collections::BTreeSet<u32> =
            (0..=255).filter_map(|b| devices.get(b).copied()).collect();
        Some(used.into_iter().collect())
    }

    #[test]
    fn a_bond_keeps_its_member_while_that_works_and_is_down_with_the_last() {
        let mut tables = tables();
        let links = EgressLinks::sample(&["bond0"], &tables);
        assert_eq!(links.exit("bond0"), Some((0, Some(4))));
        set_running(&mut tables, "member0", false);
        assert_eq!(members(&links, &tables, false), Some(vec![5]));
        set_running(&mut tables, "member0", true);
        links.set_interfaces([("bond0", Setup::sample(0))].into_iter());
        assert_eq!((members(&links, &tables, false), links.fault("bond0")), (None, None));
        ["member0", "member1"].into_iter().for_each(|name| set_running(&mut tables, name, false));
        assert_eq!(members(&links, &tables, false), Some(vec![]));
        assert_eq!(links.fault("bond0").unwrap(), "the link is down");
    }

    #[test]
    fn a_member_that_returns_to_an_lacp_bond_is_used_after_a_rebalance() {
        let mut tables = tables();
        change(&mut tables, "bond0", |link| {
            link.kind = LinkKind::Bond { active: None, spreads: true }
        });
        set_running(&mut tables, "member0", false);
        let links = EgressLinks::sample(&["bond0"], &tables);
        set_running(&mut tables, "member0", true);
        assert_eq!(members(&links, &tables, false), Some(vec![5]));
        assert_eq!(members(&links, &tables, true), Some(vec![4, 5]));
    }
}

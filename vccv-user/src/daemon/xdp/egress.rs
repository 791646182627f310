//! Which device each interface sends on, and why it cannot if there is none.

use std::cell::RefCell;
use std::collections::BTreeMap;

use anyhow::Result;
use tokio::sync::Mutex;

use crate::daemon::engines::Engines;
use crate::engine::PortId;
use crate::netlink::{Netlink, Port, Tables};

struct EgressLink {
    port: PortId,
    /// Why the dataplane could not be programmed for the interface.
    fault: Option<String>,
    /// The device that the engines were last told to use, if they were told anything.
    device: Option<Option<u32>>,
}

#[derive(Default)]
pub struct EgressLinks {
    /// By the interface's name.
    links: RefCell<BTreeMap<String, EgressLink>>,
    /// Held from a choice until the engines have it, so that an older one cannot arrive last.
    updating: Mutex<()>,
}

impl EgressLinks {
    /// Each comes with its number and its fault. [`Self::update`] must follow.
    pub(super) fn set_interfaces<'a>(
        &self,
        interfaces: impl Iterator<Item = (&'a str, PortId, Option<&'a str>)>,
    ) {
        let before = self.links.take();
        let link = |(name, port, fault): (&str, PortId, Option<&str>)| {
            let device = before.get(name).filter(|old| old.port == port).and_then(|old| old.device);
            (name.to_owned(), EgressLink { port, fault: fault.map(str::to_owned), device })
        };
        self.links.replace(interfaces.map(link).collect());
    }

    /// Why an interface cannot carry sessions.
    pub fn fault(&self, interface: &str) -> Option<String> {
        let links = self.links.borrow();
        let link = links.get(interface)?;
        link.fault
            .clone()
            .or_else(|| (link.device == Some(None)).then(|| "the link is down".into()))
    }

    pub fn is_down(&self, interface: &str) -> bool {
        self.links.borrow().get(interface).is_some_and(|link| link.device == Some(None))
    }

    /// Tells the engines of every change.
    pub async fn update(&self, netlink: &Netlink, engines: &Engines) -> Result<()> {
        let _turn = self.updating.lock().await;
        let names: Vec<String> = self.links.borrow().keys().cloned().collect();
        for name in names {
            let change = self.choose(&name, &netlink.tables());
            if let Some((port, device)) = change {
                engines.set_egress(port, device).await?;
            }
        }
        Ok(())
    }

    /// `None` if nothing has changed.
    fn choose(&self, name: &str, tables: &Tables) -> Option<(PortId, Option<u32>)> {
        let mut links = self.links.borrow_mut();
        let link = links.get_mut(name)?;
        let port = Port::resolve(name, tables).ok();
        let device = port.and_then(|port| port.egress(link.device.flatten(), tables));
        (link.device.replace(device) != Some(device)).then_some((link.port, device))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::samples::{set_running, tables};

    #[test]
    fn a_bond_keeps_its_member_while_that_works_and_is_down_with_the_last() {
        let (links, mut tables) = (EgressLinks::default(), tables());
        let [first, second] = ["member0", "member1"].map(|name| tables.find(name).unwrap().index);
        links.set_interfaces([("bond0", 4, None)].into_iter());
        assert_eq!(links.choose("bond0", &tables), Some((4, Some(first))));
        set_running(&mut tables, "member0", false);
        assert_eq!(links.choose("bond0", &tables), Some((4, Some(second))));
        set_running(&mut tables, "member0", true);
        links.set_interfaces([("bond0", 4, None)].into_iter());
        assert_eq!((links.choose("bond0", &tables), links.fault("bond0")), (None, None));
        ["member0", "member1"].into_iter().for_each(|name| set_running(&mut tables, name, false));
        assert_eq!(links.choose("bond0", &tables), Some((4, None)));
        assert_eq!(links.fault("bond0").unwrap(), "the link is down");
    }
}

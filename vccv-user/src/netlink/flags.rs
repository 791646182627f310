//! The receive flags that we have set on interfaces. Like those that `ip link` sets, they
//! outlast the process.

use std::cell::RefCell;
use std::collections::BTreeSet;

use anyhow::Result;
use rtnetlink::packet_route::link::LinkFlags;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::{Link, Netlink};

/// The names of the interfaces that have each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Flags {
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub promiscuous: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub all_multicast: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Flag {
    Promiscuous,
    AllMulticast,
}

impl Flag {
    fn is_on(self, link: &Link) -> bool {
        [link.has_promiscuous_flag, link.has_all_multicast_flag][self as usize]
    }

    fn bit(self) -> LinkFlags {
        [LinkFlags::Promisc, LinkFlags::Allmulti][self as usize]
    }

    fn name(self) -> &'static str {
        ["promiscuous", "all-multicast"][self as usize]
    }
}

impl Flags {
    fn list(&self) -> BTreeSet<(Flag, &String)> {
        let promiscuous = self.promiscuous.iter().map(|name| (Flag::Promiscuous, name));
        promiscuous
            .chain(self.all_multicast.iter().map(|name| (Flag::AllMulticast, name)))
            .collect()
    }

    fn names(&mut self, flag: Flag) -> &mut BTreeSet<String> {
        match flag {
            Flag::Promiscuous => &mut self.promiscuous,
            Flag::AllMulticast => &mut self.all_multicast,
        }
    }
}

/// A flag that was on already is not among them, and is left on.
pub struct OwnFlags(RefCell<Flags>);

impl OwnFlags {
    /// With those that an earlier process set.
    pub fn new(inherited: Flags) -> Self {
        Self(RefCell::new(inherited))
    }

    pub fn get(&self) -> Flags {
        self.0.borrow().clone()
    }

    /// Calls `save` before it sets a flag, so that a successor knows which to clear.
    pub async fn apply(&self, wanted: &Flags, netlink: &Netlink, save: impl Fn() -> Result<()>) {
        let is_off = |&(flag, name): &(Flag, &String)| {
            netlink.tables().find(name).is_some_and(|link| !flag.is_on(link))
        };
        let (wanted, before) = (wanted.list(), self.get());
        let new: Vec<(Flag, &String)> = wanted.iter().copied().filter(is_off).collect();
        for &(flag, name) in before.list().difference(&wanted) {
            // It fails for an interface that is gone.
            netlink.set_flag(name, flag.bit(), false).await.ok();
            self.0.borrow_mut().names(flag).remove(name);
        }
        for &(flag, name) in &new {
            if self.0.borrow_mut().names(flag).insert(name.clone()) {
                info!("{name}: turning {} mode on", flag.name());
            }
        }
        if self.get() != before
            && let Err(error) = save()
        {
            warn!("{error:#}");
        }
        for (flag, name) in new {
            if let Err(error) = netlink.set_flag(name, flag.bit(), true).await {
                warn!("{name}: cannot turn {} mode on: {error:#}", flag.name());
            }
        }
    }
}

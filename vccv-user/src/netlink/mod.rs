//! Keeps our copy of the kernel's tables current, and makes the few changes that we ask for.

mod addresses;
mod far_pe;
mod flags;
mod link;
mod mtu;
mod namespaces;
mod port;
mod requests;
mod routes;
#[cfg(test)]
pub mod samples;
mod tables;
mod trigger_pairs;
mod xdp_features;

use std::cell::{Ref, RefCell};
use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
pub use far_pe::{FarPe, Uplink};
pub(crate) use flags::{Flags, OwnFlags};
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
pub use link::{Link, LinkKind};
pub(crate) use mtu::detach;
pub use namespaces::Namespaces;
pub use port::Port;
pub use routes::Destination;
use routes::Routes;
#[cfg(test)]
pub use routes::{Route, RouteHop};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::AddressMessage;
use rtnetlink::packet_route::link::{LinkFlags, LinkMessage};
use rtnetlink::packet_route::neighbour::{NeighbourFlags, NeighbourMessage, NeighbourState};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use tables::Affects;
pub use tables::{Hop, HopSource, Tables};
use tokio::sync::Notify;
pub use trigger_pairs::TriggerPairs;
pub use xdp_features::XdpFeatures;

pub struct Netlink {
    tables: RefCell<Tables>,
    routes: Routes,
    changed: Notify,
    paths_changed: Notify,
    handle: Handle,
}

pub type Updates = LocalBoxStream<'static, NetlinkPayload<Message>>;

impl Netlink {
    /// Subscribes before it reads the tables, so that no change is missed.
    pub async fn connect() -> Result<(Self, Updates)> {
        let groups = [
            MulticastGroup::Link,
            MulticastGroup::Neigh,
            MulticastGroup::Ipv4Ifaddr,
            MulticastGroup::Ipv6Ifaddr,
        ];
        let (listener, _, updates) =
            rtnetlink::new_multicast_connection(&groups).context("cannot open netlink")?;
        // Requests have a socket of their own, so that a burst of updates cannot crowd out a reply.
        let (requester, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(listener);
        tokio::spawn(requester);
        let netlink = Self {
            tables: RefCell::default(),
            routes: Routes::open().context("cannot follow the kernel's routes")?,
            changed: Notify::new(),
            paths_changed: Notify::new(),
            handle,
        };
        netlink.read_tables().await.context("cannot read the kernel's links and neighbours")?;
        Ok((netlink, updates.map(|(message, _)| message.payload).boxed_local()))
    }

    async fn read_tables(&self) -> Result<()> {
        let links: Vec<LinkMessage> = self.handle.link().get().execute().try_collect().await?;
        let neighbours: Vec<NeighbourMessage> =
            self.handle.neighbours().get().execute().try_collect().await?;
        let addresses: Vec<AddressMessage> =
            self.handle.address().get().execute().try_collect().await?;
        self.tables.borrow_mut().replace(&links, &neighbours, &addresses);
        Ok(())
    }

    pub fn tables(&self) -> Ref<'_, Tables> {
        self.tables.borrow()
    }

    /// For one listener: a link or a next hop has changed since it last waited.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// The same for a second listener, with changes of routes and without [`Self::announce_change`].
    pub async fn paths_changed(&self) {
        self.paths_changed.notified().await;
    }

    /// For a change that the kernel does not announce.
    pub fn announce_change(&self) {
        self.changed.notify_one();
    }

    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// Says which neighbours sessions use. True if that is a change.
    pub fn set_next_hops(&self, source: HopSource, next_hops: HashSet<Hop>) -> bool {
        self.tables.borrow_mut().set_next_hops(source, next_hops)
    }

    /// Says which of the host's addresses sessions use. Returns the new ones that it lacks.
    pub fn watch_addresses(&self, addresses: HashSet<IpAddr>) -> Vec<IpAddr> {
        self.tables.borrow_mut().addresses.watch(addresses)
    }

    /// Takes the next hops of an earlier process, and the addresses that it saw the host have.
    pub fn remember(&self, next_hops: Vec<(Hop, [u8; 6])>, addresses: BTreeSet<IpAddr>) {
        let mut tables = self.tables.borrow_mut();
        tables.remember(next_hops);
        tables.addresses.remember(addresses);
    }

    /// Runs for ever.
    pub async fn follow(&self, updates: Updates) -> Result<()> {
        let routes = self.routes.follow(|changed| {
            if changed.routes {
                self.paths_changed.notify_one();
            }
            if changed.labels {
                self.changed.notify_one();
            }
        });
        tokio::try_join!(routes, self.follow_tables(updates)).map(drop)
    }

    async fn follow_tables(&self, mut updates: Updates) -> Result<()> {
        while let Some(payload) = updates.next().await {
            let affects = match payload {
                NetlinkPayload::InnerMessage(message) => self.tables.borrow_mut().apply(message),
                NetlinkPayload::Overrun(_) => {
                    // What is still queued is older than the tables will be.
                    while updates.next().now_or_never().flatten().is_some() {}
                    self.read_tables().await?;
                    Affects::Sessions
                }
                _ => Affects::Nothing,
            };
            if affects != Affects::Nothing {
                self.paths_changed.notify_one();
            }
            if affects == Affects::Sessions {
                self.changed.notify_one();
            }
        }
        anyhow::bail!("the netlink socket closed")
    }

    pub async fn set_link_up(&self, name: &str, up: bool) -> Result<()> {
        let link = LinkUnspec::new_with_name(name);
        self.handle
            .link()
            .set(if up { link.up() } else { link.down() }.build())
            .execute()
            .await
            .context("cannot change the link")
    }

    async fn set_flag(&self, name: &str, flag: LinkFlags, is_on: bool) -> Result<()> {
        let mut link = LinkUnspec::new_with_name(name).build();
        link.header.flags.set(flag, is_on);
        link.header.change_mask = flag;
        Ok(self.handle.link().set(link).execute().await?)
    }

    /// Has the kernel resolve or confirm our next hops, as its own traffic would.
    /// AF_XDP traffic never does. A permanent entry is left alone: this would make it dynamic.
    pub async fn solicit(&self) {
        let hops = self.tables().unconfirmed_next_hops();
        for (ifindex, address) in hops {
            let request = self.handle.neighbours().add(ifindex, address);
            request
                .state(NeighbourState::None)
                .flags(NeighbourFlags::Use)
                .replace()
                .execute()
                .await
                .ok();
        }
    }
}

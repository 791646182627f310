//! Keeps our copy of the kernel's tables current, and makes the few changes that we ask for.

mod link;
mod port;
#[cfg(test)]
pub mod samples;
mod tables;

use std::cell::{Ref, RefCell};
use std::collections::HashSet;

use anyhow::{Context, Result};
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
pub use link::{Link, LinkKind};
pub use port::{MISSING, Port};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::LinkMessage;
use rtnetlink::packet_route::neighbour::{NeighbourFlags, NeighbourMessage, NeighbourState};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
pub use tables::{Hop, Tables};
use tokio::sync::Notify;

pub struct Netlink {
    tables: RefCell<Tables>,
    changed: Notify,
    links_changed: Notify,
    handle: Handle,
}

pub type Updates = LocalBoxStream<'static, NetlinkPayload<Message>>;

impl Netlink {
    /// Subscribes before it reads the tables, so that no change is missed.
    pub async fn connect() -> Result<(Self, Updates)> {
        let groups = [MulticastGroup::Link, MulticastGroup::Neigh];
        let (listener, _, updates) =
            rtnetlink::new_multicast_connection(&groups).context("cannot open netlink")?;
        // Requests have a socket of their own, so that a burst of updates cannot crowd out a reply.
        let (requester, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(listener);
        tokio::spawn(requester);
        let netlink = Self {
            tables: RefCell::default(),
            changed: Notify::new(),
            links_changed: Notify::new(),
            handle,
        };
        netlink.read_tables().await.context("cannot read the kernel's links and neighbours")?;
        Ok((netlink, updates.map(|(message, _)| message.payload).boxed_local()))
    }

    async fn read_tables(&self) -> Result<()> {
        let links: Vec<LinkMessage> = self.handle.link().get().execute().try_collect().await?;
        let neighbours: Vec<NeighbourMessage> =
            self.handle.neighbours().get().execute().try_collect().await?;
        self.tables.borrow_mut().replace(&links, &neighbours);
        Ok(())
    }

    pub fn tables(&self) -> Ref<'_, Tables> {
        self.tables.borrow()
    }

    /// For one listener: a link or a next hop has changed since it last waited.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// The same for a second listener, without [`Self::announce_change`].
    pub async fn links_changed(&self) {
        self.links_changed.notified().await;
    }

    /// For a change that the kernel does not announce.
    pub fn announce_change(&self) {
        self.changed.notify_one();
    }

    /// Says which neighbours sessions use.
    pub fn set_next_hops(&self, next_hops: HashSet<Hop>) {
        // A new one may have been resolved since it was looked up.
        if self.tables.borrow_mut().set_next_hops(next_hops) {
            self.announce_change();
        }
    }

    /// Takes the next hops of an earlier process.
    pub fn remember(&self, next_hops: Vec<(Hop, [u8; 6])>) {
        self.tables.borrow_mut().remember(next_hops);
    }

    pub async fn follow(&self, mut updates: Updates) -> Result<()> {
        while let Some(payload) = updates.next().await {
            let relevant = match payload {
                NetlinkPayload::InnerMessage(message) => self.tables.borrow_mut().apply(message),
                NetlinkPayload::Overrun(_) => {
                    // What is still queued is older than the tables will be.
                    while updates.next().now_or_never().flatten().is_some() {}
                    self.read_tables().await?;
                    true
                }
                _ => false,
            };
            if relevant {
                self.changed.notify_one();
                self.links_changed.notify_one();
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

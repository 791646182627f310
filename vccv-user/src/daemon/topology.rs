//! Our copy of the kernel's links and neighbours, kept current over netlink.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{
    BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus, VlanProtocol, XdpAttached,
};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use tokio::sync::Notify;

use crate::wire::ethernet::{Mac, Vlan};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
    pub is_ethernet: bool,
    /// Administratively up.
    pub enabled: bool,
    pub has_xdp: bool,
    /// Up, with carrier.
    pub running: bool,
    /// Allocated; the driver may use fewer.
    pub rx_queues: u32,
    pub master: Option<u32>,
    /// A bond member that carries no traffic now: a backup, or one that LACP has not brought in.
    pub is_standby: bool,
    pub promiscuous: bool,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Shape {
    #[default]
    Plain,
    Vlan {
        parent: u32,
        tag: Vlan,
    },
    /// `active` is the member in use, in the modes that have one.
    Bond {
        active: Option<u32>,
    },
}

/// An interface and an address on it.
pub type Hop = (u32, IpAddr);

#[derive(Clone, Copy, Default)]
struct Neighbour {
    /// For a next hop of ours, this outlives the kernel's entry: a flush must not stop heartbeats.
    mac: Option<Mac>,
    confirmed: bool,
}

#[derive(Default)]
pub struct Topology {
    pub links: HashMap<u32, Link>,
    names: HashMap<String, u32>,
    neighbours: HashMap<Hop, Neighbour>,
    /// The next hops that sessions use.
    pub wanted: HashSet<Hop>,
}

impl Topology {
    pub fn find(&self, name: &str) -> Option<(u32, &Link)> {
        let index = *self.names.get(name)?;
        Some((index, self.links.get(&index)?))
    }

    pub fn has_carrier(&self, name: &str) -> bool {
        self.find(name).is_some_and(|(_, link)| link.running)
    }

    fn set_link(&mut self, index: u32, link: Option<Link>) {
        if let Some(old) = self.links.remove(&index) {
            self.names.remove(&old.name);
        }
        if let Some(link) = link {
            self.names.insert(link.name.clone(), index);
            self.links.insert(index, link);
        }
    }

    pub fn neighbour(&self, hop: Hop) -> Option<Mac> {
        self.neighbours.get(&hop)?.mac
    }

    /// The next hops in use, for a successor: the kernel may have forgotten them.
    pub fn next_hops(&self) -> Vec<(Hop, [u8; 6])> {
        self.wanted.iter().filter_map(|&hop| Some((hop, self.neighbour(hop)?.0))).collect()
    }

    pub fn remember(&mut self, next_hops: Vec<(Hop, [u8; 6])>) {
        for (hop, mac) in next_hops {
            self.neighbours.entry(hop).or_default().mac.get_or_insert(Mac(mac));
        }
    }

    /// True if sessions may be affected.
    fn apply(&mut self, message: Message) -> bool {
        match message {
            // Bridges send link messages of their own family about their ports.
            Message::NewLink(m) | Message::DelLink(m)
                if m.header.interface_family == AddressFamily::Bridge =>
            {
                false
            }
            Message::NewLink(message) => {
                // Also sent when offloads change, which our copy does not show.
                self.set_link(message.header.index, Some(link(&message)));
                true
            }
            Message::DelLink(message) => {
                self.neighbours.retain(|hop, _| hop.0 != message.header.index);
                self.set_link(message.header.index, None);
                true
            }
            Message::NewNeighbour(message) => self.update_neighbour(&message, true),
            Message::DelNeighbour(message) => self.update_neighbour(&message, false),
            _ => false,
        }
    }

    fn update_neighbour(&mut self, message: &NeighbourMessage, present: bool) -> bool {
        let (mut address, mut mac): (Option<IpAddr>, Option<Mac>) = (None, None);
        for attribute in &message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(a)) => {
                    address = Some((*a).into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(a)) => {
                    address = Some((*a).into())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => {
                    mac = bytes[..].try_into().ok().map(Mac)
                }
                _ => {}
            }
        }
        let Some(hop) = address.map(|address| (message.header.ifindex, address)) else {
            return false;
        };
        let wanted = self.wanted.contains(&hop);
        if !present && !wanted {
            self.neighbours.remove(&hop);
            return false;
        }
        let entry = self.neighbours.entry(hop).or_default();
        let state = message.header.state;
        entry.confirmed = present
            && matches!(
                state,
                NeighbourState::Reachable | NeighbourState::Permanent | NeighbourState::Noarp
            );
        let before = entry.mac;
        entry.mac = mac.filter(|_| present).or(before);
        wanted && entry.mac != before
    }
}

fn link(message: &LinkMessage) -> Link {
    let mut link = Link {
        is_ethernet: matches!(
            message.header.link_layer_type,
            LinkLayerType::Ether | LinkLayerType::Loopback
        ),
        enabled: message.header.flags.contains(LinkFlags::Up),
        running: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        ..Link::default()
    };
    let (mut parent, mut infos): (u32, &[LinkInfo]) = (0, &[]);
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name.clone_from(name),
            LinkAttribute::Address(bytes) => {
                link.mac = Mac(bytes[..].try_into().unwrap_or_default())
            }
            LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
            LinkAttribute::Xdp(items) => {
                link.has_xdp = items
                    .iter()
                    .any(|item| matches!(item, LinkXdp::Attached(how) if *how != XdpAttached::None))
            }
            LinkAttribute::Promiscuity(count) => link.promiscuous = *count > 0,
            LinkAttribute::NumRxQueues(count) => link.rx_queues = *count,
            LinkAttribute::Controller(master) => link.master = Some(*master),
            LinkAttribute::Link(index) => parent = *index,
            LinkAttribute::LinkInfo(list) => infos = list,
            _ => {}
        }
    }
    for info in infos {
        if let LinkInfo::PortData(InfoPortData::BondPort(items)) = info {
            let is_in_use = |item: &InfoBondPort| match item {
                InfoBondPort::BondPortState(state) => *state == BondPortState::Active,
                InfoBondPort::MiiStatus(status) => *status == MiiStatus::Up,
                _ => true,
            };
            link.is_standby = !items.iter().all(is_in_use);
        }
        link.shape = match info {
            LinkInfo::Data(InfoData::Vlan(items)) => {
                let id = items
                    .iter()
                    .find_map(|item| if let InfoVlan::Id(id) = item { Some(*id) } else { None });
                let service = items.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad));
                Shape::Vlan { parent, tag: Vlan { id: id.unwrap_or(0), service } }
            }
            LinkInfo::Data(InfoData::Bond(items)) => Shape::Bond {
                active: items.iter().find_map(|item| {
                    if let InfoBond::ActivePort(i) = item { Some(*i) } else { None }
                }),
            },
            _ => link.shape,
        };
    }
    link
}

pub struct Monitor {
    pub topology: RefCell<Topology>,
    pub changed: Notify,
    /// The same, for a second listener.
    pub links_changed: Notify,
    handle: Handle,
}

pub type Updates = LocalBoxStream<'static, NetlinkPayload<Message>>;

impl Monitor {
    /// Subscribes before it reads the tables, so that no change is missed.
    pub async fn connect() -> Result<(Self, Updates)> {
        let groups = [MulticastGroup::Link, MulticastGroup::Neigh];
        let (listener, _, updates) =
            rtnetlink::new_multicast_connection(&groups).context("cannot open netlink")?;
        // Requests have a socket of their own, so that a burst of updates cannot crowd out a reply.
        let (requester, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(listener);
        tokio::spawn(requester);
        let monitor = Self {
            topology: RefCell::default(),
            changed: Notify::new(),
            links_changed: Notify::new(),
            handle,
        };
        monitor.read_tables().await.context("cannot read the kernel's links and neighbours")?;
        Ok((monitor, updates.map(|(message, _)| message.payload).boxed_local()))
    }

    async fn read_tables(&self) -> Result<()> {
        let links: Vec<LinkMessage> = self.handle.link().get().execute().try_collect().await?;
        let neighbours: Vec<NeighbourMessage> =
            self.handle.neighbours().get().execute().try_collect().await?;
        let mut topology = self.topology.borrow_mut();
        (topology.links, topology.names) = Default::default();
        links
            .iter()
            .for_each(|message| topology.set_link(message.header.index, Some(link(message))));
        topology.neighbours.values_mut().for_each(|neighbour| neighbour.confirmed = false);
        for message in &neighbours {
            topology.update_neighbour(message, true);
        }
        Ok(())
    }

    pub async fn follow(&self, mut updates: Updates) -> Result<()> {
        while let Some(payload) = updates.next().await {
            let relevant = match payload {
                NetlinkPayload::InnerMessage(message) => self.topology.borrow_mut().apply(message),
                NetlinkPayload::Overrun(_) => {
                    // What is still queued is older than the tables will be.
                    while futures_util::FutureExt::now_or_never(updates.next()).flatten().is_some()
                    {
                    }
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
        let hops: Vec<Hop> = {
            let topology = self.topology.borrow();
            let is_confirmed =
                |hop: &Hop| topology.neighbours.get(hop).is_some_and(|n| n.confirmed);
            topology.wanted.iter().copied().filter(|hop| !is_confirmed(hop)).collect()
        };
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

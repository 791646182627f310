//! The few changes that we ask of the kernel. Each takes the kernel's lock on the network
//! configuration, which a driver may hold for seconds, so the control plane makes none itself.

use anyhow::Result;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{Emitable, NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::link::LinkFlags;
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use serde::{Deserialize, Serialize};

use super::requests::{Requests, change_link};
use super::{Hop, Link};

/// A flag that makes a NIC receive more. Like one that `ip link` sets, it outlasts the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flag {
    Promiscuous,
    AllMulticast,
}

impl Flag {
    pub const ALL: [Self; 2] = [Self::Promiscuous, Self::AllMulticast];

    pub fn is_on(self, link: &Link) -> bool {
        [link.has_promiscuous_flag, link.has_all_multicast_flag][self as usize]
    }

    pub fn name(self) -> &'static str {
        ["promiscuous", "all-multicast"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KernelChange {
    /// Has the kernel resolve or confirm a neighbour, as its own traffic would and ours does not.
    /// This would make a permanent entry dynamic, so it is only for one that is not confirmed.
    Solicit(Hop),
    SetLinkUp {
        name: String,
        is_up: bool,
    },
    SetFlag {
        name: String,
        flag: Flag,
        is_on: bool,
    },
}

impl KernelChange {
    /// This blocks until the kernel has made the change.
    pub fn make(&self) -> Result<()> {
        match *self {
            Self::Solicit(hop) => solicit(hop),
            Self::SetLinkUp { ref name, is_up } => set_flag(name, LinkFlags::Up, is_up),
            Self::SetFlag { ref name, flag, is_on } => {
                set_flag(name, [LinkFlags::Promisc, LinkFlags::Allmulti][flag as usize], is_on)
            }
        }
    }
}

fn set_flag(name: &str, flag: LinkFlags, is_on: bool) -> Result<()> {
    let mut link = LinkUnspec::new_with_name(name).build();
    link.header.flags.set(flag, is_on);
    link.header.change_mask = flag;
    change_link(libc::RTM_SETLINK, 0, &link)
}

fn solicit((ifindex, address): Hop) -> Result<()> {
    let (family, destination) = match address {
        std::net::IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        std::net::IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family, ifindex);
    (message.header.state, message.header.flags) = (NeighbourState::None, NeighbourFlags::Use);
    message.attributes.push(NeighbourAttribute::Destination(destination));
    let mut payload = vec![0; message.buffer_len()];
    message.emit(&mut payload);
    let flags = NLM_F_CREATE | NLM_F_REPLACE;
    Requests::open(NETLINK_ROUTE)?.change(libc::RTM_NEWNEIGH, flags, &payload)
}

//! The kernel's messages about links, neighbours and addresses, in our own types.

use std::net::IpAddr;

use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use super::{Hop, Link, Neighbour};
use crate::wire::ethernet::Mac;

/// In each variant, `None` means that the thing is gone.
#[derive(Clone, Debug)]
pub enum Update {
    Link(u32, Option<Link>),
    Neighbour(Hop, Option<Neighbour>),
    /// `place` is the device's index, with the prefix length.
    Address {
        address: IpAddr,
        place: (u32, u8),
        is_present: bool,
    },
    /// The kernel's whole tables, which replace ours.
    Everything(Vec<Update>),
}

impl Update {
    pub(super) fn from_message(message: Message) -> Option<Self> {
        match message {
            // Bridges send link messages of their own family about their ports.
            Message::NewLink(m) | Message::DelLink(m)
                if m.header.interface_family == AddressFamily::Bridge =>
            {
                None
            }
            Message::NewLink(m) => Some(Self::Link(m.header.index, Some(Link::from(&m)))),
            Message::DelLink(m) => Some(Self::Link(m.header.index, None)),
            Message::NewAddress(m) => address(&m, true),
            Message::DelAddress(m) => address(&m, false),
            Message::NewNeighbour(m) => neighbour(&m, true),
            Message::DelNeighbour(m) => neighbour(&m, false),
            _ => None,
        }
    }
}

fn address(message: &AddressMessage, is_present: bool) -> Option<Update> {
    let mut own: Option<IpAddr> = None;
    // On a point-to-point link, `Address` is the far end's.
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(address) => own = Some(*address),
            AddressAttribute::Address(address) => own = own.or(Some(*address)),
            _ => {}
        }
    }
    let place = (message.header.index, message.header.prefix_len);
    Some(Update::Address { address: own?, place, is_present })
}

fn neighbour(message: &NeighbourMessage, is_present: bool) -> Option<Update> {
    let (mut address, mut mac): (Option<IpAddr>, Option<Mac>) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(a)) => {
                address = Some((*a).into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(a)) => {
                address = Some((*a).into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes[..].try_into().ok().map(Mac),
            _ => {}
        }
    }
    let is_confirmed = matches!(
        message.header.state,
        NeighbourState::Reachable | NeighbourState::Permanent | NeighbourState::Noarp
    );
    let neighbour = is_present.then_some(Neighbour { mac, is_confirmed });
    Some(Update::Neighbour((message.header.ifindex, address?), neighbour))
}

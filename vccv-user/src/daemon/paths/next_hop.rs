//! A path's status: its resolved next hops, or why it has none.

use std::net::IpAddr;
use std::rc::Rc;

use itertools::Itertools;

use crate::daemon::interfaces::InterfaceId;
use crate::engine::PortId;
use crate::proto::spread::Spread;
use crate::wire::ethernet;
use crate::wire::mpls::Label;

/// One resolved next hop. The engine's header and the forwarder's entry are both made from it.
#[derive(Clone, Debug, PartialEq)]
pub struct NextHop {
    pub interface: InterfaceId,
    pub interface_name: Box<str>,
    /// This is `None` if the configuration gives the MAC.
    pub address: Option<IpAddr>,
    pub link: ethernet::Header,
    /// The route's labels, outermost first.
    pub labels: Box<[Label]>,
    pub port: PortId,
    /// Where the XDP program may send when it stands in.
    pub stand_in_device: Option<u32>,
    /// A fixed next hop stays while its link is down, so that BFD can ride out a flap.
    pub is_down: bool,
    /// The next hop is not just the far end on the session's own interface.
    pub is_from_route: bool,
    /// What is doubtful about the route.
    pub note: Option<Box<str>>,
}

impl NextHop {
    pub fn address_words(&self) -> String {
        self.address.map_or_else(|| self.link.destination.to_string(), |it| it.to_string())
    }

    pub fn words(&self) -> String {
        let mut words = format!("by {} on {}", self.address_words(), self.interface_name);
        if !self.labels.is_empty() {
            words += &format!(" with label {}", self.labels.iter().join("/"));
        }
        self.note.iter().fold(words, |words, note| format!("{words}; {note}"))
    }
}

/// Why a path has no next hop, in words.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// There is no route that can be used, which is a failure at once.
    NoRoute(String),
    /// A link is down, or a neighbour is unresolved. BFD may ride that out.
    Waiting(String),
}

impl Fault {
    pub fn words(&self) -> &str {
        let (Self::NoRoute(words) | Self::Waiting(words)) = self;
        words
    }
}

pub type Status = Result<Spread<Rc<NextHop>>, Fault>;

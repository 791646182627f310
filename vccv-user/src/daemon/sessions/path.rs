//! The way to a far PE, as all the routed pseudowires that take it share it.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use crate::engine::Exit;
use crate::proto::spread::Spread;
use crate::wire::ethernet::Mac;
use crate::wire::mpls::Label;

/// One next hop in use.
#[derive(Clone, Debug, PartialEq)]
pub struct Leg {
    pub interface: String,
    pub next_hop: IpAddr,
    pub mac: Mac,
    pub own_mac: Mac,
    /// From the route, outermost first.
    pub labels: Vec<Label>,
    /// It is not just the far PE on the session's own interface.
    pub is_from_route: bool,
    pub note: Option<String>,
    pub exit: Exit,
}

/// Why a path has no next hop in use.
#[derive(Clone, Debug, PartialEq)]
pub enum PathFault {
    /// In words. It is a failure at once.
    NoRoute(String),
    /// A link is down, or a neighbour is unresolved. BFD may ride that out.
    Waiting(String),
}

impl PathFault {
    pub fn words(&self) -> &str {
        let (Self::NoRoute(words) | Self::Waiting(words)) = self;
        words
    }
}

pub type PathState = Result<Spread<Rc<Leg>>, PathFault>;

pub struct SharedPath {
    /// Its number in the engines.
    pub id: u32,
    pub state: RefCell<PathState>,
}

impl SharedPath {
    pub fn leg(&self, bucket: u8) -> Option<Rc<Leg>> {
        self.state.borrow().as_ref().ok()?.get(bucket).cloned()
    }

    pub fn fault(&self) -> Option<PathFault> {
        self.state.borrow().as_ref().err().cloned()
    }

    pub fn has_no_route(&self) -> bool {
        matches!(*self.state.borrow(), Err(PathFault::NoRoute(_)))
    }
}

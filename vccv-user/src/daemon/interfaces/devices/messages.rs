//! What passes between the interfaces and the devices' thread.

use std::collections::BTreeMap;

use super::Target;
use crate::daemon::interfaces::Interface;
use crate::netlink::{Link, Tables};

/// What sessions and services do with an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Purpose {
    /// How many sessions receive on it. An interface that is only a circuit needs no sockets.
    pub sessions: Option<usize>,
    /// Customers' frames cross it.
    pub forwards: bool,
    pub is_circuit: bool,
}

impl Purpose {
    /// Returns the purpose without its count. A change in this one must be set up before it is used.
    pub fn kind(self) -> Self {
        Self { sessions: self.sessions.and(Some(0)), ..self }
    }
}

/// An interface that is to be set up.
#[derive(Clone, Debug)]
pub struct Wanted {
    pub purpose: Purpose,
    /// Its devices, or why it is missing or unsuited.
    pub links: Result<Vec<Link>, String>,
    /// Its name for a message, with the line that first names it.
    pub description: String,
}

impl Wanted {
    pub fn new(
        interface: &Interface,
        purpose: Purpose,
        description: String,
        tables: &Tables,
    ) -> Self {
        let state = interface.links();
        let unsuited = state.circuit_fault.as_ref().filter(|_| purpose.sessions.is_none());
        let links = match unsuited.or(state.port.as_ref().err()) {
            Some(why) => Err(why.clone()),
            None => Ok(state.ingress().0.iter().filter_map(|&i| tables.link(i).cloned()).collect()),
        };
        Self { purpose, links, description }
    }
}

/// The interfaces that have changed. `None` is for one that is no longer needed.
pub struct Request {
    pub number: u64,
    pub interfaces: Vec<(String, Option<Wanted>)>,
}

/// What has been made of an interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setup {
    /// Why setting it up failed.
    pub fault: Option<String>,
    /// The devices that it had then.
    pub devices: Vec<u32>,
    /// The XDP program on any of our devices can send on this one.
    pub takes_redirects: bool,
    /// Each of its devices, if customers' frames cross it.
    pub targets: BTreeMap<u32, Result<Target, String>>,
    /// A NIC drops the VLANs that no VLAN device has asked for.
    pub filters_vlans: bool,
    /// The devices on which the XDP program's answers may not leave.
    pub without_stand_in: Vec<u32>,
}

#[derive(Default)]
pub struct Report {
    /// The number of the latest request that has been carried out.
    pub request: u64,
    /// The setups that have changed.
    pub setups: Vec<(String, Setup)>,
    /// What the operator should know.
    pub notices: Vec<String>,
}

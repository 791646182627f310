//! A session, as clients know it: a monitor, with its path and its pseudowire.

use std::ops::Deref;

use crate::daemon::monitors::Monitor;
use crate::daemon::paths::{Fault, NextHop};
use crate::daemon::pe::Pe;
use crate::daemon::pseudowires::Pseudowire;
use crate::wire::ethernet::Mac;

pub struct Session<'a> {
    pe: &'a Pe,
    monitor: &'a Monitor,
}

impl Deref for Session<'_> {
    type Target = Monitor;

    fn deref(&self) -> &Monitor {
        self.monitor
    }
}

impl<'a> Session<'a> {
    pub fn new(pe: &'a Pe, monitor: &'a Monitor) -> Self {
        Self { pe, monitor }
    }

    pub fn pseudowire(&self) -> Option<&'a Pseudowire> {
        self.pe.pseudowires.of(self.id())
    }

    pub fn interface(&self) -> &'a str {
        self.monitor.interface(&self.pe.paths)
    }

    pub fn next_hop(&self) -> Option<&'a NextHop> {
        self.monitor.next_hop(&self.pe.paths)
    }

    pub fn next_hop_mac(&self) -> Option<Mac> {
        Some(self.next_hop()?.link.destination)
    }

    /// Says why a routed session has no next hop.
    pub fn route_fault(&self) -> Option<&'a Fault> {
        self.pe.paths.get(self.path).filter(|path| path.routed().is_some())?.status().as_ref().err()
    }

    pub fn why_unsignalled(&self) -> String {
        self.pseudowire().map(Pseudowire::why_unsignalled).unwrap_or_default()
    }
}

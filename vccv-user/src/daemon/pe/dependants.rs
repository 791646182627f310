//! Which sessions depend on each interface, path and address. The owners on the left know nothing
//! of their users, so this is how a change there reaches just the sessions that it concerns.

use std::net::IpAddr;

use crate::daemon::index::Index;
use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::Monitor;

/// Each index gives monitors' numbers. The first three take an interface's or a path's number.
#[derive(Default)]
pub struct Dependants {
    pub receivers: Index<u32>,
    pub of_port: Index<u32>,
    pub of_path: Index<u32>,
    pub of_address: Index<IpAddr>,
}

impl Dependants {
    pub fn set(&mut self, monitor: &Monitor, interfaces: &Interfaces, is_present: bool) {
        let (config, number) = (monitor.config(), monitor.id().number());
        for interface in config.interfaces().filter_map(|name| interfaces.id(name)) {
            self.receivers.set(interface.number(), number, is_present);
        }
        if let Some(port) = config.attachment_circuit().and_then(|name| interfaces.id(name)) {
            self.of_port.set(port.number(), number, is_present);
        }
        self.of_path.set(monitor.path.number(), number, is_present);
        config
            .local_address()
            .into_iter()
            .for_each(|it| self.of_address.set(it, number, is_present));
    }
}

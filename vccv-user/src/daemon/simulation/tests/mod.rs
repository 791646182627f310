//! What whole PEs do, by subject.

mod paths;
mod pings;
mod plans;
mod protection;
mod restarts;
mod services;
mod signalling;
mod stored_state;

use super::*;
use crate::api::ServiceStatus::{self, *};
use crate::proto::circuit::Circuit;

const PORT: &str = "attachment_circuit = 'ac0'\nforward = true\n";
const VLANS: &str = "attachment_circuit = 'ac0'\nforward = true\ncircuit_vlan = VLAN\n";
const LDP: &str = "signalling = 'ldp'\npw_id = VLAN\n# routed\n";
const WORKS: &str = "up: pseudowire pw0 works";

impl Network {
    /// Runs until every service on every host is up, and has been for a while.
    fn up(mut self) -> Self {
        let is_up = |host: &Host| {
            let counts = host.daemon.pe.services.counts();
            counts.of(Up) == counts.services
        };
        self.run_until(|network| network.hosts.iter().all(is_up));
        self.run(3000);
        self
    }

    fn of(count: usize, keys: &str) -> Self {
        Self::pair(|side| pseudowires(side, count, keys)).up()
    }

    /// Returns how many milliseconds `pw0` takes to get this status.
    fn time_to(&mut self, side: usize, status: ServiceStatus) -> u64 {
        self.run_until(|network| network.hosts[side].service("pw0").status == status)
    }

    fn history(&self, side: usize) -> Vec<ServiceStatus> {
        self.hosts[side].service("pw0").history.unwrap().iter().map(|it| it.status).collect()
    }

    fn outages(&self, side: usize) -> u32 {
        self.hosts[side].daemon.pe.services.iter().map(|(_, it)| it.history().outages()).sum()
    }

    fn report(&mut self, side: usize, circuit: Circuit) {
        self.hosts[side].daemon.change(|pe| pe.set_circuit("pw0", circuit)).unwrap();
    }
}

//! BIRD and FRR as neighbours.

use vccv_lab::peers::Neighbour;

pub fn neighbour(local: &str, remote: &str) -> Neighbour {
    Neighbour { interface: "eth0", local: local.into(), remote: remote.into() }
}

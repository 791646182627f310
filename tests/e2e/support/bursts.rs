//! Reading how a daemon transmits, and waiting for its bursts.

use vccv_user::api::Transmit;

use crate::support::*;

pub const BURST: &str = "transmit = 'burst'\n";

pub fn transmit(daemon: &Vccvd) -> Transmit {
    daemon.stats().unwrap().interfaces.into_iter().find_map(|i| i.transmit).unwrap()
}

/// A busy kernel puts off any share of the triggers, and bursts then pause. So a test waits for
/// what it needs of them, and never expects that by a certain time.
pub fn until_transmit(daemon: &Vccvd, what: &str, holds: impl Fn(&Transmit) -> bool) {
    wait::within(Duration::from_secs(90), what, || Ok(holds(&transmit(daemon))))
        .unwrap_or_else(|error| panic!("{error}: {:?}", transmit(daemon)));
}

/// Waits until `count` more packets have left in bursts.
pub fn until_burst_packets(daemon: &Vccvd, count: u64) {
    let before = transmit(daemon).burst_packets;
    until_transmit(daemon, "bursts", |t| t.burst_packets > before + count);
}

pub fn until_more_bursts(daemon: &Vccvd) {
    until_burst_packets(daemon, 10);
}

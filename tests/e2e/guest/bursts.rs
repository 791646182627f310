//! Bursts on virtio-net.

use crate::support::bursts::{BURST, until_burst_packets};
use crate::support::guest::{SLOW, take_nic};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bursts_leave_a_virtio_nic_whole_and_in_order() {
    let lab = Lab::empty().unwrap();
    for side in Side::BOTH {
        take_nic(4, side as usize, lab.side(side), "eth0");
        lab.configure(side).unwrap();
    }
    let keys = format!("{SLOW}{METICULOUS}");
    let pair =
        Vccvd::pair(&lab, |side| BURST.to_owned() + &pseudowires(side, 0..40, &keys)).unwrap();
    until_burst_packets(&pair[0], 40 * 10);
    outlast_detection(&pair[1], "pw0");
    assert_no_downs(&pair);
    assert_each(&pair[1].sessions().unwrap(), |session| session.discarded_packets == 0);
}

//! A bare AF_XDP socket on one queue.

use vccv_user::dataplane::{Xsk, XskOptions};

use crate::support::*;

const OPTIONS: XskOptions =
    XskOptions { rx_frames: 64, tx_frames: 1024, zero_copy: false, busy_poll: false };

pub fn bind(lab: &Lab, side: Side, queue: u32) -> Xsk {
    let ifindex = lab.side(side).ifindex("eth0").unwrap();
    lab.side(side).enter(|| Xsk::bind(ifindex, queue, OPTIONS)).unwrap()
}

//! Routes in VRFs.

use vccv_lab::routed::{self, core_interfaces, pseudowire, route};

use crate::support::guest::SLOW;
use crate::support::inspect::wait_path;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_route_is_looked_up_in_the_vrf_of_the_interfaces_or_of_the_key() {
    let lab = routed::lab(2).unwrap();
    lab.side(A)
        .ip("link add red up type vrf table 10\nlink set up1 master red\naddr add 10.255.0.1 dev red\nroute add 10.255.0.2 via 10.0.1.2 vrf red")
        .unwrap();
    route(&lab, A, false, &[0]).unwrap();
    route(&lab, B, false, &[1]).unwrap();
    let config = |side: Side| {
        let keys = if side == A { ["", "vrf = 'red'", "interface = 'up1'"] } else { [""; 3] };
        let one = |(index, keys)| pseudowire(side, index, false, &format!("{SLOW}{keys}"));
        let (own, far) = (routed::loopback(side, false), routed::loopback(side.other(), false));
        let vrf = keys[1];
        let signalled = format!(
            "[[pseudowire]]\nname = 'ldp'\nsignalling = 'ldp'\npw_id = 1\nlocal_label = 77\nremote_address = '{far}'\n{SLOW}{vrf}\n[ldp]\nlsr_id = '{own}'\n{vrf}"
        );
        core_interfaces(2) + &(0..).zip(keys).map(one).collect::<String>() + &signalled
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    for (name, uplink) in [("pw0", "up0"), ("pw1", "up1"), ("pw2", "up1")] {
        wait_path(&pair[0], name, uplink);
    }
    lab.side(A).ip("route del 10.255.0.2 vrf red").unwrap();
    pair[0].wait_for("pw1", |s| s.path.is_none() && s.state == State::Down).unwrap();
    assert!(pair[0].session("pw0").unwrap().in_service);
}

//! Customers on pseudowires that follow the kernel's routes.

use vccv_lab::routed::{self, core_interfaces, route};

use crate::support::customers::{FORWARD, customers};
use crate::support::inspect::wait_path;
use crate::support::pe::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn customers_frames_follow_a_reroute_with_the_oam_and_none_is_lost() {
    let lab = routed::lab(2).unwrap();
    let [a, b] = customers(&lab);
    Side::BOTH.iter().for_each(|&side| route(&lab, side, false, &[0]).unwrap());
    let config = |side| {
        core_interfaces(2) + &routed::pseudowire(side, 0, false, &format!("{TIMERS}{FORWARD}"))
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    let delivery = a.stream(&b, || {
        route(&lab, A, false, &[1])?;
        wait_path(&pair[0], "pw0", "up1");
        lab.side(A).ip("link set up0 down").map(drop)
    });
    assert_eq!(delivery.map(|d| (d.lost(), d.duplicates())).unwrap(), (0, 0));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_route_that_leads_to_a_customers_port_carries_no_other_customers_frames() {
    let lab = routed::lab(1).unwrap();
    let [first, second] = ["ac0", "ac1"].map(|port| Customer::attach(lab.side(A), port).unwrap());
    route(&lab, A, false, &[0]).unwrap();
    let keys = |port: u32| format!("cv = 'none'\nforward = true\nattachment_circuit = 'ac{port}'");
    let config: String =
        (0..2).map(|index| routed::pseudowire(A, index, false, &keys(index))).collect();
    let daemon = Vccvd::start(&lab, A, &config).unwrap();
    wait_active(&daemon, "pw0", true);
    lab.side(A)
        .ip("neigh add 10.9.9.9 lladdr 02:00:00:00:00:09 dev ac1\nroute replace 10.255.0.2 via 10.9.9.9 dev ac1 onlink")
        .unwrap();
    wait_path(&daemon, "pw0", "ac1");
    let tap = second.socket().unwrap();
    first.socket().unwrap().send(&customer_frame("0800", 60)).unwrap();
    daemon
        .wait_for("pw0", |s| s.forwarding.as_ref().unwrap().dropped.values().sum::<u64>() == 1)
        .unwrap();
    assert!(!tapped(&tap).iter().any(|(_, frame)| frames::is_mpls(frame)));
}

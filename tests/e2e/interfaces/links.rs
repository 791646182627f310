//! Links and addresses that change under running sessions.

use crate::support::inspect::says;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_missing_interface_is_waited_for_while_the_rest_run() {
    let lab = Lab::bridged().unwrap();
    let late = |side: Side| {
        pseudowires(
            side,
            1..2,
            &format!(
                "{}next_hop_mac = 'ff:ff:ff:ff:ff:ff'",
                if side == A { "interface = 'eth1'\n" } else { "" }
            ),
        )
    };
    let [a, b] = Side::BOTH.map(|side| {
        Vccvd::start(&lab, side, &(pseudowires(side, 0..1, TIMERS) + &late(side))).unwrap()
    });
    a.wait_for("pw0", |s| s.state == State::Up).unwrap();
    assert_contains(&a.session("pw1").unwrap().reason.unwrap(), &["eth1: no such interface"]);
    assert_contains(&a.process.log(), &["pe-a.toml:18: interface \"eth1\""]);
    lab.cable(A, "eth1", "late").unwrap();
    lab.join_bridge("late").unwrap();
    a.wait_all_up().unwrap();
    assert_eq!(b.session("pw0").unwrap().down_count, 0);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn queue_counts_may_change() {
    let lab = Lab::direct(4).unwrap();
    lab.side(B).run("ethtool -L eth0 tx 1").unwrap();
    lab.side(A).run("ethtool -L eth0 rx 1 tx 1").unwrap();
    let pair = simple_pair(&lab, "heartbeat_offload = false\ncpus = [0, 1]\n", 8);
    lab.side(A).run("ethtool -L eth0 rx 4").unwrap();
    lab.side(B).run("ethtool -L eth0 tx 4").unwrap();
    wait::until("four queues", || Ok(pair[0].stats()?.interfaces[0].queues == 4)).unwrap();
    outlast_detection(&pair[0], "pw0");
    lab.side(B).run("ethtool -L eth0 tx 1").unwrap();
    lab.side(A).run("ethtool -L eth0 rx 1").unwrap();
    wait::until("one queue", || Ok(pair[0].stats()?.interfaces[0].queues == 1)).unwrap();
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn jumbo_frames_pass_and_vlan_offload_is_turned_off() {
    let lab = Lab::bridged().unwrap();
    lab.wire.ip("link set pe-a mtu 9000").unwrap();
    lab.side(A).ip("link set eth0 mtu 9000").unwrap();
    assert_contains(&lab.side(A).run("ethtool -k eth0").unwrap(), &["rx-vlan-offload: on"]);
    let [a, _b] = simple_pair(&lab, "", 1);
    assert_contains(&a.ctl("stats").unwrap(), &["driver"]);
    assert_contains(
        &lab.side(A).run("ethtool -k eth0").unwrap(),
        &["rx-vlan-offload: off", "rx-vlan-stag-hw-parse: off"],
    );
    let (frame, kernel) =
        (frames::mpls(&[label(A, 0)], &[7; 8900]), RawSocket::open(lab.side(A), "eth0").unwrap());
    RawSocket::open(&lab.wire, A.name()).unwrap().send(&frame).unwrap();
    assert_eq!(kernel.expect(frames::is_mpls).unwrap(), frame);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_promiscuous_device_passes_oam_that_is_for_another_router() {
    let lab = Lab::bridged().unwrap();
    lab.side(A).ip("link set eth0 promisc on").unwrap();
    let pair = simple_pair(&lab, "", 1);
    let (mut frame, kernel) = (
        frames::mpls(&[label(A, 0)], &frames::ach(7, &frames::BFD)),
        RawSocket::open(lab.side(A), "eth0").unwrap(),
    );
    frame[5] = 0x99;
    RawSocket::open(&lab.wire, A.name()).unwrap().send(&frame).unwrap();
    assert_eq!(kernel.expect(frames::is_mpls).unwrap(), frame);
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_interface_that_is_deleted_and_made_again_is_picked_up() {
    let lab = Lab::bridged().unwrap();
    let [a, b] = simple_pair(&lab, "", 3);
    lab.side(A).ip("link del eth0").unwrap();
    a.wait_for("pw0", |s| {
        s.reason.as_ref().is_some_and(|reason| reason.contains("no such interface"))
    })
    .unwrap();
    b.wait_for("pw0", |s| s.defects == [Defect::Receive]).unwrap();
    lab.plug(A).unwrap();
    a.wait_all_up().unwrap();
    b.wait_all_up().unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_session_that_cannot_run_waits_and_spoils_no_other() {
    let lab = Lab::bridged().unwrap();
    lab.side(A).ip("tuntap add tun0 mode tun\nlink add fake0 type bridge").unwrap();
    let unsuited =
        pseudowires(A, 1..2, "interface = 'tun0'") + &pseudowires(A, 2..3, "interface = 'fake0'");
    let config = format!("xdp_mode = 'driver'\n{}{unsuited}", pseudowires(A, 0..1, TIMERS));
    let mut a = Vccvd::start(&lab, A, &config).unwrap();
    let _b = Vccvd::start(&lab, B, &pseudowires(B, 0..1, TIMERS)).unwrap();
    a.restart().unwrap();
    assert_contains(&a.session("pw2").unwrap().reason.unwrap(), &["fake0", "xdp_mode"]);
    a.wait_for("pw0", |s| s.in_service).unwrap();
    assert_contains(
        &a.session("pw1").unwrap().reason.unwrap(),
        &["tun0: not an Ethernet interface"],
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_ip_peer_is_down_while_its_address_is_gone_and_runs_on_one_that_never_was_there() {
    let lab = Lab::bridged().unwrap();
    let config = |side: Side| {
        let foreign = |side: Side| format!("198.51.100.{}", side as u8 + 1);
        let keys = format!("{TIMERS}next_hop_mac = '{}'", side.other().mac());
        ip_peer("own", side.ipv4(), side.other().ipv4(), TIMERS)
            + &ip_peer("foreign", &foreign(side), &foreign(side.other()), &keys)
    };
    let mut pair = Vccvd::pair(&lab, config).unwrap();
    assert_contains(
        &pair[0].process.log(),
        &["198.51.100.1 of an ip_peer is not an address of this host"],
    );
    lab.side(A).ip("addr del 192.0.2.1/24 dev eth0").unwrap();
    pair[1].wait_for("own", |s| s.state != State::Up && s.remote_diag == 5).unwrap();
    pair[0].restart().unwrap();
    says(&pair[0], "own", "no longer has the local address, 192.0.2.1");
    lab.side(A).ip("addr add 192.0.2.1/24 dev eth0").unwrap();
    pair.iter().for_each(|daemon| daemon.wait_all_up().unwrap());
    assert_eq!(["own", "foreign"].map(|name| pair[1].session(name).unwrap().down_count), [1, 0]);
}

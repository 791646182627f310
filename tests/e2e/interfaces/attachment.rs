//! Attach modes, several interfaces, and the frames that pass to the kernel.

use test_case::test_case;
use vccv_user::dataplane::Mode;

use crate::support::frames::*;
use crate::support::*;

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn customer_frames_arrive_byte_for_byte_and_vccv_never(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, offload, 1);
    let (sender, kernel) = (
        RawSocket::open(&lab.wire, A.name()).unwrap(),
        RawSocket::open(lab.side(A), "eth0").unwrap(),
    );
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let payload: Vec<u8> =
            [0; 4].into_iter().chain((0..rng.usize(40..1400)).map(|_| rng.u8(..))).collect();
        let frame = if rng.bool() {
            mpls(&[label(A, 0)], &payload)
        } else {
            mpls(&[77, label(A, 0)], &ach(7, &payload))
        };
        sender.send(&mpls(&[1, label(A, 0)], &ach(7, &BFD))).unwrap();
        sender.send(&frame).unwrap();
        assert_eq!(kernel.expect(is_mpls).unwrap(), frame);
    }
    assert_eq!(drops(&pair[0], "wrong_cc_type"), 300);
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn several_interfaces_in_driver_and_generic_mode() {
    let lab = Lab::bridged().unwrap();
    // A bridge has no XDP of its own.
    for side in Side::BOTH {
        let port = format!("{}-1", side.name());
        lab.cable(side, "eth1", &port).unwrap();
        lab.join_bridge(&port).unwrap();
    }
    lab.side(A)
        .ip("link add br1 address 02:00:00:00:01:01 up type bridge\nlink set eth1 master br1")
        .unwrap();
    lab.side(B).ip("link set eth1 address 02:00:00:00:01:02").unwrap();
    let second = [
        "interface = 'br1'\nnext_hop_mac = '02:00:00:00:01:02'",
        "interface = 'eth1'\nnext_hop_mac = '02:00:00:00:01:01'",
    ];
    let config = |side| {
        let mode = if side == A { "" } else { "xdp_mode = 'generic'\n" };
        let first = format!("next_hop_mac = '{}'", Side::other(side).mac());
        mode.to_owned()
            + &pseudowires(side, 0..2, &first)
            + &pseudowires(side, 2..4, second[side as usize])
    };
    let [a, b] = Vccvd::pair(&lab, config).unwrap();
    let modes = |daemon: &Vccvd| {
        daemon
            .stats()
            .unwrap()
            .interfaces
            .iter()
            .map(|i| (i.attach_mode.unwrap(), i.note.is_some()))
            .collect::<Vec<_>>()
    };
    assert_eq!(modes(&a), [(Mode::Driver, false), (Mode::Generic, true)]);
    assert_eq!(modes(&b), [(Mode::Generic, false); 2]);
    assert_contains(&a.process.log(), &["br1: the driver refused XDP"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_return_path_may_use_another_interface() {
    let lab = Lab::bridged().unwrap();
    lab.cable(A, "eth1", "second").unwrap();
    lab.join_bridge("second").unwrap();
    lab.side(A).ip("link set eth1 address 02:00:00:00:01:01").unwrap();
    let keys = [
        "also_receive_on = ['eth1']\nnext_hop_mac = '02:00:00:00:00:02'",
        "next_hop_mac = '02:00:00:00:01:01'",
    ];
    lab.wire.run("bridge fdb replace 02:00:00:00:01:01 dev second master static").unwrap();
    assert_no_downs(
        &Vccvd::pair(&lab, |side| pseudowires(side, 0..1, keys[side as usize])).unwrap(),
    );
}

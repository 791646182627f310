//! Bonds, as core interfaces and as circuits.

use std::collections::BTreeSet;

use crate::support::customers::{FORWARD, assert_connected};
use crate::support::guest::SLOW;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn lacp_and_xor_bonds_spread_pseudowires_and_move_only_those_of_a_lost_member() {
    for mode in ["802.3ad lacp_rate fast", "balance-xor"] {
        let lab = Lab::empty().unwrap();
        for side in Side::BOTH {
            lab.side(side).ip(&format!("link add eth0 type bond mode {mode} miimon 100")).unwrap();
        }
        for member in ["m0", "m1", "m2"] {
            let far = lab.side(B).path();
            lab.side(A)
                .ip(&format!("link add {member} type veth peer name {member} netns {far}"))
                .unwrap();
            Side::BOTH.iter().for_each(|&side| {
                drop(lab.side(side).ip(&format!("link set {member} master eth0")).unwrap())
            });
        }
        for side in Side::BOTH {
            lab.configure(side).unwrap();
        }
        let is_settled = |side| {
            Ok(lab
                .side(side)
                .run("ip -d link show master eth0")?
                .matches("state ACTIVE mii_status UP")
                .count()
                == 3)
        };
        Side::BOTH
            .into_iter()
            .for_each(|side| wait::until("the bond", || is_settled(side)).unwrap());
        // With no daemon at B, its kernel sees what each member carries.
        let keys = format!("next_hop_mac = '{}'", B.mac());
        let _a = Vccvd::start(&lab, A, &pseudowires(A, 0..30, &keys)).unwrap();
        let labels_on = |members: &[&str]| {
            let taps: Vec<RawSocket> =
                members.iter().map(|m| RawSocket::open(lab.side(B), m).unwrap()).collect();
            let mut seen = vec![BTreeSet::new(); taps.len()];
            wait::until("every pseudowire", || {
                for (tap, seen) in taps.iter().zip(&mut seen) {
                    seen.extend(
                        tapped(tap).iter().filter_map(|(_, frame)| frames::top_label(frame)),
                    );
                }
                Ok(seen.iter().map(BTreeSet::len).sum::<usize>() >= 30)
            })
            .unwrap();
            seen
        };
        let before = labels_on(&["m0", "m1", "m2"]);
        assert_each(&before, |labels| labels.len() >= 3);
        lab.side(B).ip("link set m2 down").unwrap();
        let after = labels_on(&["m0", "m1"]);
        assert!(
            after[0].is_disjoint(&after[1])
                && before.iter().zip(&after).all(|(old, new)| old.is_subset(new))
        );
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bond_fails_over_without_a_flap() {
    let lab = Lab::empty().unwrap();
    lab.add_bridge().unwrap();
    lab.plug(B).unwrap();
    lab.side(A).ip("link add eth0 type bond mode active-backup miimon 100").unwrap();
    for member in ["m0", "m1"] {
        lab.cable(A, member, member).unwrap();
        lab.side(A).ip(&format!("link set {member} down\nlink set {member} master eth0")).unwrap();
    }
    lab.configure(A).unwrap();
    ["m0", "m1"].into_iter().for_each(|port| lab.join_bridge(port).unwrap());
    let pair = Vccvd::pair(&lab, |side| pseudowires(side, 0..3, SLOW)).unwrap();
    for change in ["link set m0 down", "link set m0 up", "link set m1 down"] {
        lab.wire.ip(change).unwrap();
        outlast_detection(&pair[1], "pw0");
    }
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bond_is_a_circuit_that_keeps_its_lacp_and_outlasts_a_member() {
    for mode in ["802.3ad lacp_rate fast", "active-backup"] {
        let lab = Lab::direct(1).unwrap();
        Side::BOTH
            .iter()
            .for_each(|&side| drop(lab.side(side).ip("link set eth0 mtu 1600").unwrap()));
        let (a, b) = (
            Customer { host: vccv_lab::Namespace::new().unwrap() },
            Customer::attach(lab.side(B), "eth2").unwrap(),
        );
        for member in ["m0", "m1"] {
            lab.side(A)
                .ip(&format!(
                    "link add {member} type veth peer name {member} netns {}",
                    a.host.path()
                ))
                .unwrap();
        }
        for (namespace, bond) in [(lab.side(A), "eth2"), (&a.host, "eth0")] {
            let members = format!("link set m0 master {bond}\nlink set m1 master {bond}");
            namespace.ip(&format!("link add {bond} type bond mode {mode} miimon 100\n{members}\nlink set {bond} up")).unwrap();
        }
        a.set_address(1).and(b.set_address(2)).unwrap();
        let far = b.socket().unwrap();
        let pair =
            Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &format!("{SLOW}{FORWARD}"))).unwrap();
        assert_connected(&a, &b, 2);
        for change in ["link set m0 down", "link set m0 up\nlink set m1 down"] {
            a.host.ip(change).unwrap();
            outlast_detection(&pair[0], "pw0");
            assert_connected(&b, &a, 1);
        }
        assert_each(&tapped(&far), |(_, frame)| frame[12..14] != [0x88, 0x09]);
    }
}

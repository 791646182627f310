//! Customers on pseudowires that LDP sets up.

use crate::support::customers::{FORWARD, assert_connected, customers};
use crate::support::pe::*;
use crate::support::restarts::endless_restart;
use crate::support::signalling::{ldp, signalled};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn hosts_talk_over_ldp_pseudowires_of_both_types_with_and_without_a_control_word() {
    for keys in ["flow_label = true", "control_word = false\npw_type = 'ethernet-vlan'"] {
        let lab = Lab::direct(2).unwrap();
        Side::BOTH
            .iter()
            .for_each(|&side| drop(lab.side(side).ip("link set eth0 mtu 1600").unwrap()));
        let [a, b] = customers(&lab);
        let pair = Vccvd::pair(&lab, |side| {
            ldp(side, "") + &signalled(side, 0, &format!("{FORWARD}{keys}"))
        })
        .unwrap();
        assert_connected(&a, &b, 2);
        assert_no_downs(&pair);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_label_that_the_peer_withdraws_is_not_used_while_a_restart_is_being_prepared() {
    let lab = Lab::direct(1).unwrap();
    let [a, _b] = customers(&lab);
    // No BFD, which would find the loss too.
    let config = |side| {
        ldp(side, "") + &signalled(side, 0, &format!("{FORWARD}cv = 'none'\nping_interval = '60s'"))
    };
    let pair = Side::BOTH.map(|side| Vccvd::start(&lab, side, &config(side)).unwrap());
    wait_active(&pair[0], "pw0", true);
    let _restart = endless_restart(&lab, A, &pair[0]);
    pair[1].rewrite(&(ldp(B, "") + &signalled(B, 1, ""))).unwrap();
    pair[1].ctl("reload").unwrap();
    let socket = a.socket().unwrap();
    wait::until("the label to go out of use", || {
        socket.send(&customer_frame("88b5", 60))?;
        Ok(forwarding(&pair[0], "pw0").dropped["inactive"] > 0)
    })
    .unwrap();
    assert_contains(
        wait_service(&pair[0], "pw0", "down")["reason"].as_str().unwrap(),
        &["not signalled"],
    );
}

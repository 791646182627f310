//! What the daemon calls usable, against broken peers, restarts and dead links.

use test_case::test_case;

use crate::support::frames::{BFD, ach, mpls};
use crate::support::inspect::says;
use crate::support::signalling::{ldp, peer_status, signalled};
use crate::support::*;

fn is_usable(daemon: &Vccvd, name: &str) -> Option<bool> {
    daemon.session(name).unwrap().detail.unwrap().usable
}

fn wait_usable(daemon: &Vccvd, name: &str, usable: bool) {
    daemon.wait_for(name, |s| s.detail.as_ref().unwrap().usable == Some(usable)).unwrap();
}

#[test_case(0; "diagnostic_0")]
#[test_case(5; "diagnostic_5")]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_peer_that_restarted_and_cannot_hear_us_is_a_failure(diag: u8) {
    let lab = Lab::bridged().unwrap();
    let keys = format!("{TIMERS}forwarding_key = 1");
    let [a, _b] = Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &keys)).unwrap();
    wait_usable(&a, "pw0", true);
    let (peer, mut packet) = (RawSocket::open(&lab.wire, A.name()).unwrap(), BFD);
    packet[0] |= diag;
    lab.cut(B, "").unwrap();
    wait::until("the failure", || {
        peer.send(&mpls(&[label(A, 0)], &ach(7, &packet)))?;
        Ok(is_usable(&a, "pw0") == Some(false))
    })
    .unwrap();
    assert_eq!(a.session("pw0").unwrap().defects, [Defect::Transmit]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn lost_pings_stay_a_failure_through_a_restart_and_a_crash() {
    let lab = Lab::bridged().unwrap();
    let config = |side| {
        let keys = "cv = 'none'\nping = ['icmp']\nping_interval = '300ms'\nforwarding_key = 1\n";
        pseudowires(side, 0..1, &(addresses(side, false) + keys))
    };
    let [mut a, _b] = Vccvd::pair(&lab, config).unwrap();
    wait_usable(&a, "pw0", true);
    a.restart().unwrap();
    assert!(a.session("pw0").unwrap().in_service);
    lab.cut(B, "").unwrap();
    wait_usable(&a, "pw0", false);
    let is_failed = |a: &Vccvd| {
        let session = a.session("pw0").unwrap();
        !session.in_service && session.monitored && session.detail.unwrap().usable == Some(false)
    };
    a.restart().unwrap();
    assert!(is_failed(&a));
    a.end(Signal::SIGKILL).unwrap();
    let a = Vccvd::start(&lab, A, &config(A)).unwrap();
    assert!(is_failed(&a));
    lab.mend().unwrap();
    wait_usable(&a, "pw0", true);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_unchecked_pseudowire_shows_as_unmonitored_and_follows_its_link() {
    let lab = Lab::bridged().unwrap();
    let log = lab.file("calls");
    let keys = format!(
        "cv = 'none'\nhook = ['/bin/sh', '-c', 'echo $VCCV_STATE $VCCV_REASON >> $0', {log:?}]"
    );
    let mut a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, &keys)).unwrap();
    let calls = |count: usize| {
        let text = || std::fs::read_to_string(&log).unwrap_or_default();
        wait::until("the hook", || Ok(text().lines().count() >= count)).unwrap();
        text()
    };
    calls(1);
    a.restart().unwrap();
    lab.wire.ip(&format!("link set {} down", A.name())).unwrap();
    assert_contains(calls(2).lines().nth(1).unwrap(), &["down the link is down"]);
    assert!(!a.session("pw0").unwrap().in_service);
    assert_contains(&a.ctl("show --state down").unwrap(), &["pw0", "the link is down"]);

    lab.wire.ip(&format!("link set {} up", A.name())).unwrap();
    let states: Vec<String> = calls(3).lines().map(|line| line[..2].to_owned()).collect();
    assert_eq!(states, ["up", "do", "up"]);
    assert_eq!(json_of(&a, "show")["sessions"][0]["monitored"], false);
    assert_contains(
        &a.ctl("show").unwrap(),
        &["eth0       unmonitored", "0 down", "1 unmonitored"],
    );
    assert_contains(&a.ctl("show pw0").unwrap(), &["unmonitored for"]);
    assert_contains(&a.ctl("stats").unwrap(), &["0 up of 1, 1 unmonitored"]);
    assert!(!a.ctl("show --state down").unwrap().contains("pw0"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_peers_admin_down_holds_the_verdict_unless_it_is_to_fail() {
    let lab = Lab::bridged().unwrap();
    let [a, mut b] = Vccvd::pair(&lab, |side| {
        pseudowires(side, 0..1, &format!("{TIMERS}forwarding_key = 0"))
            + &pseudowires(side, 1..2, &format!("{TIMERS}forwarding_key = 1\nadmin_down = 'fail'"))
    })
    .unwrap();
    wait_usable(&a, "pw0", true);
    b.stop().unwrap();
    says(&a, "pw0", "the peer shut down");
    assert_eq!(["pw0", "pw1"].map(|name| is_usable(&a, name)), [Some(true), Some(false)]);
    // With BFD out of the way, the link is all there is to go by.
    lab.wire.ip(&format!("link set {} down", A.name())).unwrap();
    wait_usable(&a, "pw0", false);
}

#[test_case(true; "ldp")]
#[test_case(false; "static_status")]
#[ignore = "needs root; run `cargo xtask test`"]
fn standby_is_no_failure_and_either_end_may_ask_for_a_switchover(is_ldp: bool) {
    let lab = Lab::bridged().unwrap();
    let keys = "standby = true\nforwarding_key = 1\nhold_down = '1h'";
    let mut pair = Vccvd::pair(&lab, |side| match is_ldp {
        true => ldp(side, "") + &signalled(side, 0, keys),
        false => pseudowires(side, 0..1, &format!("{TIMERS}static_status = true\n{keys}")),
    })
    .unwrap();
    let expect = |pair: &[Vccvd; 2], statuses: [u32; 2]| {
        for (daemon, status) in pair.iter().rev().zip(statuses) {
            peer_status(daemon, "pw0", status);
            wait_usable(daemon, "pw0", statuses == [0, 0]);
            assert_eq!(daemon.session("pw0").unwrap().defects, []);
        }
    };
    expect(&pair, [0x20, 0x20]);
    pair[0].ctl("redundancy pw0 active").unwrap();
    expect(&pair, [0, 0x20]);
    says(&pair[0], "pw0", "the peer keeps it in standby");
    pair[1].restart().unwrap();
    pair[1].ctl("redundancy pw0 active").unwrap();
    expect(&pair, [0, 0]);
    pair[0].restart().unwrap();
    assert!(pair[0].session("pw0").unwrap().in_service);
    for asking in [0, 1] {
        pair.iter().for_each(|daemon| drop(daemon.ctl("redundancy pw0 standby").unwrap()));
        expect(&pair, [0x20, 0x20]);
        pair[asking].ctl("redundancy pw0 request").unwrap();
        expect(&pair, [0, 0]);
    }
    assert_no_downs(&pair);
}

//! A primary and a backup between two daemons, under a customer's stream.

use vccv_lab::failover::Failover;

use crate::support::customers::{FORWARD, assert_lossless};
use crate::support::pe::*;
use crate::support::restarts::endless_restart;
use crate::support::signalling::{ldp, peer_status, signalled};
use crate::support::*;

/// The primary is `pw0`, and the backup `pw1`.
fn config(side: Side, is_signalled: bool, keys: &str) -> String {
    let primary = format!("{FORWARD}{keys}\n");
    let backup = format!(
        "{primary}backup_for = 'pw0'\ninterface = 'eth1'\nnext_hop = '198.51.100.{}'\n",
        side.other() as u8 + 1
    );
    let one = |index: u32, keys: &str| match is_signalled {
        true => signalled(side, index, keys),
        false => pseudowires(side, index..index + 1, &format!("{TIMERS}{keys}")),
    };
    // The backup comes first, which the file allows.
    (if is_signalled { ldp(side, "") } else { String::new() })
        + &one(1, &backup)
        + &one(0, &primary)
}

fn start(is_signalled: bool, keys: &str) -> Failover {
    let pair = Failover::start(|side| config(side, is_signalled, keys)).unwrap();
    settles_on(&pair, "pw0");
    pair
}

/// Both ends use it, and each has heard that the other keeps its partner in standby.
fn settles_on(pair: &Failover, name: &str) {
    pair.wait_active(name).unwrap();
    for daemon in &pair.daemons {
        peer_status(daemon, if name == "pw0" { "pw1" } else { "pw0" }, 0x20);
    }
}

fn cut(pair: &Failover) {
    pair.lab.cut_labels(A, label(B, 0), label(B, 0)).unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_backup_example_switches_and_reverts() {
    let example = Failover::backup_example("300ms").unwrap();
    for _ in 0..2 {
        // Frames came through again, and not before the failure could be known.
        assert!(example.cut_primary().unwrap() > Duration::from_millis(500));
    }
    assert!(example.daemons.iter().all(|daemon| daemon.session("backup").unwrap().down_count == 0));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_one_way_cut_moves_both_ends_and_reverting_after_the_hold_down_loses_nothing() {
    for is_signalled in [false, true] {
        let pair = start(is_signalled, "hold_down = '2s'");
        let delivery = pair.customers[0].stream(&pair.customers[1], || {
            cut(&pair);
            pair.wait_active("pw1")
        });
        assert_eq!(delivery.unwrap().duplicates(), 0);
        assert_lossless(&pair.customers, || {
            pair.lab.mend().unwrap();
            let mended = std::time::Instant::now();
            settles_on(&pair, "pw0");
            assert!(mended.elapsed() > Duration::from_secs(2));
        });
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_engines_switch_while_the_control_planes_are_busy() {
    let pair = start(false, "");
    let restarts =
        Side::BOTH.map(|side| endless_restart(&pair.lab, side, &pair.daemons[side as usize]));
    let delivery = pair.customers[0].stream(&pair.customers[1], || {
        cut(&pair);
        Ok(())
    });
    assert!(delivery.unwrap().lost() > 0);
    assert!(restarts.map(|mut restart| restart.has_exited()) == [false; 2]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_switchover_from_either_end_loses_nothing_and_holds_through_a_restart() {
    for is_signalled in [false, true] {
        let Failover { mut daemons, customers, lab: _lab, .. } = start(is_signalled, "");
        let active = |daemons: &[Vccvd; 2]| {
            daemons.each_ref().map(|daemon| forwarding(daemon, "pw1").active)
        };
        assert_lossless(&customers, || {
            assert_eq!(daemons[0].ctl("switchover pw0").unwrap(), "pw1 has taken over\n");
            for daemon in &mut daemons {
                daemon.restart().unwrap();
                outlast_detection(daemon, "pw0");
            }
            assert_eq!(active(&daemons), [true; 2]);
            assert_eq!(daemons[1].ctl("switchover pw0").unwrap(), "pw0 has taken over\n");
            assert_eq!(active(&daemons), [false; 2]);
        });
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_pair_that_is_not_revertive_stays_and_keeps_its_circuits_carrier() {
    let pair = start(false, "revertive = false\ndrop_carrier = true");
    cut(&pair);
    pair.wait_active("pw1").unwrap();
    let refusal = pair.daemons[0].ctl("switchover pw1").unwrap_err().to_string();
    assert_contains(&refusal, &["\"pw0\" cannot take over"]);
    pair.lab.mend().unwrap();
    settles_on(&pair, "pw1");
    outlast_detection(&pair.daemons[0], "pw0");
    assert!(forwarding(&pair.daemons[0], "pw1").active);
    assert_each(&pair.daemons.each_ref().map(|d| d.process.log()), |log| {
        !log.contains("taken down")
    });
    // An operator who disables the one in use moves both ends.
    pair.daemons[1].ctl("disable pw1").unwrap();
    pair.wait_active("pw0").unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn no_frame_is_lost_through_a_reload_a_restart_or_a_crash() {
    for is_signalled in [false, true] {
        let text =
            |side, keys| "restart_grace = '30s'\n".to_owned() + &config(side, is_signalled, keys);
        let pair = Failover::start(|side| text(side, "")).unwrap();
        settles_on(&pair, "pw0");
        let Failover { daemons: [mut a, b], customers, lab, .. } = pair;
        assert_lossless(&customers, || {
            let changed = text(A, "customer_class = 4") + &pseudowires(A, 7..500, TIMERS);
            a.rewrite(&changed).unwrap();
            a.ctl("reload").unwrap();
            a.restart().unwrap();
            a.wait_for("pw0", |s| s.stand_in).unwrap();
            a.end(Signal::SIGKILL).unwrap();
            outlast_detection(&b, "pw0");
            a = Vccvd::start(&lab, A, &changed).unwrap();
            outlast_detection(&b, "pw0");
        });
        assert_no_downs([&b]);
        assert!(forwarding(&a, "pw0").tx_frames >= forwarding(&b, "pw0").rx_frames);
        assert_eq!(forwarding(&b, "pw1").rx_frames, 0);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_stop_tells_the_peer_which_then_sends_nothing() {
    let mut pair = start(false, "");
    pair.daemons[0].stop().unwrap();
    ["pw0", "pw1"].iter().for_each(|name| wait_active(&pair.daemons[1], name, false));
    let kernel = RawSocket::open(pair.lab.side(A), "eth0").unwrap();
    pair.customers[1].socket().unwrap().send(&customer_frame("88b5", 200)).unwrap();
    assert!(!tapped(&kernel).iter().any(|(_, frame)| frame.len() == 222));
    let dropped = ["pw0", "pw1"].map(|name| forwarding(&pair.daemons[1], name).dropped["inactive"]);
    assert_eq!(dropped[0] + dropped[1], 1);
}

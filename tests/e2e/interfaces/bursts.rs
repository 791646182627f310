//! The two ways out for OAM: bursts, and AF_XDP.

use std::collections::{BTreeMap, BTreeSet};

use test_case::test_case;

use crate::support::bursts::{
    BURST, transmit, until_burst_packets, until_more_bursts, until_transmit,
};
use crate::support::frames::*;
use crate::support::guest::SLOW;
use crate::support::restarts::until_covered;
use crate::support::*;

fn until_reason(daemon: &Vccvd, method: &str, reason: &str) {
    until_transmit(daemon, reason, |t| t.method == method && t.reason.contains(reason));
}

/// The daemon's own veths on side A, as `ip` numbers and names them.
fn trigger_devices(lab: &Lab) -> Vec<String> {
    let links = lab.side(A).run("ip -oneline link").unwrap();
    let own = links.lines().filter(|line| line.contains(": vccv"));
    own.map(|line| line.split('@').next().unwrap().to_owned()).collect()
}

#[test_case("burst"; "burst")]
#[test_case("af-xdp"; "af_xdp")]
#[ignore = "needs root; run `cargo xtask test`"]
fn frames_of_mixed_lengths_leave_whole_and_once(method: &str) {
    let lab = Lab::bridged().unwrap();
    let config = |side| {
        format!("transmit = '{method}'\nrestart_grace = '0s'\n")
            + &pseudowires(side, 0..20, SLOW)
            + &pseudowires(side, 20..40, &format!("{SLOW}{METICULOUS}"))
            + &pseudowires(
                side,
                40..60,
                &format!("{SLOW}vlans = [7, 8]\nnext_hop_mac = '{}'", side.other().mac()),
            )
    };
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let pair = Vccvd::pair(&lab, config).unwrap();
    let is_burst = method == "burst";
    if is_burst {
        until_burst_packets(&pair[0], 60 * 10);
    }
    outlast_detection(&pair[1], "pw20");
    until_reason(&pair[0], method, if is_burst { "the driver takes them" } else { "transmit is" });
    assert_no_downs(&pair);
    assert_each(&pair[1].sessions().unwrap(), |session| session.discarded_packets == 0);
    let lengths: BTreeSet<usize> =
        tapped(&tap).iter().filter(|(_, frame)| is_mpls(frame)).map(|(_, f)| f.len()).collect();
    assert!(lengths.contains(&46) && lengths.contains(&74), "{lengths:?}");
    let way = transmit(&pair[0]);
    assert_eq!((way.burst_packets > 0, way.burst_refused), (is_burst, 0));
    assert_eq!(trigger_devices(&lab).len(), if is_burst { 2 } else { 0 });
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bursts_start_by_themselves_with_many_sessions_and_stats_say_why_not() {
    let lab = Lab::bridged().unwrap();
    let config =
        |side, count| "transmit = 'auto'\n".to_owned() + &pseudowires(side, 0..count, SLOW);
    let mut a = Vccvd::start(&lab, A, &config(A, 3)).unwrap();
    assert_contains(&a.ctl("stats").unwrap(), &["af-xdp (fewer than 256 sessions)"]);
    assert!(trigger_devices(&lab).is_empty());
    a.rewrite(&config(A, 256)).unwrap();
    a.ctl("reload").unwrap();
    until_reason(&a, "burst", "");
    a.stop().unwrap();
    let generic = format!("{BURST}xdp_mode = 'generic'\n") + &pseudowires(A, 0..1, SLOW);
    until_reason(&Vccvd::start(&lab, A, &generic).unwrap(), "af-xdp", "need XDP in driver mode");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn what_a_driver_refuses_is_counted_and_goes_through_af_xdp() {
    let lab = Lab::bridged().unwrap();
    let pair =
        Vccvd::pair(&lab, |side| BURST.to_owned() + &pseudowires(side, 0..20, SLOW)).unwrap();
    until_more_bursts(&pair[0]);
    // A veth takes frames from XDP only while its far end has GRO or a program.
    lab.wire.run("ethtool -K pe-a gro off").unwrap();
    until_reason(&pair[0], "af-xdp", "the driver takes no frames from XDP");
    outlast_detection(&pair[1], "pw0");
    assert!(transmit(&pair[0]).burst_refused > 0);
    assert_contains(&pair[0].process.log(), &["eth0: sending through AF_XDP, not in bursts"]);
    lab.wire.run("ethtool -K pe-a gro on").unwrap();
    until_reason(&pair[0], "burst", "the driver takes them");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn triggers_that_the_kernel_puts_off_are_named_and_lose_no_frame() {
    let lab = Lab::bridged().unwrap();
    let keys = format!("{SLOW}{METICULOUS}");
    let pair =
        Vccvd::pair(&lab, |side| BURST.to_owned() + &pseudowires(side, 0..20, &keys)).unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    until_more_bursts(&pair[0]);
    // Threaded NAPI takes the work out of the sender's system call. Only the end with XDP has NAPI.
    let links = lab.side(A).run("ip -oneline link").unwrap();
    let line = links.lines().find(|line| line.contains(": vccv") && line.contains(" xdp "));
    let end = line.unwrap().split([' ', '@']).nth(1).unwrap();
    lab.side(A).set_on(end, "threaded", 1).unwrap();
    until_reason(&pair[0], "af-xdp", "the kernel does not act on trigger frames at once");
    outlast_detection(&pair[1], "pw0");
    lab.side(A).set_on(end, "threaded", 0).unwrap();
    until_reason(&pair[0], "burst", "the driver takes them");
    assert_no_downs(&pair);

    let fields @ [session, number] = ["bfd.my_discriminator", "bfd.auth.seq_num"];
    let mut sent = BTreeMap::<String, Vec<u32>>::new();
    for row in tshark::decode(&tapped(&tap), "mpls", &[], &fields) {
        let number = u32::from_str_radix(row[number].trim_start_matches("0x"), 16).unwrap();
        sent.entry(row[session].clone()).or_default().push(number);
    }
    assert_eq!(sent.len(), 20);
    for numbers in sent.values() {
        let has_no_gap = numbers.windows(2).all(|two| two[1].wrapping_sub(two[0]) <= 1);
        assert!(numbers.first() != numbers.last() && has_no_gap, "{numbers:?}");
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn trigger_pairs_outlast_a_restart_and_a_crash_and_go_at_a_stop_and_a_cleanup() {
    let lab = Lab::bridged().unwrap();
    let config = |side| format!("{BURST}restart_grace = '30s'\n") + &pseudowires(side, 0..20, SLOW);
    let [mut a, b] = Vccvd::pair(&lab, config).unwrap();
    let devices = trigger_devices(&lab);
    for _ in 0..2 {
        a.restart().unwrap();
        until_more_bursts(&a);
    }
    until_covered(&a);
    a.end(Signal::SIGKILL).unwrap();
    a = Vccvd::start(&lab, A, &config(A)).unwrap();
    until_more_bursts(&a);
    assert_eq!((devices.len(), trigger_devices(&lab)), (2, devices.clone()));

    let name = devices[0].split(' ').nth(1).unwrap();
    for damage in [format!("link set {name} down"), format!("link delete {name}")] {
        lab.side(A).ip(&damage).unwrap();
        until_more_bursts(&a);
    }
    assert_no_downs([&a, &b]);
    a.stop().unwrap();
    assert!(trigger_devices(&lab).is_empty());

    a = Vccvd::start(&lab, A, &config(A)).unwrap();
    a.end(Signal::SIGKILL).unwrap();
    let mut cleanup = lab.side(A).command(binary("vccvctl"));
    cleanup.arg("--socket").arg(&a.socket).args(["cleanup", "--pin-dir"]).arg(&a.pin_dir);
    assert_contains(&output(&mut cleanup).unwrap(), &["Veth pairs deleted: 1"]);
    assert!(trigger_devices(&lab).is_empty());
}

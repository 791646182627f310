//! XDP answers for a daemon that is gone or stalled.

use crate::support::frames::*;
use crate::support::restarts::{GRACE, until_covered};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn past_the_grace_the_peer_sees_down_and_cleanup_removes_the_rest() {
    let lab = Lab::bridged().unwrap();
    let [mut a, b] = simple_pair(&lab, "restart_grace = '1500ms'\n", 1);
    until_covered(&a);
    let cleanup = format!("cleanup --pin-dir {}", a.pin_dir.display());
    assert_contains(&a.ctl(&cleanup).unwrap_err().to_string(), &["a running vccvd uses it"]);
    let (mut watch, killed) = (b.watch().unwrap(), std::time::Instant::now());
    a.end(Signal::SIGKILL).unwrap();
    assert_eq!(watch.next(|change| change.old_state == State::Up).unwrap().local_diag, 1);
    assert!(killed.elapsed() > Duration::from_millis(2300) && has_xdp(&lab, A, "eth0"));
    assert_contains(&a.ctl(&cleanup).unwrap(), &["Interfaces detached: 1"]);
    assert!(!has_xdp(&lab, A, "eth0") && !a.socket.exists() && !a.pin_dir.join("labels").exists());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_real_failure_during_the_gap_is_found_at_both_ends() {
    let lab = Lab::bridged().unwrap();
    let [mut a, b] = simple_pair(&lab, GRACE, 3);
    until_covered(&a);
    a.end(Signal::SIGKILL).unwrap();
    lab.cut_labels(A, label(B, 0), label(B, 0)).unwrap();
    lab.cut_labels(B, label(A, 1), label(A, 1)).unwrap();
    ["pw0", "pw1"]
        .into_iter()
        .for_each(|name| drop(b.wait_for(name, |s| s.local_diag == 1).unwrap()));
    a = Vccvd::start(&lab, A, &(GRACE.to_owned() + &pseudowires(A, 0..3, TIMERS))).unwrap();
    a.wait_for("pw0", |s| s.defects == [Defect::Transmit]).unwrap();
    a.wait_for("pw1", |s| s.defects == [Defect::Receive]).unwrap();
    assert_eq!([&a, &b].map(|daemon| daemon.session("pw2").unwrap().down_count), [0, 0]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn stand_ins_do_not_storm() {
    let lab = Lab::bridged().unwrap();
    let mut pair = simple_pair(&lab, GRACE, 1);
    pair.iter().for_each(until_covered);
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let heartbeat = RawSocket::open(&lab.wire, B.name()).unwrap().expect(is_mpls).unwrap();
    pair.iter_mut().for_each(|daemon| daemon.end(Signal::SIGKILL).unwrap());
    tap.collect(Duration::from_millis(300)).unwrap();
    let start = std::time::Instant::now();
    (0..1000).for_each(|_| tap.send(&heartbeat).unwrap());
    let most = 1 + start.elapsed().as_millis() as usize / 75;
    let answers = tap
        .collect(Duration::from_secs(1))
        .unwrap()
        .iter()
        .filter(|(_, frame)| is_mpls(frame))
        .count();
    assert!((1..=most + 1).contains(&answers), "{answers}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_veth_that_would_lose_the_stand_ins_answers_says_so_until_it_is_mended() {
    let lab = Lab::bridged().unwrap();
    lab.wire.run("ethtool -K pe-a gro off").unwrap();
    let [a, b] = simple_pair(&lab, GRACE, 1);
    until_covered(&b);
    wait::until("the warning", || Ok(a.process.log().contains("XDP cannot stand in"))).unwrap();
    assert!(!a.session("pw0").unwrap().stand_in);
    assert_contains(&a.ctl("stats").unwrap(), &["gro on"]);
    a.signal(Signal::SIGSTOP).unwrap();
    b.wait_for("pw0", |s| s.down_count == 1).unwrap();
    a.signal(Signal::SIGCONT).unwrap();
    assert_eq!(a.stats().unwrap().stand_in_packets, 0);

    lab.wire.run("ethtool -K pe-a gro on").unwrap();
    b.wait_for("pw0", |s| s.state == State::Up && s.tx_interval_us == 100_000).unwrap();
    until_covered(&a);
    a.signal(Signal::SIGSTOP).unwrap();
    outlast_detection(&b, "pw0");
    a.signal(Signal::SIGCONT).unwrap();
    assert_eq!(b.session("pw0").unwrap().down_count, 1);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn xdp_stands_in_while_the_peer_polls_and_the_poll_ends_afterwards() {
    let lab = Lab::bridged().unwrap();
    let [a, b] = simple_pair(&lab, GRACE, 1);
    until_covered(&a);
    a.signal(Signal::SIGSTOP).unwrap();
    b.rewrite(&(GRACE.to_owned() + &pseudowires(B, 0..1, "interval = '200ms'\nmultiplier = 10")))
        .unwrap();
    b.ctl("reload").unwrap();
    outlast_detection(&b, "pw0");
    assert_eq!(b.session("pw0").unwrap().tx_interval_us, 100_000);
    a.signal(Signal::SIGCONT).unwrap();
    b.wait_for("pw0", |session| session.tx_interval_us == 200_000).unwrap();
    assert_no_downs([&a, &b]);
}

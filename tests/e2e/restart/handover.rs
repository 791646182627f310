//! Restarts, crashes and stalls, judged by the peer's down count.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use test_case::test_case;
use vccv_lab::peers::{Make, Options, Peer};

use crate::support::peers::neighbour;
use crate::support::restarts::{GRACE, program_id, until_covered};
use crate::support::*;

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn restarts_crashes_and_stalls_are_invisible_to_bird_and_to_us(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let config = format!("{offload}{GRACE}")
        + &pseudowires(A, 0..50, TIMERS)
        + &ip_peer("bird", A.ipv4(), B.ipv4(), "interval = '300ms'");
    let (mut a, b) = (
        Vccvd::start(&lab, A, &config).unwrap(),
        Vccvd::start(&lab, B, &pseudowires(B, 0..50, TIMERS)).unwrap(),
    );
    let bird = Peer::start(
        Make::Bird,
        &lab,
        B,
        &[neighbour(B.ipv4(), A.ipv4())],
        &Options { interval_us: 300_000, ..Options::default() },
    )
    .unwrap();
    until_covered(&a);
    let (before, program) = (a.session("pw7").unwrap(), program_id(&lab));
    for _ in 0..2 {
        a.restart().unwrap();
        until_covered(&a);
        a.signal(Signal::SIGSTOP).unwrap();
        outlast_detection(&b, "pw0");
        a.signal(Signal::SIGCONT).unwrap();
        a.end(Signal::SIGKILL).unwrap();
        outlast_detection(&b, "pw0");
        a = Vccvd::start(&lab, A, &config).unwrap();
    }
    outlast_detection(&a, "pw0");
    assert_no_downs([&a, &b]);
    assert_eq!((bird.up().unwrap(), bird.downs().unwrap(), program_id(&lab)), (1, 0, program));
    let after = a.session("pw7").unwrap();
    assert!(
        after.local_discriminator == before.local_discriminator
            && after.rx_packets > before.rx_packets + 60
            && after.state_for_ms > 4000
    );
    assert!(a.stats().unwrap().stand_in_packets > 50 * 60);
    assert!(a.stop().unwrap().success() && !has_xdp(&lab, A, "eth0"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_restart_serves_sessions_that_no_stand_in_can_and_needs_no_pins() {
    let lab = Lab::bridged().unwrap();
    std::fs::create_dir_all(lab.file("pe-a.pins/occupied")).unwrap();
    let config = |side, settings: &str| {
        settings.to_owned() + &pseudowires(side, 0..9, &format!("{TIMERS}{METICULOUS}"))
    };
    let [mut a, b] = Vccvd::pair(&lab, |side| config(side, "")).unwrap();
    a.ctl("disable pw8").unwrap();
    for settings in ["cpus = [0, 1]\n", "max_sessions = 9\n", ""] {
        a.rewrite(&config(A, settings)).unwrap();
        a.restart().unwrap();
    }
    outlast_detection(&b, "pw0");
    assert!(
        b.sessions().unwrap()[..8]
            .iter()
            .all(|s| s.down_count == 0 && s.discarded_packets == 0 && !s.stand_in)
    );
    assert_eq!(a.session("pw8").unwrap().state, State::AdminDown);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn if_the_new_binary_fails_the_old_one_goes_on() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "", 3);
    let a = &pair[0];
    a.rewrite("nonsense").unwrap();
    assert_contains(
        &a.ctl("restart").unwrap_err().to_string(),
        &["the running daemon goes on", "pe-a.toml:5"],
    );
    // One that exits at once, and one that fails after our engines have stopped.
    for script in ["exit 1", "printf ready >&0; exec sleep 0.3"] {
        let (path, new) = (lab.file("pe-a.vccvd"), lab.file("new"));
        output(
            Command::new("sh")
                .args(["-c", "printf '#!/bin/sh\n%s\n' \"$0\" > \"$1\"", script])
                .arg(&new),
        )
        .unwrap();
        std::fs::set_permissions(&new, std::fs::Permissions::from_mode(0o755)).unwrap();
        std::fs::rename(new, path).unwrap();
        assert_contains(&a.ctl("restart").unwrap_err().to_string(), &["it exited"]);
    }
    outlast_detection(&pair[1], "pw0");
    assert_no_downs(&pair);
    assert_eq!(a.stats().unwrap().pid, a.process.pid());
}

//! The engines' scheduling and busy polling.

use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn tuning_settings_take_effect() {
    let lab = Lab::direct(1).unwrap();
    let settings = ["realtime_priority = 20\nlock_memory = true\n", "busy_poll = true\n"];
    let [a, b] = Vccvd::pair(&lab, |side| {
        settings[side as usize].to_owned() + &pseudowires(side, 0..1, TIMERS)
    })
    .unwrap();
    let pid = a.process.pid();
    assert_contains(
        &output(Command::new("chrt").args(["-ap", &pid.to_string()])).unwrap(),
        &["SCHED_FIFO", "priority: 20"],
    );
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(status.lines().any(|line| line.starts_with("VmLck") && !line.ends_with(" 0 kB")));
    assert!(!b.stats().unwrap().engines[0].realtime);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_busy_polling_engine_is_not_loaded_and_admits_a_late_peer() {
    let lab = Lab::direct(1).unwrap();
    let config = "busy_poll = true\n".to_owned() + &pseudowires(A, 0..20, TIMERS);
    let a = Vccvd::start(&lab, A, &config).unwrap();
    a.wait_for("pw0", |session| session.tx_packets >= 2).unwrap();
    let _b = Vccvd::start(&lab, B, &pseudowires(B, 0..20, TIMERS)).unwrap();
    a.wait_all_up().unwrap();
    assert_eq!(a.stats().unwrap().engines[0].overloads, 0);
}

//! The state file.

use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn state_that_cannot_be_read_gives_a_clean_start_and_a_warning() {
    let lab = Lab::bridged().unwrap();
    let [mut a, b] = simple_pair(&lab, "", 1);
    let old = a.session("pw0").unwrap().local_discriminator;
    a.end(Signal::SIGKILL).unwrap();
    let newer = format!("key 0 0 0 0 value 99{}", " 0".repeat(39));
    output(
        Command::new("/usr/sbin/bpftool")
            .args(["map", "update", "pinned"])
            .arg(a.pin_dir.join("settings"))
            .args(newer.split(' ')),
    )
    .unwrap();
    std::fs::write(lab.file("pe-a.sock.state"), "{ damaged").unwrap();
    a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, TIMERS)).unwrap();
    assert_ne!(a.wait_for("pw0", |s| s.state == State::Up).unwrap().local_discriminator, old);
    assert_contains(
        &a.process.log(),
        &["layout is version 99", "starting clean", "pe-a.sock.state.unreadable"],
    );
    b.wait_all_up().unwrap();
}

//! The capabilities that the daemon needs.

use std::process::Command;

use crate::support::restarts::{GRACE, until_covered};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_ordinary_user_needs_only_the_listed_capabilities() {
    let lab = Lab::bridged().unwrap();
    let pins = lab.file("pe-a.pins");
    std::fs::create_dir(&pins).unwrap();
    output(Command::new("mount").args(["-t", "bpf", "bpf"]).arg(&pins)).unwrap();
    output(Command::new("chown").arg("65534").args([&lab.file(""), &pins])).unwrap();
    let caps = "-all,+bpf,+perfmon,+net_admin,+net_raw,+ipc_lock";
    let options = ["--inh-caps=", "--ambient-caps=", "--bounding-set="]
        .map(|option| format!("{option}{caps}"));
    let user = [
        "setpriv",
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        &options[0],
        &options[1],
        &options[2],
        "--pdeathsig",
        "KILL",
    ];
    let start = || {
        Vccvd::spawn(
            &lab,
            lab.side(A),
            "pe-a",
            &(GRACE.to_owned() + &pseudowires(A, 0..1, TIMERS)),
            &user,
        )
        .unwrap()
        .ready()
        .unwrap()
    };
    let (mut a, b) = (start(), Vccvd::start(&lab, B, &pseudowires(B, 0..1, TIMERS)).unwrap());
    until_covered(&a);
    a.restart().unwrap();
    a.end(Signal::SIGKILL).unwrap();
    a = start();
    outlast_detection(&b, "pw0");
    assert_no_downs([&a, &b]);
}

//! What happens while a successor is being prepared reaches that successor.

use std::fs;

use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::support::restarts::{GRACE, until_covered};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_status_message_and_a_hangup_that_come_after_the_successor_has_read_its_files_are_not_lost() {
    let lab = Lab::direct(1).unwrap();
    let keys = format!("{TIMERS}static_status = true");
    let [mut a, b] =
        Vccvd::pair(&lab, |it| GRACE.to_owned() + &pseudowires(it, 0..1, &keys)).unwrap();
    wait_service(&a, "pw0", "up");
    until_covered(&a);
    // The successor stops itself, so that the test decides which of the two daemons runs.
    let (script, pid_file) = (lab.file("stopping.sh"), lab.file("successor.pid"));
    let (real, shown) = (binary("vccvd"), pid_file.display());
    fs::write(
        &script,
        format!("#!/bin/sh\necho $$ > {shown}\nkill -STOP $$\nexec {real:?} \"$@\"\n"),
    )
    .unwrap();
    install(&script, &Vccvd::program(&lab, A.name())).unwrap();
    let (old, config) = (Pid::from_raw(a.pid() as i32), a.config.clone());
    std::thread::scope(|scope| {
        scope.spawn(|| a.restart().unwrap());
        let successor =
            || anyhow::Ok(Pid::from_raw(fs::read_to_string(&pid_file)?.trim().parse()?));
        let is_stopped =
            |pid: Pid| Ok(fs::read_to_string(format!("/proc/{pid}/stat"))?.contains(") T "));
        wait::until("the successor", || successor().and_then(is_stopped)).unwrap();
        let successor = successor().unwrap();
        kill(old, Signal::SIGSTOP).and(kill(successor, Signal::SIGCONT)).unwrap();
        wait::until("it to open the state file", || {
            let files = fs::read_dir(format!("/proc/{successor}/fd"))?.flatten();
            Ok(files
                .flat_map(|it| fs::read_link(it.path()))
                .any(|it| it.ends_with("pe-a.sock.state")))
        })
        .unwrap();
        b.ctl("ac pw0 down").unwrap();
        fs::write(&config, fs::read_to_string(&config).unwrap() + "description = 'edited'")
            .unwrap();
        kill(old, Signal::SIGHUP).and(kill(old, Signal::SIGCONT)).unwrap();
    });
    assert_eq!(wait_service(&a, "pw0", "down")["outages"], 1);
    assert!(!a.session("pw0").unwrap().in_service);
    a.wait_for("pw0", |session| session.description.is_some()).unwrap();
    assert_no_downs([&a, &b]);
}

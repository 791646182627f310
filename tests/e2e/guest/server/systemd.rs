//! What the unit does to stops, hangs, failed starts, hooks and chained programs.

use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::*;
use crate::support::guest::SLOW;
use crate::support::restarts::until_covered;

fn simple(side: Side) -> String {
    GRACE.to_owned() + &pseudowires(side, 0..1, SLOW)
}

/// Stops the engine's thread alone, until its process is killed.
fn hang_engine(pid: u32) {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().map(|entry| entry.unwrap());
    let mut engines =
        threads.filter(|t| fs::read_to_string(t.path().join("comm")).unwrap() == "engine-0\n");
    let engine =
        Pid::from_raw(engines.next().unwrap().file_name().to_str().unwrap().parse().unwrap());
    ptrace::seize(engine, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(engine).unwrap();
    let status = || waitpid(engine, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG));
    wait::until("the watchdog", || Ok(matches!(status()?, WaitStatus::Signaled(..)))).unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_hung_engine_is_replaced_within_the_grace_and_a_stop_after_an_upgrade_is_clean() {
    let lab = lab_on(VIRTIO, 1500);
    let (service, peer) = Service::with_peer(&lab, simple);
    until_covered(&service.0);
    assert_eq!(property("WatchdogUSec"), "10s");
    service.replace(hang_engine);
    assert_contains(&service.0.process.log(), &["engine 0 does not answer", "Watchdog timeout"]);
    service.replace(|_| assert_contains(&install_package(), &["runs as process"]));
    assert_no_downs([&service.0, &peer]);
    service.assert_stops_cleanly(&lab, &peer);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_start_that_fails_after_attaching_is_not_repeated() {
    let lab = lab_on(IGB, 1500);
    let service = Service::configure(&lab, &format!("zero_copy = true\n{}", simple(A)));
    assert!(output(Command::new("systemctl").args(["start", "vccvd"])).is_err());
    wait::until("the cause", || Ok(service.0.process.log().contains("remove zero_copy"))).unwrap();
    assert_eq!([property("ActiveState"), property("NRestarts")], ["failed", "0"]);
    assert!(!has_xdp(&lab, A, "eth0"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_chained_program_and_hooks_run_in_the_sandbox_and_doctors_remedies_work() {
    let lab = lab_on(VIRTIO, 1500);
    let mut other = aya::EbpfLoader::new().btf(None).load(vccv_lab::baselines::OBJECT).unwrap();
    let program: &mut aya::programs::Xdp =
        other.program_mut("vccv_empty").unwrap().try_into().unwrap();
    program.load().unwrap();
    program.pin("/sys/fs/bpf/other").unwrap();
    let hooks = [
        ("/usr/local/bin/good", "$VCCV_HOOK_DIR/good", "/var/lib/vccv/good"),
        ("/usr/local/bin/logs", "/var/log/hook", "/var/log/hook"),
        ("/root/hidden", "$VCCV_HOOK_DIR/hidden", "/var/lib/vccv/hidden"),
    ];
    for (hook, file, _) in hooks {
        shell(&format!(
            "printf '#!/bin/sh\\necho $VCCV_STATE >> {file}\\n' > {hook}; chmod +x {hook}"
        ));
    }
    let config = |side| {
        let session = |(index, (hook, ..)): (u32, (&str, &str, &str))| {
            let hook = if side == A { format!("hook = ['{hook}']") } else { String::new() };
            pseudowires(side, index..index + 1, &format!("{SLOW}{hook}"))
        };
        let daemon = if side == A { "next_program = '/sys/fs/bpf/other'\n" } else { "" };
        daemon.to_owned() + &(0..).zip(hooks).map(session).collect::<String>()
    };
    let (service, _peer) = Service::with_peer(&lab, config);
    let has_run =
        |index: usize| fs::read_to_string(hooks[index].2).is_ok_and(|text| text.contains("up"));
    wait::until("the hooks", || Ok(has_run(0) && service.0.stats()?.hook_failures >= 2)).unwrap();
    assert!(!has_run(1) && !has_run(2));

    let doctor = || {
        let report = lab.side(A).run("vccvctl doctor /etc/vccv/vccvd.toml").unwrap();
        report.lines().filter(|line| line.contains(" hook")).map(String::from).collect::<Vec<_>>()
    };
    let report = doctor();
    let remedies = report.iter().filter_map(|line| line.split_once("edit vccvd`: "));
    let settings: Vec<&str> = remedies.flat_map(|(_, settings)| settings.split(" and ")).collect();
    assert_eq!(settings.len(), 3, "{report:#?}");
    Service::add_drop_in("remedies", &settings.join("\n"));
    assert_each(&doctor(), |line| {
        line.starts_with("ok") && line.contains("the service can run it")
    });
    shell("systemctl restart vccvd");
    wait::until("every hook", || Ok(has_run(1) && has_run(2))).unwrap();
}

//! Starting, failing to start, and stopping.

use std::os::unix::fs::PermissionsExt;

use test_case::test_case;

use crate::support::*;

/// Returns what the daemon said.
fn fails_to_start(lab: &Lab, config: &str, wrapper: &[&str]) -> String {
    std::fs::remove_file(lab.file("failing.log")).ok();
    let mut daemon = Vccvd::spawn(lab, lab.side(A), "failing", config, wrapper).unwrap();
    assert_eq!(daemon.process.wait().unwrap().code(), Some(1));
    assert!(
        !daemon.socket.exists()
            && std::fs::read_dir(&daemon.pin_dir).map_or(0, Iterator::count) == 0
    );
    daemon.process.log()
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn sigterm_says_admin_down_detaches_and_exits_zero(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let [mut a, b] = simple_pair(&lab, offload, 300);
    let mut watch = b.watch().unwrap();
    assert!(has_xdp(&lab, A, "eth0"));
    assert_eq!(a.stop().unwrap().code(), Some(0));
    for _ in 0..300 {
        let change = watch.next(|change| change.old_state == State::Up).unwrap();
        assert!(
            change.remote_state == State::AdminDown
                && change.remote_diag == 7
                && change.defects.is_empty()
        );
    }
    assert!(!has_xdp(&lab, A, "eth0") && !a.socket.exists() && !a.pin_dir.join("labels").exists());

    // At once, while the kernel still holds the queue for the old socket.
    let again = Vccvd::start(&lab, A, &pseudowires(A, 0..300, TIMERS)).unwrap();
    again.wait_all_up().unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_failed_start_names_the_cause_and_leaves_nothing_attached() {
    let lab = Lab::bridged().unwrap();
    lab.side(A).ip("link add fake0 type bridge").unwrap();
    let good = pseudowires(A, 0..1, "");
    let powerless: &[&str] = &["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    let no_raw: &[&str] = &["setpriv", "--bounding-set=-net_raw", "--inh-caps=-all"];
    for (config, wrapper, words) in [
        (
            "xdp_mode = 'driver'\n".to_owned() + &pseudowires(A, 0..1, "interface = 'fake0'"),
            &[][..],
            &["failing.toml:11: interface \"fake0\"", "xdp_mode = \"auto\""][..],
        ),
        ("cpus = [1000]\n".to_owned() + &good, &[], &["cpus", "CPU 1000"]),
        ("zero_copy = true\n".to_owned() + &good, &[], &["eth0", "remove zero_copy"]),
        (good.clone() + "multiplyer = 3", &[], &["failing.toml:12", "multiplier"]),
        (good.clone(), powerless, &["CAP_BPF"]),
        (good.clone(), no_raw, &["CAP_NET_RAW"]),
    ] {
        assert_contains(&fails_to_start(&lab, &config, wrapper), words);
        assert!(!has_xdp(&lab, A, "eth0"));
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_second_daemon_on_the_interface_is_refused() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "", 1);
    for mode in ["auto", "generic"] {
        let config = format!("xdp_mode = '{mode}'\n") + &pseudowires(A, 5..6, "");
        assert_contains(&fails_to_start(&lab, &config, &[]), &["another XDP program"]);
    }
    let same_file =
        lab.side(A).command(binary("vccvd")).arg("--config").arg(&pair[0].config).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&same_file.stderr), &["another vccvd"]);
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_control_socket_is_closed_to_other_users() {
    let lab = Lab::bridged().unwrap();
    let daemon = Vccvd::start(&lab, A, "").unwrap();
    assert_eq!(std::fs::metadata(&daemon.socket).unwrap().permissions().mode() & 0o777, 0o600);
    install(&binary("vccvctl"), &lab.file("vccvctl")).unwrap();
    let mut command = std::process::Command::new("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(lab.file("vccvctl"));
    let error = output(command.arg("--socket").arg(&daemon.socket).arg("show")).unwrap_err();
    assert_contains(&error.to_string(), &["Permission denied", "as root"]);
}

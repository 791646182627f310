//! `vccvctl` as a user and a script see it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use vccv_lab::Process;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn exit_statuses_tell_failure_from_wrong_usage() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("good"), pseudowires(A, 0..7, "interval = '10ms'")).unwrap();
    std::fs::write(dir.path().join("bad"), pseudowires(A, 0..1, "cc = 'gal'")).unwrap();
    for (line, status, words) in [
        ("check good", 0, "800 out, 800 in"),
        ("check good --json", 0, "\"tx_packets_per_second\":800"),
        ("check bad", 1, "bad:7: pseudowire \"pw0\": cc = \"gal\""),
        ("check absent", 1, "absent: cannot read it"),
        ("--socket absent show", 1, "start vccvd"),
        ("show --state sideways", 2, "admin-down"),
        ("dance", 2, "Usage"),
    ] {
        let run = Command::new(binary("vccvctl"))
            .current_dir(&dir)
            .args(line.split(' '))
            .output()
            .unwrap();
        assert_eq!(run.status.code(), Some(status), "{line}");
        assert_contains(&String::from_utf8_lossy(&[run.stdout, run.stderr].concat()), &[words]);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_command_that_is_suspended_before_or_in_the_answer_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(dir.path().join("socket")).unwrap();
    let mut command = Command::new(binary("vccvctl"));
    command.current_dir(&dir).args(["--socket", "socket", "show", "--json"]);
    let mut ctl = Process::spawn(&mut command, &dir.path().join("log")).unwrap();
    let mut daemon = listener.accept().unwrap().0;
    BufReader::new(&daemon).read_line(&mut String::new()).unwrap();
    let wait_for_state = |state: &str| {
        let stat = || std::fs::read_to_string(format!("/proc/{}/stat", ctl.pid()));
        wait::until(state, || Ok(stat()?.contains(state) || stat()?.contains(") Z "))).unwrap()
    };
    for part in ["{\"sessions\":", "[]}\n"] {
        wait_for_state(") S ");
        ctl.signal(Signal::SIGSTOP).unwrap();
        wait_for_state(") T ");
        ctl.signal(Signal::SIGCONT).unwrap();
        daemon.write_all(part.as_bytes()).ok();
    }
    drop(daemon);
    assert!(ctl.wait().unwrap().success(), "{}", ctl.log());
    assert_eq!(ctl.log(), "{\"sessions\":[]}\n");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn show_disable_enable_and_watch() {
    let lab = Lab::bridged().unwrap();
    let [a, b] = simple_pair(&lab, "", 3);
    a.wait_for("pw1", |s| s.offloaded).unwrap();
    let session = &json_of(&a, "show pw1")["sessions"][0];
    let expected = json!({
        "name": "pw1", "interface": "eth0", "kind": "pseudowire", "state": "up", "remote_state": "up",
        "local_diag": 0, "remote_diag": 0, "defects": [], "tx_interval_us": 100_000,
        "detection_time_us": 1_000_000, "down_count": 0,
        "remote_discriminator": json_of(&b, "show pw1")["sessions"][0]["local_discriminator"],
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, value)| assert_eq!(&session[key], value, "{key}"));
    assert!(session["rx_packets"].as_u64() > Some(0) && session["tx_packets"].as_u64() > Some(0));
    assert_contains(
        &a.ctl("show pw1").unwrap(),
        &["MPLS in 1001 out 510001", "tx 100ms, rx 100ms, detection 1s"],
    );
    assert_contains(&a.ctl("stats").unwrap(), &["3 up of 3", "driver", "copy", "STALLS"]);

    let mut watcher = b.ctl_command("watch --json").stdout(Stdio::piped()).spawn().unwrap();
    let stdout = BufReader::new(watcher.stdout.take().unwrap());
    let (sender, lines) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    // Nothing shows when the watcher has subscribed, so make events until one arrives.
    wait::until("the watcher", || {
        a.ctl("disable pw0").and(a.ctl("enable pw0")).map(|_| lines.try_recv().is_ok())
    })
    .unwrap();
    a.wait_all_up().unwrap();
    assert_eq!(a.ctl("disable pw1").unwrap(), "pw1 is admin-down\n");
    let events = std::iter::from_fn(|| lines.recv_timeout(Duration::from_secs(20)).ok());
    let event = events
        .map(|line| serde_json::from_str::<Value>(&line).unwrap())
        .find(|e| e["name"] == "pw1")
        .unwrap();
    assert_eq!(
        [&event["old_state"], &event["new_state"], &event["remote_state"]],
        ["up", "down", "admin-down"]
    );
    watcher.kill().unwrap();
    watcher.wait().unwrap();

    assert_contains(&a.ctl("show").unwrap(), &["3 sessions: 2 up, 0 init, 0 down, 1 admin-down"]);
    assert_eq!(json_of(&b, "show --state down")["sessions"].as_array().unwrap().len(), 1);
    assert_eq!(json_of(&b, "show --interface eth9"), json!({ "sessions": [] }));
    assert_contains(
        &a.ctl("show nobody --json").unwrap_err().to_string(),
        &["no session named \"nobody\""],
    );
    a.ctl("enable pw1").unwrap();
    assert_eq!(a.wait_for("pw1", |s| s.state == State::Up).unwrap().down_count, 1);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bad_and_idle_clients_cost_the_sessions_nothing() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "", 1000);
    let send = |request: &[u8]| {
        let mut stream = UnixStream::connect(&pair[0].socket).unwrap();
        stream.write_all(request).ok();
        stream
    };
    let answer = |request: &[u8]| BufReader::new(send(request)).lines().next().unwrap().unwrap();
    assert_contains(&answer(b"\xff\xfe\n"), &["cannot read the request"]);
    assert_contains(&answer(b"{\"command\":\"dance\"}\n"), &["unknown variant"]);
    assert_contains(&answer(&vec![b' '; 17 << 20]), &["limit of 16 MiB"]);
    let never_read: Vec<_> = (0..64).map(|_| send(b"{\"command\":\"show\"}\n")).collect();
    assert_contains(&answer(b"{\"command\":\"stats\"}\n"), &["64 clients"]);
    outlast_detection(&pair[1], "pw0");
    drop(never_read);
    wait::until("a free seat", || Ok(pair[0].stats().is_ok())).unwrap();
    assert_no_downs(&pair);
}

//! What the daemon tells its log and systemd.

use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn systemd_is_told_of_readiness_a_new_process_and_life_and_logs_can_be_json() {
    let lab = Lab::bridged().unwrap();
    let socket = std::os::unix::net::UnixDatagram::bind(lab.file("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    // As systemd does, it reads all the time.
    let (heard, messages) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let mut text = [0; 256];
        loop {
            match socket.recv(&mut text) {
                Ok(len) => drop(heard.send(String::from_utf8_lossy(&text[..len]).into_owned())),
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(_) => return,
            }
        }
    });
    let hear = |words: &str| {
        assert!(messages.iter().take(500).any(|text| text.contains(words)), "{words}")
    };
    let variable = format!("NOTIFY_SOCKET={}", lab.file("notify").display());
    let wrapper = [&variable, "WATCHDOG_USEC=10000000", "sh", "-c", "exec \"$@\" --log-json", "sh"];
    let mut a = Vccvd::spawn(&lab, lab.side(A), "pe-a", &pseudowires(A, 0..1, ""), &wrapper)
        .unwrap()
        .ready()
        .unwrap();
    hear("WATCHDOG_USEC=1000000");
    hear("READY=1");
    a.restart().unwrap();
    hear(&format!("MAINPID={}", a.pid()));
    hear("WATCHDOG=1");
    a.end(Signal::SIGTERM).unwrap();
    hear("STOPPING=1");
    let log = a.process.log();
    assert!(
        log.lines().count() > 3
            && log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()),
        "{log}"
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_log_that_nobody_reads_delays_no_packet() {
    let lab = Lab::bridged().unwrap();
    let fifo = lab.file("full");
    output(Command::new("mkfifo").arg(&fifo)).unwrap();
    let mut pipe = {
        use std::os::unix::fs::OpenOptionsExt;
        std::fs::File::options()
            .read(true)
            .write(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open(&fifo)
            .unwrap()
    };
    while std::io::Write::write(&mut pipe, &[0; 4096]).is_ok() {}
    let redirect = format!("exec \"$@\" 2> {}", fifo.display());
    let mut a = Vccvd::spawn(
        &lab,
        lab.side(A),
        "pe-a",
        &pseudowires(A, 0..200, TIMERS),
        &["sh", "-c", &redirect, "sh"],
    )
    .unwrap()
    .ready()
    .unwrap();
    let b = Vccvd::start(&lab, B, &pseudowires(B, 0..200, TIMERS)).unwrap();
    b.wait_all_up().unwrap();
    outlast_detection(&b, "pw0");
    assert_no_downs([&a, &b]);
    assert!(a.stop().unwrap().success());
}

//! Restarts, crashes, stalls and floods, judged by the peer's down count.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use test_case::test_case;
use vccv_lab::peers::{Make, Options, Peer};

use crate::interop::neighbour;
use crate::support::frames::*;
use crate::support::*;

const GRACE: &str = "restart_grace = '30s'\n";

pub fn until_covered(daemon: &Vccvd) {
    wait::until("every stand-in", || Ok(daemon.sessions()?.iter().all(|s| s.stand_in))).unwrap();
}

/// Of the program that is attached to side A's `eth0`.
pub fn program_id(lab: &Lab) -> u64 {
    let links: serde_json::Value =
        serde_json::from_str(&lab.side(A).run("ip -j link show eth0").unwrap()).unwrap();
    links[0]["xdp"]["prog"]["id"].as_u64().unwrap()
}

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

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_flood_is_policed_and_starves_not_even_its_own_session() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "heartbeat_offload = false\n", 2);
    let (sender, junk) =
        (RawSocket::open(&lab.wire, A.name()).unwrap(), mpls(&[label(A, 0)], &ach(7, &[0xff; 24])));
    for _ in 0..1500 {
        (0..30).for_each(|_| drop(sender.send(&junk)));
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_no_downs(&pair);
    assert!(
        drops(&pair[0], "policed") > 20 * drops(&pair[0], "bad_version")
            && drops(&pair[0], "ring_overrun") == 0
    );
    assert!(pair[0].process.log().lines().count() < 30);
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

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn another_xdp_program_is_chained_and_left_running() {
    use aya::programs::Xdp;
    // Copies of our own program, with empty tables, play the forwarder and count what they see.
    for entry in ["vccv", "vccv_linear"] {
        let lab = Lab::bridged().unwrap();
        let (dir, mut forwarder) = (
            lab.file("forwarder"),
            aya::EbpfLoader::new().btf(None).load(vccv_user::dataplane::OBJECT).unwrap(),
        );
        std::fs::create_dir(&dir).unwrap();
        output(Command::new("mount").args(["-t", "bpf", "bpf"]).arg(&dir)).unwrap();
        let program: &mut Xdp = forwarder.program_mut(entry).unwrap().try_into().unwrap();
        program.load().unwrap();
        program.pin(dir.join("program")).unwrap();
        const WORDS: usize = size_of::<vccv_common::counters::Counters>() / 8;
        let counters: aya::maps::PerCpuArray<_, [u64; WORDS]> =
            forwarder.map("counters").unwrap().try_into().unwrap();
        let seen = || counters.get(&0, 0).unwrap().iter().map(|cpu| cpu[0]).sum::<u64>();
        let forwards = || {
            let (before, sender) = (seen(), RawSocket::open(&lab.wire, A.name()).unwrap());
            (0..100).for_each(|_| sender.send(&mpls(&[label(A, 0)], &[0; 50])).unwrap());
            wait::until("the forwarder", || Ok(seen() >= before + 100)).unwrap();
        };
        let config =
            format!("next_program = {:?}\n", dir.join("program")) + &pseudowires(A, 0..1, TIMERS);
        let (mut a, _b) = (
            Vccvd::start(&lab, A, &config).unwrap(),
            Vccvd::start(&lab, B, &pseudowires(B, 0..1, TIMERS)).unwrap(),
        );
        a.wait_all_up().unwrap();
        a.restart().unwrap();
        forwards();
        // With the second entry, this takes a dispatcher of the other kind, and then back.
        for config in [&pseudowires(A, 0..1, TIMERS), &config] {
            a.rewrite(config).unwrap();
            a.restart().unwrap();
            outlast_detection(&a, "pw0");
        }
        assert_no_downs([&a]);
        forwards();
        a.end(Signal::SIGTERM).unwrap();
        forwards();
        Vccvd::start(&lab, A, &config).unwrap().wait_all_up().unwrap();
        forwards();
    }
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

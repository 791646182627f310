//! What an operator sees: events, metrics, captures, the live view and the doctor.

use std::io::{Read, Write};
use std::process::Command;

use vccv_user::api::{Event, Request};
use vccv_user::ctl::Reply;

use crate::support::*;

const ODD_NAME: &str = r#"é "q" \ {x}"#;

pub fn scrape(lab: &Lab) -> String {
    let mut stream =
        lab.side(A).enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9885")?)).unwrap();
    let mut reply = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn metrics_pass_promtool_and_cover_the_examples_and_the_manual() {
    let lab = Lab::bridged().unwrap();
    let config = |side, each: bool| {
        format!("metrics = '127.0.0.1:9885'\nsession_metrics = {each}\n")
            + &pseudowires(side, 0..600, "interval = '1s'")
                .replace("\"pw0\"", &format!("'{ODD_NAME}'"))
    };
    let [a, _b] = Vccvd::pair(&lab, |side| config(side, true)).unwrap();
    let text = scrape(&lab);
    std::fs::write(lab.file("metrics"), &text).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(lab.file("metrics")).unwrap()),
    )
    .unwrap();
    assert_contains(&text, &["vccv_sessions_up 600", r#"name="é \"q\" \\ {x}"} 1"#]);
    let read = |path: &str| std::fs::read_to_string(source(path)).unwrap();
    let examples =
        read("examples/monitoring/alerts.yml") + &read("examples/monitoring/grafana.json");
    for name in examples
        .split(|c: char| c != '_' && !c.is_alphanumeric())
        .filter(|word| word.starts_with("vccv_"))
    {
        assert!(text.contains(&format!("# TYPE {name} ")), "{name}");
    }
    let names: Vec<&str> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert_contains(&read("docs/metrics.md"), &names);
    output(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(source("examples/monitoring/alerts.test.yml")),
    )
    .unwrap();
    a.rewrite(&config(A, false)).unwrap();
    a.ctl("reload").unwrap();
    assert!(!scrape(&lab).contains("vccv_session_up"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn watch_starts_with_a_snapshot_and_a_session_keeps_history_and_clears() {
    let lab = Lab::bridged().unwrap();
    let [a, _b] = simple_pair(&lab, "", 2);
    outlast_detection(&a, "pw0");
    let gaps = a.session("pw0").unwrap().detail.unwrap().gaps.unwrap();
    assert!(gaps.min_us <= gaps.mean_us && gaps.mean_us <= gaps.max_us && gaps.mean_us > 50_000);
    let mut watch = Reply::request(&a.socket, &Request::Watch { snapshot: true }).unwrap();
    let Event::Subscribed { sequence } = watch.parse().unwrap() else { panic!() };
    (0..2).for_each(|_| {
        assert!(matches!(watch.parse().unwrap(), Event::Snapshot(s) if s.state == State::Up))
    });
    a.ctl("disable pw1").unwrap();
    assert!(
        matches!(watch.parse().unwrap(), Event::State(c) if c.sequence == sequence + 1 && c.local_diag == 7 && !c.reason.is_empty())
    );
    (0..30).for_each(|round| drop(a.ctl(["enable pw1", "disable pw1"][round % 2]).unwrap()));
    let session = a.session("pw1").unwrap();
    assert!((4..30).contains(&session.detail.unwrap().history.len()) && session.down_count > 0);
    a.ctl("clear pw1").unwrap();
    assert!(a.session("pw1").unwrap().down_count == 0 && a.session("pw0").unwrap().rx_packets > 15);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_slow_reader_is_told_exactly_what_it_missed() {
    let lab = Lab::bridged().unwrap();
    let a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "")).unwrap();
    let mut watch = Reply::request(&a.socket, &Request::Watch { snapshot: false }).unwrap();
    let Event::Subscribed { mut sequence } = watch.parse().unwrap() else { panic!() };
    // Each session that is added times out once, which is one event.
    let count = 32_000;
    for _ in 0..3 {
        a.rewrite(&pseudowires(A, 0..count, "next_hop = '192.0.2.77'")).unwrap();
        a.ctl("reload").unwrap();
        wait::until("timeouts", || Ok(a.stats()?.sessions_with_defects == count as usize)).unwrap();
        a.rewrite("").unwrap();
        a.ctl("reload").unwrap();
    }
    let mut missed = 0;
    while sequence < 90_000 {
        match watch.parse().unwrap() {
            Event::Missed { count } => (sequence, missed) = (sequence + count, missed + count),
            Event::State(vccv_user::api::StateChange { sequence: next, .. })
            | Event::Notice(vccv_user::api::Notice { sequence: next, .. }) => {
                assert_eq!(next, sequence + 1);
                sequence = next;
            }
            other => panic!("{other:?}"),
        }
    }
    assert!(missed > 0);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_capture_has_both_directions_of_the_chosen_sessions_and_no_password() {
    let lab = Lab::bridged().unwrap();
    let auth = format!("{TIMERS}auth = {{ type = 'simple', key_id = 1, key = 'hunter2' }}");
    let pair =
        Vccvd::pair(&lab, |side| pseudowires(side, 0..2, TIMERS) + &pseudowires(side, 2..3, &auth))
            .unwrap();
    let file = lab.file("oam.pcapng");
    pair[0].ctl(&format!("capture pw0 pw2 --count 40 --output {}", file.display())).unwrap();
    let fields = ["frame.interface_name", "mpls.label", "eth.dst", "bfd.sta"];
    let rows = tshark::read(&file, "!_ws.malformed", &[], &fields);
    let kinds: std::collections::BTreeSet<String> =
        rows.iter().map(|row| fields.map(|field| &*row[field]).join(" ")).collect();
    let expected = [(0, A), (0, B), (2, A), (2, B)]
        .map(|(index, to)| format!("pw{index} {} {} 0x03", label(to, index), to.mac()));
    assert_eq!((rows.len(), kinds), (40, expected.into()));
    assert!(!std::fs::read(&file).unwrap().windows(7).any(|bytes| bytes == b"hunter2"));
    assert_contains(
        &pair[0].ctl(&format!("decode {}", file.display())).unwrap(),
        &["state up", "40 of 40 frames"],
    );
    pair[0].wait_for("pw0", |s| s.offloaded).unwrap();
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn top_fits_a_small_terminal_filters_and_opens_a_session() {
    let lab = Lab::bridged().unwrap();
    let [a, _b] = simple_pair(&lab, "", 12);
    let tmux = |words: &[&str]| {
        output(
            Command::new("tmux").args(["-f", "/dev/null", "-S"]).arg(lab.file("tmux")).args(words),
        )
    };
    let top = format!(
        "timeout --foreground 30 {} --socket {} top",
        binary("vccvctl").display(),
        a.socket.display()
    );
    tmux(&["new-session", "-d", "-x", "80", "-y", "24", &top]).unwrap();
    let shows = |check: &dyn Fn(&str) -> bool| {
        let screen = || tmux(&["capture-pane", "-p"]);
        wait::until("the screen", || Ok(check(&screen()?)))
            .unwrap_or_else(|_| panic!("{}", screen().unwrap()))
    };
    shows(&|screen| screen.contains("pw7") && screen.contains("pw10"));
    tmux(&["send-keys", "/", "pw1", "Enter"]).unwrap();
    shows(&|screen| !screen.contains("pw7") && screen.contains("pw11"));
    a.ctl("disable pw11").unwrap();
    shows(&|screen| screen.contains("admin-down"));
    lab.cut(B, "").unwrap();
    tmux(&["resize-window", "-x", "80", "-y", "12"]).unwrap();
    shows(&|screen| {
        screen.lines().count() == 12 && screen.matches("the peer's packets stopped").count() == 2
    });
    tmux(&["send-keys", "Down", "Enter"]).unwrap();
    shows(&|screen| screen.contains("pw10 (pseudowire on eth0)") && screen.contains("Check"));
    tmux(&["send-keys", "Escape"]).unwrap();
    shows(&|screen| screen.contains("NAME") && screen.contains("pw11"));
    tmux(&["send-keys", "q"]).unwrap();
    wait::until("top to end", || Ok(tmux(&["has-session"]).is_err())).unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_doctor_names_each_fault_with_its_remedy() {
    let lab = Lab::bridged().unwrap();
    let doctor =
        format!("{} --socket /nonexistent doctor --interface", binary("vccvctl").display());
    assert_contains(
        &lab.side(A).run(&format!("{doctor} eth0")).unwrap(),
        &["the kernel accepts it", "veth has XDP", "ethtool -K eth0 rxvlan off"],
    );
    let mut a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "")).unwrap();
    let running = lab.side(A).run(&format!("{doctor} eth0")).unwrap();
    assert_contains(&running, &[&format!("a running vccvd has it, process {}", a.pid())]);
    assert!(!running.contains("cleanup"), "{running}");
    a.end(Signal::SIGKILL).unwrap();
    assert_contains(&lab.side(A).run(&format!("{doctor} eth0")).unwrap(), &["vccvctl cleanup"]);
    let failed = lab
        .side(A)
        .command("setpriv")
        .args(["--bounding-set=-bpf"])
        .args(doctor.split(' '))
        .arg("eth9")
        .output()
        .unwrap();
    assert_eq!(failed.status.code(), Some(1));
    assert_contains(
        &String::from_utf8_lossy(&failed.stdout),
        &["lacks CAP_BPF", "no such interface"],
    );
}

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

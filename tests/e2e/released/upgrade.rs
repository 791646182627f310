//! From the released daemon to today's, with BIRD and a released daemon as witnesses.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use vccv_lab::peers::{Make, Options, Peer};

use crate::support::inspect::dump;
use crate::support::peers::neighbour;
use crate::support::signalling::{ldp, signalled};
use crate::support::*;

/// XDP cannot stand in for an authenticated session, so its detection time must outlast a crash.
const AUTHENTICATED: &str = "interval = '100ms'\nmultiplier = 150\n\
                             auth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }";

/// The lab sets a key that the released daemon lacks, unless a configuration mentions it.
const NO_TRANSMIT: &str = "# No transmit key.\n";

fn released(program: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("VCCV_RELEASED").unwrap()).join(program)
}

/// Runs the released `vccvctl` to success.
fn old_ctl(daemon: &Vccvd, line: &str) -> String {
    let mut command = Command::new(released("vccvctl"));
    output(command.arg("--socket").arg(&daemon.socket).args(line.split_whitespace())).unwrap()
}

fn old_json(daemon: &Vccvd, line: &str) -> Value {
    serde_json::from_str(&old_ctl(daemon, &format!("{line} --json"))).unwrap()
}

fn sessions(daemon: &Vccvd) -> Vec<Value> {
    old_json(daemon, "show")["sessions"].as_array().unwrap().clone()
}

/// `pw6` is missing on side A, where a controller adds it.
fn config(lab: &Lab, side: Side) -> String {
    let pw = |index: u32, keys: &str| pseudowires(side, index..index + 1, keys);
    let told = format!("local_label = {}\nadvertised = {{ cc = 1, cv = 0x10 }}\n", label(side, 4));
    let log = lab.file(&format!("{}.calls", side.name()));
    let hook = format!("hook = ['/bin/sh', '-c', 'echo $VCCV_STATE >> $0', {log:?}]");
    [
        "restart_grace = '30s'\n".to_owned(),
        NO_TRANSMIT.to_owned(),
        ldp(side, ""),
        pw(0, &format!("{TIMERS}forwarding_key = 7\n{hook}")),
        pw(1, AUTHENTICATED),
        signalled(side, 2, ""),
        mep(side, 3, "lsp", TIMERS),
        table("pseudowire", "pw4", side, &told, TIMERS),
        pw(5, &format!("{TIMERS}static_status = true")),
        pw(7, TIMERS),
        match side {
            A => ip_peer("bird", A.ipv4(), B.ipv4(), "interval = '300ms'"),
            B => pw(6, TIMERS),
        },
    ]
    .concat()
}

/// What an upgrade must keep of each session.
fn kept(daemon: &Vccvd) -> Vec<Value> {
    let keep = |listed: &Value| {
        let name = listed["name"].as_str().unwrap();
        let s = &old_json(daemon, &format!("show {name}"))["sessions"][0];
        let (pw, detail) = (&s["pseudowire"], &s["detail"]);
        json!([
            [name, s["state"], s["in_service"], s["defects"], s["down_count"], s["auth"], s["mep"]],
            [s["local_discriminator"], s["tx_interval_us"], detail["owner"], detail["usable"]],
            [pw["remote_label"], pw["cc"], pw["cv"], pw["circuit"], pw["peer_status"]],
        ])
    };
    sessions(daemon).iter().map(keep).collect()
}

/// Every field of a reply, as a path.
fn fields(value: &Value, path: &str) -> Vec<String> {
    match value {
        Value::Object(map) => {
            map.iter().flat_map(|(key, value)| fields(value, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) => items.iter().flat_map(|item| fields(item, path)).collect(),
        _ => vec![path.to_owned()],
    }
}

/// The fields of the socket's replies, and of the pinned maps as bpftool shows them.
fn interface(daemon: &Vccvd) -> Vec<String> {
    let replies = ["stats", "show", "ldp"].map(|line| fields(&old_json(daemon, line), line));
    let maps = ["labels", "ip_peers", "interfaces", "settings", "counters", "forwarding"]
        .map(|map| fields(&dump(daemon, map), map));
    let mut all = [replies.concat(), maps.concat()].concat();
    // This one is there only while there is something to explain.
    all.retain(|field| field != "show.sessions.reason");
    all
}

fn wait_until_settled(daemon: &Vccvd) {
    wait::until("every session to settle", || {
        Ok(sessions(daemon).iter().all(|s| {
            s["name"] == "pw7"
                || (s["state"] == "up"
                    && s["tx_interval_us"].as_u64() <= Some(300_000)
                    && (s["stand_in"] == true || s["name"] == "pw1"))
        }) && old_json(daemon, "ldp")["neighbors"][0]["signalled"] == 1)
    })
    .unwrap();
}

fn start(lab: &Lab, side: Side) -> Vccvd {
    let daemon = Vccvd::spawn(lab, lab.side(side), side.name(), &config(lab, side), &[]).unwrap();
    let answers = || Ok(std::os::unix::net::UnixStream::connect(&daemon.socket).is_ok());
    wait::until("vccvd to start", answers).unwrap();
    daemon
}

fn upgrade(replace: impl FnOnce(&Lab, Vccvd) -> Vccvd) {
    let lab = Lab::bridged().unwrap();
    let [a, b] = Side::BOTH.map(|side| {
        install(&released("vccvd"), &lab.file(&format!("{}.vccvd", side.name()))).unwrap();
        let daemon = start(&lab, side);
        let remote_label = label(side.other(), 4);
        old_ctl(&daemon, &format!("signal pw4 --received 1,0x10 --remote-label {remote_label}"));
        old_ctl(&daemon, "disable pw7");
        daemon
    });
    let options = Options { interval_us: 300_000, ..Options::default() };
    let bird =
        Peer::start(Make::Bird, &lab, B, &[neighbour(B.ipv4(), A.ipv4())], &options).unwrap();
    std::fs::write(lab.file("more.toml"), pseudowires(A, 6..7, TIMERS)).unwrap();
    old_ctl(&a, &format!("add {}", lab.file("more.toml").display()));
    old_ctl(&a, "ac pw5 rx-fault");
    old_ctl(&b, "ac pw5 tx-fault");
    [&a, &b].into_iter().for_each(wait_until_settled);
    let state = || std::fs::read_to_string(lab.file("pe-a.sock.state"));
    let is_saved = |text: String| {
        ["\"peer_status\":4", "\"usable\":true", "signalled_for"].iter().all(|s| text.contains(s))
    };
    wait::until("the state file", || Ok(is_saved(state()?))).unwrap();
    let (before, old_interface) = ([&a, &b].map(kept), interface(&a));
    let forwarding = dump(&a, "forwarding");
    let received = |daemon: &Vccvd| sessions(daemon)[0]["rx_packets"].as_u64().unwrap();
    let received_before = received(&a);

    install(&binary("vccvd"), &lab.file("pe-a.vccvd")).unwrap();
    let a = replace(&lab, a);
    assert!(received(&a) >= received_before);
    let running = std::fs::read(format!("/proc/{}/exe", a.pid())).unwrap();
    assert!(running == std::fs::read(binary("vccvd")).unwrap());
    [&a, &b].into_iter().for_each(wait_until_settled);
    outlast_detection(&a, "pw0");
    outlast_detection(&a, "pw1");
    assert_eq!([&a, &b].map(kept), before);
    assert_eq!((bird.up().unwrap(), bird.downs().unwrap()), (1, 0));
    assert_eq!(dump(&a, "forwarding"), forwarding);
    assert_eq!(std::fs::read_to_string(lab.file("pe-a.calls")).unwrap(), "up\n");
    assert_eq!(old_json(&b, "show pw1")["sessions"][0]["discarded_packets"], 0);

    let new_interface = interface(&a);
    assert_each(&old_interface, |field| new_interface.contains(field));
    for (line, words) in [
        ("show", "mep3"),
        ("show pw2", "MPLS in 1002 out 510002"),
        ("stats", "eth0"),
        ("ldp", "operational"),
        ("reload", "9 unchanged"),
        ("enable pw7", "pw7 is"),
        ("ac pw5 up", "pw5 is up"),
        ("signal pw4", "not signalled"),
        ("remove pw6", "1 removed"),
        ("clear", "Sessions cleared: 8"),
    ] {
        assert_contains(&old_ctl(&a, line), &[words]);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn by_restart_nothing_flaps_and_nothing_is_lost() {
    upgrade(|_, mut a| {
        a.restart().unwrap();
        a
    });
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn after_a_kill_nothing_flaps_and_nothing_is_lost() {
    upgrade(|lab, mut a| {
        a.end(Signal::SIGKILL).unwrap();
        start(lab, A)
    });
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_signalled_pseudowire_without_bfd_gains_pings_and_does_not_flap() {
    let lab = Lab::bridged().unwrap();
    let log = lab.file("calls");
    let hook = format!("hook = ['/bin/sh', '-c', 'echo $VCCV_STATE >> $0', {log:?}]");
    let [mut a, _b] = [(A, &hook[..]), (B, "cv = 'none'\nping = ['lsp']")].map(|(side, keys)| {
        install(&released("vccvd"), &lab.file(&format!("{}.vccvd", side.name()))).unwrap();
        Vccvd::start(
            &lab,
            side,
            &(NO_TRANSMIT.to_owned() + &ldp(side, "") + &signalled(side, 0, keys)),
        )
        .unwrap()
    });
    wait::until("the hook", || Ok(log.exists())).unwrap();
    install(&binary("vccvd"), &lab.file("pe-a.vccvd")).unwrap();
    a.restart().unwrap();
    a.wait_for("pw0", |s| s.monitored && s.in_service).unwrap();
    assert_eq!(std::fs::read_to_string(&log).unwrap(), "up\n");
}

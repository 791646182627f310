//! Authentication against BIRD, and key rollover.

use vccv_lab::peers::{Make, Options, Peer};

use crate::support::peers::neighbour;
use crate::support::*;

fn against_bird(ours: &str, birds: &str, code: &str) {
    let lab = Lab::bridged().unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let keys = |key: &str| {
        format!("interval = '300ms'\nauth = {{ type = '{ours}', key_id = 7, key = '{key}' }}")
    };
    let config = ip_peer("right", A.ipv4(), B.ipv4(), &keys("hunter2"))
        + &ip_peer("wrong", A.ipv6(), B.ipv6(), &keys("hunter3"));
    let a = Vccvd::start(&lab, A, &config).unwrap();
    let bird = format!("authentication {birds}; password \"hunter2\" {{ id 7; }};");
    let neighbours = [neighbour(B.ipv4(), A.ipv4()), neighbour(B.ipv6(), A.ipv6())];
    let peer = Peer::start(
        Make::Bird,
        &lab,
        B,
        &neighbours,
        &Options { interval_us: 300_000, bird: &bird, wrapper: &[] },
    )
    .unwrap();
    let right = a.wait_for("right", |s| s.state == State::Up && s.rx_packets > 8).unwrap();
    let wrong = a.wait_for("wrong", |s| s.discarded_packets > 1).unwrap();
    assert_eq!(
        (right.down_count, right.discarded_packets, wrong.state, wrong.rx_packets),
        (0, 0, State::Down, 0)
    );
    assert_contains(&wrong.reason.unwrap(), &["digest or password is wrong"]);
    assert_eq!((peer.up().unwrap(), peer.downs().unwrap()), (1, 0));

    let rows = tshark::decode(&tapped(&tap), "bfd", &[], &["bfd.auth.type", "bfd.auth.key"]);
    assert!(
        rows.len() > 5
            && rows.iter().all(|row| row["bfd.auth.type"] == code && row["bfd.auth.key"] == "7")
    );
    let maps = ["sessions", "stand_ins", "heartbeats"].map(|map| {
        let mut bpftool = std::process::Command::new("/usr/sbin/bpftool");
        output(
            bpftool
                .args(["-j", "map", "lookup", "pinned"])
                .arg(a.pin_dir.join(map))
                .args("key 0 0 0 0".split(' ')),
        )
        .unwrap()
    });
    assert!(
        maps.iter()
            .all(|dump| dump.contains("\"0x00\",") && !dump.contains(r#""0x68","0x75","0x6e""#))
    );
    assert!(
        ![a.ctl("show right").unwrap(), a.ctl("show right --json").unwrap(), a.process.log()]
            .concat()
            .contains("hunter")
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn simple_password_with_bird() {
    against_bird("simple", "simple", "1")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn keyed_md5_with_bird() {
    against_bird("keyed-md5", "keyed md5", "2")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn meticulous_md5_with_bird() {
    against_bird("meticulous-md5", "meticulous keyed md5", "3")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn keyed_sha1_with_bird() {
    against_bird("keyed-sha1", "keyed sha1", "4")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn meticulous_sha1_with_bird() {
    against_bird("meticulous-sha1", "meticulous keyed sha1", "5")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn keys_roll_over_by_reload_without_a_flap() {
    let lab = Lab::bridged().unwrap();
    let config = |side, keys: &str| {
        let pw = |(index, kind): (u32, &str)| {
            pseudowires(
                side,
                index..index + 1,
                &format!("{TIMERS}auth = {{ type = '{kind}', {keys} }}"),
            )
        };
        (0..).zip(["simple", "meticulous-sha1"]).map(pw).collect::<String>()
    };
    let (old, new) = ("key_id = 1, key = 'old'", "key_id = 2, key = 'much newer'");
    let pair = Vccvd::pair(&lab, |side| config(side, old)).unwrap();
    for step in [
        format!("{old}, accept = [{{ {new} }}]"),
        format!("{new}, accept = [{{ {old} }}]"),
        new.into(),
    ] {
        for (side, daemon) in Side::BOTH.into_iter().zip(&pair) {
            daemon.rewrite(&config(side, &step)).unwrap();
            assert_contains(&daemon.ctl("reload").unwrap(), &["2 changed"]);
            wait::pause(Duration::from_millis(150)).unwrap();
        }
    }
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
    assert!(
        pair.iter().flat_map(|daemon| daemon.sessions().unwrap()).all(|s| s.discarded_packets == 0)
    );
}

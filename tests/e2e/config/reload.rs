//! `reload`, SIGHUP, `add` and `remove`.

use serde_json::{Value, json};
use test_case::test_case;

use crate::support::inspect::dump;
use crate::support::restarts::GRACE;
use crate::support::*;

/// All that a fresh start decides: each session's settings, and the classifier's table.
fn picture(daemon: &Vccvd) -> (Vec<String>, Vec<String>) {
    let describe = |name: &str| {
        let detail = daemon.session(name).unwrap().detail.unwrap();
        format!("{name} {} {:?} {:?}", detail.encapsulation, detail.next_hop_mac, detail.configured)
    };
    let mut sessions: Vec<String> =
        daemon.sessions().unwrap().iter().map(|s| describe(&s.name)).collect();
    let entry = |entry: &Value| {
        format!("{} {} {}", entry["key"], entry["value"]["cc"], entry["value"]["cv"])
    };
    let mut labels: Vec<String> = [dump(daemon, "labels"), dump(daemon, "tunnel_labels")]
        .iter()
        .flat_map(|d| d.as_array().unwrap().iter().map(entry))
        .collect();
    sessions.sort();
    labels.sort();
    (sessions, labels)
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn only_the_difference_is_applied_and_timers_change_by_poll(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let [a, b] = simple_pair(&lab, offload, 4);
    let reordered = format!("{offload}[profile.p]\n{TIMERS}")
        + &(0..4)
            .rev()
            .map(|i| pseudowires(A, i..i + 1, "profile = 'p'\ncc = 1"))
            .collect::<String>();
    a.rewrite(&reordered).unwrap();
    assert_eq!(
        json_of(&a, "reload"),
        json!({ "added": [], "changed": [], "removed": [], "unchanged": 4, "settings": [] })
    );

    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let slower = pseudowires(A, 2..3, "interval = '400ms'\nmultiplier = 10");
    a.rewrite(
        &(offload.to_owned()
            + &pseudowires(A, 0..2, TIMERS)
            + &slower
            + &pseudowires(A, 10..2010, TIMERS)),
    )
    .unwrap();
    assert_contains(
        &a.ctl("reload").unwrap(),
        &[
            "added pw10\n",
            "changed pw2\nremoved pw3\n",
            "2000 added, 1 changed, 1 removed, 2 unchanged",
        ],
    );
    tap.expect(|frame| frames::top_label(frame) == Some(label(B, 2)) && frame[23] & 0x20 != 0)
        .unwrap();
    b.wait_for("pw2", |s| s.detection_time_us == 4_000_000 && s.tx_interval_us == 400_000).unwrap();
    assert!(b.wait_for("pw3", |s| s.remote_state == State::AdminDown).unwrap().defects.is_empty());

    a.rewrite(&(offload.to_owned() + &pseudowires(A, 0..3, TIMERS))).unwrap();
    a.signal(Signal::SIGHUP).unwrap();
    b.wait_for("pw2", |s| s.tx_interval_us == 100_000).unwrap();
    outlast_detection(&b, "pw0");
    assert_eq!(
        b.sessions().unwrap().iter().map(|s| s.down_count).collect::<Vec<_>>(),
        [0, 0, 0, 1]
    );
    assert_eq!(a.stats().unwrap().sessions, 3);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bad_file_changes_nothing_and_says_why() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "max_sessions = 4\n", 2);
    let before = picture(&pair[0]);
    for (config, words) in [
        (
            "max_sessions = 4\n".to_owned() + &pseudowires(A, 1..3, TIMERS) + "cc = 'gal'",
            "pe-a.toml:24",
        ),
        ("max_sessions = 4\n".to_owned() + &pseudowires(A, 0..5, TIMERS), "more than 4 sessions"),
        (
            "max_sessions = 4\ncpus = [0]\n".to_owned(),
            "cpus cannot change in a reload; `vccvctl restart`",
        ),
    ] {
        pair[0].rewrite(&config).unwrap();
        assert_contains(&pair[0].ctl("reload").unwrap_err().to_string(), &[words]);
    }
    pair[0].signal(Signal::SIGHUP).unwrap();
    wait::until("the log line", || Ok(pair[0].process.log().contains("reload refused"))).unwrap();
    assert_eq!(picture(&pair[0]), before);
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn any_series_of_reloads_equals_a_fresh_start() {
    let lab = Lab::bridged().unwrap();
    let mut rng = fastrand::Rng::with_seed(6);
    let mut random_config = || {
        let mut labels: Vec<u32> = (100..112).collect();
        rng.shuffle(&mut labels);
        let mut config = format!("local_tunnel_labels = [{}]\n", rng.u32(200..203));
        for (name, label) in
            labels.into_iter().enumerate().skip(rng.usize(..5)).take(rng.usize(1..9))
        {
            let keys = format!(
                "next_hop_mac = '02:00:00:00:00:0{}'\ncc = {}\ninterval = '{}00ms'\nvlans = {:?}",
                rng.u8(..2),
                rng.u8(1..3),
                rng.u8(1..3),
                vec![5; rng.usize(..2)]
            );
            config += &table(
                "pseudowire",
                &format!("s{name}"),
                A,
                &format!("local_label = {label}\nremote_label = 99\n"),
                &keys,
            );
        }
        config
    };
    let mut config = random_config();
    let mut daemon = Vccvd::start(&lab, A, &config).unwrap();
    for _ in 0..3 {
        for _ in 0..15 {
            config = random_config();
            daemon.rewrite(&config).unwrap();
            daemon.ctl("reload").unwrap();
        }
        let reloaded = picture(&daemon);
        daemon.stop().unwrap();
        daemon = Vccvd::start(&lab, A, &config).unwrap();
        assert_eq!(picture(&daemon), reloaded);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn added_sessions_outlast_reloads_restarts_and_crashes() {
    let lab = Lab::bridged().unwrap();
    let own = format!("{GRACE}[profile.p]\n{TIMERS}") + &pseudowires(A, 0..1, TIMERS);
    let (mut a, b) = (
        Vccvd::start(&lab, A, &own).unwrap(),
        Vccvd::start(&lab, B, &pseudowires(B, 0..3, TIMERS)).unwrap(),
    );
    std::fs::write(lab.file("more.toml"), pseudowires(A, 1..4, "profile = 'p'")).unwrap();
    let add = format!("add {}", lab.file("more.toml").display());
    assert_contains(&a.ctl(&add).unwrap(), &["3 added"]);
    assert_contains(&a.ctl(&add).unwrap_err().to_string(), &["more.toml:2", "name is used"]);
    assert_contains(&a.ctl("remove pw0").unwrap_err().to_string(), &["belongs to"]);
    a.ctl("remove pw3").unwrap();
    b.wait_all_up().unwrap();

    assert_contains(&a.ctl("reload").unwrap(), &["0 removed, 3 unchanged"]);
    a.restart().unwrap();
    a.wait_for("pw2", |s| s.stand_in).unwrap();
    a.end(Signal::SIGKILL).unwrap();
    a = Vccvd::start(&lab, A, &own).unwrap();
    outlast_detection(&b, "pw2");
    assert_no_downs([&a, &b]);
    assert_eq!(
        (a.stats().unwrap().sessions, a.session("pw1").unwrap().detail.unwrap().owner),
        (3, "controller".into())
    );
    a.rewrite(&(own + &pseudowires(A, 1..2, ""))).unwrap();
    assert_contains(&a.ctl("reload").unwrap_err().to_string(), &["a session that was added"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_dry_run_foretells_a_reload_of_included_files_and_changes_nothing() {
    let lab = Lab::bridged().unwrap();
    let write = |keys: [&str; 4], last: u32| {
        let one = |(index, keys): (u32, &str)| {
            pseudowires(A, index..index + 1, &format!("{TIMERS}{keys}"))
        };
        let text: String = (0..).zip(keys).chain([(last, "")]).map(one).collect();
        std::fs::write(lab.file("more.conf"), text).unwrap();
    };
    write([""; 4], 4);
    let config =
        |side| if side == A { "include = ['*.conf']".into() } else { pseudowires(B, 0..5, TIMERS) };
    let [a, b] = Vccvd::pair(&lab, config).unwrap();
    write(["", "description = 'Acme'\nrx_interval = '200ms'", "cc = 0x03", "vlans = [7]"], 5);
    let preview = json_of(&a, "reload --dry-run");
    assert_eq!(
        [&preview["would_flap"], &preview["may_flap"]].map(ToString::to_string),
        [r#"["pw2","pw4"]"#, r#"["pw3"]"#]
    );
    let lines = [
        "would change pw1\n",
        "+ timers: tx 100ms, rx 200ms",
        "would change pw2: it FLAPS",
        "would remove pw4: it GOES DOWN",
        "would add pw5",
    ];
    assert_contains(&a.ctl("reload --dry-run").unwrap(), &lines);
    assert_contains(
        &a.ctl(&format!("check --sessions {}", a.config.display())).unwrap(),
        &["pw3 (pseudowire)", "VLAN 7, MPLS in 1003"],
    );
    outlast_detection(&b, "pw4");
    assert_no_downs([&a, &b]);

    let applied = json_of(&a, "reload");
    for key in ["added", "changed", "removed", "unchanged", "warnings"] {
        assert_eq!(applied[key], preview[key], "{key}");
    }
    assert_contains(applied["warnings"][0].as_str().unwrap(), &["more.conf:", "not as a mask"]);
    ["pw2", "pw3", "pw4"]
        .iter()
        .for_each(|name| drop(b.wait_for(name, |s| s.down_count > 0).unwrap()));
    assert_eq!(["pw0", "pw1"].map(|name| b.session(name).unwrap().down_count), [0; 2]);
    assert_contains(&a.ctl("show pw1").unwrap(), &["Description", "Acme"]);
    std::fs::write(lab.file("more.conf"), "nonsense").unwrap();
    assert_contains(
        &a.ctl("reload --dry-run").unwrap_err().to_string(),
        &["more.conf:1: not valid TOML"],
    );
}

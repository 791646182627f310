//! ICMP and LSP ping beside running BFD sessions.

use test_case::test_case;

use crate::support::frames::*;
use crate::support::*;

const BOTH: &str = "ping = ['icmp', 'lsp']\n";

fn config(side: Side) -> String {
    let (near, far) = (side as u8 + 1, side.other() as u8 + 1);
    let fec129 = format!(
        "fec129 = {{ agi = '65001:1', local_aii = '65001:192.0.2.{near}:7', remote_aii = '65001:192.0.2.{far}:7' }}"
    );
    let l2vpn = format!("l2vpn = {{ rd = '65001:1', local_ve_id = {near}, remote_ve_id = {far} }}");
    let cases = [
        (false, "pw_id = 100"),
        (true, "pw_id = 101\ncc = 'ttl'\ncontrol_word = false"),
        (false, &format!("{fec129}\ncontrol_word = false")),
        (true, &format!("{fec129}\ncontrol_word = false\ncc = 'gal'")),
        (false, &l2vpn),
        // A names the first of these as B names pw0, and B knows no pseudowire 999.
        (false, if side == A { "pw_id = 100" } else { "pw_id = 105" }),
        (false, if side == A { "pw_id = 999" } else { "pw_id = 106" }),
    ];
    let pw = |(index, (v6, keys)): (u32, (bool, &str))| {
        pseudowires(side, index..index + 1, &format!("{TIMERS}{BOTH}{}{keys}", addresses(side, v6)))
    };
    (0..).zip(cases).map(pw).collect()
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_fec_and_reply_mode_gets_the_right_code(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let pair = Vccvd::pair(&lab, |side| offload.to_owned() + &config(side)).unwrap();
    let taps = Side::BOTH.map(|side| RawSocket::open(&lab.wire, side.name()).unwrap());
    // So that routed replies leave with their checksums finished.
    lab.side(B).run("ethtool -K eth0 tx off").unwrap();
    let cases = [
        ("pw0", "10", "3"),
        ("pw0 --deprecated-fec", "9", "3"),
        ("pw1", "24", "3"),
        ("pw2", "11", "3"),
        ("pw3", "25", "3"),
        ("pw4", "8", "3"),
        ("pw0 --size 1000", "10", "3"),
        ("pw5", "10", "10"),
        ("pw6", "10", "4"),
        ("pw0 --reply-mode ip", "10", "3"),
        ("pw0 --reply-mode ip-alert", "10", "3"),
        ("pw1 --reply-mode ip-alert", "24", "3"),
    ];
    for (line, _, code) in cases {
        let run =
            pair[0].ctl_command(&format!("ping {line} --type lsp --count 1")).output().unwrap();
        let text = String::from_utf8_lossy(&run.stdout);
        assert_contains(
            &text,
            &[&format!("code={code} (the peer"), "1 sent, 1 received", "rtt min/avg/max"],
        );
        assert_eq!(
            (run.status.success(), text.starts_with("routed")),
            (code == "3", line.contains("reply-mode")),
            "{line}"
        );
    }
    for name in ["pw0", "pw1", "pw2", "pw3"] {
        let summary =
            json_of(&pair[0], &format!("ping {name} --type icmp -c 3 -i 20ms --size 500"));
        assert!(
            summary["good"] == 3
                && summary["loss_percent"] == 0.0
                && summary["rtt_min_us"].as_u64() > Some(0),
            "{summary}"
        );
    }
    assert_no_downs(&pair);

    let fields = [
        "mpls_echo.tlv.fec.type",
        "mpls_echo.return_code",
        "ip.ttl",
        "ipv6.hlim",
        "ip.opt.ra",
        "ipv6.opt.router_alert",
        "udp.srcport",
    ];
    let [requests, replies] = taps.map(|tap| tapped(&tap));
    let [asked, answered] =
        [&requests, &replies].map(|frames| tshark::decode(frames, "mpls-echo", &[], &fields));
    assert_eq!((asked.len(), answered.len()), (cases.len(), cases.len()));
    for ((line, fec, code), (request, reply)) in cases.into_iter().zip(asked.iter().zip(&answered))
    {
        let either = |row: &tshark::Row, at: usize| row[fields[at]].clone() + &row[fields[at + 1]];
        assert_eq!(
            [
                &request[fields[0]],
                &either(request, 2),
                &reply[fields[1]],
                &either(reply, 2),
                &reply["udp.srcport"]
            ],
            [fec, "1", code, "255", "3503"]
        );
        assert!(
            ["0", "69"].contains(&&*either(request, 4))
                && either(reply, 4).is_empty() != line.contains("ip-alert"),
            "{line}"
        );
    }
    let echoes = "mpls && (icmp.checksum.status == 1 || icmpv6.checksum.status == 1)";
    assert_eq!(
        [&requests, &replies].map(|frames| tshark::decode(
            frames,
            echoes,
            &["-o", "icmp.favor_icmp_mpls:FALSE"],
            &["frame.len"]
        )
        .len()),
        [12, 12]
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_type_that_is_not_enabled_gets_no_reply_and_is_counted() {
    let lab = Lab::bridged().unwrap();
    let keys = |side| {
        format!(
            "{TIMERS}{}pw_id = 1\n{}",
            addresses(side, false),
            if side == A { BOTH } else { "ping = ['lsp']" }
        )
    };
    let [a, b] = Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &keys(side))).unwrap();
    let run = a.ctl_command("ping pw0 --type icmp -c 2 -i 0.02 --timeout 300ms").output().unwrap();
    assert_contains(
        &String::from_utf8_lossy(&run.stdout),
        &["no reply on pw0: seq=2", "100% loss"],
    );
    assert_eq!((run.status.code(), drops(&b, "wrong_cv_type")), (Some(1), 2));
    assert_contains(
        &b.ctl("ping pw0 --type icmp").unwrap_err().to_string(),
        &["does not allow icmp ping"],
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_responder_is_rate_limited_and_bfd_is_not() {
    let lab = Lab::bridged().unwrap();
    let keys =
        |side| format!("{TIMERS}{}ping = ['icmp']\nping_limit = 1000", addresses(side, false));
    let pair = Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &keys(side))).unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let mut echo = [&[8, 0, 0, 0, 0, 1, 0, 1][..], &[0; 50]].concat();
    let sum = checksum(&echo);
    echo[2..4].copy_from_slice(&sum);
    let (request, start) = (
        mpls(&[label(A, 0)], &ach(0x21, &ip(B.ipv4(), A.ipv4(), 1, 1, &echo))),
        std::time::Instant::now(),
    );
    for _ in 0..300 {
        (0..10).for_each(|_| tap.send(&request).unwrap());
        std::thread::sleep(Duration::from_millis(5));
    }
    let replies =
        tapped(&tap).iter().filter(|(_, frame)| is_mpls(frame) && frame[21] == 0x21).count();
    assert!(
        (10..=11 + (start.elapsed().as_secs_f64() * 10.0) as usize).contains(&replies),
        "{replies}"
    );
    assert!(drops(&pair[0], "ping_rate_limited") > 0 && drops(&pair[0], "policed") > 0);
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn periodic_pings_watch_a_pseudowire_without_bfd() {
    let lab = Lab::bridged().unwrap();
    let keys = |side| {
        format!(
            "{}{BOTH}pw_id = 1\ncv = 'none'\nping_interval = '100ms'\nmultiplier = 10",
            addresses(side, false)
        )
    };
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let [a, _b] = Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &keys(side))).unwrap();
    lab.cut(B, "").unwrap();
    let down = a.wait_for("pw0", |s| s.state == State::Down).unwrap();
    assert!(down.defects == [Defect::Receive] && !down.in_service && down.down_count == 1);
    lab.mend().unwrap();
    a.wait_for("pw0", |s| s.in_service).unwrap();
    assert_each(&tshark::decode(&tapped(&tap), "mpls", &[], &["frame.protocols"]), |row| {
        row["frame.protocols"].ends_with("mpls-echo")
    });
}

//! Every CC and CV combination between two daemons, judged by tshark.

use test_case::test_case;

use crate::support::*;

struct Case {
    control_word: bool,
    cc: u8,
    cv: u8,
    v6: bool,
    /// With two VLAN tags, a tunnel label and a flow label.
    deep: bool,
}

fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (control_word, cc) in [(true, 1), (true, 2), (true, 3), (false, 2), (false, 3), (false, 4)]
    {
        for (cv, v6) in [(4, false), (4, true), (8, false), (8, true), (0x10, false), (0x20, false)]
        {
            if cv < 0x10 || control_word || cc == 4 {
                cases.extend([false, true].map(|deep| Case { control_word, cc, cv, v6, deep }));
            }
        }
    }
    cases
}

fn config(side: Side) -> String {
    let table = |(index, case): (u32, Case)| {
        let Case { control_word, cc, cv, .. } = case;
        let address = if case.v6 { side.ipv6() } else { side.ipv4() };
        let deep = if case.deep {
            "vlans = [100, 200]\ntunnel_labels = [500]\nflow_label = 600"
        } else {
            ""
        };
        let keys = format!(
            "{TIMERS}control_word = {control_word}\ncc = {cc}\ncv = {cv}\nlocal_address = '{address}'\n{deep}"
        );
        pseudowires(side, index..index + 1, &keys)
    };
    "local_tunnel_labels = [500]\n".to_owned()
        + &(0..).zip(cases()).map(table).collect::<String>()
        + &ip_peer("v4", side.ipv4(), side.other().ipv4(), TIMERS)
        + &ip_peer("v6", side.ipv6(), side.other().ipv6(), TIMERS)
}

const FIELDS: &[&str] = &[
    "frame.protocols",
    "vlan.id",
    "eth.src",
    "eth.dst",
    "mpls.label",
    "mpls.ttl",
    "pwach.channel_type",
    "ip.src",
    "ip.dst",
    "ip.ttl",
    "ipv6.src",
    "ipv6.dst",
    "ipv6.hlim",
    "udp.srcport",
    "udp.dstport",
    "udp.checksum.status",
    "bfd.sta",
    "bfd.diag",
    "bfd.my_discriminator",
    "bfd.your_discriminator",
    "bfd.desired_min_tx_interval",
    "bfd.detect_time_multiplier",
];

fn check_ip(row: &tshark::Row, v6: bool, destination: &str) {
    let (fields, source) = if v6 {
        (["ipv6.src", "ipv6.dst", "ipv6.hlim"], A.ipv6())
    } else {
        (["ip.src", "ip.dst", "ip.ttl"], A.ipv4())
    };
    assert_eq!(
        [&row[fields[0]], &row[fields[2]], &row["udp.dstport"], &row["udp.checksum.status"]],
        [source, "255", "3784", "1"]
    );
    assert!(
        row[fields[1]].starts_with(destination)
            && row["udp.srcport"].parse::<u16>().unwrap() >= 49_152,
        "{row:#?}"
    );
}

fn check_pseudowire(row: &tshark::Row, index: u32, case: &Case) {
    let ours = label(B, index).to_string();
    let below = if case.cc == 4 { Some("13") } else { case.deep.then_some("600") };
    let labels = [case.deep.then_some("500"), (case.cc == 2).then_some("1"), Some(&ours), below];
    let labels: Vec<&str> = labels.into_iter().flatten().collect();
    assert_eq!(row["mpls.label"], labels.join(","));
    let ttl = row["mpls.ttl"].split(',').nth(labels.iter().position(|l| *l == ours).unwrap());
    assert_eq!(ttl, Some(if case.cc == 3 { "1" } else { "255" }));
    let channel = match (case.control_word || case.cc == 4, case.cv >= 0x10, case.v6) {
        (false, ..) => "",
        (_, true, _) => "0x0007",
        (_, _, false) => "0x0021",
        (_, _, true) => "0x0057",
    };
    assert_eq!(row["pwach.channel_type"], channel);
    if case.cv < 0x10 {
        check_ip(row, case.v6, if case.v6 { "::ffff:127." } else { "127." });
    } else {
        assert_eq!(row["udp.dstport"], "");
    }
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_combination_comes_up_decodes_and_detects_a_cut(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let [a, b] = Vccvd::pair(&lab, |side| offload.to_owned() + &config(side)).unwrap();
    let frames = tap.collect(Duration::from_millis(400)).unwrap();
    let sessions = a.sessions().unwrap();
    assert_eq!(sessions.len(), 66);
    assert!(sessions.iter().all(|s| s.offloaded == offload.contains("true") && s.stand_in));

    lab.cut(A, "").unwrap();
    for (daemon, defect, diag) in [(&b, Defect::Receive, 1), (&a, Defect::Transmit, 3)] {
        let all_failed =
            || Ok(daemon.sessions()?.iter().all(|s| s.defects == [defect] && s.local_diag == diag));
        wait::until("the defect on every session", all_failed).unwrap();
    }
    lab.mend().unwrap();
    for daemon in [&a, &b] {
        daemon.wait_all_up().unwrap();
        assert!(
            daemon
                .sessions()
                .unwrap()
                .iter()
                .all(|s| s.down_count == 1 && s.local_diag == 0 && s.defects.is_empty())
        );
    }

    let rows = tshark::decode(&frames, "mpls || udp", &[], FIELDS);
    assert!(rows.iter().all(|row| row["frame.protocols"].ends_with(":bfd")
        && row["eth.dst"] == B.mac()
        && row["eth.src"] == A.mac()));
    for (index, session) in sessions.iter().enumerate() {
        let own: Vec<_> = rows
            .iter()
            .filter(|r| {
                r["bfd.my_discriminator"] == format!("{:#010x}", session.local_discriminator)
            })
            .collect();
        let last = own.last().unwrap();
        let seen = [
            "bfd.sta",
            "bfd.diag",
            "bfd.desired_min_tx_interval",
            "bfd.detect_time_multiplier",
            "bfd.your_discriminator",
        ];
        assert_eq!(
            seen.map(|f| &last[f]),
            ["0x03", "0x00", "100000", "10", &format!("{:#010x}", session.remote_discriminator)]
        );
        for row in &own {
            assert_eq!(row["udp.srcport"], last["udp.srcport"]);
            match cases().get(index) {
                Some(case) => {
                    assert_eq!(row["vlan.id"], if case.deep { "100,200" } else { "" });
                    check_pseudowire(row, index as u32, case);
                }
                None if session.name == "v4" => check_ip(row, false, B.ipv4()),
                None => check_ip(row, true, B.ipv6()),
            }
        }
    }
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn types_that_differ_stay_down_and_say_why(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let start = |side, first: &str, second: &str| {
        let config =
            offload.to_owned() + &pseudowires(side, 0..1, first) + &pseudowires(side, 1..2, second);
        Vccvd::start(&lab, side, &config).unwrap()
    };
    let a = start(A, "cc = 'ach'", "cv = 'bfd-ach'");
    let _b = start(B, "cc = 'router-alert'", "cv = 'bfd-udp'\nlocal_address = '192.0.2.2'");
    for (name, why, counter) in [
        ("pw0", "CC type \"router-alert\"", "wrong_cc_type"),
        ("pw1", "CV type \"bfd-udp\"", "wrong_cv_type"),
    ] {
        let session = a
            .wait_for(name, |s| s.reason.as_ref().is_some_and(|reason| reason.contains(why)))
            .unwrap();
        assert!(session.state == State::Down && session.rx_packets == 0 && drops(&a, counter) > 0);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn traffic_class_marks_every_header_of_bfd_pings_and_status() {
    let lab = Lab::bridged().unwrap();
    let config = |side: Side| {
        let keys = |v6: bool| {
            format!(
                "{TIMERS}{}profile = 'p'\nvlans = [5, 6]\nnext_hop_mac = '{}'\ncv = 'bfd-udp'\nping = ['icmp']\nping_interval = '100ms'\n",
                addresses(side, v6),
                side.other().mac()
            )
        };
        let mpls = |v6: bool| keys(v6) + "static_status = true\nflow_label = 77";
        let l2tp = "l2tpv3 = { local_session_id = 9, remote_session_id = 9 }\n";
        "[profile.p]\ntraffic_class = 3\n".to_owned()
            + &pseudowires(side, 0..1, &mpls(false))
            + &pseudowires(side, 1..2, &mpls(true))
            + &table("pseudowire", "l2tp", side, l2tp, &keys(false))
    };
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let pair = Vccvd::pair(&lab, config).unwrap();
    for name in ["pw0", "pw1", "l2tp"] {
        assert_eq!(json_of(&pair[0], &format!("ping {name} -c 1"))["good"], 1);
    }
    let fields = ["vlan.priority", "mpls.exp", "ip.dsfield.dscp", "ipv6.tclass.dscp"];
    let rows = tshark::decode(
        &tapped(&tap),
        "vlan && (mpls || udp.port == 1701)",
        &["-o", "l2tp.l2_specific:None", "-o", "l2tp.cookie_size:None"],
        &fields,
    );
    let seen: std::collections::BTreeSet<[&str; 4]> =
        rows.iter().map(|row| fields.map(|field| row[field].as_str())).collect();
    let expected = [
        ["3,3", "", "24", ""],
        ["3,3", "3,0", "", ""],
        ["3,3", "3,0", "", "24"],
        ["3,3", "3,0", "24", ""],
    ];
    assert_eq!(seen, expected.into());
}

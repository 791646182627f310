//! Circuit status, and types chosen from capabilities.

use test_case::test_case;
use vccv_user::proto::circuit::Circuit;

use crate::support::*;

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn circuit_faults_reach_the_peer_by_each_means(offload: &str) {
    let lab = Lab::bridged().unwrap();
    lab.cable(A, "ac0", "customer").unwrap();
    let means = [
        "cv = 0x20",
        "cv = 0x08",
        "static_status = true",
        "static_status = true\ncontrol_word = false",
        "cv = 0x10",
        "cv = 0x04",
    ];
    let config = |side| {
        let circuit = if side == A { "attachment_circuit = 'ac0'" } else { "" };
        let pw = |(i, keys): (u32, &str)| {
            pseudowires(
                side,
                i..i + 1,
                &format!("{TIMERS}{}{keys}\n{circuit}", addresses(side, false)),
            )
        };
        offload.to_owned() + &(0..).zip(means).map(pw).collect::<String>()
    };
    let [mut a, mut b] = Vccvd::pair(&lab, config).unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let expect = |a: &Vccvd, b: &Vccvd, circuit: Circuit, diag: u8, defects: &[Defect]| {
        for index in 0..6 {
            let name = format!("pw{index}");
            let near =
                a.wait_for(&name, |s| s.pseudowire.as_ref().unwrap().circuit == circuit).unwrap();
            let far =
                b.wait_for(&name, |s| s.defects == if index < 4 { defects } else { &[] }).unwrap();
            assert_eq!(
                (near.in_service, far.in_service),
                (circuit == Circuit::Up, far.defects.is_empty())
            );
            assert_eq!(far.remote_diag, if index < 2 { diag } else { 0 });
        }
    };
    lab.wire.ip("link set customer down").unwrap();
    expect(&a, &b, Circuit::Down, 6, &[Defect::Receive]);
    lab.wire.ip("link set customer up").unwrap();
    expect(&a, &b, Circuit::Up, 0, &[]);
    (0..6).for_each(|index| drop(a.ctl(&format!("ac pw{index} tx-fault")).unwrap()));
    expect(&a, &b, Circuit::TxFault, 8, &[Defect::Transmit]);
    assert_contains(&b.ctl("show").unwrap(), &["the peer reports: circuit transmit fault"]);
    // What was reported, and what was heard, outlast a restart.
    b.restart().unwrap();
    assert_eq!(b.session("pw2").unwrap().defects, [Defect::Transmit]);
    a.restart().unwrap();
    expect(&a, &b, Circuit::TxFault, 8, &[Defect::Transmit]);
    assert_no_downs([&a, &b]);

    let rows = tshark::decode(
        &tapped(&tap),
        "pw_oam && pw_oam.flags_a == 0",
        &[],
        &["mpls.label", "mpls.ttl", "pw_oam.refresh-timer", "pw_oam.code"],
    );
    let seen: std::collections::BTreeSet<String> = rows
        .iter()
        .map(|r| {
            format!(
                "{} {} {} {}",
                r["mpls.label"], r["mpls.ttl"], r["pw_oam.refresh-timer"], r["pw_oam.code"]
            )
        })
        .collect();
    for line in ["510002 1 0x0258 0x0006", "510002 1 0x0258 0x0000", "510003,13 1,1 0x0258 0x0004"]
    {
        assert!(seen.contains(line), "{seen:?}");
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn types_come_from_capabilities_in_the_file_or_over_the_socket() {
    let lab = Lab::bridged().unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    let config = |side| {
        let pw = |i: u32, keys: &str| {
            pseudowires(
                side,
                i..i + 1,
                &format!(
                    "{TIMERS}{}advertised = {{ cc = 7, cv = 0x15 }}\n{keys}",
                    addresses(side, false)
                ),
            )
        };
        let l2tp = format!(
            "{}advertised = '0008000000600111'\nl2tpv3 = {{ local_session_id = 1, remote_session_id = 1 }}\n",
            addresses(side, false)
        );
        pw(0, "received = '0c04063d'")
            + &pw(1, "received = { cc = 1, cv = 0x2a }")
            + &pw(2, "")
            + &table("pseudowire", "l2tp", side, &l2tp, TIMERS)
    };
    let [mut a, b] = Side::BOTH.map(|side| Vccvd::start(&lab, side, &config(side)).unwrap());
    let types = |a: &Vccvd, name: &str| {
        a.wait_for(name, |s| s.state == State::Up)
            .unwrap()
            .pseudowire
            .map(|pw| format!("{} {}", pw.cc.unwrap(), pw.cv.unwrap()))
            .unwrap()
    };
    assert_eq!(types(&a, "pw0"), "router-alert bfd-ach");
    assert_eq!(json_of(&a, "ping pw0 -c 1")["good"], 1);
    assert_contains(&a.ctl("show").unwrap(), &["no usable CV type in common", "not signalled yet"]);
    outlast_detection(&a, "pw0");
    assert_each(&tshark::decode(&tapped(&tap), "mpls || l2tp", &[], &["mpls.label"]), |row| {
        row["mpls.label"] == "1,510000"
    });

    let signal = |a: &Vccvd, line: &str| {
        [a, &b].map(|daemon| daemon.ctl(&format!("signal {line}")).unwrap())
    };
    signal(&a, "l2tp --received 0008000000600110");
    signal(&a, "pw2 --received 0x05,0x04");
    assert_eq!([types(&a, "l2tp"), types(&a, "pw2")], ["ach bfd-ach", "ach bfd-udp"]);
    // The choice holds through a reload, a restart, and the same signalling again.
    a.ctl("reload").unwrap();
    a.restart().unwrap();
    signal(&a, "pw2 --received 0c040504");
    assert_eq!((types(&a, "pw2"), b.session("pw2").unwrap().down_count), ("ach bfd-udp".into(), 0));
    signal(&a, "pw2 --received 0c040410");
    assert_eq!(types(&a, "pw2"), "ttl bfd-ach");
    assert_contains(&a.ctl("signal pw2").unwrap(), &["not signalled"]);
    b.wait_for("pw2", |s| s.remote_state == State::AdminDown).unwrap();
    assert_contains(
        &a.ctl("signal pw2 --received 0c00").unwrap_err().to_string(),
        &["length below 2"],
    );
}

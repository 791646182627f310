//! CC and CV types that are chosen from capabilities.

use crate::support::*;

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

//! A circuit's faults, as the peer learns of them.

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

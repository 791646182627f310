//! Pseudowires that LDP sets up, between two of our daemons.

use vccv_user::api::{Event, Request};

use crate::support::inspect::says;
use crate::support::restarts::GRACE;
use crate::support::signalling::{ldp, peer_status, signalled};
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn two_daemons_agree_for_each_pairing_and_tshark_reads_every_message() {
    let lab = Lab::bridged().unwrap();
    for side in Side::BOTH {
        lab.side(side).run("ethtool -K eth0 tx off").unwrap();
    }
    let mut tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    tap.both_ways = true;
    let config = |side: Side, count: usize| {
        let id =
            |side: Side| format!("{{ global_id = 1, node_id = '{}', ac_id = 7 }}", side.ipv4());
        let mut keys: Vec<String> = (0..4)
            .map(|pairing| {
                format!("control_word = {}\nflow_label = 77", pairing >> side as u32 & 1 == 0)
            })
            .collect();
        keys.push(format!(
            "fec129 = {{ agi = '0000000100000002', local_aii = '1:{}:7', remote_aii = '1:{}:7' }}",
            side.ipv4(),
            side.other().ipv4()
        ));
        keys.push(format!("local_id = {}\nremote_id = {}", id(side), id(side.other())));
        ldp(side, "")
            + &(0..)
                .zip(&keys[..count])
                .map(|(index, keys)| signalled(side, index, keys))
                .collect::<String>()
    };
    let [mut a, b] = Vccvd::pair(&lab, |side| config(side, 6)).unwrap();
    for (index, session) in (0..).zip(a.sessions().unwrap()) {
        let (pw, has_word) = (session.pseudowire.unwrap(), !(1..4).contains(&index));
        assert_eq!(
            (pw.remote_label, pw.control_word, session.mep.is_some()),
            (Some(label(B, index)), Some(has_word), index == 5)
        );
        assert!(
            index == 5
                || (pw.cc.unwrap(), pw.cv.unwrap())
                    == if has_word {
                        ("ach".into(), "bfd-ach".into())
                    } else {
                        ("gal".into(), "bfd-udp".into())
                    }
        );
    }
    a.ctl("ping pw0 --type lsp --count 1").unwrap();
    assert_contains(&a.ctl("ldp").unwrap(), &[B.ipv4(), "operational", "passive"]);

    // A circuit fault and a BFD defect both go out as status.
    for (state, bits) in [("rx-fault", 2), ("up", 0)] {
        a.ctl(&format!("ac pw0 {state}")).unwrap();
        peer_status(&b, "pw0", bits);
    }
    lab.cut_labels(B, label(A, 0), label(A, 0)).unwrap();
    peer_status(&b, "pw0", 8);
    lab.mend().unwrap();
    b.wait_for("pw0", |s| s.in_service).unwrap();

    let mut watch =
        vccv_user::ctl::Reply::request(&b.socket, &Request::Watch { snapshot: false }).unwrap();
    watch.parse::<Event>().unwrap();
    a.rewrite(&config(A, 5)).unwrap();
    a.ctl("reload").unwrap();
    says(&b, "pw5", "no label out");
    while !matches!(watch.parse().unwrap(), Event::Signalling(event) if event.name == "pw5" && !event.signalled)
    {
    }
    a.stop().unwrap();
    says(&b, "pw0", "LDP session is not up");

    let frames: Vec<_> =
        tapped(&tap).into_iter().filter(|(_, frame)| !frames::is_mpls(frame)).collect();
    let fields = [
        "ldp.msg.type",
        "ldp.msg.tlv.fec.vc.intparam.vccv.cvtype_bfd1",
        "ldp.msg.tlv.fec.vc.intparam.flowlabel.t",
        "ldp.msg.tlv.fec.vc.intparam.flowlabel.r",
        "ldp.msg.tlv.addrl.addr",
    ];
    let rows = tshark::decode(&frames, "ldp", &[], &fields);
    let kinds: String = rows.iter().map(|row| row[fields[0]].clone() + ",").collect();
    assert_contains(
        &kinds,
        &["0x0001", "0x0100", "0x0200", "0x0201", "0x0300", "0x0400", "0x0402", "0x0403"],
    );
    for flag in &fields[1..4] {
        assert!(rows.iter().any(|row| row[flag].replace("True", "1").contains('1')), "{flag}");
    }
    assert!(rows.iter().any(|row| row[fields[4]] == A.ipv4()));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bfd_lives_through_a_restart_and_a_crash() {
    let lab = Lab::bridged().unwrap();
    let config = |side| GRACE.to_owned() + &ldp(side, "") + &signalled(side, 0, "");
    let mut pair = Vccvd::pair(&lab, config).unwrap();
    let reconnected = |pair: &[Vccvd; 2]| {
        wait::until("LDP", || {
            Ok(pair
                .iter()
                .all(|daemon| json_of(daemon, "ldp")["neighbors"][0]["state"] == "operational"))
        })
        .unwrap();
        outlast_detection(&pair[0], "pw0");
        assert_no_downs(pair);
    };
    for side in Side::BOTH {
        pair[side as usize].restart().unwrap();
        reconnected(&pair);
        pair[side as usize].end(Signal::SIGKILL).unwrap();
        pair[side as usize] = Vccvd::start(&lab, side, &config(side)).unwrap();
        reconnected(&pair);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_label_is_not_kept_for_another_peer() {
    let lab = Lab::bridged().unwrap();
    let [a, _b] = Vccvd::pair(&lab, |side| ldp(side, "") + &signalled(side, 0, "")).unwrap();
    a.rewrite(&(ldp(A, "") + &signalled(A, 0, "").replace(B.ipv4(), "192.0.2.9"))).unwrap();
    a.ctl("reload").unwrap();
    assert_eq!(a.session("pw0").unwrap().pseudowire.unwrap().remote_label, None);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn tcp_md5_needs_the_same_key_and_other_hosts_are_refused() {
    let lab = Lab::bridged().unwrap();
    let config = |side: Side, key: &str| {
        ldp(side, &format!("neighbor = [{{ address = '{}', key = '{key}' }}]", side.other().ipv4()))
            + &signalled(side, 0, "")
    };
    let (a, mut b) = (
        Vccvd::start(&lab, A, &config(A, "right")).unwrap(),
        Vccvd::start(&lab, B, &config(B, "wrong")).unwrap(),
    );
    wait::until("a refused digest", || {
        Ok(lab.side(A).run("nstat -asz TcpExtTCPMD5Failure")?.split_whitespace().nth(2)
            != Some("0"))
    })
    .unwrap();
    says(&a, "pw0", "LDP session is not up");
    b.stop().unwrap();
    let _b = Vccvd::start(&lab, B, &config(B, "right")).unwrap();
    a.wait_all_up().unwrap();
    assert!(!(a.ctl("ldp --json").unwrap() + &a.process.log()).contains("right"));

    lab.wire.ip("addr add 192.0.2.9/24 dev br0").unwrap();
    let mut other_host =
        lab.wire.enter(|| Ok(std::net::TcpStream::connect((A.ipv4(), 646))?)).unwrap();
    other_host.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    assert_eq!(std::io::Read::read_to_end(&mut other_host, &mut Vec::new()).unwrap(), 0);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn without_bfd_pings_check_the_path_once_answered_and_labels_end_with_the_session() {
    let lab = Lab::bridged().unwrap();
    lab.cut_labels(B, label(A, 0), label(A, 0)).unwrap();
    let start = |side: Side, keys: &str| {
        let both = signalled(side, 0, keys) + &signalled(side, 1, keys);
        Vccvd::start(&lab, side, &(ldp(side, "") + &both)).unwrap()
    };
    // As the routers that offer LSP ping alone.
    let (mut a, mut b) = (start(A, ""), start(B, "cv = 'none'"));
    let answered = a.wait_for("pw1", |s| s.state == State::Up).unwrap();
    assert!(answered.monitored && answered.pseudowire.unwrap().cv.is_none());
    says(&a, "pw0", "answered no ping");
    let unanswered = a.session("pw0").unwrap();
    assert!(unanswered.in_service && !unanswered.monitored);

    lab.mend().unwrap();
    let keys = "ping_interval = '200ms'";
    a.rewrite(&(ldp(A, "") + &signalled(A, 0, keys) + &signalled(A, 1, ""))).unwrap();
    a.restart().unwrap();
    a.wait_for("pw0", |s| s.monitored && s.in_service).unwrap();
    lab.cut_labels(B, label(A, 0), label(A, 0)).unwrap();
    let failed = a.wait_for("pw0", |s| s.defects == [Defect::Receive]).unwrap();
    assert_eq!((failed.in_service, failed.pseudowire.unwrap().local_status.0), (false, 0));

    b.end(Signal::SIGKILL).unwrap();
    // Well within restart_hold.
    wait::within(Duration::from_secs(10), "the labels to go", || Ok(!a.session("pw1")?.in_service))
        .unwrap();
    says(&a, "pw1", "LDP session is not up");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn our_status_is_clear_until_bfd_has_been_up() {
    let lab = Lab::bridged().unwrap();
    lab.cut_labels(B, label(A, 0), label(A, 0)).unwrap();
    let config = |side| ldp(side, "") + &signalled(side, 0, "").replace("multiplier = 10", "");
    let [a, b] = Side::BOTH.map(|side| Vccvd::start(&lab, side, &config(side)).unwrap());
    a.wait_for("pw0", |s| s.defects == [Defect::Receive]).unwrap();
    // Statuses arrive in order, so this one shows what the defect had added.
    a.ctl("ac pw0 tx-fault").unwrap();
    let seen = b.wait_for("pw0", |s| {
        s.remote_diag == 1 && s.pseudowire.as_ref().unwrap().peer_status.0 & 4 != 0
    });
    assert_eq!(seen.unwrap().pseudowire.unwrap().peer_status.0, 4);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn hellos_that_make_no_adjacency_are_explained() {
    let lab = Lab::bridged().unwrap();
    lab.side(B).ip("addr add 192.0.2.9/24 dev eth0").unwrap();
    let a = Vccvd::start(&lab, A, &(ldp(A, "") + &signalled(A, 0, ""))).unwrap();
    for (source, transport, words) in [
        (B.ipv4(), [192, 0, 2, 1], "our own transport address, 192.0.2.1"),
        ("192.0.2.9", [192, 0, 2, 9], "come from 192.0.2.9"),
    ] {
        let hello = [
            &unhex("0001001e c00002020000 01000014 00000001 04000004 002dc000 04010004")[..],
            &transport,
        ];
        let socket = lab.side(B).enter(|| Ok(std::net::UdpSocket::bind((source, 646))?)).unwrap();
        wait::until(words, || {
            socket.send_to(&hello.concat(), (A.ipv4(), 646))?;
            Ok(a.ctl("ldp")?.contains(words))
        })
        .unwrap();
    }
}

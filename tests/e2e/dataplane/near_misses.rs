//! OAM that no session takes: it is noted, listed and captured, and still passes.

use vccv_common::near_miss::MAX_NEAR_MISSES;

use crate::support::frames::*;
use crate::support::xdp::{Classifier, Outcome::*};
use crate::support::*;

/// Down, from a peer that hears nobody.
fn down() -> Vec<u8> {
    unhex("20400318 00000007 00000000 000f4240 000f4240 00000000")
}

fn classifier() -> Classifier {
    let l2tp = format!(
        "{}l2tpv3 = {{ local_session_id = 7, remote_session_id = 8 }}\n",
        addresses(A, false)
    );
    let without_control_word =
        format!("interface = 'lo'\ncontrol_word = false\n{}", addresses(A, false));
    Classifier::new(
        &(pseudowires(A, 0..1, "interface = 'lo'")
            + &pseudowires(A, 1..2, &without_control_word)
            + &table("pseudowire", "l", A, &l2tp, "interface = 'lo'")),
    )
}

fn from_peer(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ethernet(&[], 0x0800, &ip(B.ipv4(), A.ipv4(), protocol, 255, payload))
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn oam_is_noted_with_its_port_tags_labels_and_type_and_customers_frames_are_not() {
    let mut classifier = classifier();
    let expiring = |payload: &[u8]| ethernet(&[], 0x8847, &[&unhex("00309101"), payload].concat());
    let customers = [
        mpls(&[1000], &[0; 64]),
        mpls(&[777], &[0; 64]),
        // Its addresses read as a channel header and as BFD of 66 bytes.
        mpls(&[1001], &unhex(&format!("100000072001 024200000002 0800 {}", "00".repeat(100)))),
        // With no control word, to MACs that start as a channel header does.
        mpls(&[1001], &unhex(&format!("10005a000001 020000000002 0800 {}", "00".repeat(46)))),
        mpls(&[1001], &unhex(&format!("100000070001 020000000002 0800 {}", "00".repeat(46)))),
        // A traceroute, and a customer's own BFD, in an IP VPN.
        expiring(&ip("10.0.0.1", "10.0.0.2", 1, 1, &[8, 0, 0, 0, 0, 0, 0, 0])),
        expiring(&ip("10.0.0.1", "10.0.0.2", 17, 1, &udp(3784, &down()))),
        from_peer(17, &udp(53, &down())),
        from_peer(17, &udp(3784, &[0; 24])),
        from_peer(115, &unhex(&format!("00000009 40000001 {}", "00".repeat(60)))),
    ];
    customers.iter().for_each(|frame| assert_eq!(classifier.run(frame), Pass));
    assert_each(
        &classifier.programs.iter().map(|p| p.near_misses().unwrap()).collect::<Vec<_>>(),
        Vec::is_empty,
    );

    let tagged = ethernet(&[10, 20], 0x8847, &stack(&[16001, 2001], &ach(7, &down())));
    let multihop = from_peer(17, &udp(4784, &down()));
    let l2tp = from_peer(115, &[&unhex("00000009 01020304 80000007"), &down()[..]].concat());
    [&tagged, &multihop, &l2tp, &tagged]
        .iter()
        .for_each(|frame| assert_eq!(classifier.run(frame), Pass));
    for program in &classifier.programs {
        let [(mpls, seen), (l2tp, _), (multihop, _)] = program.near_misses().unwrap()[..] else {
            panic!()
        };
        assert_eq!(
            (mpls.ingress.ifindex, mpls.ingress.outer_vlan, mpls.ingress.inner_vlan),
            (1, 10, 20)
        );
        assert_eq!(
            (&mpls.labels[..3], mpls.channel_type, seen.packets),
            (&[16001, 2001, 0][..], 7, 2)
        );
        assert_eq!((l2tp.l2tp_session, l2tp.cookie_len, multihop.destination_port), (9, 4, 4784));
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_map_is_bounded_and_keeps_the_newest() {
    let classifier = classifier();
    let (program, last) = (&classifier.programs[0], 6000 + MAX_NEAR_MISSES as u32);
    (5000..=last)
        .for_each(|label| drop(program.test_run(&mpls(&[label], &ach(7, &down())), 1).unwrap()));
    let noted = program.near_misses().unwrap();
    assert!(noted.len() <= MAX_NEAR_MISSES && noted[0].0.labels[0] == last, "{}", noted.len());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn they_are_listed_and_captured_without_passwords_and_reach_the_kernel() {
    let lab = Lab::bridged().unwrap();
    let keys = format!("{TIMERS}auth = {{ type = 'simple', key_id = 1, key = 'hunter2' }}");
    let mut a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, TIMERS)).unwrap();
    let _b = Vccvd::start(&lab, B, &(pseudowires(B, 0..1, TIMERS) + &pseudowires(B, 5..6, &keys)))
        .unwrap();
    a.wait_all_up().unwrap();
    a.restart().unwrap();
    RawSocket::open(lab.side(A), "eth0")
        .unwrap()
        .expect(|frame| top_label(frame) == Some(1005))
        .unwrap();
    let listed = json_of(&a, "stats")["near_misses"]
        .as_array()
        .unwrap()
        .iter()
        .find(|miss| miss["labels"][0] == 1005)
        .cloned()
        .unwrap();
    assert_eq!(
        [&listed["interface"], &listed["type"], &listed["source_mac"]],
        ["eth0", "bfd-ach", B.mac()]
    );
    assert_contains(&a.ctl("stats").unwrap(), &["Near misses", "label 1005", "passed"]);
    let dump = lab
        .side(A)
        .run(&format!("bpftool map dump pinned {}/near_misses", a.pin_dir.display()))
        .unwrap();
    assert_contains(&dump, &["\"labels\": [1005,", "\"channel_type\": 7"]);

    let file = lab.file("misses.pcapng");
    a.ctl(&format!("capture --near-misses --count 2 --output {}", file.display())).unwrap();
    let fields = ["frame.interface_name", "mpls.label", "eth.dst", "bfd.auth.password"];
    let rows = tshark::read(&file, "!_ws.malformed", &[], &fields);
    let rows: Vec<String> =
        rows.iter().map(|row| fields.map(|field| &*row[field]).join(",")).collect();
    assert_eq!(rows, vec![format!("near miss on eth0,1005,{},*******", A.mac()); 2]);
    a.rewrite(&(pseudowires(A, 0..1, TIMERS) + &pseudowires(A, 5..6, TIMERS))).unwrap();
    a.ctl("reload").unwrap();
    a.ctl(&format!("capture pw5 --count 5 --output {}", file.display())).unwrap();
    assert_each(&tshark::read(&file, "bfd.auth.password", &[], &fields), |row| {
        row[fields[3]] == "*******"
    });
    lab.cut(B, "ether type 0x8847 @ll,112,20 1005").unwrap();
    a.ctl("clear").unwrap();
    assert!(a.stats().unwrap().near_misses.is_empty());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_multihop_peer_is_named_and_another_daemons_session_is_not_blamed() {
    let lab = Lab::bridged().unwrap();
    let config = ip_peer("far", A.ipv4(), B.ipv4(), "")
        + &ip_peer("quiet", A.ipv4(), "192.0.2.3", "next_hop_mac = '02:00:00:00:00:02'");
    let (a, peer) =
        (Vccvd::start(&lab, A, &config).unwrap(), RawSocket::open(lab.side(B), "eth0").unwrap());
    let up = unhex("20c00318 00000007 00000008 000f4240 000f4240 00000000");
    wait::until("the diagnosis", || {
        peer.send(&ethernet(&[], 0x0800, &ip("192.0.2.4", A.ipv4(), 17, 255, &udp(3784, &up))))?;
        peer.send(&from_peer(17, &udp(4784, &down())))?;
        Ok(a.session("far")?
            .reason
            .unwrap()
            .starts_with("multihop BFD arrives on eth0 for UDP port 4784"))
    })
    .unwrap();
    assert_eq!(a.session("quiet").unwrap().reason.unwrap(), "nothing received");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn frames_that_may_be_anothers_are_never_given_as_the_cause() {
    let lab = Lab::bridged().unwrap();
    let session = |kind: &str, name: &str, [local, remote]: [u32; 2], keys: &str| {
        let ends = format!(
            "local_label = {local}\nremote_label = {remote}\nnext_hop_mac = '{}'\n",
            B.mac()
        );
        table(kind, name, A, "", &(ends + keys))
    };
    let config = session("pseudowire", "transit", [100, 900], "")
        + &session("pseudowire", "tagged", [200, 901], "")
        + &session("pseudowire", "mirror", [300, 200], "vlans = [5]")
        + &session("mep", "lsp", [400, 902], "path = 'lsp'");
    let (a, peer) =
        (Vccvd::start(&lab, A, &config).unwrap(), RawSocket::open(lab.side(B), "eth0").unwrap());
    let reason = |name: &str| a.session(name).unwrap().reason.unwrap();
    wait::until("the diagnosis", || {
        for (vlans, labels) in [(&[][..], &[16005, 100][..]), (&[], &[400, 777]), (&[7], &[200])] {
            peer.send(&ethernet(vlans, 0x8847, &stack(labels, &ach(7, &down()))))?;
        }
        Ok(reason("tagged").starts_with("BFD arrives on eth0 with VLAN 7"))
    })
    .unwrap();
    assert!(reason("transit").starts_with("nothing received; perhaps because"));
    assert!(reason("lsp").starts_with("nothing received"));
    assert_eq!(reason("mirror"), "nothing received");
}

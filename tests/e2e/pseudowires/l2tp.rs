//! VCCV over L2TPv3.

use test_case::test_case;
use vccv_common::counters::Reason::*;

use crate::support::frames::*;
use crate::support::inspect::says;
use crate::support::xdp::{Classifier, Outcome::*};
use crate::support::*;

const COOKIES: [[&str; 2]; 3] =
    [["", ""], ["0a0b0c0d", "01020304"], ["8a0b0c0d0e0f1011", "0102030405060708"]];

/// Over UDP or not, IPv6 or not, the cookie's index, and the CV type.
fn cases() -> Vec<(bool, bool, usize, u8)> {
    (0..48).map(|n| (n & 1 == 0, n & 2 == 0, n / 16, 4 << (n >> 2 & 3))).collect()
}

fn session(
    side: Side,
    index: usize,
    (udp, v6, cookie, cv): (bool, bool, usize, u8),
    keys: &str,
) -> String {
    let (near, far) = (side as usize, side.other() as usize);
    let transport = if udp {
        format!("local_port = {}, remote_port = {}", 1701 + near, 1701 + far)
    } else {
        "transport = 'ip'".into()
    };
    let ends = format!(
        "{}cv = {cv}\nping = ['icmp']\nl2tpv3 = {{ {transport}, local_session_id = {}, remote_session_id = {}, local_cookie = '{}', remote_cookie = '{}' }}\n",
        addresses(side, v6),
        1000 * (near + 1) + index,
        1000 * (far + 1) + index,
        COOKIES[cookie][near],
        COOKIES[cookie][far]
    );
    table("pseudowire", &format!("pw{index}"), side, &ends, keys)
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_combination_comes_up_pings_and_decodes(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let config = |side| {
        offload.to_owned()
            + &cases()
                .into_iter()
                .enumerate()
                .map(|(i, case)| session(side, i, case, TIMERS))
                .collect::<String>()
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    (0..48).for_each(|index| {
        assert_eq!(json_of(&pair[0], &format!("ping pw{index} -c 1"))["good"], 1)
    });
    let frames = tapped(&tap);
    assert_no_downs(&pair);

    // tshark does not know the V bit. It reads the L2TP header, and then the message in an MPLS frame.
    let options =
        ["-o", "l2tp.cookie_size:None", "-o", "l2tp.l2_specific:None", "-d", "udp.port==1702,l2tp"];
    let rows = tshark::decode(
        &frames,
        "l2tp",
        &options,
        &["l2tp.sid", "udp.dstport", "udp.checksum.status", "ipv6.dst", "data.data"],
    );
    let mut messages = Vec::new();
    for row in &rows {
        let index = usize::from_str_radix(&row["l2tp.sid"][2..], 16).unwrap() - 2000;
        let (udp, v6, cookie, _) = cases()[index];
        assert_eq!(
            [&row["udp.dstport"], &row["udp.checksum.status"]],
            if udp { ["1702", "1"] } else { ["", ""] }
        );
        assert_eq!(row["ipv6.dst"] == B.ipv6(), v6);
        let rest =
            unhex(row["data.data"].strip_prefix(&format!("{}8000", COOKIES[cookie][1])).unwrap());
        messages
            .push((Duration::ZERO, mpls(&[100 + index as u32], &[&[0x10, 0], &rest[..]].concat())));
    }
    let rows = tshark::decode(
        &messages,
        "mpls",
        &[],
        &["mpls.label", "frame.protocols", "ip.ttl", "ipv6.hlim"],
    );
    for (index, (_, v6, _, cv)) in cases().into_iter().enumerate() {
        let own = rows.iter().filter(|row| row["mpls.label"] == (100 + index).to_string());
        let seen: std::collections::BTreeSet<String> = own
            .map(|r| {
                format!(
                    "{} {}{}",
                    r["frame.protocols"].split("pwach:").last().unwrap(),
                    r["ip.ttl"],
                    r["ipv6.hlim"]
                )
            })
            .collect();
        let (ip, icmp) = if v6 { ("ipv6", "icmpv6") } else { ("ip", "icmp") };
        let bfd = if cv < 0x10 { format!("{ip}:udp:bfd 255") } else { "bfd ".into() };
        assert_eq!(seen, [bfd, format!("{ip}:{icmp} 1")].into());
    }

    lab.cut(A, "").unwrap();
    wait::until("every receive defect", || {
        Ok(pair[1].sessions()?.iter().all(|s| s.defects == [Defect::Receive]))
    })
    .unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn only_vccv_in_our_sessions_is_taken_and_a_wrong_cookie_or_source_is_counted() {
    let cases = [(false, false, 0, 0x10), (true, false, 1, 0x10), (true, true, 2, 0x10)];
    let mut classifier = Classifier::new(
        &cases
            .into_iter()
            .enumerate()
            .map(|(i, case)| session(A, i, case, "interface = 'lo'"))
            .collect::<String>(),
    );
    let body = |id: u32, cookie: &str, first: u8| {
        [&id.to_be_bytes()[..], &unhex(cookie), &[first, 0, 0, 7], &BFD].concat()
    };
    let over_ip =
        |source: &str, body: &[u8]| ethernet(&[], 0x0800, &ip(source, A.ipv4(), 115, 64, body));
    let over_udp = |v6: bool, port: u16, flags: [u8; 2], body: &[u8]| {
        let mut datagram = udp(1701, &[&flags[..], &[0, 0], body].concat());
        datagram[..2].copy_from_slice(&port.to_be_bytes());
        if v6 {
            ethernet(&[], 0x86dd, &ip(B.ipv6(), A.ipv6(), 17, 64, &datagram))
        } else {
            ethernet(&[], 0x0800, &ip(B.ipv4(), A.ipv4(), 17, 64, &datagram))
        }
    };
    let customer = |mac: [u8; 6]| {
        over_ip(B.ipv4(), &[&1000u32.to_be_bytes()[..], &mac, &[2, 24], &[0; 52]].concat())
    };
    let table = [
        (over_ip(B.ipv4(), &body(1000, "", 0x80)), Oam(0)),
        (over_ip(B.ipv4(), &body(1000, "", 0xf0)), Oam(0)),
        (over_udp(false, 1702, [0, 3], &body(1001, "0a0b0c0d", 0x80)), Oam(1)),
        (over_udp(true, 1702, [0x40, 3], &body(1002, "8a0b0c0d0e0f1011", 0x80)), Oam(2)),
        (over_ip("192.0.2.9", &body(1000, "", 0x80)), Drop(WrongSource)),
        (over_udp(false, 1701, [0, 3], &body(1001, "0a0b0c0d", 0x80)), Drop(WrongSource)),
        (over_udp(false, 1702, [0, 3], &body(1001, "0a0b0c0e", 0x80)), Drop(WrongCookie)),
        (over_udp(true, 1702, [0, 3], &body(1002, "8a0b0c0d0e0f1012", 0x80)), Drop(WrongCookie)),
        // Customer frames from a peer that sends no sublayer, however like VCCV they start.
        (over_ip(B.ipv4(), &body(1000, "", 0x81)), Pass),
        (customer([0xfa, 0x16, 0x3e, 0, 0, 1]), Pass),
        (customer([0xf0, 0, 0, 7, 0x20, 0]), Pass),
        (customer([0x80, 0, 0, 7, 0x40, 0]), Pass),
        (customer([0x80, 0, 0, 0x21, 0x45, 0]), Pass),
        (customer([0xff; 6]), Pass),
        // Data, with any cookie; control messages; version 2; and sessions that are not ours.
        (over_ip(B.ipv4(), &body(1000, "", 0x40)), Pass),
        (over_udp(true, 1702, [0, 3], &body(1002, "8a0b0c0d0e0f1011", 0)), Pass),
        (over_udp(false, 1702, [0, 3], &body(1001, "ffffffff", 0)), Pass),
        (over_ip(B.ipv4(), &body(0, "", 0xc8)), Pass),
        (over_udp(false, 1702, [0xc8, 3], &body(1001, "0a0b0c0d", 0x80)), Pass),
        (over_udp(false, 1702, [0, 2], &body(1001, "0a0b0c0d", 0x80)), Pass),
        (over_ip(B.ipv4(), &body(1001, "0a0b0c0d", 0x80)), Pass),
        (over_ip(B.ipv4(), &body(999, "", 0x80)), Pass),
        ([over_ip(B.ipv4(), &1000u32.to_be_bytes()), vec![0x80; 22]].concat(), Pass),
    ];
    for (frame, expected) in &table {
        assert_eq!(classifier.run(frame), *expected, "{frame:02x?}");
    }
    assert!(
        classifier.run_damaged(&table.map(|(frame, _)| frame)).iter().all(|&count| count > 1000)
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn show_says_when_the_peer_seems_to_send_no_sublayer() {
    let lab = Lab::bridged().unwrap();
    let a = Vccvd::start(&lab, A, &session(A, 0, (false, false, 0, 0x10), TIMERS)).unwrap();
    says(&a, "pw0", "nothing received");
    let customer = [&1000u32.to_be_bytes()[..], &[0xfa; 60]].concat();
    let frame = ethernet(&[], 0x0800, &ip(B.ipv4(), A.ipv4(), 115, 64, &customer));
    RawSocket::open(&lab.wire, A.name()).unwrap().send(&frame).unwrap();
    says(&a, "pw0", "sublayer seems to be missing");
    assert_eq!(a.session("pw0").unwrap().discarded_packets, 0);
}

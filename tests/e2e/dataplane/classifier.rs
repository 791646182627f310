//! The compiled XDP object, frame by frame.

use vccv_common::counters::Reason::*;

use crate::support::frames::*;
use crate::support::xdp::Outcome::{self, *};
use crate::support::xdp::*;
use crate::support::*;

/// Pseudowire `n` is session `n`, on label 1000 + `n`.
fn classifier() -> Classifier {
    let keys = [
        "cc = 'ach'",
        "cc = 'router-alert'",
        "cc = 'ttl'",
        "control_word = false\ncc = 'router-alert'",
        "control_word = false\ncc = 'ttl'",
        "control_word = false\ncc = 'gal'",
        "cv = 'bfd-udp'",
        "vlans = [100]",
        "vlans = [100, 200]",
    ];
    let pw = |(n, keys): (u32, &str)| {
        pseudowires(A, n..n + 1, &format!("interface = 'lo'\nlocal_address = '192.0.2.1'\n{keys}"))
    };
    let config = "[daemon]\nlocal_tunnel_labels = [16001]\n".to_owned()
        + &(0..).zip(keys).map(pw).collect::<String>()
        + &pseudowires(A, 9..10, "interface = 'lo'\nlocal_address = '2001:db8::1'\ncv = 'bfd-udp'")
        + &pseudowires(A, 10..11, "interface = 'other'")
        + &ip_peer("v4", A.ipv4(), B.ipv4(), "interface = 'lo'")
        + &ip_peer("v6", A.ipv6(), B.ipv6(), "interface = 'lo'");
    Classifier::new(&config)
}

fn raw() -> Vec<u8> {
    ach(7, &BFD)
}

fn inner_v6(ttl: u8) -> Vec<u8> {
    ip("2001:db8::2", "::ffff:127.0.0.1", 17, ttl, &udp(3784, &BFD))
}

fn plain(source: &str, destination: &str, ttl: u8, port: u16) -> Vec<u8> {
    let ethertype = if source.contains(':') { 0x86dd } else { 0x0800 };
    ethernet(&[], ethertype, &ip(source, destination, 17, ttl, &udp(port, &BFD)))
}

fn patched(mut frame: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    frame[at] = byte;
    frame
}

fn oam() -> Vec<(Vec<u8>, Outcome)> {
    let mut with_options = patched(plain(B.ipv4(), A.ipv4(), 255, 3784), 14, 0x46);
    with_options.splice(34..34, [1, 1, 1, 0]);
    vec![
        (mpls(&[1000], &raw()), Oam(0)),
        (mpls(&[1000 | TTL1], &raw()), Oam(0)),
        (mpls(&[1000], &[raw(), vec![0; 14]].concat()), Oam(0)),
        (mpls(&[1000, 77_777], &raw()), Oam(0)),
        (mpls(&[0, 2, 16_001, 1000], &raw()), Oam(0)),
        (mpls(&[1, 16_001, 1000], &raw()), Oam(0)),
        // The entropy label happens to equal another pseudowire's label.
        (mpls(&[16_001, 7, 1001, 1000], &raw()), Oam(0)),
        (mpls(&[0, 0, 0, 0, 0, 0, 0, 1000], &raw()), Oam(0)),
        (mpls(&[16_001, 1, 1001], &raw()), Oam(1)),
        (mpls(&[1002 | TTL1], &raw()), Oam(2)),
        (mpls(&[1, 1003], &inner_bfd(255)), Oam(3)),
        (mpls(&[1004 | TTL1, 99], &inner_bfd(255)), Oam(4)),
        (mpls(&[1005, 13], &ach(0x21, &inner_bfd(255))), Oam(5)),
        (mpls(&[1006], &[ach(0x21, &inner_bfd(255)), vec![0; 9]].concat()), Oam(6)),
        (ethernet(&[100], 0x8847, &stack(&[1007], &raw())), Oam(7)),
        (ethernet(&[0xe000], 0x8847, &stack(&[1000], &raw())), Oam(0)),
        (ethernet(&[100, 200], 0x8847, &stack(&[1008], &raw())), Oam(8)),
        (
            patched(
                patched(ethernet(&[100, 200], 0x8847, &stack(&[1008], &raw())), 12, 0x88),
                13,
                0xa8,
            ),
            Oam(8),
        ),
        (mpls(&[1009], &ach(0x57, &inner_v6(255))), Oam(9)),
        (plain(B.ipv4(), A.ipv4(), 255, 3784), Oam(11)),
        (patched(with_options, 17, 56), Oam(11)),
        (plain(B.ipv6(), A.ipv6(), 255, 3784), Oam(12)),
    ]
}

fn invalid() -> Vec<(Vec<u8>, Outcome)> {
    vec![
        (mpls(&[1, 1000], &raw()), Drop(WrongCc)),
        (mpls(&[1000, 13], &raw()), Drop(WrongCc)),
        (mpls(&[1001], &raw()), Drop(WrongCc)),
        (mpls(&[1002], &raw()), Drop(WrongCc)),
        (mpls(&[1003 | TTL1], &inner_bfd(255)), Drop(WrongCc)),
        (mpls(&[1, 1005], &inner_bfd(255)), Drop(WrongCc)),
        (mpls(&[1000], &ach(0x21, &inner_bfd(255))), Drop(WrongCv)),
        (mpls(&[1006], &raw()), Drop(WrongCv)),
        (
            mpls(&[1006], &ach(0x21, &ip("192.0.2.2", "127.0.0.1", 17, 1, &udp(3503, &[0; 32])))),
            Drop(WrongCv),
        ),
        (mpls(&[1000], &ach(0x22, &BFD)), Drop(WrongCv)),
        (mpls(&[1000], &ach(0x7ff0, &BFD)), Drop(UnknownChannel)),
        (patched(mpls(&[1000], &raw()), 18, 0x11), Drop(BadAch)),
        (mpls(&[1005, 13], &inner_bfd(255)), Drop(BadAch)),
        (mpls(&[1000], &raw()[..27]), Drop(Truncated)),
        (mpls(&[1006], &ach(0x21, &inner_bfd(255)[..51])), Drop(Truncated)),
        (mpls(&[1006], &ach(0x57, &inner_bfd(255))), Drop(BadIp)),
        (mpls(&[1006], &ach(0x57, &inner_v6(255))), Drop(WrongIpVersion)),
        (mpls(&[1006], &ach(0x21, &inner_bfd(254))), Drop(BadTtl)),
        (mpls(&[1009], &ach(0x57, &inner_v6(1))), Drop(BadTtl)),
        (plain(B.ipv4(), A.ipv4(), 254, 3784), Drop(BadTtl)),
        (plain(B.ipv6(), A.ipv6(), 64, 3784), Drop(BadTtl)),
    ]
}

fn others() -> Vec<Vec<u8>> {
    let data = [vec![0; 4], ethernet(&[], 0x0800, &inner_bfd(255))].concat();
    let customer_bfd = ip("198.51.100.1", "198.51.100.2", 17, 255, &udp(3784, &BFD));
    vec![
        // A control word that says data wins over every other mark.
        mpls(&[1000], &data),
        mpls(&[1, 1001], &data),
        mpls(&[1002 | TTL1], &data),
        mpls(&[1000], &[&data[..], &[0x55; 3000]].concat()),
        // Without a control word, the first nibble is the customer's.
        mpls(&[1003], &raw()),
        mpls(&[1004], &inner_bfd(255)),
        mpls(&[1005, 99], &raw()),
        mpls(&[1003 | TTL1], &raw()),
        mpls(&[1003 | TTL1], &customer_bfd),
        mpls(&[1, 16_001, 1003], &inner_bfd(255)),
        mpls(&[7, 1, 1003], &inner_bfd(255)),
        // Transit traffic, and labels that are not ours here.
        mpls(&[16_002, 1000], &raw()),
        mpls(&[16_001, 16_002, 1, 1001], &raw()),
        mpls(&[7, 1000], &raw()),
        mpls(&[16_001], &raw()),
        mpls(&[999], &raw()),
        mpls(&[1010], &raw()),
        mpls(&[13], &raw()),
        mpls(&[1000, 50, 51], &raw()),
        mpls(&[0, 0, 0, 0, 0, 0, 0, 0, 1000], &raw()),
        mpls(&[1007], &raw()),
        ethernet(&[100], 0x8847, &stack(&[1000], &raw())),
        ethernet(&[100, 200, 300], 0x8847, &stack(&[1008], &raw())),
        ethernet(&[], 0x8848, &stack(&[1000], &raw())),
        // BFD that is some other daemon's.
        plain("192.0.2.3", A.ipv4(), 255, 3784),
        plain(B.ipv4(), "192.0.2.3", 254, 3784),
        plain("2001:db8::3", A.ipv6(), 255, 3784),
        plain("::ffff:192.0.2.2", "::ffff:192.0.2.1", 255, 3784),
        plain(B.ipv4(), A.ipv4(), 255, 3785),
        plain(B.ipv4(), A.ipv4(), 255, 4784),
        patched(plain(B.ipv4(), A.ipv4(), 255, 3784), 21, 1),
        ethernet(&[], 0x0806, &[0; 28]),
    ]
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn oam_reaches_its_session_and_invalid_oam_is_dropped_by_reason() {
    let mut classifier = classifier();
    for (frame, expected) in oam().into_iter().chain(invalid()) {
        assert_eq!(classifier.run(&frame), expected, "{frame:02x?}");
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_other_frame_passes_unchanged() {
    let mut classifier = classifier();
    for frame in others() {
        assert_eq!(classifier.run(&frame), Pass, "{frame:02x?}");
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn random_customer_payloads_pass() {
    let (mut classifier, mut rng) = (classifier(), fastrand::Rng::with_seed(1));
    for _ in 0..2000 {
        let payload: Vec<u8> = (0..rng.usize(..200)).map(|_| rng.u8(..)).collect();
        assert_eq!(classifier.run(&mpls(&[rng.u32(1003..=1005)], &payload)), Pass);
        assert_eq!(
            classifier
                .run(&mpls(&[rng.u32(1000..=1002)], &[&[rng.u8(..16)], &payload[..]].concat())),
            Pass
        );
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_object_and_the_host_build_agree_on_damaged_frames() {
    let seeds: Vec<_> =
        oam().into_iter().chain(invalid()).map(|(frame, _)| frame).chain(others()).collect();
    let outcomes = classifier().run_damaged(&seeds);
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn only_an_identical_heartbeat_is_absorbed() {
    let mut classifier = classifier();
    let frame = mpls(&[1000], &raw());
    for program in &mut classifier.programs {
        let shared = program.shared();
        let slot = shared.slot(0);
        slot.set_mode(vccv_common::shared::MODE_ABSORB);
        slot.expect(&BFD);
        let before = vccv_user::dataplane::now();
        assert_eq!(program.test_run(&frame, 1).unwrap().0, XDP_DROP);
        assert!(slot.absorbed() == 1 && slot.absorbed_at() >= before);
        for at in 22..46 {
            program.test_run(&patched(frame.clone(), at, !frame[at]), 1).unwrap();
        }
        slot.expect_nothing();
        program.test_run(&frame, 1).unwrap();
        program.test_run(&mpls(&[1000], &ach(7, &[0; 24])), 1).unwrap();
        assert_eq!(slot.absorbed(), 1);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_type_3_ping_that_was_not_offered_is_not_taken_for_a_customers_frame() {
    let keys = format!(
        "interface = 'lo'\ncontrol_word = false\n{}advertised = {{ cc = 6, cv = 4 }}\nreceived = {{ cc = 6, cv = 4 }}",
        addresses(A, false)
    );
    let ping = ip(B.ipv4(), A.ipv4(), 1, 1, &[8, 0, 0, 0, 0, 0, 0, 0]);
    let mut classifier = Classifier::new(&pseudowires(A, 0..1, &keys));
    let expiring = patched(mpls(&[label(A, 0)], &ping), 17, 1);
    assert_eq!(classifier.run(&expiring), Drop(WrongCv));
    assert_eq!(classifier.run(&mpls(&[label(A, 0)], &ping)), Pass);
}

//! AF_XDP sockets on their own.

use std::sync::atomic::Ordering;

use vccv_common::maps::Queues;
use vccv_common::shared::FEATURE_ARRIVAL_TIME;
use vccv_common::tag::Tag;
use vccv_user::config::{Config, XdpMode};
use vccv_user::dataplane::{Attachment, OBJECT, PacketSocket, Program, now};
use vccv_user::proto::encap::ingress;

use crate::support::frames::*;
use crate::support::xsk::bind;
use crate::support::*;

fn numbered(number: u32) -> Vec<u8> {
    mpls(&[label(A, 0)], &[&ach(7, &BFD)[..], &number.to_be_bytes()].concat())
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_thousand_frames_queued_at_once_all_leave() {
    let lab = Lab::direct(1).unwrap();
    let (mut socket, far) = (bind(&lab, B, 0), RawSocket::open(lab.side(A), "eth0").unwrap());
    // Five rounds take the ring's indices round several times.
    for round in 0..5 {
        let numbers = round * 1000..(round + 1) * 1000;
        assert!(numbers.clone().all(|number| socket.send(&numbered(number))));
        assert!(!socket.flush());
        for number in numbers {
            assert_eq!(far.expect(is_mpls).unwrap(), numbered(number));
        }
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_frame_is_accounted_for_after_an_overrun() {
    let lab = Lab::direct(1).unwrap();
    let (index, mut socket) = (lab.side(A).ifindex("eth0").unwrap(), bind(&lab, A, 0));
    let config = Config::parse(&pseudowires(A, 0..1, ""), "test".as_ref()).unwrap();
    let mut program = Program::load(OBJECT, 1, Default::default()).unwrap();
    program
        .set_match(config.sessions[0].encapsulation.to_match(ingress(index, &[]), 0).unwrap(), true)
        .unwrap();
    program.set_socket(0, socket.fd()).unwrap();
    program.set_queues(index, Some(Queues { first_socket: 0, count: 1 })).unwrap();
    let _attached =
        lab.side(A).enter(|| Attachment::new(&program, index, XdpMode::Generic)).unwrap();
    let sender = RawSocket::open(lab.side(B), "eth0").unwrap();
    for round in 1..=10 {
        (0..100).for_each(|number| sender.send(&numbered(number)).unwrap());
        wait::until("the overruns", || Ok(socket.stats().overruns == 36 * round)).unwrap();
        let mut received = Vec::new();
        while socket.fetch() > 0 {
            socket.deliver(|frame| received.push(frame[6..].to_vec()));
        }
        assert_eq!(
            received,
            (0..64).map(|number| numbered(number)[6..].to_vec()).collect::<Vec<_>>()
        );
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_ring_that_filled_while_the_link_was_down_is_sent_afterwards() {
    let lab = Lab::direct(1).unwrap();
    let (mut socket, far) = (bind(&lab, B, 0), RawSocket::open(lab.side(A), "eth0").unwrap());
    lab.side(B).ip("link set eth0 down").unwrap();
    assert_eq!((0..2000).filter(|&number| socket.send(&numbered(number))).count(), 1024);
    assert!(!socket.flush());
    lab.side(B).ip("link set eth0 up").unwrap();
    wait::until("room in the ring", || Ok(socket.send(&numbered(5000)))).unwrap();
    socket.flush();
    far.expect(|frame| frame == numbered(5000)).unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_packet_socket_keeps_refused_frames_for_a_few_flushes() {
    let lab = Lab::direct(1).unwrap();
    let index = lab.side(B).ifindex("eth0").unwrap();
    let mut socket = lab.side(B).enter(|| Ok(PacketSocket::bind(index)?)).unwrap();
    for (number, flushes) in [(1, 100), (2, 3)] {
        // With no carrier, the kernel refuses frames as it does for a full queue.
        lab.side(A).ip("link set eth0 down").unwrap();
        socket.send(&numbered(number));
        (0..flushes).for_each(|_| socket.flush());
        lab.side(A).ip("link set eth0 up").unwrap();
    }
    let far = RawSocket::open(lab.side(A), "eth0").unwrap();
    socket.flush();
    assert_eq!(far.expect(is_mpls).unwrap(), numbered(2));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bfd_frame_carries_its_arrival_time_when_that_is_asked_for() {
    let text = pseudowires(A, 0..1, "");
    let session = &Config::parse(&text, "test".as_ref()).unwrap().sessions[0];
    let mut program = Program::load(OBJECT, 1, Default::default()).unwrap();
    program.set_match(session.encapsulation.to_match(ingress(1, &[]), 0).unwrap(), true).unwrap();
    program.shared().settings.features.store(FEATURE_ARRIVAL_TIME, Ordering::Relaxed);
    let start = now().0;
    let (_, frame, _) = program.test_run(&numbered(0), 1).unwrap();
    assert!((start..=now().0).contains(&Tag::arrival_ns(&frame, start).unwrap()));
}

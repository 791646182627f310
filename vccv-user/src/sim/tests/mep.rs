//! MPLS-TP. The arcs of the state diagrams are tested on single sessions, in `proto::bfd`.

use super::*;
use crate::proto::bfd::Timers;
use crate::proto::defects::Defect::{self, *};
use crate::proto::mep::Misconnection;
use crate::wire::ip::{Addresses, Header, udp_datagram};

/// Where the BFD packet starts, after the label, the GAL and the ACH.
const BFD: usize = 26;

pub fn mep(side: usize, keys: &str) -> String {
    let id =
        |side: usize| format!("{{ global_id = 1, node_id = {}, tunnel = 7, lsp = 1 }}", side + 1);
    let interval = if keys.contains("interval") { "" } else { "interval = '10ms'" };
    format!(
        "[[mep]]\nname = 'm'\ninterface = 'e'\nnext_hop = '192.0.2.9'\npath = 'lsp'\nlocal_label = 100\nremote_label = 100\n\
         local_discriminator = {}\nlocal_id = {}\nremote_id = {}\n{interval}\n{keys}\n",
        10 * (side + 1),
        id(side),
        id(1 - side)
    )
}

fn meps(a: &str, b: &str) -> Pair {
    brought_up(&mep(A, a), &mep(B, b))
}

fn seen(pair: &Pair, side: usize) -> (State, u8, Vec<Defect>) {
    let condition = first(pair, side).condition;
    (condition.state, condition.diag.code(), condition.defects.to_vec())
}

fn is_cv(frame: &[u8]) -> bool {
    frame[BFD - 1] == 0x23
}

fn packets(frames: &[(Instant, Vec<u8>)]) -> Vec<Control> {
    frames
        .iter()
        .filter(|(_, f)| !is_cv(f))
        .map(|(_, f)| Control::parse(&f[BFD..]).unwrap())
        .collect()
}

fn sample(pair: &mut Pair, cv: bool) -> Vec<u8> {
    tap(pair, A, 1100 * MILLISECOND).into_iter().rfind(|(_, frame)| is_cv(frame) == cv).unwrap().1
}

fn inject(pair: &mut Pair, frame: &[u8]) {
    pair.nodes[B].arrive(pair.now, frame.to_vec());
    pair.run(MILLISECOND);
}

#[test]
fn starts_at_one_second_polls_to_its_rate_and_verifies_once_a_second() {
    let mut pair = Pair::new(&mep(A, ""), &mep(B, ""), 1).unwrap();
    let start = packets(&tap(&mut pair, A, 3 * SECOND));
    assert_eq!((start[0].desired_min_tx, start[0].required_min_rx), (1_000_000, 1_000_000));
    assert!(
        start.iter().any(|p| p.poll && (p.desired_min_tx, p.required_min_rx) == (10_000, 10_000))
    );
    let frames = tap(&mut pair, A, 10 * SECOND);
    assert_eq!(frames.iter().filter(|(_, frame)| is_cv(frame)).count(), 10);
    assert!(packets(&frames).len() >= 1000 && first(&pair, B).offloaded);
}

#[test]
fn the_drafts_one_way_failure() {
    for keys in ["", "fixed_timers = true"] {
        let mut pair = meps(keys, keys);
        pair.from[A].loss = 1.0;
        pair.run(5 * SECOND);
        assert_eq!(seen(&pair, B), (State::Down, 1, vec![LossOfContinuity]));
        assert_eq!(seen(&pair, A), (State::Init, 3, vec![Rdi]));
        let states: Vec<State> = pair.nodes[A].changes().map(|change| change.new.state).collect();
        assert!(states.ends_with(&[State::Up, State::Down, State::Init]));
        assert_eq!(first(&pair, B).remote.discriminator, 10, "kept while Down");
        pair.from[A].loss = 0.0;
        pair.run(2 * SECOND);
        assert_eq!(
            [seen(&pair, A), seen(&pair, B)],
            [(State::Up, 0, vec![]), (State::Up, 0, vec![])]
        );
    }
}

#[test]
fn each_kind_of_misconnectivity_blocks_traffic_for_three_and_a_half_seconds() {
    let auth = "auth = { type = 'keyed-md5', key_id = 1, key = 'k' }";
    let patched = |at: usize, byte: u8| {
        move |mut frame: Vec<u8>| {
            frame[at] = byte;
            frame
        }
    };
    let in_ip = |frame: Vec<u8>| {
        let header = Header::new(Addresses::to_loopback([192, 0, 2, 1].into(), 0), 17, 1);
        [&frame[..16], &[0x41, 255], &header.packet(&udp_datagram(49_152, 3784, &frame[BFD..]))]
            .concat()
    };
    type Damage<'a> = &'a dyn Fn(Vec<u8>) -> Vec<u8>;
    let cases: [(&str, bool, Damage<'_>, &str); 6] = [
        ("", false, &in_ip, "Encapsulation"),
        ("", true, &patched(BFD + 35, 9), "Source"),
        ("", true, &patched(BFD + 25, 0), "Source"),
        ("", false, &patched(BFD + 11, 99), "Discriminator(99)"),
        ("", true, &patched(BFD + 11, 21), "Discriminator(21)"),
        (auth, false, &patched(BFD + 1, 0xcc), "Authentication"),
    ];
    for (keys, cv, damage, cause) in cases {
        let mut pair = meps(keys, keys);
        let good = sample(&mut pair, cv);
        let customer = [&good[..16], &[0x41, 255], &[0x45; 40][..]].concat();
        assert!(pair.nodes[B].passes(&customer));
        inject(&mut pair, &damage(good));
        assert!(
            format!("{:?}", first(&pair, B).misconnection.unwrap()).starts_with(cause),
            "{cause}"
        );
        pair.run(3490 * MILLISECOND);
        assert_eq!(
            (seen(&pair, B), seen(&pair, A).2),
            ((State::Down, 9, vec![Misconnectivity]), vec![Rdi])
        );
        assert!(!pair.nodes[B].passes(&customer) && pair.nodes[A].passes(&customer));
        pair.run(20 * MILLISECOND);
        assert!(pair.nodes[B].passes(&customer));
        pair.run(2 * SECOND);
        assert_all_up(&pair);
    }
}

#[test]
fn a_cv_message_says_nothing_about_state_and_names_an_unexpected_peer() {
    let mut pair = meps("", "block_on_misconnectivity = false");
    let mut frame = sample(&mut pair, true);
    (frame[BFD], frame[BFD + 1]) = (0x21, 0x60);
    pair.from[B].tap = Some(Vec::new());
    inject(&mut pair, &frame);
    assert_eq!(seen(&pair, B), (State::Up, 0, vec![]));
    assert!(!packets(pair.from[B].tap.as_ref().unwrap()).iter().any(|packet| packet.is_final));
    frame[BFD + 37] = 8;
    inject(&mut pair, &frame);
    let Some(Misconnection::Source(id)) = first(&pair, B).misconnection else { panic!() };
    assert_eq!(
        (id.to_string().as_str(), first(&pair, B).blocking),
        ("global_id 1, node_id 0.0.0.1, tunnel 8, lsp 1", false)
    );
}

#[test]
fn link_down_and_lock_hold_diagnostic_5_until_they_end() {
    for (kind, flags, holds) in [(1, 2, true), (2, 0, true), (1, 0, false)] {
        let mut pair = meps("", "");
        let head = sample(&mut pair, false)[..BFD - 1].to_vec();
        let fault = |flags: u8, reporter: u8| {
            [&head[..], &[0x58, 0x10, kind, flags, 2, 10, 1, 8], &[reporter; 8]].concat()
        };
        inject(&mut pair, &fault(flags, 1));
        assert_eq!(seen(&pair, B).0 == State::Down, holds);
        if holds {
            pair.from[A].loss = 1.0;
            inject(&mut pair, &fault(flags | 1, 2));
            pair.run(6900 * MILLISECOND);
            assert_eq!(
                seen(&pair, B),
                (State::Down, 5, vec![LossOfContinuity]),
                "a timeout does not make it 1"
            );
            pair.run(200 * MILLISECOND);
            assert_eq!(seen(&pair, B).1, 1);
            pair.from[A].loss = 0.0;
            inject(&mut pair, &fault(flags, 1));
            inject(&mut pair, &fault(flags | 1, 1));
            pair.run(2 * SECOND);
            assert_all_up(&pair);
        }
    }
}

#[test]
fn fixed_timers_are_never_negotiated_and_a_wrong_period_is_a_defect() {
    let mut pair =
        Pair::new(&mep(A, "fixed_timers = true"), &mep(B, "fixed_timers = true"), 1).unwrap();
    let sent = packets(&tap(&mut pair, A, 3 * SECOND));
    assert!(sent.len() >= 200 && sent.iter().all(|p| !p.poll && p.desired_min_tx == 10_000));
    for wrong in [
        Timers { tx: 20_000, rx: 20_000, multiplier: 3 },
        Timers { tx: 10_000, rx: 10_000, multiplier: 4 },
    ] {
        pair.nodes[A].edit(Edit::Timers(0, wrong));
        pair.run(SECOND);
        assert_eq!(
            (seen(&pair, B).0, seen(&pair, B).1, seen(&pair, B).2[0]),
            (State::Down, 1, UnexpectedPeriod)
        );
        assert_eq!(first(&pair, B).tx_interval_us, 10_000);
        pair.nodes[A].edit(Edit::Timers(0, Timers { tx: 10_000, rx: 10_000, multiplier: 3 }));
        pair.run(100 * MILLISECOND);
        assert_all_up(&pair);
    }
}

#[test]
fn independent_directions_fail_alone_and_the_sink_speaks_only_of_news() {
    let mut pair = meps("role = 'independent'", "role = 'independent'");
    let sent = packets(&tap(&mut pair, B, 5 * SECOND));
    assert!(
        sent.len() >= 500
            && sent.iter().all(|p| (p.my_discriminator, p.required_min_rx) == (21, 0))
    );
    pair.from[A].loss = 1.0;
    pair.run(SECOND);
    let sink: Vec<Control> = packets(&tap(&mut pair, B, 10 * SECOND))
        .into_iter()
        .filter(|p| p.my_discriminator == 20)
        .collect();
    assert!(
        (10..=14).contains(&sink.len())
            && sink
                .iter()
                .all(|p| (p.state, p.diag.code(), p.your_discriminator) == (State::Down, 1, 11))
    );
    assert_eq!(
        (seen(&pair, A), seen(&pair, B)),
        ((State::Up, 0, vec![Rdi]), (State::Down, 1, vec![LossOfContinuity]))
    );
    assert_eq!([A, B].map(|side| first(&pair, side).source_state), [Some(State::Up); 2]);
    pair.from[A].loss = 0.0;
    pair.run(2 * SECOND);
    assert_eq!((seen(&pair, A).2, seen(&pair, B).0, downs(&pair)), (vec![], State::Up, [0, 1]));
    assert_eq!(first(&pair, B).detection_time, 30 * MILLISECOND);
}

#[test]
fn a_passive_mep_waits_for_the_peer() {
    let mut pair = Pair::new(&mep(A, "passive = true"), &mep(B, ""), 1).unwrap();
    pair.from[B].loss = 1.0;
    assert_eq!(tap(&mut pair, A, 10 * SECOND), []);
    pair.from[B].loss = 0.0;
    pair.run(2 * SECOND);
    assert_all_up(&pair);
}

#[test]
fn disabling_sends_admin_down_for_one_detection_time() {
    for (keys, time) in [("", 3 * SECOND), ("fixed_timers = true", 30 * MILLISECOND)] {
        let mut pair = meps(keys, keys);
        pair.nodes[A].edit(Edit::Enable(0, false));
        let frames = tap(&mut pair, A, 20 * SECOND);
        assert!((time..=time + time / 3).contains(&(frames.last().unwrap().0 - frames[0].0)));
        assert!(
            packets(&frames).len() == frames.len()
                && packets(&frames).iter().all(|p| p.state == State::AdminDown)
        );
        assert_eq!(seen(&pair, B), (State::Down, 3, vec![]));
        pair.nodes[A].edit(Edit::Enable(0, true));
        pair.run(2 * SECOND);
        assert_all_up(&pair);
    }
}

#[test]
fn a_source_only_sends_and_a_sink_only_listens() {
    let mut pair = Pair::new(&mep(A, "role = 'source'"), &mep(B, "role = 'sink'"), 1).unwrap();
    pair.from[B].tap = Some(Vec::new());
    let sent = packets(&tap(&mut pair, A, 2 * SECOND));
    assert!(
        sent.iter().all(|p| p.multipoint
            && p.demand
            && (p.your_discriminator, p.required_min_rx) == (0, 0))
    );
    assert!((3..=4).contains(&sent.iter().take_while(|p| p.state == State::Down).count()));
    assert_all_up(&pair);
    // Slowing down is announced at the old rate first.
    pair.nodes[A].edit(Edit::Timers(0, Timers { tx: 200_000, rx: 200_000, multiplier: 3 }));
    assert!(packets(&tap(&mut pair, A, SECOND)).iter().filter(|p| p.poll).count() >= 3);
    assert_eq!(
        (first(&pair, B).detection_time, first(&pair, A).tx_interval_us, downs(&pair)),
        (600 * MILLISECOND, 200_000, [0, 0])
    );
    for (loss, expected) in
        [(1.0, (State::Down, 1, vec![LossOfContinuity])), (0.0, (State::Up, 0, vec![]))]
    {
        pair.from[A].loss = loss;
        pair.run(SECOND);
        assert_eq!((seen(&pair, B), seen(&pair, A).0), (expected, State::Up));
    }
    assert_eq!(pair.from[B].tap, Some(Vec::new()));
}

fn as_unexpected_peer(mut frame: Vec<u8>, state: u8) -> Vec<u8> {
    frame[BFD + 1] = frame[BFD + 1] & 0x3f | state << 6;
    frame[BFD + 4..BFD + 12].copy_from_slice(&[0, 0, 0, 77, 0, 0, 0, 0]);
    frame
}

#[test]
fn labels_swapped_from_the_start_recover_once_repaired() {
    for keys in ["", "passive = true"] {
        let down = as_unexpected_peer(sample(&mut meps("", ""), false), 1);
        let mut pair = Pair::new(&mep(A, ""), &mep(B, keys), 1).unwrap();
        pair.nodes.iter_mut().for_each(|node| node.arrive(pair.now, down.clone()));
        pair.run(12 * SECOND);
        assert_all_up(&pair);
    }
}

#[test]
fn an_unexpected_peer_does_not_displace_a_peer_that_is_heard() {
    let mut pair = meps("", "");
    let down = as_unexpected_peer(sample(&mut pair, false), 1);
    inject(&mut pair, &down);
    pair.run(SECOND);
    assert_eq!((first(&pair, B).remote.discriminator, downs(&pair)), (10, [0, 0]));

    let mut pair = meps("role = 'source'", "role = 'sink'");
    let other_head = as_unexpected_peer(sample(&mut pair, false), 3);
    pair.from[A].loss = 1.0;
    (0..40).for_each(|_| inject(&mut pair, &other_head));
    assert_eq!(downs(&pair), [0, 1]);
}

#[test]
fn an_independent_source_follows_every_change_of_timers() {
    let mut pair = meps("role = 'independent'", "role = 'independent'");
    for us in [1_000_000, 10_000, 50_000] {
        pair.nodes[A].edit(Edit::Timers(0, Timers { tx: us, rx: 10_000, multiplier: 3 }));
        pair.run(5 * SECOND);
        assert_eq!((first(&pair, A).tx_interval_us, downs(&pair)), (us, [0, 0]));
    }
}

#[test]
fn a_restart_keeps_a_source_up_and_a_block_in_place() {
    let mut pair = meps("role = 'source'", "role = 'sink'");
    restart::restart(&mut pair, &mep(A, "role = 'source'"), MILLISECOND);
    pair.run(10 * SECOND);
    assert_eq!(downs(&pair), [0, 0]);

    let mut pair = meps("", "");
    let own = sample(&mut pair, true);
    pair.nodes[A].arrive(pair.now, own);
    pair.run(SECOND);
    restart::restart(&mut pair, &mep(A, ""), MILLISECOND);
    for (span, blocking) in [(2400, true), (200, false)] {
        pair.run(span * MILLISECOND);
        assert_eq!(first(&pair, A).blocking, blocking);
    }
}

#[test]
fn a_heads_new_interval_outlasts_a_crash() {
    let mut pair = meps("role = 'source'", "role = 'sink'");
    pair.nodes[A].edit(Edit::Timers(0, Timers { tx: 2_000_000, rx: 2_000_000, multiplier: 3 }));
    pair.run(SECOND);
    let config = mep(A, "role = 'source'\ninterval = '2s'");
    let successor = Node::recover(&pair.nodes[A], &config, pair.now + 3 * SECOND).unwrap();
    assert_eq!(successor.session(0).unwrap().condition.state, State::Up);
}

#[test]
fn an_independent_source_refuses_a_replay_while_its_sink_is_down() {
    let keys = "role = 'independent'\nauth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }";
    let mut pair = meps(keys, keys);
    pair.from[A].loss = 1.0;
    let is_from_sink = |frame: &[u8]| Control::parse(&frame[BFD..]).unwrap().my_discriminator == 20;
    pair.from[B].loss = 1.0;
    pair.run(SECOND);
    let frame =
        tap(&mut pair, B, 2 * SECOND).into_iter().rfind(|(_, f)| is_from_sink(f)).unwrap().1;
    for expected in [None, Some("auth_sequence")] {
        pair.nodes[A].arrive(pair.now, frame.clone());
        pair.run(MILLISECOND);
        assert_eq!(first(&pair, A).last_discard, expected);
    }
}

#[test]
fn loss_of_continuity_lasts_until_up() {
    let mut pair = meps("", "");
    for (losses, state) in [([1.0, 1.0], State::Down), ([0.0, 1.0], State::Init)] {
        [pair.from[A].loss, pair.from[B].loss] = losses;
        pair.run(5 * SECOND);
        assert!(seen(&pair, B).0 == state && seen(&pair, B).2.contains(&LossOfContinuity));
    }
    pair.from[B].loss = 0.0;
    pair.run(2 * SECOND);
    assert_eq!(seen(&pair, B), (State::Up, 0, vec![]));
}

#[test]
fn an_rdi_ends_though_the_sinks_up_packets_are_lost() {
    let keys = "role = 'independent'\ninterval = '1s'\nmultiplier = 6";
    // One is lost, and a repeat ends it; or all are, and the sink's silence does.
    for (lost_ms, cleared_ms) in [(0, 1100), (3000, 8000)] {
        let mut pair = meps(keys, keys);
        pair.from[A].loss = 1.0;
        pair.run(30 * SECOND);
        assert_eq!(seen(&pair, A).2, [Rdi]);
        [pair.from[A].loss, pair.from[B].loss] = [0.0, 1.0];
        while seen(&pair, B).0 != State::Up {
            pair.run(MILLISECOND);
        }
        pair.run((1 + lost_ms) * MILLISECOND);
        assert_eq!(seen(&pair, A).2, [Rdi]);
        pair.from[B].loss = 0.0;
        pair.run(cleared_ms * MILLISECOND);
        assert_eq!(seen(&pair, A), (State::Up, 0, vec![]));
    }
}

#[test]
fn cv_messages_alone_do_not_keep_a_session_starting() {
    let mut pair = Pair::new(&mep(A, "cc_channel = 'bfd'"), &mep(B, ""), 1).unwrap();
    pair.run(5 * SECOND);
    assert_eq!(seen(&pair, A), (State::Down, 1, vec![LossOfContinuity]));
}

#[test]
fn an_independent_sinks_news_is_not_overtaken_by_its_sources_heartbeat() {
    let keys = "role = 'independent'\nauth = { type = 'simple', key_id = 1, key = 'k' }";
    let mut pair = meps(keys, keys);
    pair.from[A].loss = 1.0;
    pair.nodes[A].stalled_until = pair.now + 100 * MILLISECOND + 1;
    pair.run(100 * MILLISECOND);
    pair.nodes[A].reverse_waiting_frames();
    pair.run(5 * MILLISECOND);
    assert_eq!(seen(&pair, A).2, [Rdi]);
}

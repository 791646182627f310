use super::*;
use crate::proto::defects::Defect;

#[test]
fn a_one_way_cut_gives_a_receive_and_a_transmit_defect_and_recovers() {
    for mut pair in both_paths(1, "interval = '10ms'") {
        let last_sent = tap(&mut pair, A, SECOND).last().unwrap().0;
        pair.from[A].loss = 1.0;
        pair.run(5 * SECOND);
        let down =
            |side: usize| *pair.nodes[side].changes().find(|c| c.old_state == State::Up).unwrap();
        let silence = down(B).at - (last_sent + pair.from[A].delay);
        assert!((30 * MILLISECOND..=30_100_000).contains(&silence), "{silence}");
        assert!(down(A).at - down(B).at <= 100 * MICROSECOND);
        for (side, diag, defect) in [(B, 1, Defect::Receive), (A, 3, Defect::Transmit)] {
            for condition in [down(side).new, first(&pair, side).condition] {
                assert_eq!(
                    (condition.diag.code(), condition.defects.to_vec()),
                    (diag, vec![defect])
                );
            }
        }
        pair.from[A].loss = 0.0;
        pair.run(2 * SECOND);
        assert_all_up(&pair);
        for side in [A, B] {
            let condition = first(&pair, side).condition;
            assert!(condition.diag.code() == 0 && condition.defects.is_empty());
        }
        assert_eq!(downs(&pair), [1, 1]);
    }
}

#[test]
fn admin_down_is_no_defect_at_either_end() {
    for mut pair in both_paths(1, "interval = '10ms'") {
        pair.nodes[A].edit(Edit::Enable(0, false));
        pair.run(10 * SECOND);
        let seen = first(&pair, B);
        assert_eq!(
            (seen.condition.state, seen.remote.state, seen.remote.diag.code()),
            (State::Down, State::AdminDown, 7)
        );
        pair.nodes[A].edit(Edit::Enable(0, true));
        pair.run(SECOND);
        assert_all_up(&pair);
        assert!(
            pair.nodes.iter().flat_map(Node::changes).all(|change| change.new.defects.is_empty())
        );
    }
}

#[test]
fn peer_restart_with_new_discriminator() {
    for mut pair in both_paths(1, "interval = '1s'") {
        let old = first(&pair, B).discriminator;
        pair.nodes[B] = Node::new(&pseudowires(1, true, "interval = '1s'"), pair.now, 99).unwrap();
        pair.run(3 * SECOND);
        assert_all_up(&pair);
        assert_ne!(first(&pair, B).discriminator, old);
        assert_eq!(first(&pair, A).remote.discriminator, first(&pair, B).discriminator);
    }
}

#[test]
fn packets_on_another_pseudowires_label_disturb_neither() {
    for mut pair in both_paths(2, "interval = '10ms'") {
        let frames = tap(&mut pair, A, 100 * MILLISECOND);
        for (_, mut frame) in frames.iter().cloned() {
            frame[16] ^= 0x10;
            // Down, which would end either session if it were accepted.
            frame[23] = 0x40;
            pair.nodes[B].arrive(pair.now, frame);
        }
        pair.run(SECOND);
        assert_eq!(downs(&pair), [0, 0]);
        assert_eq!(pair.nodes[B].engine.stats().discards.iter().sum::<u64>(), frames.len() as u64);
    }
}

#[test]
fn bad_packets_do_not_keep_a_dead_session_up() {
    for mut pair in both_paths(1, "interval = '10ms'") {
        let mut junk = tap(&mut pair, A, 20 * MILLISECOND).remove(0).1;
        junk[24] = 0;
        pair.from[A].loss = 1.0;
        for _ in 0..620 {
            pair.nodes[B].arrive(pair.now, junk.clone());
            pair.run(50 * MICROSECOND);
        }
        assert_eq!(first(&pair, B).condition.state, State::Down);
    }
}

#[test]
fn a_quiet_hour_with_loss_delay_and_reordering() {
    for mut pair in both_paths(1, "interval = '300ms'\nmultiplier = 8") {
        for direction in &mut pair.from {
            (direction.loss, direction.delay, direction.jitter) =
                (0.05, 20 * MILLISECOND, 500 * MILLISECOND);
        }
        pair.run(3600 * SECOND);
        assert_eq!(downs(&pair), [0, 0]);
        assert!(first(&pair, A).rx_packets > 12_000);
    }
}

#[test]
fn sessions_settle_after_any_storm() {
    for seed in 0..20 {
        let config = pseudowires(3, seed % 2 == 0, "interval = '20ms'");
        let mut pair = Pair::new(&config, &config, seed).unwrap();
        for (loss, jitter) in [(0.4, 80 * MILLISECOND), (0.0, 0)] {
            pair.from
                .iter_mut()
                .for_each(|direction| (direction.loss, direction.jitter) = (loss, jitter));
            pair.run(20 * SECOND);
        }
        assert_ne!(downs(&pair), [0, 0]);
        assert_all_up(&pair);
        assert_eq!(
            (first(&pair, A).tx_interval_us, first(&pair, B).detection_time),
            (20_000, 60 * MILLISECOND)
        );
    }
}

#[test]
fn any_inner_source_is_accepted_but_only_ttl_255() {
    use vccv_common::counters::Reason;

    use crate::wire::ip::{Addresses, Header, udp_datagram};
    let [mut pair, _] = both_paths(1, "cv = 'bfd-udp'");
    let frame = tap(&mut pair, A, SECOND).remove(0).1;
    let before = first(&pair, B).rx_packets;
    for ttl in [255, 254] {
        let addresses = Addresses::V4([127, 0, 0, 2].into(), [127, 0, 0, 1].into());
        let packet =
            Header::new(addresses, 17, ttl).packet(&udp_datagram(7, 3784, &control(&frame).emit()));
        pair.nodes[B].arrive(pair.now, [&frame[..22], &packet].concat());
    }
    pair.run(1);
    assert_eq!(
        (first(&pair, B).rx_packets - before, &pair.nodes[B].drops[..]),
        (1, &[Reason::BadTtl][..])
    );
}

#[test]
fn source_ports_are_fixed_and_in_range_past_16384_sessions() {
    use crate::proto::encap::Flow;
    let [mut pair, _] = both_paths(1, "cv = 'bfd-udp'");
    pair.from[B].loss = 1.0;
    let frames = tap(&mut pair, A, 5 * SECOND);
    assert!(frames.len() > 4 && frames.iter().all(|(_, frame)| frame[42..44] == [0xc0, 0]));
    let ports = [0, 16_383, 16_384, 499_999].map(|index| Flow::new(index, 0).source_port);
    assert_eq!(ports, [49_152, 65_535, 49_152, 57_631]);
}

#[test]
fn a_change_in_a_field_that_means_nothing_to_us_is_soon_absorbed_again() {
    let [_, mut pair] = both_paths(1, "interval = '10ms'");
    let mut frame = tap(&mut pair, A, 20 * MILLISECOND).pop().unwrap().1;
    // Required Min Echo RX Interval.
    *frame.last_mut().unwrap() = 50;
    pair.from[A].loss = 1.0;
    let before = pair.nodes[B].engine.stats().rx_packets;
    for _ in 0..100 {
        pair.nodes[B].arrive(pair.now, frame.clone());
        pair.run(10 * MILLISECOND);
    }
    assert!((1..=16).contains(&(pair.nodes[B].engine.stats().rx_packets - before)));
    assert_eq!(downs(&pair)[B], 0);
}

#[test]
fn a_peer_that_was_never_heard_is_told_so_after_a_detection_time() {
    let config = pseudowires(1, true, "");
    let mut pair = Pair::new(&config, &config, 1).unwrap();
    pair.from[B].loss = 1.0;
    let sent = tap(&mut pair, A, 8 * SECOND);
    let first_told = sent.iter().position(|(_, frame)| control(frame).diag.code() == 1).unwrap();
    assert!((sent[first_told].0 - sent[0].0).abs_diff(3 * SECOND) < MILLISECOND);
    assert_eq!(control(&sent.last().unwrap().1).diag.code(), 1);
}

#[test]
fn ends_that_chose_different_types_of_those_offered_hear_each_other() {
    for (offer, theirs) in [
        ("cc = 6, cv = 0x14", "cc = 'ttl'\ncv = 'bfd-udp'"),
        ("cc = 6, cv = 0x04", "cc = 'ttl'\ncontrol_word = false"),
        ("cc = 3, cv = 0x14", "cc = 'router-alert'\ncv = 'bfd-udp'"),
    ] {
        let control_word = !theirs.contains("control_word");
        let keys = |offer: &str| {
            format!(
                "control_word = {control_word}\nadvertised = {{ {offer} }}\nreceived = {{ cc = 7, cv = 0x14 }}"
            )
        };
        for (offer, is_heard) in [(offer, true), ("cc = 1, cv = 0x10", false)] {
            let (a, b) = (pseudowires(1, true, &keys(offer)), pseudowires(1, true, theirs));
            let mut pair = Pair::new(&a, &b, 1).unwrap();
            pair.run(3 * SECOND);
            assert_eq!(first(&pair, A).rx_packets > 0, is_heard, "{offer} and {theirs}");
        }
    }
}

#[test]
fn frames_that_are_read_out_of_order_take_no_session_down() {
    let config = pseudowires(200, false, "interval = '10ms'");
    let mut pair = Pair::new(&config, &config, 1).unwrap();
    let run = |pair: &mut Pair| {
        for _ in 0..100 {
            pair.nodes[B].stalled_until = pair.now + 15 * MILLISECOND + 1;
            pair.run(15 * MILLISECOND);
            pair.nodes[B].reverse_waiting_frames();
            pair.run(15 * MILLISECOND);
        }
    };
    run(&mut pair);
    assert_all_up(&pair);
    // A Poll for longer intervals overtakes packets that still promise the short ones.
    let slow = crate::proto::bfd::Timers { tx: 100_000, rx: 10_000, multiplier: 3 };
    (0..200).for_each(|session| pair.nodes[A].edit(Edit::Timers(session, slow)));
    run(&mut pair);
    assert_eq!(downs(&pair), [0, 0]);
}

#[test]
fn a_handshake_is_sent_in_order_and_heartbeats_need_not_be() {
    let config = pseudowires(10, true, "");
    let mut pair = Pair::new(&config, &config, 1).unwrap();
    let frames = tap(&mut pair, A, 5 * SECOND);
    let not_up = frames.iter().filter(|(_, frame)| control(frame).state != State::Up).count();
    let in_order = pair.nodes[A].wire.sent_in_order;
    assert!(not_up > 0 && (not_up..=not_up + 20).contains(&in_order), "{not_up} {in_order}");
    pair.run(5 * SECOND);
    assert_eq!(pair.nodes[A].wire.sent_in_order, in_order);
}

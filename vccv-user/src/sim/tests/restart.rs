use super::*;

pub fn restart(pair: &mut Pair, config: &str, gap: Nanos) {
    let mut old = std::mem::replace(&mut pair.nodes[A], Node::new("", pair.now, 0).unwrap());
    pair.run(gap);
    pair.nodes[A] = Node::succeed(&mut old, config, pair.now).unwrap();
}

#[test]
fn a_successor_carries_on_with_no_event_at_either_end() {
    for keys in ["", "auth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }"] {
        let config = |ms| pseudowires(5, true, &format!("interval = '{ms}ms'\n{keys}"));
        let mut pair = brought_up(&config(10), &config(10));
        // The last two restarts change the timers as well.
        for ms in [10, 10, 100, 10] {
            let before = first(&pair, A);
            restart(&mut pair, &config(ms), MILLISECOND);
            pair.run(SECOND);
            let after = first(&pair, A);
            assert!(
                after.tx_packets > before.tx_packets
                    && after.rx_packets > before.rx_packets
                    && after.since == before.since
            );
            assert_eq!((after.tx_interval_us, pair.nodes[A].changes().count()), (ms * 1000, 0));
        }
        assert_all_up(&pair);
        assert_eq!(downs(&pair), [0, 0]);
    }
}

#[test]
fn state_that_has_lapsed_is_not_taken_for_up() {
    let config = pseudowires(1, true, "interval = '10ms'");
    let mut pair = brought_up(&config, &config);
    restart(&mut pair, &config, SECOND);
    assert_eq!((first(&pair, A).condition.state, first(&pair, A).down_count), (State::Down, 1));
    pair.run(2 * SECOND);
    assert_all_up(&pair);
}

#[test]
fn a_goodbye_that_was_cut_short_is_not_inherited() {
    let config = pseudowires(1, true, "interval = '10ms'");
    let mut pair = brought_up(&config, &config);
    pair.nodes[A].edit(Edit::Enable(0, false));
    restart(&mut pair, &config, MILLISECOND);
    pair.run(3 * SECOND);
    assert_all_up(&pair);
}

#[test]
fn silence_counts_only_from_when_the_successors_program_is_attached() {
    let config = pseudowires(1, true, "interval = '10ms'");
    let mut pair = brought_up(&config, &config);
    restart(&mut pair, &config, MILLISECOND);
    pair.from[B].loss = 1.0;
    for (is_detached, span, expected) in [(true, 200, 0), (false, 29, 0), (false, 2, 1)] {
        pair.nodes[A].engine.set_outage(Outage::NotAttached, is_detached, pair.now);
        pair.run(span * MILLISECOND);
        assert_eq!(downs(&pair)[A], expected);
    }
}

#[test]
fn a_crash_loses_no_count() {
    let config = pseudowires(1, false, "interval = '10ms'");
    let pair = brought_up(&config, &config);
    let successor = Node::recover(&pair.nodes[A], &config, pair.now).unwrap();
    let [before, after] = [&pair.nodes[A], &successor].map(|node| node.session(0).unwrap());
    assert!(before.tx_packets > 300 && before.rx_packets > 300);
    assert_eq!(
        (after.tx_packets, after.rx_packets, after.since),
        (before.tx_packets, before.rx_packets, before.since)
    );
}

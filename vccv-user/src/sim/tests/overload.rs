use super::*;
use crate::engine::{Event, Stats};
use crate::proto::bfd::Timers;

/// At this cost, an engine can send for about `CAPACITY` sessions at 10 ms.
const COST: Nanos = 7 * MICROSECOND;
const CAPACITY: u32 = 1350;
/// An engine admits this many before it has had a load to measure.
const UNMEASURED: u32 = 1600;
const FAST: Timers = Timers { tx: 10_000, rx: 10_000, multiplier: 3 };

fn costly(config: &str, limit: u8) -> Pair {
    let mut pair = Pair::new(config, config, 1).unwrap();
    for node in &mut pair.nodes {
        node.wire.send_cost = COST;
        node.engine.set_overload_limit(limit);
    }
    pair
}

fn stats(pair: &Pair) -> Stats {
    pair.nodes[A].engine.stats()
}

fn interval(pair: &Pair, number: u32) -> u32 {
    pair.nodes[A].session(number).unwrap().tx_interval_us
}

#[test]
fn overload_stretches_sessions_alike_and_ends_with_the_load() {
    for mut pair in both_paths(100, "interval = '10ms'") {
        // Nearly twice what one engine can send.
        pair.nodes[A].wire.send_cost = 160 * MICROSECOND;
        pair.run(10 * SECOND);
        let stretch = u32::from(stats(&pair).stretch_percent);
        assert!((190..300).contains(&stretch), "{stretch}");
        assert!((0..100).all(|number| interval(&pair, number) == stretch * 100));
        pair.nodes[A].wire.send_cost = 0;
        pair.run(3 * SECOND);
        assert!((0..100).all(|number| interval(&pair, number) == 10_000));
        assert!(matches!(pair.nodes[A].wire.events.last(), Some(Event::Stretch(100))));
        assert_eq!(downs(&pair), [0, 0]);
    }
}

#[test]
fn a_slight_lag_is_borne_for_a_while_unless_the_multiplier_is_one() {
    for (multiplier, stretched_early) in [(3, false), (1, true)] {
        let [_, mut pair] = both_paths(100, "interval = '10ms'");
        (0..100).for_each(|i| pair.nodes[A].edit(Edit::Timers(i, Timers { multiplier, ..FAST })));
        // B times nothing out, so that A's load stays as it is.
        pair.nodes[B].engine.set_outage(Outage::NotAttached, true, pair.now);
        pair.nodes[A].wire.send_cost = 120 * MICROSECOND;
        pair.run(500 * MILLISECOND);
        assert_eq!(stats(&pair).overloads > 0, stretched_early);
        pair.run(2 * SECOND);
        assert!(stats(&pair).overloads > 0);
    }
}

#[test]
fn a_cold_start_past_the_capacity_has_no_down_and_finds_a_real_failure() {
    for count in [CAPACITY * 12 / 10, CAPACITY * 5 / 2] {
        let mut pair = costly(&pseudowires(count, true, "interval = '10ms'"), 4);
        pair.run(4 * SECOND);
        assert_all_up(&pair);
        assert!(downs(&pair) == [0, 0] && stats(&pair).stretch_percent > 100, "{count}");
        pair.from[B].loss = 1.0;
        pair.run(150 * MILLISECOND);
        assert_eq!(downs(&pair)[A], u64::from(count));
    }
}

#[test]
fn a_reload_that_shortens_intervals_past_the_capacity_has_no_down() {
    let count = 3 * CAPACITY;
    let mut pair = costly(&pseudowires(count, true, "interval = '100ms'"), 4);
    pair.run(3 * SECOND);
    for first in (0..count).step_by(64) {
        for node in &mut pair.nodes {
            (first..count.min(first + 64)).for_each(|number| node.edit(Edit::Timers(number, FAST)));
        }
        pair.run(MILLISECOND);
    }
    // Three steps of stretching, and none is admitted while the engine is busy with one.
    pair.run(6 * SECOND);
    assert!((0..count).all(|number| (30_000..=40_000).contains(&interval(&pair, number))));
    assert_eq!(downs(&pair), [0, 0]);
}

#[test]
fn past_the_limit_sessions_stay_up_and_the_rest_wait_until_there_is_room() {
    let count = 3 * CAPACITY;
    let mut pair = costly(&pseudowires(count, true, "interval = '10ms'"), 2);
    pair.run(4 * SECOND);
    let Stats { up, is_full, stretch_percent, .. } = stats(&pair);
    assert!(is_full && stretch_percent == 200, "{:?}", stats(&pair));
    assert!((count * 4 / 10..count * 7 / 10).contains(&(up as u32)), "{up} of {count}");
    let waits = |&number: &u32| {
        pair.nodes.iter().any(|node| node.session(number).unwrap().awaits_admission)
    };
    assert!((0..count).filter(waits).count() + up > count as usize * 9 / 10);
    pair.nodes.iter_mut().for_each(|node| node.wire.send_cost = COST / 2);
    pair.run(2 * SECOND);
    assert_all_up(&pair);
    assert!(downs(&pair) == [0, 0] && !stats(&pair).is_full);
}

#[test]
fn only_the_sessions_that_make_the_load_are_stretched_and_never_mpls_tp() {
    let count = CAPACITY * 3 / 2;
    let config = |side| {
        pseudowires(count, true, "interval = '10ms'")
            + &mep::mep(side, "").replace("= 100\n", "= 99\n")
    };
    let mut pair = Pair::new(&config(A), &config(B), 1).unwrap();
    let is_mep = |number: u32| pair.nodes[A].session(number).unwrap().discriminator == 10;
    let mep = (0..=count).find(|&number| is_mep(number)).unwrap();
    for node in &mut pair.nodes {
        node.wire.send_cost = COST;
        node.edit(Edit::Timers(1, Timers { tx: 300_000, rx: 300_000, ..FAST }));
    }
    pair.run(5 * SECOND);
    assert_eq!([mep, 1].map(|number| interval(&pair, number)), [10_000, 300_000]);
    assert!(interval(&pair, 2) > 15_000 && downs(&pair) == [0, 0]);
}

#[test]
fn an_overloaded_daemon_restarts_without_a_down() {
    let config = pseudowires(2 * CAPACITY, true, "interval = '10ms'");
    let mut pair = costly(&config, 4);
    pair.run(5 * SECOND);
    restart::restart(&mut pair, &config, MILLISECOND);
    pair.nodes[A].wire.send_cost = COST;
    pair.run(3 * SECOND);
    assert_all_up(&pair);
    assert_eq!(downs(&pair), [0, 0]);
}

#[test]
fn stalls_that_are_made_up_for_stretch_nothing() {
    let mut pair = costly(&pseudowires(CAPACITY * 3 / 4, true, "interval = '10ms'"), 4);
    pair.run(2 * SECOND);
    for _ in 0..5 {
        pair.nodes.iter_mut().for_each(|node| node.stalled_until = pair.now + 80 * MILLISECOND);
        pair.run(300 * MILLISECOND);
    }
    assert_all_up(&pair);
    assert_eq!((stats(&pair).overloads, downs(&pair)), (0, [0, 0]));
}

#[test]
fn paths_that_work_one_way_keep_no_room_and_come_up_without_a_down_when_mended() {
    let count = CAPACITY * 3 / 2;
    let mut pair = costly(&pseudowires(count, true, "interval = '10ms'"), 1);
    pair.from[A].loss = 1.0;
    pair.run(8 * SECOND);
    let is_init = |number| pair.nodes[A].session(number).unwrap().condition.state == State::Init;
    assert!((0..count).all(is_init) && !stats(&pair).is_full);
    pair.from[A].loss = 0.0;
    pair.nodes[B].wire.send_cost = 0;
    pair.run(3 * SECOND);
    let fast = (0..count).filter(|&number| interval(&pair, number) == 10_000).count() as u32;
    assert!((CAPACITY / 2..=CAPACITY).contains(&fast) && downs(&pair) == [0, 0], "{fast}");
    assert_eq!(stats(&pair).stretch_percent, 100);
}

fn meps(side: usize, count: u32, keys: &str) -> String {
    let one = |number: u32| {
        mep::mep(side, keys)
            .replace("'m'", &format!("'m{number}'"))
            .replace("label = 100", &format!("label = {}", 100 + number))
            .replace("local_discriminator", "#")
            .replace("tunnel = 7", &format!("tunnel = {number}"))
    };
    (0..count).map(one).collect()
}

#[test]
fn mpls_tp_waits_for_room_at_a_start_and_in_a_reload() {
    let count = 2 * CAPACITY;
    for (role, ms) in [("independent", 10), ("coordinated", 100)] {
        let keys = format!("role = '{role}'\ninterval = '{ms}ms'");
        let mut pair = Pair::new(&meps(A, count, &keys), &meps(B, count, &keys), 1).unwrap();
        pair.nodes[A].wire.send_cost = COST;
        pair.run(3 * SECOND);
        for number in 0..count {
            pair.nodes.iter_mut().for_each(|node| node.edit(Edit::Timers(number, FAST)));
            pair.run(100 * MICROSECOND);
        }
        pair.run(SECOND);
        let fast = (0..count).filter(|&number| interval(&pair, number) == 10_000).count() as u32;
        assert!((CAPACITY / 2..=UNMEASURED).contains(&fast), "{role}, {ms} ms: {fast}");
        assert_eq!(downs(&pair), [0, 0], "{role}, {ms} ms");
    }
}

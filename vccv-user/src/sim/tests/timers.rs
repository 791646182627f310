use super::*;
use crate::proto::bfd::Timers;

/// The least and greatest gap, in thousandths of `interval`.
fn gap_range(pair: &mut Pair, side: usize, interval: Nanos) -> (u64, u64) {
    let frames = tap(pair, side, 300 * interval);
    let gaps = frames.windows(2).map(|pair| ((pair[1].0 - pair[0].0) * 1000).div_ceil(interval));
    (gaps.clone().min().unwrap(), gaps.max().unwrap())
}

#[test]
fn gaps_keep_to_the_jitter_range() {
    for us in [1000, 3300, 10_000, 2_000_000] {
        for (multiplier, most) in [(3, 1000), (1, 900)] {
            let [_, mut pair] =
                both_paths(1, &format!("interval = '{us}us'\nmultiplier = {multiplier}"));
            let (least, greatest) = gap_range(&mut pair, A, us * MICROSECOND);
            assert!(
                least >= 750 && greatest <= most,
                "{us} us x {multiplier}: {least}..{greatest}"
            );
            assert!(us < 10_000 || greatest - least > 100, "too little jitter");
            assert_eq!(downs(&pair), [0, 0]);
        }
    }
}

#[test]
fn a_session_that_is_not_up_sends_once_a_second() {
    let [_, mut pair] = both_paths(1, "interval = '10ms'");
    pair.from[B].loss = 1.0;
    pair.run(SECOND);
    let (least, greatest) = gap_range(&mut pair, A, SECOND);
    assert!(least >= 750 && greatest <= 1000);
    assert_eq!(control(&tap(&mut pair, A, SECOND)[0].1).desired_min_tx, 1_000_000);
}

#[test]
fn each_timer_is_raised_and_lowered_from_each_side() {
    for mut pair in both_paths(1, "interval = '10ms'") {
        for side in [A, B] {
            for (tx, rx) in [(200, 10), (10, 10), (10, 200), (10, 10), (2, 2), (500, 90), (10, 10)]
            {
                pair.nodes[side]
                    .edit(Edit::Timers(0, Timers { tx: tx * 1000, rx: rx * 1000, multiplier: 3 }));
                pair.run(2 * SECOND);
                for (sender, ms) in [(side, tx), (1 - side, rx)] {
                    let (least, greatest) =
                        gap_range(&mut pair, sender, u64::from(ms.max(10)) * MILLISECOND);
                    assert!(least >= 750 && greatest <= 1000, "{tx}/{rx}: {least}..{greatest}");
                }
            }
        }
        assert_eq!(downs(&pair), [0, 0]);
    }
}

#[test]
fn rapid_changes_on_both_sides_end_at_the_last_one() {
    for mut pair in both_paths(1, "interval = '10ms'") {
        let mut rng = fastrand::Rng::with_seed(3);
        pair.from.iter_mut().for_each(|direction| direction.delay = 2 * MILLISECOND);
        for _ in 0..2000 {
            let timers = Timers {
                tx: rng.u32(10_000..200_000),
                rx: rng.u32(10_000..200_000),
                multiplier: 3,
            };
            pair.nodes[rng.usize(..2)].edit(Edit::Timers(0, timers));
            pair.run(rng.u64(..60 * MILLISECOND));
        }
        pair.nodes.iter_mut().for_each(|node| {
            node.edit(Edit::Timers(0, Timers { tx: 7000, rx: 7000, multiplier: 4 }))
        });
        pair.run(2 * SECOND);
        assert_eq!(downs(&pair), [0, 0]);
        assert_eq!([A, B].map(|side| first(&pair, side).detection_time), [28 * MILLISECOND; 2]);
    }
}

#[test]
fn final_goes_at_once_on_every_encapsulation() {
    for keys in [
        "cc = 1",
        "cc = 2\ncv = 4",
        "cc = 3\ncv = 0x20\nvlans = [7, 8]",
        "control_word = false\ncc = 2",
        "control_word = false\ncc = 3\nflow_label = 99",
        "control_word = false\ncc = 4\ncv = 0x10\ntunnel_labels = [0]",
    ] {
        for mut pair in both_paths(1, keys) {
            pair.nodes[A].edit(Edit::Timers(0, Timers { tx: 400_000, rx: 400_000, multiplier: 3 }));
            pair.from[B].tap = Some(Vec::new());
            let polls: Vec<_> =
                tap(&mut pair, A, SECOND).into_iter().filter(|(_, f)| control(f).poll).collect();
            let finals: Vec<_> =
                pair.from[B].tap.iter().flatten().filter(|(_, f)| control(f).is_final).collect();
            assert_eq!((polls.len(), finals.len()), (1, 1), "{keys}");
            assert_eq!(finals[0].0, polls[0].0 + pair.from[A].delay);
            assert!(!control(&finals[0].1).poll);
        }
    }
}

//! Finds the most sessions that a load can have. Short trials bracket it, and a
//! full one confirms it.

use anyhow::Result;

/// How close the bracket gets, and how far a failed confirmation steps down.
const STEP: f64 = 1.15;
const CONFIRMATIONS: usize = 6;
/// One stall can fail any load, so a load counts as too much only after this many failures.
const TRIES: usize = 2;

/// Two significant digits: more would claim a precision that the search lacks.
fn rounded(sessions: f64) -> u32 {
    let unit = 10f64.powf((sessions.log10().floor() - 1.0).max(0.0));
    ((sessions / unit).round() * unit) as u32
}

/// `trial(sessions, full)` says whether one trial held. `range` bounds the sessions tried.
pub fn most_sessions(
    guess: f64,
    range: std::ops::RangeInclusive<u32>,
    mut trial: impl FnMut(u32, bool) -> Result<bool>,
) -> Result<Option<u32>> {
    let mut holds = |sessions: u32, full: bool| {
        (0..TRIES)
            .map(|_| trial(sessions, full))
            .find(|held| !matches!(held, Ok(false)))
            .unwrap_or(Ok(false))
    };
    let within = |sessions: f64| rounded(sessions).clamp(*range.start(), *range.end());
    let (mut good, mut bad): (Option<u32>, Option<u32>) = (None, None);
    let (mut next, mut stride) = (within(guess), STEP * STEP);
    while Some(next) != good && Some(next) != bad {
        *(if holds(next, false)? { &mut good } else { &mut bad }) = Some(next);
        next = match (good.map(f64::from), bad.map(f64::from)) {
            (Some(good), Some(bad)) if bad / good <= STEP * 1.05 => break,
            (Some(good), Some(bad)) => within((good * bad).sqrt()),
            (Some(good), None) => within(good * stride),
            (None, _) => within(f64::from(next) / stride),
        };
        stride = (stride * stride).min(3.0);
    }
    let Some(mut sessions) = good else { return Ok(None) };
    for attempt in 1..=CONFIRMATIONS {
        if holds(sessions, true)? {
            return Ok(Some(sessions));
        }
        if sessions == *range.start() {
            break;
        }
        sessions = within(f64::from(sessions) / STEP.powi(attempt as i32));
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lands_just_below_the_limit_from_any_guess() {
        for guess in [1.0, 900.0, 5000.0, 1e7] {
            let found = most_sessions(guess, 8..=500_000, |n, _| Ok(n <= 4321)).unwrap().unwrap();
            assert!((3500..=4321).contains(&found), "{found}");
        }
    }

    #[test]
    fn only_a_full_trial_counts() {
        let found =
            most_sessions(1000.0, 8..=9000, |n, full| Ok(n <= if full { 600 } else { 1000 }))
                .unwrap();
        assert!((400..=600).contains(&found.unwrap()));
        assert_eq!(most_sessions(100.0, 8..=9000, |_, full| Ok(!full)).unwrap(), None);
        assert_eq!(most_sessions(100.0, 8..=9000, |_, _| Ok(true)).unwrap(), Some(9000));
    }

    #[test]
    fn a_trial_that_fails_once_changes_nothing() {
        let steady = most_sessions(1000.0, 8..=9000, |n, _| Ok(n <= 4321)).unwrap();
        for unlucky in 0..12 {
            let mut trials = 0..;
            let found = most_sessions(1000.0, 8..=9000, |n, _| {
                Ok(trials.next() != Some(unlucky) && n <= 4321)
            });
            assert_eq!(found.unwrap(), steady);
        }
    }
}

//! Whether actions should treat a path as usable. A failure counts at once; a
//! recovery may have to wait out a hold-down, or the penalty for flapping.

use serde::{Deserialize, Serialize};

use super::assessment::Assessment;
use super::monitor::Condition;
use super::time::{Instant, Nanos};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub hold_down: Nanos,
    pub dampening: Option<Dampening>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dampening {
    /// This many failures in quick succession start the suppression.
    pub flaps: u32,
    pub half_life: Nanos,
    /// The longest suppression after the last failure.
    pub longest: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Good,
    Failed,
    /// Starting, or shut down at either end: no reason to act.
    Unknown,
}

/// How far a hold-down and dampening have got. It is stored, for the next daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Waiting {
    good_since_ns: Option<u64>,
    penalty: f64,
    penalised_at_ns: u64,
    suppressed_until_ns: u64,
}

/// What actions follow: the verdict, unless the pseudowire is in standby. Standby is no
/// failure, so it earns no penalty and its end waits for no hold-down.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usability {
    verdict: Verdict,
    usable: Option<bool>,
}

impl Usability {
    /// `usable` and `waiting` are from the process before.
    pub fn resume(usable: Option<bool>, waiting: Waiting, condition: &Condition) -> Self {
        let verdict = Verdict {
            usable: usable.filter(|_| !condition.standby),
            good_since: waiting.good_since_ns.map(Instant),
            penalty: waiting.penalty,
            penalised_at: Instant(waiting.penalised_at_ns),
            suppressed_until: Instant(waiting.suppressed_until_ns),
        };
        Self { verdict, usable }
    }

    pub fn waiting(&self) -> Waiting {
        let Verdict { good_since, penalty, penalised_at, suppressed_until, .. } = self.verdict;
        Waiting {
            good_since_ns: good_since.filter(|_| self.is_held()).map(|since| since.0),
            penalty,
            penalised_at_ns: penalised_at.0,
            suppressed_until_ns: suppressed_until.0,
        }
    }

    /// `None` until there is something to act on.
    pub fn usable(&self) -> Option<bool> {
        self.usable
    }

    /// It has failed, and no recovery counts yet.
    pub fn is_held(&self) -> bool {
        self.verdict.usable == Some(false)
    }

    pub fn health(&self, condition: &Condition) -> Health {
        match condition.assessment {
            Assessment::Working => Health::Good,
            Assessment::Failed => Health::Failed,
            // Every session starts so.
            Assessment::Unsignalled | Assessment::LinkDown if self.usable.is_some() => {
                Health::Failed
            }
            _ => Health::Unknown,
        }
    }

    /// Returns when to call again if nothing changes.
    pub fn handle(&mut self, now: Instant, condition: &Condition, policy: Policy) -> Instant {
        let next = self.verdict.handle(now, self.health(condition), policy);
        let usable = self.verdict.usable.or(self.usable);
        self.usable = usable.map(|usable| usable && !condition.standby);
        next
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Verdict {
    /// `None` until the path has been good or failed.
    pub usable: Option<bool>,
    good_since: Option<Instant>,
    /// Each failure adds one, and it halves every half-life.
    penalty: f64,
    penalised_at: Instant,
    suppressed_until: Instant,
}

impl Verdict {
    pub fn new(usable: Option<bool>) -> Self {
        Self { usable, ..Self::default() }
    }

    /// Returns when to call again if nothing changes.
    pub fn handle(&mut self, now: Instant, health: Health, policy: Policy) -> Instant {
        let was_good = self.good_since.is_some();
        self.good_since = (health == Health::Good).then(|| self.good_since.unwrap_or(now));
        match (health, self.good_since) {
            (Health::Failed, _) => {
                self.usable = Some(false);
                policy
                    .dampening
                    .filter(|_| was_good)
                    .into_iter()
                    .for_each(|dampening| self.penalise(now, dampening));
            }
            (_, Some(since)) if self.usable == Some(false) => {
                let release = self.suppressed_until.max(since + policy.hold_down);
                if now < release {
                    return release;
                }
                self.usable = Some(true);
            }
            (_, Some(_)) => self.usable = Some(true),
            (_, None) => {}
        }
        Instant::NEVER
    }

    fn penalise(&mut self, now: Instant, dampening: Dampening) {
        let half_life = dampening.half_life as f64;
        self.penalty =
            self.penalty * 0.5f64.powf((now - self.penalised_at) as f64 / half_life) + 1.0;
        self.penalised_at = now;
        if self.penalty > f64::from(dampening.flaps) - 0.5 || now < self.suppressed_until {
            // Until the penalty has decayed to that of a single failure.
            self.suppressed_until =
                now + ((self.penalty.log2() * half_life) as u64).min(dampening.longest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Health::*;
    use super::*;
    use crate::proto::time::SECOND;

    /// The verdict after each step, given in seconds.
    fn run(policy: Policy, steps: &[(u64, Health)]) -> String {
        let mut verdict = Verdict::default();
        let letter = |&(second, health): &(u64, Health)| {
            verdict.handle(Instant(second * SECOND), health, policy);
            verdict.usable.map_or('?', |usable| if usable { 'U' } else { 'd' })
        };
        steps.iter().map(letter).collect()
    }

    #[test]
    fn a_shutdown_changes_nothing_and_a_recovery_waits_out_the_hold_down() {
        let steps = [
            (0, Unknown),
            (1, Good),
            (2, Unknown),
            (3, Failed),
            (4, Good),
            (8, Failed),
            (9, Good),
            (13, Good),
            (14, Good),
        ];
        assert_eq!(run(Policy::default(), &steps), "?UUdUdUUU");
        assert_eq!(run(Policy { hold_down: 5 * SECOND, dampening: None }, &steps), "?UUdddddU");
    }

    #[test]
    fn quick_flaps_are_suppressed_for_a_bounded_time_and_slow_ones_are_not() {
        let policy = |longest| Policy {
            hold_down: 0,
            dampening: Some(Dampening {
                flaps: 3,
                half_life: 15 * SECOND,
                longest: longest * SECOND,
            }),
        };
        let flaps = |gap: u64| {
            (0..7)
                .map(|i| (i * gap, if i % 2 == 0 { Good } else { Failed }))
                .chain([(6 * gap + 15, Good), (6 * gap + 22, Good)])
                .collect::<Vec<_>>()
        };
        assert_eq!(run(policy(60), &flaps(1)), "UdUdUdddU");
        assert_eq!(run(policy(10), &flaps(1)), "UdUdUddUU");
        assert_eq!(run(policy(60), &flaps(30)), "UdUdUdUUU");
    }

    #[test]
    fn standby_is_not_usable_and_its_end_waits_for_no_hold_down() {
        let policy = Policy { hold_down: 5 * SECOND, dampening: None };
        let works = |standby| Condition {
            assessment: Assessment::Working,
            standby,
            ..Condition::default()
        };
        for mut usability in
            [Usability::default(), Usability::resume(Some(false), Waiting::default(), &works(true))]
        {
            for standby in [true, false, true, false] {
                usability.handle(Instant(0), &works(standby), policy);
                assert_eq!(usability.usable(), Some(!standby));
            }
        }
    }
}

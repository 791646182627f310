//! A service's status over time: its outages, the time that they took, and its latest changes.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::reason::{Reason, Reasons};
use crate::api::{self, ServiceStatus};
use crate::daemon::clock::Time;
use crate::daemon::is_default;
use crate::proto::time::{Instant, MICROSECOND, Nanos};

/// How many changes a service keeps.
pub const KEPT_CHANGES: u32 = 64;

struct Change {
    /// The time is in microseconds since 1970.
    time_us: u64,
    status: ServiceStatus,
    reason: Reason,
}

/// One change as it is stored. Each has the totals so far, so one record is all that a change costs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredChange {
    /// The service's first change has number 1.
    pub number: u32,
    time_us: u64,
    status: ServiceStatus,
    reason: String,
    #[serde(default, skip_serializing_if = "is_default")]
    outages: u32,
    /// The time of the outages that are over.
    #[serde(default, skip_serializing_if = "is_default")]
    unavailable_us: u64,
    /// If the change began an outage, its time counts from then.
    #[serde(default, skip_serializing_if = "is_default")]
    outage_since_us: Option<u64>,
}

pub struct History {
    status: ServiceStatus,
    reason: Reason,
    since: Instant,
    outages: u32,
    unavailable: Nanos,
    /// The present outage counts from then. This is [`Instant::NEVER`] if there is none.
    outage_since: Instant,
    /// How many changes there have been, of which the latest are kept.
    count: u32,
    changes: Vec<Change>,
}

pub fn carries_frames(status: ServiceStatus) -> bool {
    matches!(status, ServiceStatus::Up | ServiceStatus::Degraded)
}

pub fn rfc3339(time_us: u64) -> String {
    // The formatter refuses a year after 9999.
    let span = Duration::from_micros(time_us).min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + span).to_string()
}

impl History {
    /// A service that has never worked is down, but has had no outage.
    pub fn new(now: Instant, reason: Reason) -> Self {
        Self {
            status: ServiceStatus::Down,
            reason,
            since: now,
            outages: 0,
            unavailable: 0,
            outage_since: Instant::NEVER,
            count: 0,
            changes: Vec::new(),
        }
    }

    pub fn status(&self) -> ServiceStatus {
        self.status
    }

    pub fn reason(&self) -> &Reason {
        &self.reason
    }

    pub fn since(&self) -> Instant {
        self.since
    }

    pub fn outages(&self) -> u32 {
        self.outages
    }

    pub fn unavailable(&self, now: Instant) -> Nanos {
        self.unavailable.saturating_add(now - self.outage_since)
    }

    /// Returns the numbers of the changes that are kept.
    pub fn numbers(&self) -> std::ops::RangeInclusive<u32> {
        self.count.saturating_sub(KEPT_CHANGES - 1).max(1)..=self.count
    }

    /// Returns the old status if the new one is another. A new reason alone is no change.
    pub fn set(
        &mut self,
        time: Time,
        status: ServiceStatus,
        reason: Reason,
    ) -> Option<ServiceStatus> {
        self.reason = reason.clone();
        let old = Some(std::mem::replace(&mut self.status, status)).filter(|&old| old != status)?;
        let is_outage = carries_frames(old) && status == ServiceStatus::Down;
        (self.unavailable, self.since) = (self.unavailable(time.now), time.now);
        self.outages = self.outages.saturating_add(is_outage.into());
        self.outage_since = if is_outage { time.now } else { Instant::NEVER };
        self.count = self.count.saturating_add(1);
        self.push(Change { time_us: time.wall_us, status, reason });
        Some(old)
    }

    fn push(&mut self, change: Change) {
        self.changes.drain(..self.changes.len().saturating_sub(KEPT_CHANGES as usize - 1));
        // Most services change once, so the list starts smaller than a vector would.
        self.changes.reserve_exact(usize::from(self.changes.len() < 4));
        self.changes.push(change);
    }

    pub fn clear_counters(&mut self, now: Instant) {
        (self.outages, self.unavailable) = (0, 0);
        self.outage_since = self.outage_since.max(now);
    }

    /// Returns the latest change as it is to be stored.
    pub fn latest(&self, time: Time, service: &str) -> Option<StoredChange> {
        let change = self.changes.last()?;
        Some(StoredChange {
            number: self.count,
            time_us: change.time_us,
            status: change.status,
            reason: change.reason.text(service),
            outages: self.outages,
            unavailable_us: self.unavailable / MICROSECOND,
            outage_since_us: (self.outage_since != Instant::NEVER)
                .then(|| time.to_wall(self.outage_since)),
        })
    }

    /// Takes a stored change. They must come oldest first, and the latest may come again.
    pub fn restore(
        &mut self,
        time: Time,
        service: &str,
        stored: &StoredChange,
        reasons: &mut Reasons,
    ) {
        if stored.number < self.count {
            return;
        }
        if stored.number == self.count {
            self.changes.pop();
        }
        let reason = reasons.share_stored(&stored.reason, service);
        self.push(Change {
            time_us: stored.time_us,
            status: stored.status,
            reason: reason.clone(),
        });
        (self.status, self.reason, self.count) = (stored.status, reason, stored.number);
        (self.since, self.outages) = (time.to_instant(stored.time_us), stored.outages);
        self.unavailable = stored.unavailable_us.saturating_mul(MICROSECOND);
        self.outage_since = stored.outage_since_us.map_or(Instant::NEVER, |at| time.to_instant(at));
    }

    pub fn describe(&self, service: &str) -> Vec<api::ServiceChange> {
        let describe = |change: &Change| api::ServiceChange {
            time: rfc3339(change.time_us),
            status: change.status,
            reason: change.reason.text(service),
        };
        self.changes.iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::ServiceStatus::*;
    use super::*;
    use crate::proto::time::SECOND;

    fn at(second: u64) -> Time {
        Time { now: Instant(second * SECOND), wall_us: (1_000_000 + second) * 1_000_000 }
    }

    /// Makes one change a second, and returns what each stored.
    fn run(statuses: &[ServiceStatus]) -> (History, Vec<StoredChange>) {
        let reason = Reasons::default().share_stored("why", "a");
        let (mut history, mut stored) = (History::new(Instant(0), reason.clone()), Vec::new());
        for (second, &status) in (1..).zip(statuses) {
            history.set(at(second), status, reason.clone());
            stored.extend(history.latest(at(second), "a"));
        }
        (history, stored)
    }

    #[test]
    fn only_a_fall_from_carrying_frames_is_an_outage() {
        let (history, _) =
            run(&[Down, Up, Down, Down, Degraded, Down, Shutdown, Down, Standby, Down, Up]);
        assert_eq!((history.outages(), history.unavailable(at(99).now)), (2, 3 * SECOND));
        assert_eq!(history.describe("a").len(), 9);
    }

    #[test]
    fn the_next_daemon_goes_on_with_the_outage_and_keeps_the_latest_changes() {
        let (old, stored) = run(&[Up, Down].repeat(50));
        let mut reasons = Reasons::default();
        let mut new = History::new(Instant(0), old.reason().clone());
        stored
            .iter()
            .chain(stored.last())
            .for_each(|it| new.restore(at(105), "a", it, &mut reasons));
        assert_eq!((new.outages(), new.unavailable(at(110).now)), (50, 59 * SECOND));
        assert_eq!((new.numbers(), new.describe("a").len()), (37..=100, 64));
        assert_eq!(new.describe("a")[0].time, old.describe("a")[0].time);
        new.clear_counters(at(110).now);
        assert_eq!((new.outages(), new.unavailable(at(112).now)), (0, 2 * SECOND));
    }
}

//! Logs services' changes. They are gathered for a moment, so that one cause that takes many
//! services down makes one line, which no rate limit has to drop.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;
use tracing::{info, warn};

use super::reason::Reason;
use crate::api::ServiceStatus;
use crate::config;
use crate::proto::time::{Instant, MILLISECOND, Nanos, SECOND};

/// The changes are logged once there has been none for this long, or the first is this old.
const QUIET: Nanos = 250 * MILLISECOND;
const LONGEST_WAIT: Nanos = 2 * SECOND;
/// This many changes with one cause make one line, which names this many of them.
const GROUP: usize = 10;
/// Past this many lines at once, the other changes are counted by their statuses alone.
const MOST_LINES: usize = 1000;

/// A change of a service's status.
#[derive(Clone)]
pub struct Change {
    /// The primary's configuration, which has the service's name.
    pub config: Arc<config::Session>,
    pub old: ServiceStatus,
    pub new: ServiceStatus,
    pub reason: Reason,
}

#[derive(Debug, PartialEq)]
pub struct Line {
    /// This is `None` in a line about several services.
    service: Option<String>,
    from: ServiceStatus,
    to: ServiceStatus,
    count: usize,
    message: String,
}

impl Line {
    pub fn write(&self) {
        let Self { service, from, to, count, message } = self;
        match (service, matches!(to, ServiceStatus::Down | ServiceStatus::Degraded)) {
            (Some(service), true) => warn!(service, %from, %to, "{message}"),
            (Some(service), false) => info!(service, %from, %to, "{message}"),
            (None, true) => warn!(services = count, %from, %to, "{message}"),
            (None, false) => info!(services = count, %from, %to, "{message}"),
        }
    }
}

#[derive(Default)]
pub struct Log {
    changes: Vec<Change>,
    first_at: Instant,
    last_at: Instant,
}

impl Log {
    pub fn push(&mut self, now: Instant, change: Change) {
        if self.changes.is_empty() {
            self.first_at = now;
        }
        self.last_at = now;
        self.changes.push(change);
    }

    pub fn deadline(&self) -> Instant {
        let due = (self.last_at + QUIET).min(self.first_at + LONGEST_WAIT);
        if self.changes.is_empty() { Instant::NEVER } else { due }
    }

    /// Returns the lines for all that has been gathered. A group's line stands where its first
    /// change would have.
    pub fn take_lines(&mut self) -> Vec<Line> {
        let changes = std::mem::take(&mut self.changes);
        let mut groups: HashMap<(ServiceStatus, ServiceStatus, &str), Vec<&Change>> =
            changes.iter().into_group_map_by(|it| (it.old, it.new, it.reason.cause()));
        let (mut lines, mut rest): (Vec<Line>, Vec<&Change>) = Default::default();
        for change in &changes {
            let (key, name) =
                ((change.old, change.new, change.reason.cause()), &change.config.name);
            match groups.get(&key).map(Vec::len) {
                None => {}
                Some(_) if lines.len() >= MOST_LINES => rest.push(change),
                Some(GROUP..) => {
                    lines.extend(groups.remove(&key).and_then(|all| summary(&all, key.2)))
                }
                Some(_) => lines.push(Line {
                    service: Some(name.clone()),
                    from: change.old,
                    to: change.new,
                    count: 1,
                    message: change.reason.text(name),
                }),
            }
        }
        let by_statuses = rest.into_iter().into_group_map_by(|change| (change.old, change.new));
        let causes = "they have various causes, which `vccvctl services` gives";
        lines.extend(by_statuses.values().filter_map(|all| summary(all, causes)));
        lines
    }
}

fn summary(changes: &[&Change], cause: &str) -> Option<Line> {
    let (first, count) = (changes.first()?, changes.len());
    let names = changes.iter().take(GROUP).map(|change| &change.config.name).join(", ");
    let more = if count > GROUP { format!(" and {} more", count - GROUP) } else { String::new() };
    let message = format!("{count} services are {}: {cause} ({names}{more})", first.new);
    Some(Line { service: None, from: first.old, to: first.new, count, message })
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::super::reason::Words;
    use super::*;
    use crate::daemon::samples::config;

    fn fail(log: &mut Log, millisecond: u64, index: u32, cause: &str) {
        let reason = Rc::new(Words::new(format!("alone: {cause}"), cause));
        let (config, old, new) = (config(index, ""), ServiceStatus::Up, ServiceStatus::Down);
        log.push(Instant(millisecond * MILLISECOND), Change { config, old, new, reason });
    }

    #[test]
    fn one_cause_makes_one_line_and_other_changes_keep_their_own() {
        let mut log = Log::default();
        fail(&mut log, 0, 500, "first");
        (0..201).for_each(|index| fail(&mut log, 10 * u64::from(index), index, "port p is dead"));
        (0..9).for_each(|index| fail(&mut log, 2000, 300 + index, "few"));
        assert_eq!(log.deadline(), Instant(LONGEST_WAIT));
        let lines = log.take_lines();
        assert_eq!((lines.len(), lines[0].service.as_deref()), (11, Some("pw500")));
        assert!(lines[1].message.starts_with("201 services are down: port p is dead (pw0, pw1,"));
        assert!(lines[1].message.ends_with("pw9 and 191 more)"));
        assert_eq!((&*lines[10].message, log.deadline()), ("alone: few", Instant::NEVER));
    }

    #[test]
    fn every_change_is_counted_however_many_causes_there_are() {
        let mut log = Log::default();
        (0..1500).for_each(|index| fail(&mut log, 0, index, &index.to_string()));
        let lines = log.take_lines();
        assert_eq!((lines.len(), lines.iter().map(|it| it.count).sum::<usize>()), (1001, 1500));
    }
}

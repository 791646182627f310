//! When each session is next to be polled.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use tokio::sync::Notify;

use crate::daemon::SessionId;
use crate::dataplane::now;
use crate::proto::time::{Instant, SECOND};

#[derive(Default)]
struct Queue {
    by_time: BTreeSet<(Instant, SessionId)>,
    by_session: HashMap<SessionId, Instant>,
}

#[derive(Default)]
pub struct Scheduler {
    queue: RefCell<Queue>,
    changed: Notify,
}

impl Scheduler {
    pub fn poll_now(&self, id: SessionId) {
        self.schedule(id, Instant(0));
        self.changed.notify_one();
    }

    /// Replaces the session's time. It is for the polling task, so it wakes nobody.
    pub fn schedule(&self, id: SessionId, at: Instant) {
        let mut queue = self.queue.borrow_mut();
        if let Some(old) = queue.by_session.remove(&id) {
            queue.by_time.remove(&(old, id));
        }
        if at != Instant::NEVER {
            queue.by_session.insert(id, at);
            queue.by_time.insert((at, id));
        }
    }

    pub fn pop_due(&self, now: Instant) -> Option<SessionId> {
        let (_, id) = self.queue.borrow().by_time.first().copied().filter(|&(at, _)| at <= now)?;
        self.schedule(id, Instant::NEVER);
        Some(id)
    }

    /// Returns when a session may be due.
    pub async fn wait(&self) {
        let next = self.queue.borrow().by_time.first().map_or(Instant::NEVER, |&(at, _)| at);
        let wait = Duration::from_nanos((next - now()).min(60 * SECOND));
        if !wait.is_zero() {
            tokio::time::timeout(wait, self.changed.notified()).await.ok();
        }
    }
}

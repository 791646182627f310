//! Makes the PE's changes to links and neighbours, in order, on another thread.

use std::cell::RefCell;

use anyhow::Result;
use tokio::sync::Notify;

use super::Daemon;
use crate::netlink::KernelChange;

/// The results of at most this many changes wait for each other.
const BATCH: usize = 64;

#[derive(Default)]
pub(super) struct Lane {
    waiting: RefCell<std::collections::VecDeque<KernelChange>>,
    has_work: Notify,
}

impl Lane {
    pub fn push(&self, change: KernelChange) {
        self.waiting.borrow_mut().push_back(change);
        self.has_work.notify_one();
    }

    /// Runs for ever.
    pub async fn run(&self, daemon: &Daemon) -> Result<()> {
        loop {
            let next = || self.waiting.borrow_mut().pop_front();
            let batch: Vec<KernelChange> = std::iter::from_fn(next).take(BATCH).collect();
            if batch.is_empty() {
                self.has_work.notified().await;
                continue;
            }
            let make =
                || batch.into_iter().map(|change| (change.make(), change)).collect::<Vec<_>>();
            for (result, change) in tokio::task::spawn_blocking(make).await? {
                daemon.change(|pe| pe.handle_kernel_result(change, result));
            }
        }
    }
}

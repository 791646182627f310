//! Feeds systemd's watchdog, so that a hung daemon is replaced while XDP still stands in for it.
//!
//! A thread of its own does that: the control plane may be busy for longer than an engine may hang.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tracing::error;

use crate::daemon::monitors::engines::{Engines, Liveness};
use crate::dataplane::now;
use crate::proto::time::{Instant, MICROSECOND, Nanos, SECOND};

/// The control plane counts as hung after this long. Handing over many LDP sessions takes seconds.
const CONTROL_TIMEOUT: Nanos = 10 * SECOND;
/// Several feedings fit the shortest timeout.
const FEED_INTERVAL: Duration = Duration::from_millis(125);
/// The log names what hangs after this many, while there is still time to.
const MISSED_FEEDS_TO_LOG: u64 = 4;

/// A third leaves two thirds of the grace for the next daemon's start.
fn timeout(restart_grace: Duration) -> Nanos {
    (restart_grace.as_nanos() as Nanos / 3).clamp(SECOND, 60 * SECOND)
}

#[derive(Default)]
pub struct Watchdog {
    control_ran_at: Arc<AtomicU64>,
    /// What systemd was last told. `None` until the start, and if it wants no feeding.
    timeout: Cell<Option<Nanos>>,
}

impl Watchdog {
    /// This must wait until the daemon is ready: the first feeding starts systemd's timer.
    pub fn start(&self, engines: &Engines, restart_grace: Duration) -> Result<()> {
        if std::env::var_os("WATCHDOG_USEC").is_some() {
            self.control_ran_at.store(now().0, Relaxed);
            let (ran_at, liveness) = (self.control_ran_at.clone(), engines.liveness());
            std::thread::Builder::new()
                .name("watchdog".into())
                .spawn(move || feed(&ran_at, &liveness))?;
            self.timeout.set(Some(0));
            self.set_timeout(restart_grace);
        }
        Ok(())
    }

    pub fn set_timeout(&self, restart_grace: Duration) {
        if self.timeout.get().is_some() {
            let wanted = timeout(restart_grace);
            self.timeout.set(Some(wanted));
            sd_notify::notify(&[NotifyState::WatchdogUsec((wanted / MICROSECOND) as u32)]).ok();
        }
    }

    /// Shows that the control plane runs, and follows `restart_grace`. It is called every second.
    pub fn tick(&self, restart_grace: Duration) {
        self.control_ran_at.store(now().0, Relaxed);
        if self.timeout.get() != Some(timeout(restart_grace)) {
            self.set_timeout(restart_grace);
        }
    }
}

fn feed(control_ran_at: &AtomicU64, liveness: &Liveness) {
    let mut missed: u64 = 0;
    loop {
        liveness.ask();
        std::thread::sleep(FEED_INTERVAL);
        let is_control_hung = now() - Instant(control_ran_at.load(Relaxed)) > CONTROL_TIMEOUT;
        let hung = liveness.silent_engine().map(|engine| format!("engine {engine}"));
        let Some(hung) = hung.or(is_control_hung.then(|| "the control plane".into())) else {
            missed = 0;
            sd_notify::notify(&[NotifyState::Watchdog]).ok();
            continue;
        };
        missed += 1;
        if missed == MISSED_FEEDS_TO_LOG {
            error!("{hung} does not answer; unless it does soon, systemd will start vccvd again");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_is_a_third_of_the_grace_within_bounds() {
        let seconds = |grace| timeout(Duration::from_secs(grace)) / SECOND;
        assert_eq!([0, 3, 30, 3600].map(seconds), [1, 1, 10, 60]);
    }
}

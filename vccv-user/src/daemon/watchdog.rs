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

use super::engines::{Engines, Liveness};
use super::settings::Settings;
use crate::dataplane::now;
use crate::proto::time::{Instant, MICROSECOND, Nanos, SECOND};

/// A reload of the largest file keeps the control plane busy for seconds.
const CONTROL_PATIENCE: Nanos = 10 * SECOND;
/// Several fit the shortest timeout.
const FEED_INTERVAL: Duration = Duration::from_millis(125);
/// The log names what hangs after this many, while there is still time to.
const MISSED_FEEDS_TO_LOG: u64 = 4;

/// That leaves two thirds of the grace for the next daemon's start.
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
    /// Not before the daemon is ready: the first feeding starts systemd's timer.
    pub fn start(&self, engines: &Engines, settings: &Settings) -> Result<()> {
        if std::env::var_os("WATCHDOG_USEC").is_some() {
            self.control_ran_at.store(now().0, Relaxed);
            let (ran_at, liveness) = (self.control_ran_at.clone(), engines.liveness());
            std::thread::Builder::new()
                .name("watchdog".into())
                .spawn(move || feed(&ran_at, &liveness))?;
            self.timeout.set(Some(0));
            self.set_timeout(settings);
        }
        Ok(())
    }

    pub fn set_timeout(&self, settings: &Settings) {
        if self.timeout.get().is_some() {
            let wanted = timeout(settings.current().daemon.restart_grace);
            self.timeout.set(Some(wanted));
            sd_notify::notify(&[NotifyState::WatchdogUsec((wanted / MICROSECOND) as u32)]).ok();
        }
    }

    /// Shows that the control plane runs, and follows `restart_grace`, for ever.
    pub async fn run(&self, settings: &Settings) -> Result<()> {
        loop {
            self.control_ran_at.store(now().0, Relaxed);
            if self.timeout.get() != Some(timeout(settings.current().daemon.restart_grace)) {
                self.set_timeout(settings);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

fn feed(control_ran_at: &AtomicU64, liveness: &Liveness) {
    let mut missed: u64 = 0;
    loop {
        liveness.ask();
        std::thread::sleep(FEED_INTERVAL);
        let is_control_hung = now() - Instant(control_ran_at.load(Relaxed)) > CONTROL_PATIENCE;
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

//! Feeds systemd's watchdog, so that a hung daemon is replaced while XDP still stands in for it.
//!
//! A thread of its own does that: the control plane may be busy for longer than an engine may hang.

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

/// Runs for ever. Only while `is_in_charge` does it set the timeout, since a successor may yet fail.
pub async fn run(
    engines: &Engines,
    settings: &Settings,
    is_in_charge: impl Fn() -> bool,
) -> Result<()> {
    if std::env::var_os("WATCHDOG_USEC").is_none() {
        return std::future::pending().await;
    }
    let control_ran_at = Arc::new(AtomicU64::new(now().0));
    let (ran_at, liveness) = (control_ran_at.clone(), engines.liveness());
    std::thread::Builder::new().name("watchdog".into()).spawn(move || feed(&ran_at, &liveness))?;
    let mut told: Option<Nanos> = None;
    loop {
        control_ran_at.store(now().0, Relaxed);
        let wanted = timeout(settings.current().daemon.restart_grace);
        if is_in_charge() && told.replace(wanted) != Some(wanted) {
            sd_notify::notify(&[NotifyState::WatchdogUsec((wanted / MICROSECOND) as u32)]).ok();
        }
        tokio::time::sleep(2 * FEED_INTERVAL).await;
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

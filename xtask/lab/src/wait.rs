//! Bounded waiting that Ctrl-C ends with an error, so that guards clean up.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
const STEP: Duration = Duration::from_millis(50);

pub fn catch_interrupts() -> Result<()> {
    Ok(ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?)
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn pause(span: Duration) -> Result<()> {
    let end = Instant::now() + span;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        check_interrupt()?;
        sleep(left.min(4 * STEP));
    }
    Ok(())
}

/// Waits up to 20 s. An error from `condition` means "not yet".
pub fn until(what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
    within(Duration::from_secs(20), what, condition)
}

pub fn within(
    limit: Duration,
    what: &str,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let end = Instant::now() + limit;
    loop {
        match condition() {
            Ok(true) => return Ok(()),
            _ if Instant::now() < end => pause(STEP)?,
            Ok(false) => bail!("timed out waiting for {what}"),
            Err(error) => return Err(error.context(format!("timed out waiting for {what}"))),
        }
    }
}

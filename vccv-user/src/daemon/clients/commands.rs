//! The requests that take more than one round: those that make a plan, and a few that wait.
//!
//! Plans are made and applied one at a time, and only other plans wait for that.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::task::{spawn_blocking, yield_now};
use tracing::{info, warn};

use super::show;
use crate::api::{Applied, Changes, Filter, Preview};
use crate::config;
use crate::daemon::pe::Reading;
use crate::daemon::plan::Text;
use crate::daemon::shell::Daemon;
use crate::dataplane::thread::release_memory;

/// How many sessions are handled between two chances for other tasks to run.
const STRIDE: usize = 256;

async fn read_file(daemon: &Daemon) -> Result<Reading> {
    let request = daemon.pe().reload_request();
    spawn_blocking(move || config::read_text(&request.path).map(|text| request.read(&text)))
        .await??
}

/// Waits until the plan that has just been started is applied and stored.
async fn finish(daemon: &Daemon) {
    daemon.wait_until(|pe| !pe.is_applying()).await;
    daemon.settle().await;
}

/// Applies only the difference, and nothing unless the whole file is good.
pub async fn reload(daemon: &Daemon) -> Result<Applied> {
    let _turn = daemon.planning.lock().await;
    let reading = read_file(daemon).await?;
    let applied = daemon.change(|pe| pe.reload(reading))?;
    finish(daemon).await;
    spawn_blocking(release_memory).await?;
    applied.warnings.iter().for_each(|warning| warn!("{warning}"));
    info!("reloaded: {}", applied.changes);
    Ok(applied)
}

pub async fn preview_reload(daemon: &Daemon) -> Result<Preview> {
    let _turn = daemon.planning.lock().await;
    let mut reading = read_file(daemon).await?;
    let mut preview = daemon.pe().preview(&mut reading)?;
    let changed = reading.plan.changed.iter().map(|(id, config)| (*id, Some(config)));
    for (position, (id, config)) in
        changed.chain(reading.plan.removed.iter().map(|&id| (id, None))).enumerate()
    {
        daemon.pe().preview_change(id, config, &mut preview);
        if position % STRIDE == STRIDE - 1 {
            yield_now().await;
        }
    }
    let free = move || {
        drop(reading);
        release_memory();
    };
    spawn_blocking(free).await?;
    Ok(preview)
}

pub async fn add(daemon: &Daemon, text: Text) -> Result<Applied> {
    let _turn = daemon.planning.lock().await;
    let request = daemon.pe().add_request(text);
    let mut request = spawn_blocking(|| request.read_alone()).await??;
    for start in (0..request.len()).step_by(STRIDE) {
        request.find_rivals(start..start + STRIDE, &daemon.pe());
        yield_now().await;
    }
    let (text, reading) = spawn_blocking(|| request.finish()).await??;
    let applied = daemon.change(|pe| pe.add(text, reading))?;
    finish(daemon).await;
    Ok(applied)
}

pub async fn remove(daemon: &Daemon, name: &str) -> Result<Changes> {
    let _turn = daemon.planning.lock().await;
    let changes = daemon.change(|pe| pe.remove(name))?;
    finish(daemon).await;
    Ok(changes)
}

/// Returns how many sessions' counters it has cleared.
pub async fn clear_counters(daemon: &Daemon, name: Option<String>) -> Result<usize> {
    if name.is_none() {
        daemon.near_misses.clear()?;
    }
    let ids = show::select(&daemon.pe(), &Filter { name, ..Filter::default() })?;
    for chunk in ids.chunks(STRIDE) {
        daemon.change(|pe| chunk.iter().try_for_each(|&id| pe.clear_counters(id)))?;
        daemon.settle().await;
    }
    Ok(ids.len())
}

/// Waits for the peer's answer. Returns the name of the pseudowire that has taken over.
pub async fn switch_over(daemon: &Daemon, name: &str) -> Result<String> {
    let (id, other) = daemon.change(|pe| pe.switch_over(name))?;
    daemon.wait_until(|pe| pe.forwarder.has_taken_over(id).is_some()).await;
    let has_taken_over = daemon.pe().forwarder.has_taken_over(id) == Some(true);
    // The pause lets the two ends exchange their new statuses, so that the reply shows them.
    tokio::time::sleep(Duration::from_millis(20)).await;
    ensure!(
        has_taken_over,
        "the peer keeps {other:?} in standby, so nothing has changed; look at that end"
    );
    Ok(other)
}

//! A clean stop, which leaves a successor only the added sessions and the services' histories.

use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use crate::daemon::interfaces::devices::DRIVER_TIMEOUT;
use crate::daemon::monitors::engines::{Order, SNAPSHOTS_PER_JOB};
use crate::daemon::pe::Pe;
use crate::daemon::shell::Daemon;
use crate::engine::Edit;
use crate::wire::bfd::State;

/// The wait is long enough for the first repeat of AdminDown, which follows within a second.
const SHUTDOWN_WAIT: Duration = Duration::from_millis(1200);

impl Daemon {
    /// Tells the peers AdminDown, waits a little for those that have not answered, and detaches.
    pub async fn stop(&self) -> Result<()> {
        let _turn = self.planning.lock().await;
        info!("stopping");
        sd_notify::notify(&[NotifyState::Stopping]).ok();
        self.change(Pe::stop);
        self.settle().await;
        let mut unaware = self.pe().monitors.ids();
        for chunk in unaware.chunks(8 * SNAPSHOTS_PER_JOB) {
            let disable = chunk.iter().map(|id| Order::Edit(Edit::Enable(id.number(), false)));
            self.engines.carry_out(disable.collect()).await?;
        }
        let deadline = Instant::now() + SHUTDOWN_WAIT;
        while !unaware.is_empty() && Instant::now() < deadline {
            sleep(Duration::from_millis(20)).await;
            for chunk in std::mem::take(&mut unaware).chunks(SNAPSHOTS_PER_JOB) {
                let snapshots = self.engines.snapshot(chunk).await?.into_iter();
                let up =
                    snapshots.filter(|(_, s)| matches!(s.remote.state, State::Up | State::Init));
                unaware.extend(up.map(|(id, _)| id));
            }
        }
        self.change(Pe::let_go);
        self.settle().await;
        timeout(Duration::from_nanos(DRIVER_TIMEOUT), self.wait_until(Pe::are_links_changed))
            .await
            .ok();
        self.engines.freeze().await?;
        let withdrawn =
            self.devices.call_or_give_up(async |devices| devices.withdraw().await).await;
        std::fs::remove_file(&self.pe().settings.daemon().socket).ok();
        self.change(Pe::close).and(withdrawn)
    }
}

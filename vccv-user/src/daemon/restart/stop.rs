//! A clean stop, which leaves nothing for a successor but the added sessions.

use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::time::{Instant, sleep};
use tracing::info;

use super::state_file::Contents;
use crate::daemon::Daemon;
use crate::daemon::engines::SNAPSHOTS_PER_JOB;
use crate::engine::Edit;
use crate::wire::bfd::State;

/// Long enough for the first repeat of AdminDown, which follows within a second.
const SHUTDOWN_WAIT: Duration = Duration::from_millis(1200);

impl Daemon {
    /// Tells the peers AdminDown, waits a little for those that have not answered, and detaches.
    pub async fn stop(&self) -> Result<()> {
        let mut xdp = self.xdp.lock().await;
        info!("stopping");
        sd_notify::notify(&[NotifyState::Stopping]).ok();
        self.process.is_running.set(false);
        let mut unaware = self.sessions.read().ids();
        self.engines.edit_each(&unaware, |number| Edit::Enable(number, false)).await?;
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
        self.ldp.shut_down().await;
        self.actions.carriers().release_all(&self.netlink, || self.save()).await;
        self.flags.apply(&Default::default(), &self.netlink, || self.save()).await;
        self.engines.freeze().await?;
        xdp.withdraw(&self.settings.current().daemon).await;
        std::fs::remove_file(&self.settings.current().daemon.socket).ok();
        let additions = self.settings.additions();
        self.state_file.write(&Contents { additions, ..Contents::default() })
    }
}

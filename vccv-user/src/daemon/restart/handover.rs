//! `vccvctl restart`: the running daemon starts its successor and hands over.
//!
//! They talk over a socket pair, which is the successor's standard input. The old
//! daemon sends its descriptors. The successor builds everything, with its engines
//! paused, and says `ready`. The old daemon stops speaking LDP, and sends those
//! connections. Its engines stop and save; on `go` the new ones resume from that, the
//! XDP dispatcher is switched, and the successor says `running`.
//! Until then, any failure leaves the old daemon as it was.

use std::os::fd::{AsFd, BorrowedFd};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::time::timeout;
use tracing::{error, info};

use super::HandoverSocket;
use crate::daemon::Daemon;
use crate::daemon::xdp::Xdp;

const TIME_TO_PREPARE: Duration = Duration::from_secs(50);
const TIME_TO_SWITCH: Duration = Duration::from_secs(2);

impl Daemon {
    /// Returns the successor's process ID. The caller must then exit, and tidy nothing.
    pub async fn restart(&self, xdp: &mut Xdp) -> Result<u32> {
        self.save()?;
        let (socket, theirs) = HandoverSocket::pair(TIME_TO_SWITCH)?;
        let binary = self.process.binary.display();
        let spawned = Command::new(&self.process.binary)
            .arg("--config")
            .arg(self.settings.path())
            .arg("--takeover")
            .args(self.process.log_json.then_some("--log-json"))
            .stdin(theirs)
            .spawn();
        let mut child: Child =
            spawned.with_context(|| format!("cannot run {binary}; the running daemon goes on"))?;
        let mut is_frozen = false;
        info!("handing over to process {}", child.id());
        let Err(error) = self.hand_over(xdp, socket, &mut is_frozen).await else {
            return Ok(child.id());
        };
        // Before it dies, because its maps die with it; and after, because it may have acted last.
        let take_back = |xdp: &Xdp| {
            if is_frozen && let Err(error) = xdp.switch_attachments() {
                error!("cannot take the XDP links back: {error:#}");
            }
        };
        take_back(xdp);
        child.kill().ok();
        if is_frozen {
            self.engines.run(None).await?;
        }
        child.wait().ok();
        // It may have announced itself already.
        sd_notify::notify(&[NotifyState::MainPid(std::process::id())]).ok();
        self.watchdog.set_timeout(&self.settings);
        take_back(xdp);
        self.ldp.resume();
        // An older release sets aside a state file that it cannot read.
        self.state_file.save_soon();
        if is_frozen && let Err(error) = xdp.publish() {
            error!("cannot pin the maps again: {error:#}");
        }
        Err(error.context(format!("{binary} could not take over, and the running daemon goes on")))
    }

    async fn hand_over(
        &self,
        xdp: &Xdp,
        socket: HandoverSocket,
        is_frozen: &mut bool,
    ) -> Result<()> {
        // If sending fails, the successor has gone, and the wait below learns why.
        socket.send_descriptors(&self.descriptors(xdp)?).ok();
        let ready = timeout(TIME_TO_PREPARE, socket.expect("ready"));
        ready.await.context("it was not ready in time")??;
        socket.send_more_descriptors(&self.ldp.suspend()?)?;
        *is_frozen = true;
        self.engines.freeze().await?;
        socket.send("go", None)?;
        timeout(TIME_TO_SWITCH, socket.expect("running"))
            .await
            .context("it did not start in time")?
    }

    /// By the names that [`super::inherited`] reads.
    fn descriptors<'a>(&'a self, xdp: &'a Xdp) -> Result<Vec<(String, BorrowedFd<'a>)>> {
        let mut named = vec![("listener".to_owned(), self.process.listener.as_fd())];
        named.extend(xdp.pins().map(|pins| ("pins".to_owned(), pins.lock.as_fd())));
        let maps = xdp.program().maps_for_successor()?;
        named.extend(maps.into_iter().map(|(name, fd)| (format!("map {name}"), fd)));
        named.extend(xdp.dispatcher_descriptors().map(|(name, fd)| (name.to_owned(), fd)));
        named.extend(xdp.attachments().map(|(ifindex, attachment)| {
            (format!("link {ifindex} {}", attachment.mode.name()), attachment.link.as_fd())
        }));
        Ok(named)
    }
}

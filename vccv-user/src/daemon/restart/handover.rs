//! `vccvctl restart`: the running daemon starts its successor and hands over.
//!
//! They talk over a socket pair, which is the successor's standard input. The old daemon sends its
//! descriptors, and goes on with all its work. The successor builds everything, with its engines
//! paused, and says `ready`. The old daemon stores what it has, stops acting, and sends LDP's
//! connections. Its engines stop and save. On `go` the successor reads what has been stored since
//! it began, its engines resume, the XDP dispatcher is switched, and it says `running`. Last, the
//! old daemon relays the status messages that reached it after `ready`.
//!
//! Until `running`, any failure leaves the old daemon as it was.

use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use sd_notify::NotifyState;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use super::HandoverSocket;
use crate::daemon::pe::Pe;
use crate::daemon::shell::Daemon;

const TIME_TO_PREPARE: Duration = Duration::from_secs(50);
const TIME_TO_SWITCH: Duration = Duration::from_secs(2);

impl Daemon {
    /// Returns the successor's process ID. The caller must then exit, and tidy nothing.
    pub async fn restart(&self) -> Result<u32> {
        let result = self.try_restart().await;
        if let Ok(pid) = result {
            // These have waited for the restart, and are now the successor's to act on.
            let successor = Pid::from_raw(pid as i32);
            self.waiting_signals.take().into_iter().for_each(|it| _ = kill(successor, it));
        } else {
            self.change(Pe::take_back);
            self.devices.call_or_give_up(async |devices| devices.is_paused = false).await.ok();
        }
        result
    }

    async fn try_restart(&self) -> Result<u32> {
        self.change(Pe::expect_successor)?;
        let (socket, theirs) = HandoverSocket::pair(TIME_TO_SWITCH)?;
        let binary = self.process.binary.display();
        let spawned = Command::new(&self.process.binary)
            .arg("--config")
            .arg(&self.pe().settings.path)
            .arg("--takeover")
            .args(self.process.log_json.then_some("--log-json"))
            .stdin(theirs)
            .spawn();
        let mut child: Child =
            spawned.with_context(|| format!("cannot run {binary}; the running daemon goes on"))?;
        let mut is_frozen = false;
        info!("handing over to process {}", child.id());
        let Err(error) = self.hand_over(Arc::new(socket), &mut is_frozen).await else {
            return Ok(child.id());
        };
        // The links are taken back before the successor dies, because its maps die with it, and
        // again afterwards, because it may have acted last.
        self.take_links_back(is_frozen).await;
        child.kill().ok();
        if is_frozen {
            self.engines.run(None).await?;
        }
        // A successor that is stuck in the kernel does not die until it gets out.
        timeout(TIME_TO_SWITCH, spawn_blocking(move || child.wait())).await.ok();
        // The successor may have announced itself already.
        sd_notify::notify(&[NotifyState::MainPid(std::process::id())]).ok();
        self.watchdog.set_timeout(self.pe().settings.daemon().restart_grace);
        self.take_links_back(is_frozen).await;
        if is_frozen
            && let Err(error) =
                self.devices.call_or_give_up(async |devices| devices.publish()).await.flatten()
        {
            error!("cannot pin the maps again: {error:#}");
        }
        Err(error.context(format!("{binary} could not take over, and the running daemon goes on")))
    }

    async fn take_links_back(&self, is_frozen: bool) {
        if is_frozen
            && let Err(error) =
                self.devices.call_or_give_up(async |it| it.switch_attachments()).await.flatten()
        {
            error!("cannot take the XDP links back: {error:#}");
        }
    }

    async fn hand_over(&self, socket: Arc<HandoverSocket>, is_frozen: &mut bool) -> Result<()> {
        let descriptors = self.devices.call_or_give_up(async |devices| {
            devices.is_paused = true;
            devices.descriptors()
        });
        let (mut descriptors, sender) = (descriptors.await??, socket.clone());
        descriptors.push(("listener".into(), self.process.listener.try_clone()?.into()));
        // If sending fails, the successor has gone, and the wait below learns why.
        spawn_blocking(move || sender.send_descriptors(&descriptors).ok()).await?;
        timeout(TIME_TO_PREPARE, socket.expect("ready"))
            .await
            .context("it was not ready in time")??;
        self.change(Pe::hand_over)?;
        self.handover.notify_one();
        self.settle().await;
        timeout(TIME_TO_SWITCH, self.wait_until(Pe::are_links_changed))
            .await
            .context("a link is still being changed")?;
        let ldp = self
            .ldp
            .as_ref()
            .map(|it| self.change(|pe| pe.ldp.hand_over(pe.now(), &mut it.borrow_mut())));
        socket.send_more_descriptors(&ldp.transpose()?.unwrap_or_default())?;
        *is_frozen = true;
        self.engines.freeze().await?;
        socket.send("go", None)?;
        timeout(TIME_TO_SWITCH, socket.expect("running"))
            .await
            .context("it did not start in time")??;
        let drained = self.engines.drain().await;
        if let Err(error) =
            drained.and(self.change(Pe::take_relayed).iter().try_for_each(|it| socket.relay(it)))
        {
            warn!(
                "cannot relay the peers' latest status messages, which they will repeat: {error:#}"
            );
        }
        Ok(())
    }
}

//! `vccvctl restart`: the running daemon starts its successor and hands over.
//!
//! They talk over a socket pair, which is the successor's standard input. The old
//! daemon sends its descriptors. The successor builds everything, with its engines
//! paused, and says `ready`. The old engines stop and save; on `go` the new ones
//! resume from that, the XDP links are switched, and the successor says `running`.
//! Until then, any failure leaves the old daemon as it was.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::{Child, Command as Process};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use tokio::time::timeout;
use tracing::{error, info};

use super::Core;
use super::wiring::Wiring;
use super::worker::Command;
use crate::dataplane::readiness;

/// The first message. A later release must keep reading what follows it.
const GREETING: &str = "vccv handover 1";
const TIME_TO_PREPARE: Duration = Duration::from_secs(50);
const TIME_TO_SWITCH: Duration = Duration::from_secs(2);

/// Carries messages of text, each with at most one descriptor.
pub struct Line(OwnedFd);

impl Line {
    pub fn from_stdin() -> io::Result<Self> {
        io::stdin().as_fd().try_clone_to_owned().map(Self)
    }

    pub fn send(&self, text: &str, fd: Option<BorrowedFd<'_>>) -> Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        let text = &text.as_bytes()[..text.len().min(8192)];
        net::sendmsg(&self.0, &[IoSlice::new(text)], &mut control, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    /// The text is empty once the other end has gone.
    fn receive_with(&self, flags: RecvFlags) -> rustix::io::Result<(String, Option<OwnedFd>)> {
        let (mut text, mut space) =
            ([0; 8192], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let len = net::recvmsg(
            &self.0,
            &mut [IoSliceMut::new(&mut text)],
            &mut control,
            flags | RecvFlags::CMSG_CLOEXEC,
        )?
        .bytes;
        let fd = control.drain().find_map(|message| {
            if let RecvAncillaryMessage::ScmRights(mut fds) = message { fds.next() } else { None }
        });
        Ok((String::from_utf8_lossy(&text[..len]).into_owned(), fd))
    }

    /// Any other message is the other end's error.
    pub async fn expect(&self, word: &str) -> Result<()> {
        let ready = readiness(&self.0)?;
        loop {
            match self.receive_with(RecvFlags::DONTWAIT) {
                Err(rustix::io::Errno::AGAIN) => ready.readable().await?.clear_ready(),
                // Reported once if it left messages unread; its last words are still there.
                Err(rustix::io::Errno::CONNRESET) => {}
                Ok((text, _)) if text == word => return Ok(()),
                Ok((text, _)) if !text.is_empty() => bail!(text),
                _ => bail!("it exited"),
            }
        }
    }

    /// The old daemon's descriptors, by name.
    pub fn receive_estate(&self) -> Result<HashMap<String, OwnedFd>> {
        let (greeting, _) =
            self.receive_with(RecvFlags::empty()).context("--takeover is for `vccvctl restart`")?;
        anyhow::ensure!(
            greeting == GREETING,
            "the running daemon speaks {greeting:?}, which this release does not"
        );
        let mut estate: HashMap<String, OwnedFd> = HashMap::new();
        while let (name, Some(fd)) = self.receive_with(RecvFlags::empty())? {
            estate.insert(name, fd);
        }
        Ok(estate)
    }
}

/// Returns the successor's process ID. The caller must then exit, and tidy nothing.
pub async fn restart(core: &Core, wiring: &mut Wiring) -> Result<u32> {
    core.save()?;
    let (ours, theirs) =
        net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    // A successor that does not read must not be able to block us for ever.
    net::sockopt::set_socket_timeout(&ours, net::sockopt::Timeout::Send, Some(TIME_TO_SWITCH))?;
    let binary = core.binary.display();
    let spawned = Process::new(&core.binary)
        .arg("--config")
        .arg(&core.config_path)
        .arg("--takeover")
        .args(core.log_json.then_some("--log-json"))
        .stdin(theirs)
        .spawn();
    let mut child: Child =
        spawned.with_context(|| format!("cannot run {binary}; the running daemon goes on"))?;
    let mut is_frozen = false;
    info!("handing over to process {}", child.id());
    let Err(error) = hand_over(core, wiring, &Line(ours), &mut is_frozen).await else {
        return Ok(child.id());
    };
    // Before it dies, because its maps die with it; and after, because it may have acted last.
    let take_back = |wiring: &mut Wiring| {
        if is_frozen && let Err(error) = wiring.devices.switch_all(&wiring.program) {
            error!("cannot take the XDP links back: {error:#}");
        }
    };
    take_back(wiring);
    child.kill().ok();
    if is_frozen {
        core.engines.run_on_all(|_| Command::Run(None)).await?;
    }
    child.wait().ok();
    take_back(wiring);
    if is_frozen && let Err(error) = wiring.publish(core) {
        error!("cannot pin the maps again: {error:#}");
    }
    Err(error.context(format!("{binary} could not take over, and the running daemon goes on")))
}

async fn hand_over(core: &Core, wiring: &Wiring, line: &Line, is_frozen: &mut bool) -> Result<()> {
    // If sending fails, the successor has gone, and the wait below learns why.
    send_estate(core, wiring, line).ok();
    timeout(TIME_TO_PREPARE, line.expect("ready")).await.context("it was not ready in time")??;
    *is_frozen = true;
    core.engines.run_on_all(|_| Command::Freeze).await?;
    line.send("go", None)?;
    timeout(TIME_TO_SWITCH, line.expect("running")).await.context("it did not start in time")?
}

fn send_estate(core: &Core, wiring: &Wiring, line: &Line) -> Result<()> {
    line.send(GREETING, None)?;
    line.send("listener", Some(core.listener.as_fd()))?;
    if let Some(pins) = &core.pins {
        line.send("pins", Some(pins.lock.as_fd()))?;
    }
    for (name, fd) in wiring.program.bequest()? {
        line.send(&format!("map {name}"), Some(fd))?;
    }
    for (ifindex, device) in &wiring.devices.0 {
        line.send(
            &format!("link {ifindex} {}", device.attachment.mode.name()),
            Some(device.attachment.link.as_fd()),
        )?;
    }
    line.send("end", None)
}

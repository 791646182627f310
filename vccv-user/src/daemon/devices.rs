//! The devices that we run on: on each, the XDP program and one socket a queue.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tracing::{info, warn};
use vccv_common::maps::{MAX_SOCKETS, Queues};

use super::engines::Engines;
use super::topology::Link;
use super::worker::{self, Command};
use crate::config;
use crate::dataplane::{self, Attachment, Channels, PacketSocket, Program, Xsk, XskOptions, errno};

/// The kernel frees a queue some time after its last socket closes.
const BIND_ATTEMPTS: u32 = 400;
const BIND_PAUSE: Duration = Duration::from_millis(5);

pub struct Device {
    pub name: String,
    pub attachment: Attachment,
    pub channels: Channels,
    first_socket: u32,
}

#[derive(Default)]
pub struct Devices(pub BTreeMap<u32, Device>);

/// What opening and closing a device needs.
pub struct Tools<'a> {
    pub program: &'a mut Program,
    pub engines: &'a Engines,
    pub settings: &'a config::Daemon,
}

impl Devices {
    /// Starts on a device, or follows a change in its queues. `sessions` sizes the rings.
    pub async fn open(
        &mut self,
        ifindex: u32,
        link: &Link,
        sessions: usize,
        tools: &mut Tools<'_>,
    ) -> Result<()> {
        let allocated = link.rx_queues.max(1);
        let channels =
            dataplane::channels(&link.name).unwrap_or(Channels { rx: allocated, tx: allocated });
        if self.0.get(&ifindex).is_some_and(|device| device.channels == channels) {
            return Ok(());
        }
        // Attaching can reset a link, so an attachment is kept through a change of queues.
        let attachment = match self.0.remove(&ifindex) {
            Some(device) => device.attachment,
            None => Attachment::new(tools.program, ifindex, tools.settings.xdp_mode)?,
        };
        let first_socket = self.free_sockets(channels.rx)?;
        bind(ifindex, channels, first_socket, sessions, tools).await?;
        if let Some(error) = &attachment.fallback {
            warn!(
                "{}: the driver refused XDP ({error}); using generic mode, which is slower",
                link.name
            );
        }
        info!(
            "{}: XDP in {} mode, receive queues: {}",
            link.name,
            attachment.mode.name(),
            channels.rx
        );
        self.0.insert(
            ifindex,
            Device { name: link.name.clone(), attachment, channels, first_socket },
        );
        Ok(())
    }

    pub async fn close_except(
        &mut self,
        keep: &BTreeSet<u32>,
        tools: &mut Tools<'_>,
    ) -> Result<()> {
        let unused: Vec<(u32, Device)> =
            self.0.extract_if(.., |ifindex, _| !keep.contains(ifindex)).collect();
        for (ifindex, device) in unused {
            tools.program.set_queues(ifindex, None)?;
            tools.engines.run_on_all(|_| Command::Device(ifindex, None)).await?;
            info!("{}: detached", device.name);
        }
        Ok(())
    }

    /// The first run of `count` unused entries in the sockets map.
    fn free_sockets(&self, count: u32) -> Result<u32> {
        let used: BTreeMap<u32, u32> =
            self.0.values().map(|d| (d.first_socket, d.channels.rx)).collect();
        let mut first = 0;
        for (start, len) in used {
            if start - first >= count {
                break;
            }
            first = start + len;
        }
        anyhow::ensure!(
            (first + count) as usize <= MAX_SOCKETS,
            "more than {MAX_SOCKETS} receive queues in all; use fewer with `ethtool -L`"
        );
        Ok(first)
    }
}

async fn bind(
    ifindex: u32,
    channels: Channels,
    first_socket: u32,
    sessions: usize,
    tools: &mut Tools<'_>,
) -> Result<()> {
    let Tools { program, engines, settings } = tools;
    let threads = engines.threads.len();
    let fallback = || {
        PacketSocket::bind(ifindex).context("socket(AF_PACKET); run as root, or with CAP_NET_RAW")
    };
    let device = |fallback| Box::new(worker::Device { ifindex, sockets: Vec::new(), fallback });
    // Closes any earlier sockets, and keeps heartbeats going out until the new ones are bound.
    for thread in 0..threads {
        engines.run(thread, Command::Device(ifindex, Some(device(Some(fallback()?))))).await?;
    }
    let least = if settings.zero_copy { 4096 } else { 1024 };
    let rx_frames =
        (2 * sessions as u32).min(16_384 / channels.rx).min(8192).max(least).next_power_of_two();
    let mut devices: Vec<Option<Box<worker::Device>>> = Vec::new();
    for thread in 0..threads {
        // Offset by the ifindex, so that single-queue devices spread over the threads.
        let queues: Vec<u32> =
            (0..channels.rx).filter(|q| (q + ifindex) as usize % threads == thread).collect();
        let sends = queues.first().is_some_and(|&queue| queue < channels.tx);
        let mut device = device(if sends { None } else { Some(fallback()?) });
        for queue in queues {
            let tx_frames = if device.sockets.is_empty() { 1024 } else { 32 };
            let options = XskOptions {
                rx_frames,
                tx_frames,
                zero_copy: settings.zero_copy,
                busy_poll: settings.busy_poll,
            };
            let socket = bind_queue(ifindex, queue, options).await?;
            program.set_socket(first_socket + queue, socket.fd())?;
            device.sockets.push(socket);
        }
        devices.push(Some(device));
    }
    engines.run_on_all(|thread| Command::Device(ifindex, devices[thread].take())).await?;
    program.set_queues(ifindex, Some(Queues { first_socket, count: channels.rx }))
}

async fn bind_queue(ifindex: u32, queue: u32, options: XskOptions) -> Result<Xsk> {
    let mut attempts = 1;
    loop {
        let error = match Xsk::bind(ifindex, queue, options) {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        let remedy = match errno(&error) {
            Some(libc::EBUSY) if attempts < BIND_ATTEMPTS => {
                attempts += 1;
                tokio::time::sleep(BIND_PAUSE).await;
                continue;
            }
            Some(libc::EBUSY) => "another AF_XDP program holds the queue; stop it first",
            Some(libc::EPERM) => "run as root, or with CAP_NET_RAW",
            Some(libc::ENOBUFS | libc::ENOMEM) => {
                "grant CAP_IPC_LOCK, or raise the locked-memory limit"
            }
            Some(libc::EAFNOSUPPORT) => "use a kernel built with CONFIG_XDP_SOCKETS",
            _ if options.zero_copy => "the driver has no zero-copy mode; remove zero_copy",
            _ => "check the device with `ip link` and `ethtool -l`",
        };
        return Err(anyhow!("cannot open an AF_XDP socket on queue {queue}: {error:#}; {remedy}"));
    }
}

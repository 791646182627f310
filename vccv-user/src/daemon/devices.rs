//! The devices that we run on: on each, the XDP program and one socket a queue.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tracing::{info, warn};
use vccv_common::maps::{MAX_SOCKETS, Queues};

use super::Core;
use super::topology::Link;
use super::worker::{self, Command};
use crate::config::XdpMode;
use crate::dataplane::{
    self, Attachment, Channels, Mode, PacketSocket, Program, Xsk, XskOptions, errno,
};

/// The kernel frees a queue some time after its last socket closes.
const BIND_ATTEMPTS: u32 = 400;
const BIND_PAUSE: Duration = Duration::from_millis(5);

pub struct Device {
    pub name: String,
    pub attachment: Attachment,
    /// The queues that have sockets, and their first entry in the sockets map.
    pub bound: Option<(Channels, u32)>,
    /// The attachment came from another daemon, which may still hold the queues.
    is_inherited: bool,
    /// No session uses it. The program stays, because detaching can reset a link.
    pub is_idle: bool,
    /// What the operator should know.
    pub note: Option<String>,
}

#[derive(Default)]
pub struct Devices(pub BTreeMap<u32, Device>);

impl Devices {
    pub fn inherit(links: Vec<(u32, Attachment)>) -> Self {
        let device = |attachment| Device {
            name: String::new(),
            attachment,
            bound: None,
            is_inherited: true,
            is_idle: false,
            note: None,
        };
        Self(links.into_iter().map(|(ifindex, attachment)| (ifindex, device(attachment))).collect())
    }

    /// Makes every attachment run `program`.
    pub fn switch_all(&self, program: &Program) -> Result<()> {
        for device in self.0.values() {
            match device.attachment.switch_to(program) {
                // The device has just been deleted.
                Err(error) if errno(&error) == Some(libc::ENOLINK) => {}
                result => result.with_context(|| {
                    format!("cannot replace the XDP program on {}", device.name)
                })?,
            }
        }
        Ok(())
    }

    /// Whether a driver has changed its queues, which it need not announce.
    pub fn have_changed(&self) -> bool {
        let has_changed = |d: &Device| {
            dataplane::channels(&d.name)
                .is_some_and(|now| d.bound.is_none_or(|(was, _)| was != now))
        };
        self.0.values().filter(|device| !device.is_idle).any(has_changed)
    }

    /// Starts on a device, or follows a change in it. `sessions` sizes the rings.
    /// Attaching can reset a link, so an attachment is kept through any failure.
    pub async fn open(
        &mut self,
        ifindex: u32,
        link: &Link,
        sessions: usize,
        program: &mut Program,
        core: &Core,
    ) -> Result<()> {
        let allocated = link.rx_queues.max(1);
        let channels =
            dataplane::channels(&link.name).unwrap_or(Channels { rx: allocated, tx: allocated });
        if let btree_map::Entry::Vacant(place) = self.0.entry(ifindex) {
            let attachment = Attachment::new(program, ifindex, core.settings.xdp_mode)?;
            if let Some(pins) = core.pins.as_ref().filter(|_| core.is_running()) {
                pins.pin_link(ifindex, &attachment)
                    .unwrap_or_else(|error| warn!("{}: {error:#}", link.name));
            }
            place.insert(Device {
                name: String::new(),
                attachment,
                bound: None,
                is_inherited: false,
                is_idle: false,
                note: None,
            });
        }
        let free = self.free_sockets(ifindex, channels.rx)?;
        let Some(device) = self.0.get_mut(&ifindex) else { return Ok(()) };
        device.name.clone_from(&link.name);
        device.is_idle = false;
        device.review(core.settings.xdp_mode);
        if device.bound.is_some_and(|(bound, _)| bound == channels) {
            return Ok(());
        }
        device.bound = None;
        program.set_queues(ifindex, None)?;
        // Closes any earlier sockets, and keeps heartbeats going out until the new ones are bound.
        for thread in 0..core.engines.threads.len() {
            let stopgap = worker::Device {
                ifindex,
                sockets: Vec::new(),
                fallback: Some(fallback(ifindex)?),
                is_stopgap: true,
            };
            core.engines.run(thread, Command::Device(ifindex, Some(Box::new(stopgap)))).await?;
        }
        if device.is_inherited && !core.is_running() {
            return Ok(());
        }
        let zero_copy = core.settings.zero_copy;
        match bind(ifindex, channels, free, sessions, zero_copy, program, core).await {
            // The old daemon has gone, so it is too late to refuse the restart.
            Err(error) if zero_copy && device.is_inherited => {
                warn!("{}: {error:#}; using copy mode", link.name);
                bind(ifindex, channels, free, sessions, false, program, core).await?
            }
            result => result?,
        }
        device.bound = Some((channels, free));
        info!(
            "{}: XDP in {} mode, receive queues: {}",
            link.name,
            device.attachment.mode.name(),
            channels.rx
        );
        Ok(())
    }

    pub async fn close_except(
        &mut self,
        keep: &BTreeSet<u32>,
        program: &mut Program,
        core: &Core,
    ) -> Result<()> {
        for (&ifindex, device) in
            self.0.iter_mut().filter(|(ifindex, device)| !keep.contains(ifindex) && !device.is_idle)
        {
            (device.is_idle, device.bound) = (true, None);
            program.set_queues(ifindex, None)?;
            core.engines.run_on_all(|_| Command::Device(ifindex, None)).await?;
        }
        let is_gone = |ifindex: &u32, device: &mut Device| {
            device.is_idle && !core.monitor.topology.borrow().links.contains_key(ifindex)
        };
        for (ifindex, device) in self.0.extract_if(.., is_gone) {
            core.pins.iter().for_each(|pins| pins.unpin_link(ifindex, &device.attachment));
        }
        Ok(())
    }

    /// The first run of `count` entries in the sockets map that no other device uses.
    fn free_sockets(&self, ifindex: u32, count: u32) -> Result<u32> {
        let others = self.0.iter().filter(|(other, _)| **other != ifindex);
        let used: BTreeMap<u32, u32> = others
            .filter_map(|(_, d)| d.bound.map(|(channels, first)| (first, channels.rx)))
            .collect();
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

impl Device {
    /// Fixes or names whatever would keep packets from us, or slow them.
    fn review(&mut self, wanted: XdpMode) {
        let name = &self.name;
        if dataplane::is_stripping_tags(name)
            && dataplane::stop_stripping_tags(name).is_ok()
            && !dataplane::is_stripping_tags(name)
        {
            info!("{name}: turned VLAN receive offload off, because it hides tags from XDP");
        }
        let is_other_mode = matches!(
            (wanted, self.attachment.mode),
            (XdpMode::Driver, Mode::Generic) | (XdpMode::Generic, Mode::Driver)
        );
        let note = if dataplane::is_stripping_tags(name) {
            Some(format!(
                "the driver hides VLAN tags from XDP, so tagged sessions cannot work; try `ethtool -K {name} rxvlan off`"
            ))
        } else if is_other_mode {
            Some("xdp_mode changes only when the daemon is stopped and started".into())
        } else {
            self.attachment.fallback.as_ref().map(|error| {
                format!("the driver refused XDP ({error}); using generic mode, which is slower")
            })
        };
        if let Some(new) = note.as_ref().filter(|_| note != self.note) {
            warn!("{name}: {new}");
        }
        self.note = note;
    }

    /// Detaches, unless there is a next program to leave running, and a pin to keep it so.
    pub fn leave(self, ifindex: u32, program: &Program, core: &Core) {
        if core.pins.is_some() && self.attachment.yield_to_next(program) {
            return info!("{}: left the next program attached", self.name);
        }
        core.pins.iter().for_each(|pins| pins.unpin_link(ifindex, &self.attachment));
        self.attachment.detach();
    }
}

fn fallback(ifindex: u32) -> Result<PacketSocket> {
    PacketSocket::bind(ifindex)
        .context("cannot open a packet socket; run as root, or with CAP_NET_RAW")
}

async fn bind(
    ifindex: u32,
    channels: Channels,
    first_socket: u32,
    sessions: usize,
    zero_copy: bool,
    program: &mut Program,
    core: &Core,
) -> Result<()> {
    let (settings, threads) = (&core.settings, core.engines.threads.len());
    // Sessions may be added later, so even a few get a ring of some depth.
    let least = if zero_copy { 4096 } else { (4096 / channels.rx).max(1024) };
    let rx_frames =
        (2 * sessions as u32).min(16_384 / channels.rx).min(8192).max(least).next_power_of_two();
    let mut devices: Vec<Option<Box<worker::Device>>> = Vec::new();
    for thread in 0..threads {
        // Offset by the ifindex, so that single-queue devices spread over the threads.
        let queues: Vec<u32> =
            (0..channels.rx).filter(|q| (q + ifindex) as usize % threads == thread).collect();
        let sends = queues.first().is_some_and(|&queue| queue < channels.tx);
        let fallback = if sends { None } else { Some(fallback(ifindex)?) };
        let mut device =
            Box::new(worker::Device { ifindex, sockets: Vec::new(), fallback, is_stopgap: false });
        for queue in queues {
            let tx_frames = if device.sockets.is_empty() { 1024 } else { 32 };
            let options =
                XskOptions { rx_frames, tx_frames, zero_copy, busy_poll: settings.busy_poll };
            let socket = bind_queue(ifindex, queue, options).await?;
            program.set_socket(first_socket + queue, socket.fd())?;
            device.sockets.push(socket);
        }
        devices.push(Some(device));
    }
    program.set_queues(ifindex, Some(Queues { first_socket, count: channels.rx }))?;
    core.engines
        .run_on_all(|thread| Command::Device(ifindex, devices[thread].take()))
        .await
        .map(drop)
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

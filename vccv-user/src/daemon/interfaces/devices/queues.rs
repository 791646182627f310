//! Decides which of a device's queues get an AF_XDP socket, and hands those to the engines.
//!
//! Few do. A socket takes an RCU grace period to close, which a crashed daemon waits for before
//! it can be started again, and it forbids removing its queue. The engines' ring buffers receive
//! from the other queues, and a thread with no socket on a device sends through a packet socket.
//! So sessions never wait for a queue.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tracing::warn;
use vccv_common::maps::{MAX_SOCKETS, Queues};

use crate::config;
use crate::daemon::monitors::engines::{DeviceSockets, Engines};
use crate::dataplane::{self, Channels, PacketSocket, Program, Xsk, XskOptions, errno};
use crate::netlink::Link;

/// Devices past this many get no socket, unless the configuration asks for sockets.
const MOST_DEVICES: usize = 16;
/// A predecessor's sockets have closed by then. It is also the pause after any other failure.
const RETRY_TIME: Duration = Duration::from_secs(10);

/// The sockets that a device should have.
#[derive(Clone, Debug, Default, PartialEq)]
struct Plan {
    /// Dealt to the threads in turn. Each sends on its first.
    queues: Vec<u32>,
    rx_frames: u32,
}

/// What a plan is made from.
#[derive(Clone, Copy)]
struct Needs {
    channels: Channels,
    sessions: usize,
    threads: usize,
    has_room: bool,
}

impl Needs {
    /// Why `transmit_queue` cannot be followed.
    fn lack_of_queues(self, settings: &config::Daemon) -> Option<String> {
        let (first, count) = (settings.transmit_queue?, self.channels.rx.min(self.channels.tx));
        let needed = first + self.threads as u32;
        (needed > count).then(|| {
            format!(
                "transmit_queue = {first} needs {needed} queues, and it has {count}; using others"
            )
        })
    }

    fn plan(self, settings: &config::Daemon) -> Plan {
        let chosen = settings.transmit_queue.filter(|_| self.lack_of_queues(settings).is_none());
        let count = match chosen {
            _ if settings.zero_copy || settings.busy_poll => self.channels.rx,
            Some(_) => self.threads as u32,
            None => self.has_room.into(),
        };
        let queues = (0..count).map(|n| (chosen.unwrap_or(0) + n) % self.channels.rx).collect();
        // A NIC may put all OAM on any one queue.
        let least = if settings.zero_copy || count == 1 { 4096 } else { 1024 };
        Plan {
            queues,
            rx_frames: (2 * self.sessions).clamp(least, 8192).next_power_of_two() as u32,
        }
    }
}

struct Device {
    link: Link,
    sessions: usize,
    /// It came from another daemon, so it is too late to refuse a restart.
    is_inherited: bool,
    rx_queues: u32,
    /// `None` while it only has the packet socket.
    bound: Option<Plan>,
    /// Its run of entries in the sockets map.
    run: Option<Queues>,
    sockets: usize,
    is_zero_copy: bool,
    /// A queue that is taken, and since when.
    busy: Option<(u32, Instant)>,
    /// Why binding last failed, and when.
    failure: Option<(String, Instant)>,
    lack_of_queues: Option<String>,
    note: Option<String>,
}

/// What `stats` says about a device's queues.
pub struct Summary<'a> {
    pub rx_queues: u32,
    pub sockets: usize,
    pub is_zero_copy: bool,
    pub note: Option<&'a str>,
}

/// The owners that binding works with.
pub struct Parts<'a> {
    pub program: &'a mut Program,
    pub engines: &'a Engines,
    pub settings: &'a config::Daemon,
}

/// The sockets of the devices that sessions receive on.
#[derive(Default)]
pub struct Sockets {
    by_ifindex: BTreeMap<u32, Device>,
    packet_socket: Option<PacketSocket>,
}

impl Sockets {
    pub fn ifindexes(&self) -> impl Iterator<Item = u32> {
        self.by_ifindex.keys().copied()
    }

    pub fn describe(&self, ifindex: u32) -> Option<Summary<'_>> {
        let Device { rx_queues, sockets, is_zero_copy, note, .. } =
            self.by_ifindex.get(&ifindex)?;
        Some(Summary {
            rx_queues: *rx_queues,
            sockets: *sockets,
            is_zero_copy: *is_zero_copy,
            note: note.as_deref(),
        })
    }

    /// Lets the engines send on a device. True if that is new. [`Self::bind`] should follow.
    pub async fn open(
        &mut self,
        link: &Link,
        sessions: usize,
        is_inherited: bool,
        parts: &mut Parts<'_>,
    ) -> Result<bool> {
        if let Some(device) = self.by_ifindex.get_mut(&link.index) {
            (device.link, device.sessions) = (link.clone(), sessions);
            return Ok(false);
        }
        self.unbind(link.index, parts).await?;
        let device = Device {
            link: link.clone(),
            sessions,
            is_inherited,
            rx_queues: channels(link).rx,
            bound: None,
            run: None,
            sockets: 0,
            is_zero_copy: parts.settings.zero_copy,
            busy: None,
            failure: None,
            lack_of_queues: None,
            note: None,
        };
        self.by_ifindex.insert(link.index, device);
        Ok(true)
    }

    pub async fn close(&mut self, ifindex: u32, parts: &mut Parts<'_>) -> Result<()> {
        self.by_ifindex.remove(&ifindex);
        parts.program.set_queues(ifindex, None)?;
        parts.engines.set_sockets(ifindex, Vec::new()).await
    }

    /// As [`Self::bind`], but sessions and customers do without a socket, so a failure is only noted.
    pub async fn try_bind(&mut self, ifindex: u32, parts: &mut Parts<'_>) {
        let failure = self.by_ifindex.get(&ifindex).and_then(|device| device.failure.as_ref());
        if failure.is_some_and(|(_, at)| at.elapsed() < RETRY_TIME) {
            return;
        }
        let failure = self.bind(ifindex, parts).await.err();
        if let Some(device) = self.by_ifindex.get_mut(&ifindex) {
            device.failure = failure.map(|error| (format!("{error:#}"), Instant::now()));
            device.review();
        }
    }

    /// Gives a device the sockets that it should have now. A queue that is taken is left for
    /// the next call.
    pub async fn bind(&mut self, ifindex: u32, parts: &mut Parts<'_>) -> Result<()> {
        let others = self.by_ifindex.iter().filter(|(other, _)| **other != ifindex);
        let runs: Vec<Queues> = others.filter_map(|(_, device)| device.run).collect();
        let Some(device) = self.by_ifindex.get_mut(&ifindex) else { return Ok(()) };
        let needs = Needs {
            channels: channels(&device.link),
            sessions: device.sessions,
            threads: parts.engines.thread_count(),
            has_room: device.run.is_some() || runs.len() < MOST_DEVICES,
        };
        let plan = needs.plan(parts.settings);
        device.rx_queues = needs.channels.rx;
        device.lack_of_queues = needs.lack_of_queues(parts.settings);
        // Binding in zero-copy mode can reset a queue, so those rings do not grow.
        let is_enough = |bound: &Plan| {
            bound.queues == plan.queues
                && (bound.rx_frames >= plan.rx_frames || device.is_zero_copy)
        };
        if device.bound.as_ref().is_some_and(is_enough) {
            return Ok(());
        }
        (device.bound, device.sockets) = (None, 0);
        if device.run.take().is_some() {
            self.unbind(ifindex, parts).await?;
        }
        let Some(device) = self.by_ifindex.get_mut(&ifindex) else { return Ok(()) };
        let run = free_run(runs, plan.queues.iter().max().map_or(0, |last| last + 1))?;
        let Some(sockets) = device.bind(&plan, needs.threads, parts.settings).await? else {
            return Ok(());
        };
        device.sockets = sockets.len();
        let mut by_thread: Vec<Vec<Xsk>> = (0..needs.threads).map(|_| Vec::new()).collect();
        let mut can_send: Vec<bool> = vec![false; needs.threads];
        // Offset by the ifindex, so that devices with one socket spread over the threads.
        for (turn, (queue, socket)) in (ifindex as usize..).zip(sockets) {
            let thread = turn % needs.threads;
            parts.program.set_socket(run.first_socket + queue, socket.fd())?;
            can_send[thread] |= by_thread[thread].is_empty() && queue < needs.channels.tx;
            by_thread[thread].push(socket);
        }
        let shared = self.packet_socket.as_ref().context("no packet socket")?;
        let for_thread = |(sockets, can_send): (Vec<Xsk>, bool)| {
            DeviceSockets::new(ifindex, sockets, (!can_send).then(|| shared.share(ifindex)))
        };
        let by_thread = by_thread.into_iter().zip(can_send).map(for_thread).collect();
        parts.engines.set_sockets(ifindex, by_thread).await?;
        (device.run, device.bound) = ((run.count > 0).then_some(run), Some(plan));
        parts.program.set_queues(ifindex, device.run)
    }

    /// Leaves a device to the ring buffers and the packet socket.
    async fn unbind(&mut self, ifindex: u32, parts: &mut Parts<'_>) -> Result<()> {
        let shared = match &self.packet_socket {
            Some(shared) => shared,
            None => self.packet_socket.insert(
                PacketSocket::bind(0)
                    .context("cannot open a packet socket; run as root, or with CAP_NET_RAW")?,
            ),
        };
        parts.program.set_queues(ifindex, None)?;
        let for_thread = |_| DeviceSockets::new(ifindex, Vec::new(), Some(shared.share(ifindex)));
        let by_thread = (0..parts.engines.thread_count()).map(for_thread).collect();
        parts.engines.set_sockets(ifindex, by_thread).await
    }
}

impl Device {
    /// Each socket with its queue. `None` if a queue is taken.
    async fn bind(
        &mut self,
        plan: &Plan,
        threads: usize,
        settings: &config::Daemon,
    ) -> Result<Option<Vec<(u32, Xsk)>>> {
        loop {
            let (ifindex, plan) = (self.link.index, plan.clone());
            let (zero_copy, busy_poll) = (self.is_zero_copy, settings.busy_poll);
            let options =
                XskOptions { rx_frames: plan.rx_frames, tx_frames: 1024, zero_copy, busy_poll };
            let is_guess = dataplane::channels(&self.link.name).is_none();
            let busy = self.busy.map(|(queue, _)| queue);
            let bind = move || bind_queues(ifindex, &plan.queues, busy, threads, options, is_guess);
            match tokio::task::spawn_blocking(bind).await? {
                Ok(Err(Busy(queue))) => {
                    self.busy =
                        Some((queue, self.busy.map_or_else(Instant::now, |(_, since)| since)));
                    return Ok(None);
                }
                Err(error) if zero_copy && self.is_inherited => {
                    warn!("{}: {error:#}; using copy mode", self.link.name);
                    self.is_zero_copy = false;
                }
                result => {
                    self.busy = None;
                    return result.map(Result::ok);
                }
            }
        }
    }

    fn review(&mut self) {
        let held = self.busy.filter(|(_, since)| since.elapsed() > RETRY_TIME);
        let held = held.map(|(queue, _)| format!("another AF_XDP program holds queue {queue}"));
        let why = self.failure.as_ref().map(|(why, _)| why.clone()).or(held);
        let note = why
            .map(|why| format!("running without a socket: {why}"))
            .or(self.lack_of_queues.clone());
        if let Some(new) = note.as_ref().filter(|_| note != self.note) {
            warn!("{}: {new}", self.link.name);
        }
        self.note = note;
    }
}

/// A driver that does not say may use fewer queues than it has allocated.
fn channels(link: &Link) -> Channels {
    let allocated = link.rx_queues.max(1);
    dataplane::channels(&link.name).unwrap_or(Channels { rx: allocated, tx: allocated })
}

/// The first run of `count` entries that none of `taken` uses.
fn free_run(mut taken: Vec<Queues>, count: u32) -> Result<Queues> {
    taken.sort_by_key(|other| other.first_socket);
    let mut first_socket = 0;
    for other in taken {
        if other.first_socket - first_socket >= count {
            break;
        }
        first_socket = other.first_socket + other.count;
    }
    ensure!(
        (first_socket + count) as usize <= MAX_SOCKETS,
        "more than {MAX_SOCKETS} receive queues in all; use fewer with `ethtool -L`"
    );
    Ok(Queues { first_socket, count })
}

/// A queue that another socket has.
struct Busy(u32);

/// It blocks. `busy` is tried first, so that waiting for it disturbs no other queue. With
/// `is_guess`, queues other than 0 may not exist.
fn bind_queues(
    ifindex: u32,
    queues: &[u32],
    busy: Option<u32>,
    threads: usize,
    options: XskOptions,
    is_guess: bool,
) -> Result<Result<Vec<(u32, Xsk)>, Busy>> {
    let mut order: Vec<(usize, u32)> = queues.iter().copied().enumerate().collect();
    order.sort_by_key(|&(_, queue)| Some(queue) != busy);
    let mut sockets: BTreeMap<usize, (u32, Xsk)> = BTreeMap::new();
    for (place, queue) in order {
        let tx_frames = if place < threads { options.tx_frames } else { 32 };
        let error = match Xsk::bind(ifindex, queue, XskOptions { tx_frames, ..options }) {
            Ok(socket) => {
                sockets.insert(place, (queue, socket));
                continue;
            }
            Err(error) => error,
        };
        let remedy = match errno(&error) {
            Some(libc::EBUSY) => return Ok(Err(Busy(queue))),
            Some(libc::EINVAL) if is_guess && queue > 0 => break,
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
    Ok(Ok(sockets.into_values().collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_takes_the_first_gap_that_fits_its_queues() {
        let others = [(10, 4), (0, 2)].map(|(first_socket, count)| Queues { first_socket, count });
        let first = |count| free_run(others.to_vec(), count).ok().map(|run| run.first_socket);
        assert_eq!([8, 9, 4082, 4083].map(first), [Some(2), Some(14), Some(14), None]);
    }

    #[test]
    fn only_the_configuration_gives_a_device_more_than_one_socket() {
        let needs = Needs {
            channels: Channels { rx: 4, tx: 4 },
            sessions: 3000,
            threads: 2,
            has_room: true,
        };
        let settings = |busy_poll, transmit_queue| config::Daemon {
            busy_poll,
            transmit_queue,
            ..Default::default()
        };
        for (busy_poll, transmit_queue, queues) in [
            (false, None, &[0][..]),
            (false, Some(2), &[2, 3]),
            (false, Some(3), &[0]),
            (true, None, &[0, 1, 2, 3]),
            (true, Some(2), &[2, 3, 0, 1]),
        ] {
            let plan = needs.plan(&settings(busy_poll, transmit_queue));
            assert_eq!((&plan.queues[..], plan.rx_frames), (queues, 8192));
        }
        assert!(Needs { has_room: false, ..needs }.plan(&settings(false, None)).queues.is_empty());
        assert!(needs.lack_of_queues(&settings(false, Some(3))).unwrap().contains("needs 5"));
    }
}

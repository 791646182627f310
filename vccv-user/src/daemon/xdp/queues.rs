//! Opens an AF_XDP socket on each of a device's queues, and hands them to the engines.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use vccv_common::maps::{MAX_SOCKETS, Queues};

use crate::daemon::engines::{DeviceSockets, Engines};
use crate::dataplane::{Channels, PacketSocket, Program, Xsk, XskOptions, errno};

/// The kernel frees a queue some time after its last socket closes.
const BIND_ATTEMPTS: u32 = 400;
const BIND_PAUSE: Duration = Duration::from_millis(5);

/// A device's queues, and their run of entries in the sockets map.
#[derive(Clone, Copy)]
pub struct Binding {
    ifindex: u32,
    pub channels: Channels,
    first_socket: u32,
}

impl Binding {
    /// Takes the first run that is long enough, and that none of `others` uses.
    pub fn beside(
        others: impl Iterator<Item = Self>,
        ifindex: u32,
        channels: Channels,
    ) -> Result<Self> {
        let mut others: Vec<Self> = others.collect();
        others.sort_by_key(|other| other.first_socket);
        let mut first_socket = 0;
        for other in others {
            if other.first_socket - first_socket >= channels.rx {
                break;
            }
            first_socket = other.first_socket + other.channels.rx;
        }
        ensure!(
            (first_socket + channels.rx) as usize <= MAX_SOCKETS,
            "more than {MAX_SOCKETS} receive queues in all; use fewer with `ethtool -L`"
        );
        Ok(Self { ifindex, channels, first_socket })
    }

    /// `sessions` sizes the rings.
    pub async fn bind(
        self,
        sessions: usize,
        zero_copy: bool,
        busy_poll: bool,
        program: &mut Program,
        engines: &Engines,
    ) -> Result<()> {
        let (Self { ifindex, channels, first_socket }, threads) = (self, engines.thread_count());
        // Sessions may be added later, so even a few get a ring of some depth.
        let least = if zero_copy { 4096 } else { (4096 / channels.rx).max(1024) };
        let rx_frames = (2 * sessions as u32)
            .min(16_384 / channels.rx)
            .min(8192)
            .max(least)
            .next_power_of_two();
        let mut by_thread: Vec<DeviceSockets> = Vec::new();
        for thread in 0..threads {
            // Offset by the ifindex, so that single-queue devices spread over the threads.
            let queues: Vec<u32> =
                (0..channels.rx).filter(|q| (q + ifindex) as usize % threads == thread).collect();
            let sends = queues.first().is_some_and(|&queue| queue < channels.tx);
            let fallback = if sends { None } else { Some(packet_socket(ifindex)?) };
            let mut sockets: Vec<Xsk> = Vec::new();
            for queue in queues {
                let tx_frames = if sockets.is_empty() { 1024 } else { 32 };
                let options = XskOptions { rx_frames, tx_frames, zero_copy, busy_poll };
                let socket = bind_queue(ifindex, queue, options).await?;
                program.set_socket(first_socket + queue, socket.fd())?;
                sockets.push(socket);
            }
            by_thread.push(DeviceSockets::new(ifindex, sockets, fallback));
        }
        program.set_queues(ifindex, Some(Queues { first_socket, count: channels.rx }))?;
        engines.set_sockets(ifindex, by_thread).await
    }
}

/// Closes a device's AF_XDP sockets, and keeps heartbeats going out until new ones are bound.
pub async fn transmit_only(ifindex: u32, program: &mut Program, engines: &Engines) -> Result<()> {
    program.set_queues(ifindex, None)?;
    let fallback = |_| Ok(DeviceSockets::transmit_only(ifindex, packet_socket(ifindex)?));
    let by_thread = (0..engines.thread_count()).map(fallback).collect::<Result<_>>()?;
    engines.set_sockets(ifindex, by_thread).await
}

fn packet_socket(ifindex: u32) -> Result<PacketSocket> {
    PacketSocket::bind(ifindex)
        .context("cannot open a packet socket; run as root, or with CAP_NET_RAW")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_takes_the_first_gap_that_fits_its_queues() {
        let channels = |rx: u32| Channels { rx, tx: rx };
        let others = [(10, 4), (0, 2)].map(|(first_socket, rx)| Binding {
            ifindex: 1,
            channels: channels(rx),
            first_socket,
        });
        let first =
            |rx| Binding::beside(others.into_iter(), 2, channels(rx)).ok().map(|b| b.first_socket);
        assert_eq!([8, 9, 4082, 4083].map(first), [Some(2), Some(14), Some(14), None]);
    }
}

//! One AF_XDP socket with its own frames.
//!
//! Each frame is in exactly one place: the fill or receive ring, the transmit
//! path, or the free pool. Receive returns as many frames as it takes, and
//! transmit never holds more than its share, so neither can starve the other.

use std::os::fd::RawFd;
use std::{io, ptr};

use anyhow::{Context, Result};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, FillRing, RingConfigBuilder, RxRing, TxRing, Umem};

use super::check;

const RX_BATCH: usize = 128;
const TX_BATCH: usize = 64;
/// Linux 6.17 and later: frames sent for each system call, otherwise 32.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const SO_PREFER_BUSY_POLL: i32 = 69;

#[derive(Clone, Copy, Debug)]
pub struct XskOptions {
    /// Both are powers of two.
    pub rx_frames: u32,
    pub tx_frames: u32,
    pub zero_copy: bool,
    pub busy_poll: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct XskStats {
    /// Frames lost because the engine did not empty the ring in time.
    pub overruns: u64,
}

pub struct Xsk {
    fill: FillRing,
    rx: RxRing,
    tx: TxRing,
    completions: CompletionRing,
    socket: XdpSocket,
    received: HeapSlab,
    queued: HeapSlab,
    /// Frames taken from the pool for transmit, and not yet back.
    in_flight: usize,
    /// The transmit ring may hold frames that the kernel has not taken.
    backlog: bool,
    /// Frames that the driver dropped.
    refused: u64,
    options: XskOptions,
    umem: Umem,
}

// SAFETY: the pointers inside refer to mappings that this struct alone owns.
unsafe impl Send for Xsk {}

impl Xsk {
    pub fn bind(ifindex: u32, queue: u32, options: XskOptions) -> Result<Self> {
        let XskOptions { rx_frames, tx_frames, .. } = options;
        // In zero-copy mode the customers' frames land in these buffers too.
        let frame_size = if options.zero_copy { FrameSize::FourK } else { FrameSize::TwoK };
        let frames = UmemCfgBuilder {
            frame_size,
            frame_count: rx_frames + tx_frames,
            ..UmemCfgBuilder::default()
        };
        let mut umem = Umem::map(frames.build()?).context("mmap")?;
        let sizes = RingConfigBuilder {
            rx_count: rx_frames,
            fill_count: rx_frames,
            tx_count: tx_frames,
            completion_count: tx_frames,
        };
        let mut builder = XdpSocketBuilder::new().context("socket(AF_XDP)")?;
        let (mut rings, mut flags) =
            builder.build_rings(&umem, sizes.build()?).context("registering frames")?;
        // Before binding, so that the first packet already finds a frame.
        // SAFETY: `umem` outlives the ring; it is the struct's last field.
        unsafe { rings.fill_ring.enqueue(&mut umem, rx_frames as usize) };
        if options.zero_copy {
            flags.force_zerocopy();
        } else {
            flags.force_copy();
        }
        let xsk = Self {
            socket: builder.bind(xdp::nic::NicIndex::new(ifindex), queue, flags).context("bind")?,
            fill: rings.fill_ring,
            rx: rings.rx_ring.context("no receive ring")?,
            tx: rings.tx_ring.context("no transmit ring")?,
            completions: rings.completion_ring,
            received: HeapSlab::with_capacity(RX_BATCH),
            queued: HeapSlab::with_capacity(TX_BATCH),
            in_flight: 0,
            backlog: false,
            refused: 0,
            options,
            umem,
        };
        // Both only save system calls, so a kernel that refuses them is fine.
        xsk.set_option(libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, tx_frames.min(256) as i32).ok();
        xsk.set_option(libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, tx_frames as i32 * 1024).ok();
        if options.busy_poll {
            xsk.set_option(libc::SOL_SOCKET, SO_PREFER_BUSY_POLL, 1)
                .context("SO_PREFER_BUSY_POLL")?;
            xsk.set_option(libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20).context("SO_BUSY_POLL")?;
        }
        Ok(xsk)
    }

    fn set_option(&self, level: i32, name: i32, value: i32) -> io::Result<()> {
        super::set_option(&self.fd(), level, name, &value.to_ne_bytes())
    }

    pub fn fd(&self) -> RawFd {
        self.socket.raw_fd()
    }

    /// Takes a batch from the receive ring, for [`Self::deliver`]. Returns its size.
    #[inline]
    pub fn fetch(&mut self) -> usize {
        // SAFETY: the packets are freed in `deliver`, and `umem` outlives them.
        unsafe { self.rx.recv(&self.umem, &mut self.received) }
    }

    /// Reads from each fetched frame. Another CPU wrote them, and this way their cache
    /// misses overlap.
    #[inline]
    pub fn warm(&mut self) {
        for _ in 0..self.received.len() {
            let Some(packet) = self.received.pop_back() else { break };
            std::hint::black_box((packet.first().copied(), packet.last().copied()));
            self.received.push_front(packet);
        }
    }

    #[inline]
    pub fn deliver(&mut self, mut handle: impl FnMut(&[u8])) {
        let count = self.received.len();
        while let Some(packet) = self.received.pop_back() {
            handle(&packet);
            self.umem.free_packet(packet);
        }
        // SAFETY: `umem` outlives the ring.
        unsafe { self.fill.enqueue(&mut self.umem, count) };
    }

    /// Runs the driver's receive loop on this thread, if `busy_poll` is set.
    pub fn busy_poll(&self) {
        // SAFETY: no buffer is passed.
        unsafe { libc::recv(self.fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    /// Queues a frame until the next flush. False if every transmit frame is in use.
    #[inline]
    pub fn send(&mut self, frame: &[u8]) -> bool {
        let limit = self.options.tx_frames as usize;
        if self.queued.available() == 0 || self.in_flight == limit {
            self.flush();
        }
        if self.queued.available() == 0 || self.in_flight == limit {
            return false;
        }
        // SAFETY: the packet goes to the transmit ring or back to `umem`, which outlives both.
        let Some(mut packet) = (unsafe { self.umem.alloc() }) else { return false };
        if packet.append(frame).is_err() {
            self.umem.free_packet(packet);
            return false;
        }
        self.queued.push_front(packet);
        self.in_flight += 1;
        true
    }

    /// Hands queued frames to the kernel. True if some are left, and need another flush soon.
    #[inline]
    pub fn flush(&mut self) -> bool {
        if self.in_flight == 0 {
            return false;
        }
        // SAFETY: `umem` outlives the ring.
        self.backlog |= unsafe { self.tx.send(&mut self.queued) } > 0;
        // In copy mode one call sends a limited batch, and stops at a frame that the driver drops.
        loop {
            let mut again = false;
            if self.backlog {
                // SAFETY: no buffer is passed.
                let kicked =
                    check(
                        unsafe { libc::send(self.fd(), ptr::null(), 0, libc::MSG_DONTWAIT) } as i64
                    );
                let error = kicked.err().and_then(|error| error.raw_os_error());
                again = matches!(error, Some(libc::EAGAIN | libc::EBUSY));
                self.refused += u64::from(error == Some(libc::EBUSY));
                // While the link is down, the frames stay in the ring for a later flush.
                self.backlog = error.is_some();
            }
            let completed = self.completions.dequeue(&mut self.umem, self.in_flight);
            self.in_flight -= completed;
            if !again || completed == 0 {
                return again || !self.queued.is_empty();
            }
        }
    }

    /// How many queued frames were dropped since the last call.
    pub(crate) fn take_refused(&mut self) -> u64 {
        std::mem::take(&mut self.refused)
    }

    pub fn stats(&self) -> XskStats {
        let stats = self.socket.statistics();
        stats.map_or(XskStats::default(), |s| XskStats { overruns: s.rx_dropped + s.rx_ring_full })
    }
}

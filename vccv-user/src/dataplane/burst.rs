//! Sends frames through a driver's XDP transmit queue, with no socket buffers.
//! [`vccv_common::burst`] describes the method.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::Map;
use aya::programs::{RawTracePoint, Xdp};
use vccv_common::burst::{self, BYTES, MAX_FRAMES, MAX_LEN, SIZES, TRIGGER_ETHERTYPE};

use super::syscall::{create_map, update_map};
use super::{Attachment, Mode, PacketSocket, mapped};

const BPF_MAP_TYPE_DEVMAP: u32 = 14;

pub(super) type Burst = burst::Burst<AtomicU64, AtomicU32>;

/// The loaded programs, and their maps.
pub struct BurstPrograms {
    trigger: OwnedFd,
    fill: OwnedFd,
    maps: OwnedFd,
    bursts: &'static [Burst],
}

impl BurstPrograms {
    pub(super) fn load(ebpf: &mut Ebpf) -> Result<Self> {
        let mut load = |name: &str| {
            let xdp: &mut Xdp = ebpf.program_mut(name).context("no such program")?.try_into()?;
            xdp.load()?;
            anyhow::Ok(xdp.fd()?.as_fd().try_clone_to_owned()?)
        };
        let (trigger, fill) = (load("vccv_trigger")?, load("vccv_fill")?);
        let taken: &mut RawTracePoint =
            ebpf.program_mut("vccv_taken").context("no such program")?.try_into()?;
        taken.load().and_then(|()| taken.attach("xdp_devmap_xmit")).context(
            "cannot see what a driver takes, which needs CAP_PERFMON and CONFIG_BPF_EVENTS",
        )?;
        let Some(Map::ArrayOfMaps(maps)) = ebpf.map("burst_maps") else {
            anyhow::bail!("no map burst_maps in the object")
        };
        let maps = maps.fd().as_fd().try_clone_to_owned()?;
        Ok(Self { trigger, fill, maps, bursts: mapped::share_bursts(ebpf)? })
    }

    /// Makes one end of a veth pair turn trigger frames into bursts.
    pub fn attach(&self, ifindex: u32) -> io::Result<Attachment> {
        Attachment::create(self.trigger.as_fd(), ifindex, Mode::Driver)
    }

    /// `ifindex` is the pair's other end.
    pub fn trigger(&self, engine: usize, ifindex: u32) -> io::Result<Trigger> {
        let burst = self.bursts.get(engine).ok_or(io::ErrorKind::InvalidInput)?;
        let mut frame = [0; MAX_LEN];
        frame[..4].copy_from_slice(&(engine as u32).to_ne_bytes());
        frame[12..14].copy_from_slice(&TRIGGER_ETHERTYPE.to_be_bytes());
        Ok(Trigger { socket: PacketSocket::bind(ifindex)?, burst, frame })
    }

    /// Makes the bursts for `slot` leave by a device. It blocks for an RCU grace period.
    pub fn set_device(&self, slot: usize, ifindex: u32) -> io::Result<()> {
        let set = |index: usize| {
            let size = SIZES[index] as u32;
            let map = create_map("burst_clones", [BPF_MAP_TYPE_DEVMAP, 4, 8, size])?;
            let entry = [ifindex, self.fill.as_raw_fd() as u32];
            (0..size).try_for_each(|key| update_map(map.as_fd(), key, &entry))?;
            update_map(
                self.maps.as_fd(),
                (slot * SIZES.len() + index) as u32,
                &[map.as_raw_fd() as u32],
            )
        };
        // Each change to a map of maps waits for a grace period, which threads can share.
        std::thread::scope(|scope| {
            let spawn = |index: usize| {
                std::thread::Builder::new()
                    .stack_size(64 << 10)
                    .spawn_scoped(scope, move || set(index))
            };
            let threads: Vec<_> = (0..SIZES.len()).map(spawn).collect::<io::Result<_>>()?;
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().map_err(|_| io::ErrorKind::Other)?)
        })
    }
}

/// The smallest of [`SIZES`] that has room for this many frames.
fn map_for(count: usize) -> usize {
    SIZES.partition_point(|&size| size < count)
}

/// Frames for one device that wait to be sent together.
pub struct Batch {
    slot: usize,
    least_len: usize,
    longest: usize,
    /// As in [`Burst::frames`].
    frames: Vec<u32>,
    bytes: Vec<u8>,
}

impl Batch {
    /// Shorter frames are padded to `least_len`, since some drivers pad only socket buffers.
    pub fn new(slot: usize, least_len: usize) -> Self {
        let (frames, bytes) = (Vec::with_capacity(MAX_FRAMES), Vec::with_capacity(BYTES));
        Self { slot, least_len: least_len.max(14), longest: 0, frames, bytes }
    }

    /// False if the batch is full, or the frame too long for any.
    #[inline]
    pub fn push(&mut self, frame: &[u8]) -> bool {
        let (at, len) = (self.bytes.len(), frame.len().max(self.least_len));
        if self.frames.len() == MAX_FRAMES || len > MAX_LEN || at + len > BYTES {
            return false;
        }
        self.frames.push((len << 16 | at) as u32);
        self.bytes.extend_from_slice(frame);
        self.bytes.resize(at + len, 0);
        self.longest = self.longest.max(len);
        true
    }

    #[inline]
    pub fn frames(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.frames
            .iter()
            .map(|&place| &self.bytes[place as u16 as usize..][..place as usize >> 16])
    }

    #[inline]
    pub fn clear(&mut self) {
        self.frames.clear();
        self.bytes.clear();
        self.longest = 0;
    }
}

/// What became of a burst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The kernel acted on the trigger before the system call returned.
    pub was_seen: bool,
    /// The driver accepted this many, from the first. The others will never be sent.
    pub taken: usize,
    /// The driver's error number, or zero.
    pub error: i32,
}

/// One engine's way to start a burst.
pub struct Trigger {
    socket: PacketSocket,
    burst: &'static Burst,
    frame: [u8; MAX_LEN],
}

impl Trigger {
    /// The kernel normally does all the work within our system call. If it puts that off,
    /// the burst is called off, so no frame is ever left waiting in the kernel.
    pub fn send(&mut self, batch: &Batch) -> Outcome {
        let (burst, count) = (self.burst, batch.frames.len());
        burst.frames.iter().zip(&batch.frames).for_each(|(to, &from)| to.store(from, Relaxed));
        // SAFETY: a batch has at most `BYTES`, and atomics may be written through a shared reference.
        unsafe {
            let to = burst.bytes.as_ptr().cast::<u8>().cast_mut();
            to.copy_from_nonoverlapping(batch.bytes.as_ptr(), batch.bytes.len());
        }
        for word in [&burst.next, &burst.taken, &burst.error] {
            word.store(0, Relaxed);
        }
        burst.map.store((batch.slot * SIZES.len() + map_for(count)) as u32, Relaxed);
        burst.count.store(count as u32, Relaxed);
        let serial = burst.serial.load(Relaxed).wrapping_add(1);
        burst.serial.store(serial, Release);
        self.frame[4..8].copy_from_slice(&serial.to_ne_bytes());
        self.socket.send_now(&self.frame[..batch.longest]);
        burst.serial.store(serial.wrapping_add(1), Relaxed);
        fence(Release);
        Outcome {
            was_seen: burst.seen.load(Acquire) == serial,
            taken: (burst.taken.load(Acquire) as usize).min(count),
            error: burst.error.load(Relaxed) as i32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_pads_short_frames_and_refuses_what_does_not_fit() {
        let mut batch = Batch::new(0, 60);
        assert!(batch.push(&[1; 46]) && batch.push(&[2; 61]) && !batch.push(&[3; MAX_LEN + 1]));
        let padded = [&[1; 46][..], &[0; 14]].concat();
        assert!(batch.frames().eq([&padded[..], &[2; 61]]));
        for (len, room) in [(60, MAX_FRAMES), (MAX_LEN, BYTES / MAX_LEN)] {
            batch.clear();
            assert_eq!((0..1000).filter(|_| batch.push(&vec![7; len])).count(), room);
        }
    }

    #[test]
    fn the_last_group_of_sixteen_clones_always_has_a_frame() {
        for count in 1..=MAX_FRAMES {
            assert_eq!(SIZES[map_for(count)].div_ceil(16), count.div_ceil(16), "{count}");
        }
    }
}

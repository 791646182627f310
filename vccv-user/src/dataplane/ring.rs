//! An engine's BPF ring buffer. It receives from every queue that has no AF_XDP socket.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapData, RingBuf};

use super::syscall::{create_map, update_map};

const BPF_MAP_TYPE_RINGBUF: u32 = 27;
/// Room for two authenticated packets of each session.
const BYTES_FOR_A_SESSION: usize = 256;
const SMALLEST: usize = 1 << 20;
const LARGEST: usize = 16 << 20;

pub(crate) struct FrameRing(RingBuf<MapData>);

impl FrameRing {
    /// Makes one for each engine, and has the program use them.
    pub(super) fn for_engines(ebpf: &Ebpf, engines: usize, sessions: usize) -> Result<Vec<Self>> {
        let Some(Map::ArrayOfMaps(rings)) = ebpf.map("rings") else {
            anyhow::bail!("no map rings in the object")
        };
        let size = (sessions / engines * BYTES_FOR_A_SESSION).clamp(SMALLEST, LARGEST);
        let create = |engine: u32| {
            let shape = [BPF_MAP_TYPE_RINGBUF, 0, 0, size.next_power_of_two() as u32];
            let ring: OwnedFd = create_map("ring", shape)?;
            update_map(rings.fd().as_fd(), engine, &[ring.as_raw_fd() as u32])?;
            anyhow::Ok(Self(Map::RingBuf(MapData::from_fd(ring)?).try_into()?))
        };
        // Each change to a map of maps waits for a grace period, which threads can share.
        std::thread::scope(|scope| {
            let spawn = |engine: u32| {
                std::thread::Builder::new().spawn_scoped(scope, move || create(engine))
            };
            let threads: Vec<_> = (0..engines as u32).map(spawn).collect::<Result<_, _>>()?;
            threads
                .into_iter()
                .map(|thread| thread.join().ok().context("a thread failed")?)
                .collect()
        })
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Returns how many frames there were, up to `most`.
    #[inline]
    pub fn deliver(&mut self, most: usize, mut handle: impl FnMut(&[u8])) -> usize {
        (0..most).take_while(|_| self.0.next().map(|frame| handle(&frame)).is_some()).count()
    }
}

//! The loaded XDP program and its maps.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::Path;
use std::{io, ptr, slice};

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, HashMap, Map, MapData, PerCpuArray, XskMap};
use aya::programs::{TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
use aya_log::EbpfLogger;
use vccv_common::counters::Counters;
use vccv_common::maps::*;

use super::errno;
use crate::config::MAX_TUNNEL_LABELS;
use crate::engine::Shared;
use crate::proto::encap::Match;

pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/vccv.bpf.o");

/// Every map that is pinned.
pub(super) const MAPS: &[&str] = &[
    "labels",
    "tunnel_labels",
    "ip_peers",
    "interfaces",
    "sockets",
    "heartbeats",
    "counters",
    "settings",
];

/// A session has a table entry for each device that it receives on.
const ENTRIES_PER_SESSION: u32 = 2;

/// Lets aya copy `vccv-common`'s types.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: a `repr(C)` struct of integers, without padding.
        unsafe impl Pod for Plain<$type> {}
    )*};
}
plain!(u32, CachedLabel, LabelKey, Channel, PeerKey, Queues, Counters, Settings);

pub struct Program {
    ebpf: Ebpf,
    shared: Shared,
}

impl Program {
    /// Loads `object` with room for `capacity` sessions.
    pub fn load(object: &[u8], capacity: usize) -> Result<Self> {
        Self::try_load(object, capacity as u32).map_err(|error| {
            let remedy = match errno(&error) {
                Some(libc::EPERM) => "run as root, or with CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW",
                Some(libc::ENOMEM) => "free some memory, or lower max_sessions",
                _ => "vccvd needs Linux 6.1 or later, built with CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS",
            };
            anyhow!("cannot load the XDP program: {error:#}; {remedy}")
        })
    }

    fn try_load(object: &[u8], capacity: u32) -> Result<Self> {
        let entries = (capacity * ENTRIES_PER_SESSION).max(1024);
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("labels", entries)
            .map_max_entries("ip_peers", entries)
            .map_max_entries("tunnel_labels", MAX_TUNNEL_LABELS as u32)
            .map_max_entries("heartbeats", capacity)
            .load(object)?;
        let xdp: &mut Xdp =
            ebpf.program_mut("vccv").context("no program in the object")?.try_into()?;
        xdp.load()?;
        // SAFETY: these are the arrays' value types, with atomics for words.
        let shared = unsafe { Shared { heartbeats: map_array(&ebpf, "heartbeats")? } };
        let mut program = Self { ebpf, shared };
        let settings = Settings { layout_version: LAYOUT_VERSION, ..Settings::default() };
        Array::try_from(program.map("settings")?)?.set(0, Plain(settings), 0)?;
        Ok(program)
    }

    pub fn shared(&self) -> Shared {
        self.shared
    }

    fn xdp(&self) -> Result<&Xdp> {
        Ok(self.ebpf.program("vccv").context("no program in the object")?.try_into()?)
    }

    pub(super) fn fd(&self) -> Result<BorrowedFd<'_>> {
        Ok(self.xdp()?.fd()?.as_fd())
    }

    fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.ebpf.map_mut(name).with_context(|| format!("no map {name} in the object"))
    }

    pub(super) fn pin(&mut self, name: &str, path: &Path) -> Result<()> {
        Ok(self.map(name)?.pin(path)?)
    }

    /// The stream of the program's log records. It can be taken once.
    pub fn take_logger(&mut self) -> Result<EbpfLogger<&'static dyn log::Log>> {
        Ok(EbpfLogger::init(&mut self.ebpf)?)
    }

    /// Sets an entry of a hash map, or removes it.
    fn put<K: Copy, V: Copy>(&mut self, name: &str, key: K, value: Option<V>) -> Result<()>
    where
        Plain<K>: Pod,
        Plain<V>: Pod,
    {
        let mut map: HashMap<_, Plain<K>, Plain<V>> = HashMap::try_from(self.map(name)?)?;
        let result = match value {
            Some(value) => map.insert(Plain(key), Plain(value), 0),
            None => map.remove(&Plain(key)),
        };
        match result.map_err(anyhow::Error::from) {
            Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(()),
            Err(error) if errno(&error) == Some(libc::E2BIG) => {
                Err(anyhow!("the {name} map is full; raise max_sessions"))
            }
            result => result.with_context(|| format!("cannot update the {name} map")),
        }
    }

    pub fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
        match entry {
            Match::Label(key, channel) => {
                self.put("labels", key, present.then_some(channel))?;
                self.cache_label(key, present.then_some(channel))
            }
            Match::Peer(key, session) => self.put("ip_peers", key, present.then_some(session)),
        }
    }

    fn cache_label(&mut self, key: LabelKey, channel: Option<Channel>) -> Result<()> {
        let mut cache: Array<_, Plain<CachedLabel>> = Array::try_from(self.map("label_cache")?)?;
        let index = key.label % LABEL_CACHE_LEN as u32;
        let old = cache.get(&index, 0)?.0;
        if old.key != key && old.key.label != 0 {
            return Ok(());
        }
        // A write is not atomic, so the rest changes only while the label matches nothing.
        let hidden =
            |entry: CachedLabel| CachedLabel { key: LabelKey { label: 0, ..entry.key }, ..entry };
        let new = channel.map(|channel| CachedLabel { key, reserved: 0, channel });
        for step in
            [(old.key == key).then(|| hidden(old)), new.map(hidden), new].into_iter().flatten()
        {
            cache.set(index, Plain(step), 0)?;
        }
        Ok(())
    }

    pub fn set_tunnel_label(&mut self, label: u32, present: bool) -> Result<()> {
        self.put("tunnel_labels", label, present.then_some(1u32))
    }

    pub fn set_queues(&mut self, ifindex: u32, queues: Option<Queues>) -> Result<()> {
        self.put("interfaces", ifindex, queues)
    }

    /// The kernel removes the entry when the socket is closed.
    pub fn set_socket(&mut self, index: u32, socket: RawFd) -> Result<()> {
        XskMap::try_from(self.map("sockets")?)?
            .set(index, socket, 0)
            .context("cannot update the sockets map")
    }

    /// One value for each CPU.
    pub fn counters(&mut self) -> Result<Vec<Counters>> {
        let map: PerCpuArray<_, Plain<Counters>> = PerCpuArray::try_from(self.map("counters")?)?;
        Ok(map.get(&0, 0)?.iter().map(|plain| plain.0).collect())
    }

    /// Runs the program on a frame that seems to arrive on interface 1. Returns
    /// the action, the frame afterwards, and the mean time of a run.
    pub fn test_run(
        &self,
        frame: &[u8],
        repeat: u32,
    ) -> Result<(u32, Vec<u8>, std::time::Duration)> {
        let mut out = vec![0; frame.len() + 256];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            repeat,
            ..TestRunOptions::new()
        };
        let result = self.xdp()?.test_run(options)?;
        out.truncate(result.data_size_out as usize);
        Ok((result.return_value, out, result.duration))
    }
}

/// Maps an array into memory for the rest of the process's life.
///
/// # Safety
/// `T` must be valid for any bytes, and tolerate writes by the kernel.
unsafe fn map_array<T>(ebpf: &Ebpf, name: &str) -> Result<&'static [T]> {
    let Some(Map::Array(data)) = ebpf.map(name) else {
        return Err(anyhow!("no array {name} in the object"));
    };
    // SAFETY: the caller's promise.
    unsafe { map_data(data) }.with_context(|| format!("cannot mmap the {name} map"))
}

/// # Safety
/// As for [`map_array`].
pub(super) unsafe fn map_data<T>(data: &MapData) -> Result<&'static [T]> {
    let info = data.info()?;
    anyhow::ensure!(info.value_size() as usize == size_of::<T>(), "its values have another size");
    let count = info.max_entries() as usize;
    let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, data.fd().as_fd().as_raw_fd());
    // SAFETY: a new mapping, which aliases nothing of ours.
    let address = unsafe {
        libc::mmap(ptr::null_mut(), count * size_of::<T>(), protection, libc::MAP_SHARED, fd, 0)
    };
    if address == libc::MAP_FAILED {
        return Err(io::Error::last_os_error().into());
    }
    // SAFETY: the mapping is page-aligned, holds `count` values and is never unmapped.
    Ok(unsafe { slice::from_raw_parts(address.cast(), count) })
}

//! Memory-mapped arrays: our own, and those of the daemon that ran before.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::{io, ptr, slice};

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::maps::{Map, MapData, PerCpuArray};
use vccv_common::counters::Counters;
use vccv_common::shared::LAYOUT_VERSION;

use super::burst::Burst;
use super::program::Plain;
use super::{CircuitEntry, Predecessor, PreviousForwarder, Shared};

/// The maps that a successor reads.
pub(super) const INHERITED: [&str; 8] =
    ["settings", "heartbeats", "arrivals", "stand_ins", "sessions", "engines", "counters", PEERS];
/// Since layout 2.
const PEERS: &str = "peers";

pub(super) fn data<'a>(ebpf: &'a Ebpf, name: &str) -> Result<&'a MapData> {
    match ebpf.map(name) {
        Some(
            Map::Array(data)
            | Map::PerCpuArray(data)
            | Map::HashMap(data)
            | Map::LruHashMap(data)
            | Map::RingBuf(data),
        ) => Ok(data),
        _ => bail!("no map {name} in the object"),
    }
}

/// One of the object's maps, with a descriptor of its own.
pub(super) fn reopen(ebpf: &Ebpf, name: &str) -> Result<MapData> {
    Ok(MapData::from_fd(data(ebpf, name)?.fd().as_fd().try_clone_to_owned()?)?)
}

/// Maps our own arrays for the rest of the process's life.
pub(super) fn share(ebpf: &Ebpf) -> Result<Shared> {
    let mut regions = Regions::default();
    let shared = regions.map_all(|name| data(ebpf, name))?;
    regions.0.clear();
    Ok(shared)
}

/// The same for the `circuits` array.
pub(super) fn share_circuits(ebpf: &Ebpf) -> Result<&'static [CircuitEntry]> {
    // SAFETY: the type is the array's value, made of atomics alone.
    unsafe { share_one(ebpf, "circuits") }
}

pub(super) fn share_bursts(ebpf: &Ebpf) -> Result<&'static [Burst]> {
    // SAFETY: as above.
    unsafe { share_one(ebpf, "bursts") }
}

/// # Safety
/// As for [`Regions::map`].
unsafe fn share_one<T>(ebpf: &Ebpf, name: &str) -> Result<&'static [T]> {
    let mut regions = Regions::default();
    // SAFETY: the caller vouches for the type.
    let values = unsafe { regions.map(data(ebpf, name)?) }?;
    regions.0.clear();
    Ok(values)
}

/// Addresses and lengths, which are unmapped on drop.
#[derive(Default)]
struct Regions(Vec<(usize, usize)>);

impl Regions {
    /// The slices are valid only for as long as the regions are mapped.
    fn map_all<'a>(&mut self, find: impl Fn(&str) -> Result<&'a MapData>) -> Result<Shared> {
        // SAFETY: each type is its array's value, made of atomics alone.
        let shared = unsafe {
            Shared {
                settings: self
                    .map(find("settings")?)?
                    .first()
                    .context("the settings map is empty")?,
                heartbeats: self.map(find("heartbeats")?)?,
                arrivals: self.map(find("arrivals")?)?,
                stand_ins: self.map(find("stand_ins")?)?,
                saved: self.map(find("sessions")?)?,
                peers: find(PEERS).map_or(Ok(&[][..]), |data| self.map(data))?,
                pulses: self.map(find("engines")?)?,
            }
        };
        let lengths = [shared.arrivals.len(), shared.stand_ins.len(), shared.saved.len()];
        ensure!(lengths == [shared.capacity(); 3], "the maps differ in length");

        Ok(shared)
    }

    /// # Safety
    /// `T` must be valid for any bytes, and tolerate writes by the kernel.
    unsafe fn map<T>(&mut self, data: &MapData) -> Result<&'static [T]> {
        let info = data.info()?;
        let name = info.name_as_str().unwrap_or("?");
        ensure!(info.value_size() as usize == size_of::<T>(), "the {name} map has another layout");
        let (count, fd) = (info.max_entries() as usize, data.fd().as_fd().as_raw_fd());
        let (len, protection) = (count * size_of::<T>(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, which aliases nothing of ours.
        let address = unsafe {
            libc::mmap(
                ptr::null_mut(),
                len,
                protection,
                libc::MAP_SHARED | libc::MAP_POPULATE,
                fd,
                0,
            )
        };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error())
                .with_context(|| format!("cannot mmap the {name} map"));
        }
        self.0.push((address.expose_provenance(), len));
        // SAFETY: the mapping is page-aligned and holds `count` values.
        Ok(unsafe { slice::from_raw_parts(address.cast(), count) })
    }
}

impl Drop for Regions {
    fn drop(&mut self) {
        for &(address, len) in &self.0 {
            // SAFETY: the only references are in the `PreviousMaps` that is being dropped.
            unsafe { libc::munmap(ptr::with_exposed_provenance_mut(address), len) };
        }
    }
}

/// The state of the daemon that ran before.
pub struct PreviousMaps {
    /// Lends out none of its references, so none outlives the regions.
    predecessor: Predecessor,
    pub(super) counters: PerCpuArray<MapData, Plain<Counters>>,
    /// Since layout 3.
    pub(crate) forwarder: Option<PreviousForwarder>,
    /// The inode of its network namespace.
    pub namespace: u64,
    _regions: Regions,
}

impl PreviousMaps {
    /// `open` gives each map by its name.
    pub fn open(mut open: impl FnMut(&str) -> Result<OwnedFd>) -> Result<Self> {
        let mut maps: HashMap<&str, MapData> = HashMap::new();
        for name in INHERITED {
            let fd = match open(name) {
                Err(_) if name == PEERS => continue,
                result => result.with_context(|| format!("cannot open the {name} map"))?,
            };
            maps.insert(name, MapData::from_fd(fd)?);
        }
        let mut regions = Regions::default();
        let mut shared = regions.map_all(|name| maps.get(name).context("no such map"))?;
        let version = shared.settings.layout_version.load(Relaxed);
        ensure!(
            (1..=LAYOUT_VERSION).contains(&version),
            "its layout is version {version}, and this release reads versions 1 to {LAYOUT_VERSION}"
        );
        if version == 1 {
            // That release leaves the pin of an earlier, newer daemon where it is.
            shared.peers = &[];
        }
        ensure!([0, shared.capacity()].contains(&shared.peers.len()), "the maps differ in length");
        let counters =
            Map::PerCpuArray(maps.remove("counters").context("no such map")?).try_into()?;
        let namespace = shared.settings.namespace.load(Relaxed);
        let forwarder = (version >= 3)
            .then(|| PreviousForwarder::open(|name| Ok(MapData::from_fd(open(name)?)?)))
            .transpose()
            .context("cannot open the forwarder's maps")?;
        Ok(Self {
            predecessor: Predecessor::new(shared),
            counters,
            forwarder,
            namespace,
            _regions: regions,
        })
    }

    pub fn predecessor(&self) -> &Predecessor {
        &self.predecessor
    }
}

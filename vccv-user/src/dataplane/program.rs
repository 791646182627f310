//! The loaded XDP program and its maps.

use std::borrow::BorrowMut;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, anyhow};
use aya::maps::{HashMap, Map, MapData, PerCpuArray, XskMap};
use aya::programs::{TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
use aya_log::EbpfLogger;
use vccv_common::counters::{Counters, Losses, Totals, Traffic};
use vccv_common::forward::{CircuitKey, NextHop};
use vccv_common::maps::*;
use vccv_common::near_miss::{NearMiss, NearMissKey, Tap};
use vccv_common::shared::LAYOUT_VERSION;

use super::mapped::{self, INHERITED, PreviousMaps};
use super::syscall::{open_pin, update_map};
use super::{
    BurstPrograms, ClassifierMaps, CounterMaps, FrameRing, KernelClassifier, KernelForwarder,
    NearMissMaps, Shared, errno, forwarder, near_misses,
};
use crate::proto::encap::Match;

pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/vccv.bpf.o");

pub const MAX_TUNNEL_LABELS: usize = 65_536;
pub(crate) const MAX_LOCAL_MACS: usize = 16_384;

/// Every map that is pinned while the daemon runs.
pub(super) const MAPS: &[&str] = &[
    "labels",
    "tunnel_labels",
    "core_ports",
    "ip_peers",
    "l2tp_sessions",
    "local_macs",
    "interfaces",
    "sockets",
    "next_program",
    "heartbeats",
    "arrivals",
    "stand_ins",
    "sessions",
    "peers",
    "engines",
    "counters",
    "near_misses",
    "port_kinds",
    "circuit_ports",
    "circuit_hints",
    "circuits",
    "pseudowires",
    "next_hops",
    "traffic",
    "losses",
    "traffic_base",
    "settings",
];
/// Other programs hold on to this one, so it is kept from daemon to daemon.
pub(super) const FORWARDING: &str = "forwarding";

#[derive(Clone, Copy, Default)]
pub struct LoadOptions<'a> {
    pub pin_dir: Option<&'a Path>,
    pub next_program: Option<&'a Path>,
}

/// Lets aya copy `vccv-common`'s types.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: a `repr(C)` struct of integers, without padding.
        unsafe impl Pod for Plain<$type> {}
    )*};
}
plain!(
    u32,
    CachedLabel,
    Ingress,
    LabelKey,
    Channel,
    PeerKey,
    Queues,
    Counters,
    L2tpKey,
    L2tpSession,
    Forwarding,
    CircuitKey,
    NextHop,
    Traffic,
    Losses,
    Totals,
    NearMissKey,
    NearMiss,
    Tap,
    [u64; 8],
    [u8; 6]
);

/// Sets an entry of a hash map, or removes it.
pub(super) fn put<K, V>(
    map: &mut HashMap<impl BorrowMut<MapData>, Plain<K>, Plain<V>>,
    key: K,
    value: Option<V>,
) -> Result<()>
where
    Plain<K>: Pod,
    Plain<V>: Pod,
{
    let result = match value {
        Some(value) => map.insert(Plain(key), Plain(value), 0),
        None => map.remove(&Plain(key)),
    };
    match result.map_err(anyhow::Error::from) {
        Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(()),
        result => result,
    }
}

/// The same, with an error that names the map.
pub(super) fn put_named<K, V>(
    name: &str,
    map: &mut HashMap<impl BorrowMut<MapData>, Plain<K>, Plain<V>>,
    key: K,
    value: Option<V>,
) -> Result<()>
where
    Plain<K>: Pod,
    Plain<V>: Pod,
{
    match put(map, key, value) {
        Err(error) if errno(&error) == Some(libc::E2BIG) => {
            Err(anyhow!("the {name} map is full; raise max_sessions"))
        }
        result => result.with_context(|| format!("cannot update the {name} map")),
    }
}

/// How many of each the maps are made for.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    pub sessions: usize,
    pub circuits: usize,
    pub engines: usize,
}

impl Capacity {
    /// The entries in each of the classifier's three tables. A session has one for each device
    /// that it receives on.
    pub fn table_entries(self) -> usize {
        (2 * self.sessions).max(1024)
    }
}

pub struct Program {
    ebpf: Ebpf,
    shared: Shared,
    /// Which of the object's entry points is loaded.
    entry: &'static str,
    next: Option<OwnedFd>,
    /// These are opened when they are first written through the program.
    classifier: Option<KernelClassifier>,
}

impl Program {
    /// Loads `object` with room for `capacity` sessions.
    pub fn load(object: &[u8], capacity: usize, options: LoadOptions<'_>) -> Result<Self> {
        Self::load_for(object, Capacity { sessions: capacity, circuits: 1, engines: 1 }, options)
    }

    pub(crate) fn load_for(
        object: &[u8],
        capacity: Capacity,
        options: LoadOptions<'_>,
    ) -> Result<Self> {
        let load = |entry: &'static str| {
            Self::try_load(object, capacity, options.pin_dir, entry).map_err(|error| {
                let remedy = match errno(&error) {
                    Some(libc::EPERM) => "run as root, or with CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW",
                    Some(libc::ENOMEM) => "free some memory, or lower max_sessions",
                    _ => "vccvd needs Linux 6.1 or later, built with CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS",
                };
                // A verifier's log is long, and its verdict comes last.
                let text = format!("{error:#}");
                let lines: Vec<&str> = text.lines().collect();
                anyhow!("cannot load the XDP program: {}; {remedy}", lines[lines.len().saturating_sub(6)..].join(" "))
            })
        };
        let program = load("vccv")?;
        let Some(path) = options.next_program else { return Ok(program) };
        let remedy = || {
            format!(
                "next_program: cannot chain to {}; pin an XDP program there, as `bpftool prog load` does",
                path.display()
            )
        };
        program.chain(path).or_else(|_| load("vccv_linear")?.chain(path).with_context(remedy))
    }

    /// Loads the program `entry` of any object that has our session maps, which get one slot each.
    pub fn load_entry(object: &[u8], entry: &'static str) -> Result<Self> {
        Self::try_load(object, Capacity { sessions: 1, circuits: 1, engines: 1 }, None, entry)
    }

    fn try_load(
        object: &[u8],
        capacity: Capacity,
        pin_dir: Option<&Path>,
        entry: &'static str,
    ) -> Result<Self> {
        let table_entries = capacity.table_entries() as u32;
        let [engines, circuits, capacity] =
            [capacity.engines, capacity.circuits, capacity.sessions].map(|n| n as u32);
        let mut loader = EbpfLoader::new();
        loader
            .btf(None)
            .map_max_entries("bursts", engines)
            .map_max_entries("near_misses", near_misses::capacity())
            .map_max_entries("tunnel_labels", MAX_TUNNEL_LABELS as u32)
            .map_max_entries("local_macs", MAX_LOCAL_MACS as u32);
        for table in ["labels", "ip_peers", "l2tp_sessions"] {
            loader.map_max_entries(table, table_entries);
        }
        for array in ["heartbeats", "arrivals", "stand_ins", "sessions", "peers", "pseudowires"] {
            loader.map_max_entries(array, capacity);
        }
        // Each pseudowire may be between two next hops, and a circuit on a bond has many ports.
        loader
            .map_max_entries("circuits", circuits)
            .map_max_entries("next_hops", 4 * circuits + 1)
            .map_max_entries("circuit_ports", 16 * circuits.max(64));
        for array in ["traffic", "losses", "traffic_base"] {
            loader.map_max_entries(array, 2 * circuits);
        }
        if let Some(dir) = pin_dir {
            loader.map_pin_path(FORWARDING, dir.join(FORWARDING));
        }
        let mut ebpf = loader.load(object)?;
        let xdp: &mut Xdp =
            ebpf.program_mut(entry).context("no program in the object")?.try_into()?;
        xdp.load()?;
        let shared = mapped::share(&ebpf)?;
        shared.settings.layout_version.store(LAYOUT_VERSION, Relaxed);
        Ok(Self { ebpf, shared, entry, next: None, classifier: None })
    }

    fn chain(mut self, path: &Path) -> Result<Self> {
        // aya would look the program up by its ID, which takes CAP_SYS_ADMIN.
        let next = open_pin(path)?;
        let Map::ProgramArray(array) = self.map("next_program")? else {
            anyhow::bail!("next_program is no array of programs")
        };
        update_map(array.fd().as_fd(), 0, &[next.as_raw_fd() as u32])?;
        self.next = Some(next);
        Ok(self)
    }

    pub(crate) fn takes_fragments(&self) -> bool {
        self.entry == "vccv"
    }

    pub(super) fn next_fd(&self) -> Option<BorrowedFd<'_>> {
        self.next.as_ref().map(OwnedFd::as_fd)
    }

    /// The maps that a successor reads, by name.
    pub fn maps_for_successor(&self) -> Result<Vec<(&'static str, BorrowedFd<'_>)>> {
        INHERITED
            .iter()
            .chain(&forwarder::INHERITED)
            .map(|&name| Ok((name, mapped::data(&self.ebpf, name)?.fd().as_fd())))
            .collect()
    }

    /// Starts the counters from a predecessor's.
    pub fn inherit_counters(&mut self, previous_maps: &PreviousMaps) -> Result<()> {
        let values = previous_maps.counters.get(&0, 0)?;
        Ok(PerCpuArray::try_from(self.map("counters")?)?.set(0, values, 0)?)
    }

    pub fn set_local_mac(&mut self, mac: [u8; 6], present: bool) -> Result<()> {
        self.classifier()?.set_local_mac(mac, present)
    }

    pub fn set_forwarding(&mut self, key: u32, value: Option<Forwarding>) -> Result<()> {
        self.classifier()?.set_forwarding(key, value)
    }

    pub fn forwarding_keys(&mut self) -> Result<Vec<u32>> {
        self.classifier()?.forwarding_keys()
    }

    fn classifier(&mut self) -> Result<&mut KernelClassifier> {
        let maps = self.classifier.take().map_or_else(|| self.classifier_maps(), Ok)?;
        Ok(self.classifier.insert(maps))
    }

    pub(crate) fn classifier_maps(&self) -> Result<KernelClassifier> {
        KernelClassifier::new(&self.ebpf)
    }

    pub(crate) fn counter_maps(&self) -> Result<CounterMaps> {
        CounterMaps::new(&self.ebpf)
    }

    pub(crate) fn forwarder_maps(&self) -> Result<KernelForwarder> {
        KernelForwarder::new(&self.ebpf)
    }

    pub(crate) fn near_miss_maps(&self) -> Result<NearMissMaps> {
        NearMissMaps::new(&self.ebpf)
    }

    /// What the program has noted, newest first.
    pub fn near_misses(&self) -> Result<Vec<(NearMissKey, NearMiss)>> {
        Ok(self.near_miss_maps()?.read())
    }

    /// It can be called once.
    pub fn load_bursts(&mut self) -> Result<BurstPrograms> {
        BurstPrograms::load(&mut self.ebpf)
    }

    /// One for each engine.
    pub(crate) fn open_rings(&self, engines: usize) -> Result<Vec<FrameRing>> {
        FrameRing::for_engines(&self.ebpf, engines, self.shared.capacity())
            .context("cannot make the engines' ring buffers")
    }

    pub fn shared(&self) -> Shared {
        self.shared
    }

    fn xdp(&self) -> Result<&Xdp> {
        Ok(self.ebpf.program(self.entry).context("no program in the object")?.try_into()?)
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

    fn put<K: Copy, V: Copy>(&mut self, name: &str, key: K, value: Option<V>) -> Result<()>
    where
        Plain<K>: Pod,
        Plain<V>: Pod,
    {
        put_named(name, &mut HashMap::try_from(self.map(name)?)?, key, value)
    }

    pub fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
        self.classifier()?.set_match(entry, present)
    }

    pub fn set_tunnel_label(&mut self, label: u32, present: bool) -> Result<()> {
        self.classifier()?.set_tunnel_label(label, present)
    }

    pub(crate) fn set_stand_in_barred(&mut self, ifindex: u32, is_barred: bool) -> Result<()> {
        self.put("no_stand_in", ifindex, is_barred.then_some(1u32))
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
    pub fn counters(&self) -> Result<Vec<Counters>> {
        self.counter_maps()?.counters()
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

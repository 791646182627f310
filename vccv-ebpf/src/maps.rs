//! The maps. Their names are the ones that `bpftool` shows, hence lower case.
//! The loader sizes the per-session maps.
#![allow(non_upper_case_globals)]

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, HashMap, PerCpuArray, XskMap};
use aya_ebpf::macros::btf_map;
use vccv_common::classify::Tables;
use vccv_common::counters::Counters;
use vccv_common::maps::*;

type Table<K, V> = HashMap<K, V, 1024, { BPF_F_NO_PREALLOC as usize }>;

#[btf_map]
static labels: Table<LabelKey, Channel> = Table::new();
#[btf_map]
static label_cache: Array<CachedLabel, LABEL_CACHE_LEN> = Array::new();
#[btf_map]
static tunnel_labels: Table<u32, u32> = Table::new();
#[btf_map]
static ip_peers: Table<PeerKey, u32> = Table::new();
#[btf_map]
static interfaces: HashMap<u32, Queues, MAX_SOCKETS> = HashMap::new();
#[btf_map]
static sockets: XskMap<MAX_SOCKETS> = XskMap::new();
#[btf_map]
static heartbeats: Array<Heartbeat<u64>, 1024, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static counters: PerCpuArray<Counters, 1> = PerCpuArray::new();
#[btf_map]
static settings: Array<Settings, 1> = Array::new();

#[inline(always)]
fn value<T>(pointer: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the kernel keeps a map value alive while the program runs. Values
    // shared between CPUs hold independent words, so a race costs a count at worst.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

pub struct Sessions;

impl Tables for Sessions {
    #[inline(always)]
    fn label(&self, key: &LabelKey) -> Option<Channel> {
        match label_cache.get(key.label % LABEL_CACHE_LEN as u32) {
            Some(cached) if cached.key == *key => Some(cached.channel),
            _ => value(labels.get_ptr_mut(key)).copied(),
        }
    }

    #[inline(always)]
    fn is_local_tunnel(&self, label: u32) -> bool {
        tunnel_labels.get_ptr(label).is_some()
    }

    #[inline(always)]
    fn ip_peer(&self, key: &PeerKey) -> Option<u32> {
        value(ip_peers.get_ptr_mut(key)).copied()
    }
}

#[inline(always)]
pub fn this_cpu_counters() -> Option<&'static mut Counters> {
    value(counters.get_ptr_mut(0))
}

#[inline(always)]
pub fn heartbeat(session: u32) -> Option<&'static mut Heartbeat<u64>> {
    value(heartbeats.get_ptr_mut(session))
}

#[inline(always)]
pub fn daemon_settings() -> Option<&'static mut Settings> {
    value(settings.get_ptr_mut(0))
}

/// The action that sends the frame to the socket on its queue, if there is one.
#[inline(always)]
pub fn redirect(ifindex: u32, queue: u32) -> Option<u32> {
    let queues = value(interfaces.get_ptr_mut(ifindex))?;
    if queue >= queues.count {
        return None;
    }
    sockets.redirect(queues.first_socket + queue, 0).ok()
}

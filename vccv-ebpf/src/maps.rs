//! The maps. Their names are the ones that `bpftool` shows, hence lower case.
//! The loader sizes the per-session maps.
#![allow(non_upper_case_globals)]

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, HashMap, PerCpuArray, ProgramArray, XskMap};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use vccv_common::classify::Tables;
use vccv_common::counters::Counters;
use vccv_common::maps::*;
use vccv_common::shared::{self, FEATURE_CORE, MAX_ENGINES, MODE_BLOCK, Peer, Pulse, Saved};

pub type Heartbeat = shared::Heartbeat<u64, u32>;
pub type Settings = shared::Settings<u64, u32>;
pub type StandIn = shared::StandIn<u64, u32>;

pub type Mapped<T, const N: usize = 1024> = Array<T, N, { BPF_F_MMAPABLE as usize }>;

pub type Table<K, V> = HashMap<K, V, 1024, { BPF_F_NO_PREALLOC as usize }>;

#[btf_map]
static labels: Table<LabelKey, Channel> = Table::new();
#[btf_map]
static label_cache: Array<CachedLabel, LABEL_CACHE_LEN> = Array::new();
#[btf_map]
static tunnel_labels: Table<u32, u32> = Table::new();
#[btf_map]
static core_ports: Table<Ingress, u32> = Table::new();
#[btf_map]
static ip_peers: Table<PeerKey, u32> = Table::new();
#[btf_map]
static l2tp_sessions: Table<L2tpKey, L2tpSession> = Table::new();
#[btf_map]
static local_macs: Table<[u8; 6], u32> = Table::new();
#[btf_map]
static interfaces: HashMap<u32, Queues, MAX_SOCKETS, { BPF_F_NO_PREALLOC as usize }> =
    HashMap::new();
#[btf_map]
static sockets: XskMap<MAX_SOCKETS> = XskMap::new();
#[btf_map]
static heartbeats: Mapped<Heartbeat> = Mapped::new();
/// When each session's latest absorbed packet arrived.
#[btf_map]
static arrivals: Mapped<u64> = Mapped::new();
#[btf_map]
static stand_ins: Mapped<StandIn> = Mapped::new();
/// The devices on which an answer would vanish.
#[btf_map]
static no_stand_in: HashMap<u32, u32, 65_536, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();
#[btf_map]
static sessions: Mapped<Saved<u64, u32>> = Mapped::new();
#[btf_map]
static peers: Mapped<Peer<u64, u32>> = Mapped::new();
#[btf_map]
static engines: Mapped<Pulse<u64>, MAX_ENGINES> = Mapped::new();
#[btf_map]
static settings: Mapped<Settings, 1> = Mapped::new();
#[btf_map]
static counters: PerCpuArray<Counters, 1> = PerCpuArray::new();
#[btf_map]
static next_program: ProgramArray<1> = ProgramArray::new();
/// For other programs to read.
#[btf_map]
static forwarding: HashMap<u32, Forwarding, MAX_FORWARDING, { BPF_F_NO_PREALLOC as usize }> =
    HashMap::new();

#[inline(always)]
pub fn value<T>(pointer: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the kernel keeps a map value alive while the program runs. Values
    // shared between CPUs hold independent words, so a race costs a count at worst.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

pub struct Sessions<'a>(pub &'a Settings);

impl Sessions<'_> {
    #[inline(always)]
    fn is_core(&self, ingress: &Ingress) -> bool {
        self.0.features & FEATURE_CORE != 0 && core_ports.get_ptr(ingress).is_some()
    }
}

impl Tables for Sessions<'_> {
    #[inline(always)]
    fn label(&self, key: &LabelKey) -> Option<Channel> {
        let cached = label_cache.get(key.label % LABEL_CACHE_LEN as u32)?;
        if cached.key == *key {
            return Some(cached.channel);
        }
        if self.is_core(&key.ingress) {
            let key = LabelKey { ingress: Ingress::CORE, label: key.label };
            if cached.key == key {
                return Some(cached.channel);
            }
            if let Some(channel) = value(labels.get_ptr_mut(key)) {
                return Some(*channel);
            }
        }
        value(labels.get_ptr_mut(key)).copied()
    }

    #[inline(always)]
    fn is_local_tunnel(&self, label: u32) -> bool {
        tunnel_labels.get_ptr(label).is_some()
    }

    #[inline(always)]
    fn ip_peer(&self, key: &PeerKey) -> Option<u32> {
        value(ip_peers.get_ptr_mut(key)).copied()
    }

    #[inline(always)]
    fn l2tp_session(&self, key: &L2tpKey) -> Option<&L2tpSession> {
        let mut found = l2tp_sessions.get_ptr_mut(key);
        if found.is_none() && self.is_core(&key.ingress) {
            found = l2tp_sessions.get_ptr_mut(L2tpKey { ingress: Ingress::CORE, ..*key });
        }
        value(found).map(|session| &*session)
    }

    #[inline(always)]
    fn features(&self) -> u32 {
        self.0.features
    }

    #[inline(always)]
    fn is_any_blocked(&self) -> bool {
        self.0.blocked_paths != 0
    }

    #[inline(always)]
    fn is_blocked(&self, session: u32) -> bool {
        heartbeat(session).is_some_and(|heartbeat| heartbeat.mode & MODE_BLOCK != 0)
            && pulse(session, self.0)
                .is_some_and(|pulse| now() < pulse.alive_until_ns + shared::MISCONNECTIVITY_HOLD_NS)
    }

    #[inline(always)]
    fn is_local_mac(&self, mac: &[u8; 6]) -> bool {
        local_macs.get_ptr(mac).is_some()
    }

    #[inline(always)]
    fn note_missing_sublayer(&self, session: u32) {
        if let Some(peer) = value(peers.get_ptr_mut(session)) {
            peer.no_sublayer_ns = now();
        }
    }
}

#[inline(always)]
pub fn this_cpu_counters() -> Option<&'static mut Counters> {
    value(counters.get_ptr_mut(0))
}

#[inline(always)]
pub fn heartbeat(session: u32) -> Option<&'static mut Heartbeat> {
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

#[inline(always)]
pub fn bars_stand_ins(ifindex: u32) -> bool {
    no_stand_in.get_ptr(ifindex).is_some()
}

#[inline(always)]
pub fn set_arrival(session: u32, now: u64) {
    if let Some(arrival) = value(arrivals.get_ptr_mut(session)) {
        *arrival = now;
    }
}

#[inline(always)]
pub fn stand_in(session: u32) -> Option<&'static mut StandIn> {
    value(stand_ins.get_ptr_mut(session))
}

#[inline(always)]
pub fn stand_in_device(session: u32) -> u32 {
    peers.get(session).map_or(0, |peer| peer.stand_in_device)
}

#[inline(always)]
pub fn pulse(session: u32, daemon: &Settings) -> Option<&'static Pulse<u64>> {
    engines.get(session.checked_rem(daemon.engine_count)?)
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments and cannot fail.
    unsafe { aya_ebpf::helpers::bpf_ktime_get_ns() }
}

/// Returns only if there is no next program.
#[inline(always)]
pub fn run_next_program(ctx: &XdpContext) {
    // SAFETY: nothing on our stack needs dropping.
    unsafe { next_program.tail_call(ctx, 0) };
}

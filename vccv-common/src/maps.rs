//! Keys and values of the BPF maps. Every struct is free of implicit padding.

/// Raised whenever a pinned map changes shape; stored in [`Settings`].
pub const LAYOUT_VERSION: u32 = 1;

/// The most AF_XDP sockets, over all interfaces and queues.
pub const MAX_SOCKETS: usize = 4096;

/// The only value of the `settings` map.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    pub layout_version: u32,
    pub reserved: u32,
    /// When the XDP program last logged, for its rate limit.
    pub last_log_ns: u64,
}

/// A logical interface. VLAN 0 stands for no tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Ingress {
    pub ifindex: u32,
    pub outer_vlan: u16,
    pub inner_vlan: u16,
}

/// The key of the `labels` map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct LabelKey {
    pub ingress: Ingress,
    pub label: u32,
}

/// What was agreed for a pseudowire's control channel: the value of `labels`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Channel {
    pub session: u32,
    /// One `CC_*` bit.
    pub cc: u8,
    /// The `CV_*` bits that are accepted.
    pub cv: u8,
    pub control_word: u8,
    /// 4 or 6, for messages that have an IP header.
    pub ip_version: u8,
}

/// A copy of an entry of `labels`, in the `label_cache` array at the label's low
/// bits. The array is dense where the hash map is scattered, which saves most of
/// a lookup's cache misses. Labels that collide are found in the hash map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct CachedLabel {
    pub key: LabelKey,
    pub reserved: u32,
    pub channel: Channel,
}

pub const LABEL_CACHE_LEN: usize = 1 << 17;

/// The key of the `ip_peers` map. IPv4 addresses are in their IPv6-mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct PeerKey {
    pub ingress: Ingress,
    pub local_address: [u8; 16],
    pub remote_address: [u8; 16],
}

/// An interface's run of entries in the `sockets` map: the value of `interfaces`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Queues {
    pub first_socket: u32,
    pub count: u32,
}

/// One cache line for each session in the memory-mapped `heartbeats` array.
///
/// The engine writes `expected`; the XDP program writes the rest. `W` is `u64`
/// in the kernel and an atomic in userspace. Times are `CLOCK_MONOTONIC`.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Heartbeat<W> {
    /// The BFD packet to absorb, in wire order. A zero first word matches nothing.
    pub expected: [W; 3],
    /// When the latest absorbed packet arrived.
    pub absorbed_ns: W,
    pub absorbed: W,
    /// When a BFD packet was last handed to a socket.
    pub redirected_ns: W,
    /// The reason for the latest drop, plus one; zero if there was none.
    pub last_drop: W,
    pub dropped: W,
}

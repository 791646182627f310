//! Keys and values of the BPF maps that are written through system calls.
//! Every struct is free of implicit padding.

/// The most AF_XDP sockets, over all interfaces and queues.
pub const MAX_SOCKETS: usize = 4096;

/// An IPv6 address, or the IPv6-mapped form of an IPv4 one, high word first.
pub type Address = [u32; 4];

/// A logical interface. VLAN 0 stands for no tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(C)]
pub struct Ingress {
    pub ifindex: u32,
    pub outer_vlan: u16,
    pub inner_vlan: u16,
}

impl Ingress {
    /// In a key, it stands for each interface in the `core_ports` map. No device has index 0.
    pub const CORE: Self = Self { ifindex: 0, outer_vlan: 0, inner_vlan: 0 };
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
    /// The `CC_*` bits that are accepted.
    pub cc: u8,
    /// The `CV_*` bits that are accepted.
    pub cv: u8,
    pub control_word: u8,
    /// 4 or 6, for messages that have an IP header.
    pub ip_version: u8,
    /// One of the `PATH_*` values.
    pub path: u8,
    /// Whether RFC 6478 status messages are accepted.
    pub static_status: u8,
    /// The channel type of an MPLS-TP path's CC messages.
    pub cc_channel: u16,
}

/// A pseudowire that runs VCCV.
pub const PATH_VCCV: u8 = 0;
/// The three kinds of MPLS-TP path. A section's key has the GAL for its label.
pub const PATH_TP_PSEUDOWIRE: u8 = 1;
pub const PATH_TP_LSP: u8 = 2;
pub const PATH_TP_SECTION: u8 = 3;

/// A copy of an entry of `labels`, in the `label_cache` array at the label's low
/// bits. The array is dense where the hash map is scattered, which saves most of
/// a lookup's cache misses. Labels that collide are found in the hash map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct CachedLabel {
    pub key: LabelKey,
    pub channel: Channel,
}

pub const LABEL_CACHE_LEN: usize = 1 << 18;

/// The key of the `ip_peers` map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct PeerKey {
    pub ingress: Ingress,
    pub local_address: Address,
    pub remote_address: Address,
}

/// An interface's run of entries in the `sockets` map: the value of `interfaces`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Queues {
    pub first_socket: u32,
    pub count: u32,
}

/// The key of the `l2tp_sessions` map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct L2tpKey {
    pub ingress: Ingress,
    pub local_address: Address,
    pub session_id: u32,
    /// Zero for L2TPv3 directly over IP.
    pub local_port: u32,
}

/// The value of `l2tp_sessions`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct L2tpSession {
    pub remote_address: Address,
    /// High word first, padded with zeros.
    pub cookie: [u32; 2],
    pub channel: Channel,
    pub remote_port: u16,
    pub cookie_len: u16,
}

pub const MAX_FORWARDING: usize = 65_536;

/// The value of the `forwarding` map, which other XDP and tc programs may read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Forwarding {
    /// 1 if the path may carry traffic.
    pub up: u32,
    /// Zero if there is none, or it is not known yet.
    pub local_label: u32,
    pub remote_label: u32,
    pub control_word: u32,
}

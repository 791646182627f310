//! Near misses: frames that look like OAM, and that no session takes. They are noted so that
//! `vccvctl show` can say how the two ends disagree. Every struct is free of implicit padding.

use crate::codes::MAX_LABELS;
use crate::maps::{Address, Ingress};

/// The `near_misses` map is never larger. It forgets those seen least recently.
pub const MAX_NEAR_MISSES: usize = 8192;

/// The key of `near_misses`. What a frame does not have is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct NearMissKey {
    pub ingress: Ingress,
    /// Outermost first.
    pub labels: [u32; MAX_LABELS],
    /// Of a frame that is not MPLS.
    pub source: Address,
    pub destination: Address,
    pub l2tp_session: u32,
    /// Of L2TPv3 alone: BFD's source port says nothing.
    pub source_port: u16,
    pub destination_port: u16,
    pub channel_type: u16,
    pub label_count: u8,
    /// Bit `n` is set if label `n` has TTL 1.
    pub expiring_labels: u8,
    pub cookie_len: u8,
    /// 1 if it has an associated channel header, or an L2TPv3 sublayer.
    pub has_channel_header: u8,
    /// Of a message in IP on a control channel: 4 or 6, and the `CV_*` bits that fit it.
    pub ip_version: u8,
    pub ip_cv_types: u8,
}

/// The value of `near_misses`. All but `packets` is of the latest frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct NearMiss {
    pub packets: u64,
    pub last_ns: u64,
    pub destination_mac: [u8; 6],
    pub source_mac: [u8; 6],
    pub your_discriminator: u32,
    /// 1 if it came on a session's channel with a type that was not agreed, and was dropped.
    pub dropped: u32,
    /// The offset of its BFD packet, if it has one.
    pub bfd_at: u32,
}

/// The only value of `near_miss_tap`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Tap {
    /// While it is not zero, near misses that pass are copied to `near_miss_ring`.
    pub is_on: u64,
    /// Those that did not fit since then.
    pub lost: u64,
}

/// What comes before the frame in a record of `near_miss_ring`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RecordHeader {
    pub time_ns: u64,
    pub ifindex: u32,
    pub bfd_at: u32,
}

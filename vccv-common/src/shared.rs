//! The memory-mapped arrays that the engine and the XDP program share.
//!
//! `W` and `H` are `u64` and `u32` in the kernel, and atomics in userspace. Times
//! are nanoseconds on `CLOCK_MONOTONIC`. The arrays are separate so that each
//! cache line has one busy writer: a line that two CPUs take turns at costs more
//! than the rest of a packet's handling.

/// Raised whenever the pinned maps change shape. Version 2 adds `peers`, version 3 the
/// forwarder's maps, version 4 the dispatcher, and version 5 `near_misses`.
pub const LAYOUT_VERSION: u32 = 5;

pub const MAX_ENGINES: usize = 64;

/// The longest frame that reaches an engine.
pub const MAX_FRAME: usize = 2048 - 256;

/// Bits of [`Settings::features`], which let frames skip lookups that cannot match.
pub const FEATURE_L2TP: u32 = 1;
pub const FEATURE_TP_LSP: u32 = 2;
/// A device is promiscuous, so it may see frames for other routers.
pub const FEATURE_CHECK_MAC: u32 = 4;
/// Some sessions receive on every core interface.
pub const FEATURE_CORE: u32 = 8;
/// Some pseudowires carry their circuits' frames.
pub const FEATURE_FORWARD: u32 = 16;
/// A BFD frame carries its time of arrival to the engine, in place of its source address.
pub const FEATURE_ARRIVAL_TIME: u32 = 32;

/// The only value of the `settings` map.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Settings<W, H> {
    /// Comes first in every version.
    pub layout_version: H,
    pub features: H,
    /// The number of sessions that have [`MODE_BLOCK`].
    pub blocked_paths: H,
    pub engine_count: H,
    pub restart_grace_ns: W,
    /// The inode of the daemon's network namespace.
    pub namespace: W,
    /// When the XDP program last logged, for its rate limit.
    pub last_log_ns: W,
}

/// The value of `engines`, one cache line for each engine thread.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Pulse<W> {
    /// The engine counts as stopped once this has passed.
    pub alive_until_ns: W,
    /// Its first word is [`Self::stopped_after_ns`].
    pub padding: [W; 7],
}

impl<W> Pulse<W> {
    /// As `alive_until_ns`, except that an engine which is only far behind does not count.
    pub fn stopped_after_ns(&self) -> &W {
        &self.padding[0]
    }
}

/// An engine's turn is bounded well below this, so one that took this long was preempted.
pub const LONGEST_TURN_NS: u64 = 2_000_000;

/// Bits of [`Heartbeat::mode`].
pub const MODE_ABSORB: u32 = 1;
pub const MODE_BLOCK: u32 = 2;
pub const MODE_CAPTURE: u32 = 4;

/// RFC 6428 §3.7.4.2. A block outlasts a dead engine by no more than this.
pub const MISCONNECTIVITY_HOLD_NS: u64 = 3_500_000_000;

/// The policer's classes. Each has an allowance of its own.
pub const CLASS_HEARTBEAT: usize = 0;
pub const CLASS_OTHER: usize = 1;
pub const CLASS_PING: usize = 2;
/// BFD with the right discriminators, such as a poll.
pub const CLASS_SESSION: usize = 3;

/// The value of `heartbeats`, by session. An absorbed packet touches only its first half.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Heartbeat<W, H> {
    /// The peer's steady BFD packet, in wire order. A zero first word matches nothing.
    pub expected: [W; 3],
    /// When the latest such packet came; zero before the first of a run.
    pub last_ns: W,
    pub absorbed: W,
    pub mode: H,
    pub min_gap_us: H,
    pub max_gap_us: H,
    /// The reason for the latest drop, plus one; zero if there was none.
    pub last_drop: H,
    /// A moving average over about sixteen gaps.
    pub mean_gap_ns: W,

    /// When a BFD packet was last handed to a socket.
    pub redirected_ns: W,
    pub dropped: W,
    /// The time that one packet uses of its class's allowance; zero turns policing off.
    pub police_ns: W,
    /// For each class, the time up to which its allowance is used.
    pub policed_until_ns: [W; 4],
    /// The two discriminators of the peer's packets, in wire order.
    pub discriminators: W,
}

pub const STAND_IN_WORDS: usize = 16;

/// The value of `stand_ins`, by session: how to answer for a stopped engine.
#[derive(Debug, Default)]
#[repr(C)]
pub struct StandIn<W, H> {
    /// By the engine, or by the XDP program.
    pub last_sent_ns: W,
    pub least_gap_us: H,
    /// Zero if the session is not covered.
    pub frame_len: H,
    pub frame: [W; STAND_IN_WORDS],
}

/// The value of `sessions`, by session: what a successor needs to carry on.
/// The XDP program does not read it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Saved<W, H> {
    /// A hash of the session's name and path; zero for an unused entry.
    pub identity: W,
    pub since_ns: W,
    pub rx_packets: W,
    pub tx_packets: W,
    /// A MEP's defects, each as the time when it ends, or zero: mis-connectivity, unexpected
    /// period, link down and its reporter, lock and its reporter.
    pub alarms: [W; 6],
    pub down_count: H,
    pub local_discriminator: H,
    pub remote_discriminator: H,
    /// From the low byte: state, diagnostic, 1 if the peer has fallen silent, and the state of
    /// an independent MEP's source.
    pub local: H,
    /// From the low byte: state, diagnostic, multiplier, and the Demand bit.
    pub remote: H,
    pub remote_min_tx_us: H,
    pub remote_min_rx_us: H,
    pub tx_in_force_us: H,
    pub rx_in_force_us: H,
    pub auth_sequence: H,
    pub source_port: H,
    /// The peer of an independent MEP's source.
    pub sink_discriminator: H,
}

/// The value of `peers`, by session: more that is known about the far end.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Peer<W, H> {
    /// Until then, `auth_sequence` bounds the sequence numbers that are accepted.
    pub auth_known_until_ns: W,
    /// When an L2TPv3 frame last came that cannot have had a sublayer. The XDP program writes it.
    pub no_sublayer_ns: W,
    /// Of the latest authenticated packet.
    pub auth_sequence: H,
    /// From the low byte: why the session is down, and 1 if it has been Up; then the same for
    /// an independent MEP's source. 1 is silence, 2 a peer that is not Up, 3 its AdminDown.
    pub history: H,
    /// From the low byte: the state and the diagnostic that such a source last heard.
    pub sink: H,
    /// The device that the stand-in's frame must leave by; zero for the one that prompts it.
    pub stand_in_device: H,
}

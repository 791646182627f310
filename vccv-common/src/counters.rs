//! The XDP program's counters. One list makes the reasons and the struct, so
//! `bpftool` and `vccvctl stats` use the same names.

macro_rules! drop_reasons {
    (
        $(#[$about:meta])* $reason:ident, $counts:ident:
        $($(#[$doc:meta])* $variant:ident => $field:ident,)*
    ) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $reason { $($(#[$doc])* $variant,)* }

        /// One counter for each reason, in its order.
        #[derive(Clone, Copy, Debug, Default)]
        #[repr(C)]
        pub struct $counts { $(pub $field: u64,)* }

        impl $reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => stringify!($field),)* }
            }
        }

        impl $counts {
            pub const fn get(&self, reason: $reason) -> u64 {
                match reason { $($reason::$variant => self.$field,)* }
            }

            /// Joins each counter with its like.
            pub fn merged(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
                Self { $($field: join(self.$field, other.$field),)* }
            }
        }
    };
}

drop_reasons! {
    /// Why a frame that belongs to one of our sessions was dropped.
    Reason, Drops:
    /// The frame ends before the message does.
    Truncated => truncated,
    /// VCCV on a control channel type that was not agreed.
    WrongCc => wrong_cc_type,
    /// A message type that was not agreed.
    WrongCv => wrong_cv_type,
    /// No associated channel header of version 0 where one must be.
    BadAch => bad_ach,
    /// A channel type that we do not implement.
    UnknownChannel => unknown_channel,
    /// A malformed or fragmented IP or UDP header.
    BadIp => bad_ip_header,
    /// IPv4 where IPv6 is configured, or the reverse.
    WrongIpVersion => wrong_ip_version,
    /// BFD in IP with a TTL other than 255.
    BadTtl => bad_ttl,
    /// No AF_XDP socket on the receive queue.
    NoSocket => no_socket,
    /// L2TPv3 VCCV with another cookie.
    WrongCookie => wrong_cookie,
    /// L2TPv3 VCCV from another address or port.
    WrongSource => wrong_source,
    /// Far above the session's rate.
    Policed => policed,
    /// A customer's frame on a mis-connected MPLS-TP path.
    Blocked => blocked,
}

impl Reason {
    /// The message may be of a type that was not agreed. A control word where none is
    /// expected reads as a bad IP header.
    #[inline(always)]
    pub fn is_wrong_type(self) -> bool {
        matches!(
            self,
            Self::WrongCc
                | Self::WrongCv
                | Self::UnknownChannel
                | Self::WrongIpVersion
                | Self::BadIp
        )
    }
}

/// The value of the per-CPU `counters` map.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Counters {
    pub passed: u64,
    pub redirected: u64,
    pub absorbed: u64,
    /// Heartbeats that the XDP program answered for an engine that was not running.
    pub stood_in: u64,
    pub dropped: Drops,
}

drop_reasons! {
    /// Why the forwarder dropped a customer's frame.
    Loss, Losses:
    /// The pseudowire has failed, or is in standby.
    Inactive => inactive,
    /// It has no next hop, or one that is not known to reach the far PE.
    NoPath => no_path,
    /// The circuit is down, or cannot take a redirect.
    NoCircuit => no_circuit,
    /// For the MTU of the device that it would leave by.
    TooBig => too_big,
    /// Its labels or its control word are not those of data, or it ends too soon.
    Malformed => malformed,
    /// From the core, without the VLAN tag that it must have.
    WrongVlan => wrong_vlan,
    /// Flow control, which ends at the PE (RFC 4448 §4.4.5).
    Pause => pause,
    /// It came in on a bond's member that is not in use.
    BackupMember => backup_member,
    /// No daemon has confirmed the learned labels for too long.
    StaleLabels => stale_labels,
}

/// The value of the per-CPU `traffic` map, by pseudowire. `tx` is towards the core. Bytes are
/// those of the frames as they are on the circuit.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Traffic {
    pub tx_frames: u64,
    pub tx_bytes: u64,
    pub rx_frames: u64,
    pub rx_bytes: u64,
}

/// The value of `traffic_base`, by pseudowire: what to add to `traffic` and `losses`, for
/// earlier daemons' frames and for a clearing. Sums wrap. The XDP program does not read it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Totals {
    /// A hash of the pseudowire's name; zero for an unused entry.
    pub identity: u64,
    pub traffic: Traffic,
    pub losses: Losses,
}

impl Totals {
    /// Joins each counter with its like, and keeps the identity.
    pub fn merged(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
        let (a, b) = (self.traffic, other.traffic);
        let traffic = Traffic {
            tx_frames: join(a.tx_frames, b.tx_frames),
            tx_bytes: join(a.tx_bytes, b.tx_bytes),
            rx_frames: join(a.rx_frames, b.rx_frames),
            rx_bytes: join(a.rx_bytes, b.rx_bytes),
        };
        Self { traffic, losses: self.losses.merged(other.losses, join), ..self }
    }
}

//! The XDP program's counters. One list makes the reasons and the struct, so
//! `bpftool` and `vccvctl stats` use the same names.

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $variant:ident => $field:ident,)*) => {
        /// Why a frame that belongs to one of our sessions was dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Reason { $($(#[$doc])* $variant,)* }

        /// One counter for each [`Reason`], in its order.
        #[derive(Clone, Copy, Debug, Default)]
        #[repr(C)]
        pub struct Drops { $(pub $field: u64,)* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => stringify!($field),)* }
            }
        }

        impl Drops {
            pub const fn get(&self, reason: Reason) -> u64 {
                match reason { $(Reason::$variant => self.$field,)* }
            }
        }
    };
}

drop_reasons! {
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

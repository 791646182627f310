//! Every reason for which a packet is dropped, wherever that happens: the one list that
//! `stats`, the metrics and `show` are made from.

use vccv_common::counters::Reason;

use super::bfd::Discard;

/// Makes an enum, its list and its names from one list.
macro_rules! reasons {
    ($(#[$doc:meta])* $type:ident: $($variant:ident => $name:literal,)*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $type { $($variant,)* }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}
pub(super) use reasons;

reasons! {
    /// Why the control plane dropped a ping or a status message.
    OamDrop:
    PingRateLimited => "ping_rate_limited",
    PingInvalid => "ping_invalid",
    PingReplyFailed => "ping_reply_failed",
    StatusInvalid => "status_invalid",
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    Xdp(Reason),
    RingOverrun,
    Engine(Discard),
    Oam(OamDrop),
    TxFailed,
}

impl DropReason {
    pub fn all() -> impl Iterator<Item = Self> {
        let xdp = Reason::ALL.iter().copied().map(Self::Xdp);
        xdp.chain(Discard::ALL.iter().copied().map(Self::Engine))
            .chain(OamDrop::ALL.iter().copied().map(Self::Oam))
            .chain([Self::RingOverrun, Self::TxFailed])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Xdp(reason) => reason.name(),
            Self::RingOverrun => "ring_overrun",
            Self::Engine(discard) => discard.name(),
            Self::Oam(reason) => reason.name(),
            Self::TxFailed => "tx_failed",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::all().find(|reason| reason.name() == name)
    }

    /// Completes "packets arrive, but are dropped: ".
    pub fn cause(self) -> &'static str {
        use Discard::*;
        use DropReason::{Engine, Xdp};
        match self {
            Xdp(Reason::WrongCc) => "the peer uses another CC type",
            Xdp(Reason::WrongCv | Reason::UnknownChannel) => "the peer uses another CV type",
            Xdp(Reason::WrongIpVersion) => "the peer uses the other IP version",
            Xdp(Reason::BadTtl) => "their TTL is not 255",
            Xdp(Reason::WrongCookie) => "their L2TPv3 cookie is not local_cookie",
            Xdp(Reason::WrongSource) => "they come from another address or port",
            Xdp(Reason::NoSocket) => "their receive queue has no socket",
            Xdp(Reason::Policed) => "they come far too fast",
            Engine(WrongDiscriminator | WrongMepId) => "they are meant for another session",
            Engine(Multipoint) => "one end is one-way, and the other is not",
            Engine(UnexpectedAuth) => "the peer authenticates, and we do not",
            Engine(MissingAuth) => "we authenticate, and the peer does not",
            Engine(AuthType) => "the peer uses another type of authentication",
            Engine(AuthKeyId) => "the peer uses another key_id",
            Engine(AuthFailed) => "their digest or password is wrong",
            Engine(AuthSequence) => "their sequence number is out of the window",
            _ => "they are malformed",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_reasons_share_a_name() {
        for reason in DropReason::all() {
            assert_eq!(DropReason::from_name(reason.name()), Some(reason));
        }
    }
}

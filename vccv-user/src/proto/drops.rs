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

    /// What to do about a session's drops.
    pub(crate) fn remedy(self) -> &'static str {
        use Discard::*;
        use DropReason::{Engine, Xdp};
        match self {
            Xdp(Reason::WrongCc) => "give both ends the same cc and control_word",
            Xdp(Reason::WrongCv | Reason::UnknownChannel) => {
                "give both ends the same cv, ping and static_status"
            }
            Xdp(Reason::WrongIpVersion) => "give both ends a local_address of the same family",
            Xdp(Reason::BadTtl) => "have the peer send with TTL 255, and with no router in between",
            Xdp(Reason::WrongCookie) => "make local_cookie the cookie that the peer sends",
            Xdp(Reason::WrongSource) => {
                "make remote_address and remote_port those that the peer sends from"
            }
            Xdp(Reason::NoSocket) => "see the interface's note in `vccvctl stats`",
            Xdp(Reason::Policed) => "look for a loop, or for a second sender",
            Engine(WrongDiscriminator) => {
                "look for crossed labels, or for a second peer that sends to this session"
            }
            Engine(WrongMepId) => {
                "make remote_id the peer's local_id, unless the path itself is crossed"
            }
            Engine(WrongEncapsulation) => "have the peer send MPLS-TP CC, and not BFD in IP",
            Engine(Multipoint) => "pair a source with a sink, or give both ends the same role",
            Engine(UnexpectedAuth | MissingAuth | AuthType | AuthKeyId | AuthFailed) => {
                "give both ends the same type, key_id and key in auth"
            }
            Engine(AuthSequence) => "wait two detection times, in case the peer has restarted",
            _ => "record the packets with `vccvctl capture`, and read them with `vccvctl decode`",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_a_cause_and_a_fix_for_every_drop_counter() {
        let manual = include_str!("../../../docs/troubleshooting.md");
        let losses = vccv_common::counters::Loss::ALL.iter().map(|loss| loss.name());
        for name in DropReason::all().map(DropReason::name).chain(losses) {
            let mut first_cells = manual.lines().filter_map(|line| line.split('|').nth(1));
            assert!(first_cells.any(|cell| cell.contains(&format!("`{name}`"))), "{name}");
        }
    }

    #[test]
    fn no_two_reasons_share_a_name() {
        for reason in DropReason::all() {
            assert_eq!(DropReason::from_name(reason.name()), Some(reason));
        }
    }
}

//! Asking the peer to make a standby pseudowire active, and being asked (RFC 6870 §6.3).

use serde::{Deserialize, Serialize};

use super::time::{Instant, Nanos, SECOND};
use crate::wire::status::Status;

/// How long a request waits for the peer (§6.3.1).
pub(crate) const REQUEST_TIME: Nanos = 3 * SECOND;

/// What an operator wants of one pseudowire in a redundant set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preference {
    Active,
    Standby,
    /// Active, if the peer agrees.
    Request,
}

/// Why our end of a pseudowire becomes active.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activation {
    PeerAsked,
    PeerAgreed,
}

/// One pseudowire's part in the handshake, whether it stands alone or is one of a pair.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Switchover {
    /// The end of our own request.
    deadline: Option<Instant>,
    peer_was_asking: bool,
}

impl Switchover {
    /// `peer` is its status as the process before last heard it.
    pub fn resume(peer: Status) -> Self {
        Self { deadline: None, peer_was_asking: peer.has(Status::REQUEST_SWITCHOVER) }
    }

    pub fn request(&mut self, now: Instant) {
        self.deadline = Some(now + REQUEST_TIME);
    }

    pub fn cancel(&mut self) {
        self.deadline = None;
    }

    pub fn is_requested(&self) -> bool {
        self.deadline.is_some()
    }

    pub fn deadline(&self) -> Instant {
        self.deadline.unwrap_or(Instant::NEVER)
    }

    /// Returns why our end becomes active now, if it does. The peer's request counts once, so
    /// that an operator can overrule one that stays set. On a pseudowire that does not work, it
    /// is ignored (§6.3.2).
    pub fn poll(&mut self, now: Instant, works: bool, peer: Status) -> Option<Activation> {
        self.deadline.take_if(|deadline| *deadline <= now || !works);
        let is_asking = peer.has(Status::REQUEST_SWITCHOVER);
        let is_asked =
            !std::mem::replace(&mut self.peer_was_asking, is_asking) && is_asking && works;
        let granted = self.deadline.take_if(|_| is_asked || !peer.has(Status::STANDBY));
        if is_asked {
            Some(Activation::PeerAsked)
        } else {
            granted.and(Some(Activation::PeerAgreed))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ASKING: Status = Status(0x60);

    fn requested() -> Switchover {
        let mut switchover = Switchover::default();
        switchover.request(Instant(0));
        assert_eq!(switchover.poll(Instant(0), true, Status::STANDBY), None);
        assert!(switchover.is_requested());
        switchover
    }

    #[test]
    fn a_request_ends_with_the_peers_answer_a_failure_or_three_seconds() {
        for (second, works, peer, activates) in [
            (2, true, Status::CLEAR, true),
            (2, true, ASKING, true),
            (2, false, Status::CLEAR, false),
            (3, true, Status::CLEAR, false),
        ] {
            let mut switchover = requested();
            assert_eq!(switchover.poll(Instant(second * SECOND), works, peer).is_some(), activates);
            assert!(!switchover.is_requested());
        }
    }

    #[test]
    fn the_peers_request_counts_once_and_only_on_a_working_pseudowire() {
        for works in [true, false] {
            let mut switchover = Switchover::default();
            let answers = [works, false, true]
                .map(|works| switchover.poll(Instant(0), works, ASKING).is_some());
            assert_eq!(answers, [works, false, false]);
        }
        assert_eq!(Switchover::resume(ASKING).poll(Instant(0), true, ASKING), None);
    }
}

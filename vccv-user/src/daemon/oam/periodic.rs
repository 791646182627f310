//! Pings a pseudowire at intervals, and says whether it answers.

use super::ping::{probe, request};
use crate::daemon::SessionId;
use crate::daemon::engines::Outbound;
use crate::daemon::sessions::Session;
use crate::proto::ping::{PingType, Reply};
use crate::proto::time::Instant;
use crate::wire::bfd::State;

/// The handle of every periodic ping. On-demand pings use the others.
const HANDLE: u16 = 0;

#[derive(Default)]
pub struct PeriodicPing {
    is_reachable: Option<bool>,
    sequence: u16,
    unanswered: u8,
    next: Instant,
}

impl PeriodicPing {
    /// `None` until that is known.
    pub fn is_reachable(&self) -> Option<bool> {
        self.is_reachable
    }

    /// Sends the ping that is due. Returns when the next one is.
    pub fn poll(
        &mut self,
        now: Instant,
        id: SessionId,
        session: &Session,
        frames: &mut Vec<Outbound>,
    ) -> Instant {
        let is_enabled = session.condition().state != State::AdminDown;
        let interval = session.service().and_then(|pw| pw.ping_interval).filter(|_| is_enabled);
        // LSP ping also checks that the label leads to the right pseudowire.
        let probe = |kind: PingType| probe(session, kind, HANDLE).ok();
        let probe = interval.and_then(|_| probe(PingType::Lsp).or_else(|| probe(PingType::Icmp)));
        let (Some(interval), Some(probe)) = (interval, probe) else {
            *self = Self::default();
            return Instant::NEVER;
        };
        if self.next <= now {
            if self.unanswered >= session.plan().timers.multiplier {
                self.is_reachable = Some(false);
            }
            self.sequence = self.sequence.wrapping_add(1);
            self.unanswered = self.unanswered.saturating_add(1);
            self.next = now + interval.mul_f64(1.0 - fastrand::f64() / 10.0).as_nanos() as u64;
            frames.extend(request(id, session, &probe, self.sequence));
        }
        self.next
    }

    /// True if the reply counts.
    pub fn handle_reply(&mut self, reply: Reply, is_on_demand: bool) -> bool {
        let is_awaited = reply.handle == HANDLE
            && self.sequence.wrapping_sub(reply.sequence) < self.unanswered.into();
        // An operator's pings may use up the peer's allowance, so their replies count too.
        let counts =
            reply.is_good() && (is_awaited || (is_on_demand && self.is_reachable == Some(true)));
        if counts {
            (self.unanswered, self.is_reachable) = (0, Some(true));
        }
        counts
    }
}

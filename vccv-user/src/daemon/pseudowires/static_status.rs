//! Runs a static pseudowire's status messages (RFC 6478).

use super::{Learned, Pseudowire};
use crate::daemon::monitors::Monitor;
use crate::proto::static_status::StaticStatus;
use crate::proto::time::Instant;
use crate::wire::bfd::State;
use crate::wire::status::{Message, Status};

pub(super) struct StatusExchange {
    machine: StaticStatus,
    /// The refresh time that the machine was configured with.
    refresh: u16,
    /// Whether the peer could hear us at the last poll.
    was_audible: bool,
    /// A message has come straight from the peer, and is newer than any that a predecessor relays.
    has_heard: bool,
}

impl Pseudowire {
    /// Returns `None` if status messages are off.
    fn exchange(&mut self, now: Instant, monitor: &Monitor) -> Option<&mut StatusExchange> {
        let refresh = monitor.config().vccv().and_then(|vccv| vccv.status_refresh);
        self.exchange.take_if(|exchange| Some(exchange.refresh) != refresh);
        let (refresh, Learned { peer_status, peer_refresh, .. }) = (refresh?, &self.learned);
        Some(self.exchange.get_or_insert_with(|| {
            let mut machine = StaticStatus::new(now, Status::CLEAR, refresh);
            // What the peer said before a restart holds until its next refresh is overdue.
            machine.assume(now, *peer_status, *peer_refresh);
            Box::new(StatusExchange { machine, refresh, was_audible: false, has_heard: false })
        }))
    }

    /// `is_relayed` says that the message reached the daemon before this one.
    pub fn handle_status(
        &mut self,
        now: Instant,
        monitor: &Monitor,
        message: Message,
        is_relayed: bool,
    ) {
        if let Some(exchange) =
            self.exchange(now, monitor).filter(|it| !(is_relayed && it.has_heard))
        {
            exchange.has_heard |= !is_relayed && !message.is_acknowledgement;
            exchange.machine.handle_message(now, message);
            self.learn_peer_status();
        }
    }

    /// Passes the messages that are due to `send`, and learns the peer's status. Returns when to
    /// call again.
    pub fn poll_status(
        &mut self,
        now: Instant,
        monitor: &Monitor,
        (local, has_next_hop): (Status, bool),
        send: impl FnMut(Message),
    ) -> Instant {
        let Some(StatusExchange { machine, was_audible, .. }) = self.exchange(now, monitor) else {
            return Instant::NEVER;
        };
        machine.set_local(now, local);
        // A peer that could not hear us, or that has just started, lacks our status.
        let is_audible = has_next_hop
            && (monitor.condition().state == State::Up || !monitor.encapsulation().has_bfd());
        if !std::mem::replace(was_audible, is_audible) && is_audible {
            machine.repeat(now);
        }
        std::iter::from_fn(|| machine.poll_transmit(now)).for_each(send);
        let next = machine.deadline();
        self.learn_peer_status();
        next
    }

    fn learn_peer_status(&mut self) {
        let Some(StatusExchange { machine, .. }) = self.exchange.as_deref() else { return };
        let peer = (machine.peer(), machine.peer_refresh_seconds());
        if peer != (self.learned.peer_status, self.learned.peer_refresh) {
            self.learn(|learned| (learned.peer_status, learned.peer_refresh) = peer);
        }
    }
}

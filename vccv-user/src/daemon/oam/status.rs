//! Runs a static pseudowire's status messages (RFC 6478).

use vccv_common::codes::CHANNEL_STATUS;

use super::outbound;
use crate::daemon::SessionId;
use crate::daemon::engines::Outbound;
use crate::daemon::sessions::Session;
use crate::proto::static_status::StaticStatus;
use crate::proto::time::Instant;
use crate::wire::bfd::State;
use crate::wire::status::{Message, Status};

#[derive(Default)]
pub struct StatusExchange {
    /// With the refresh time that it was configured with.
    machine: Option<(StaticStatus, u16)>,
    /// Whether the peer could hear us at the last poll.
    was_audible: bool,
}

impl StatusExchange {
    /// The peer's status, and its refresh time.
    pub fn peer(&self) -> (Status, u16) {
        let machine = self.machine.as_ref().map(|(machine, _)| machine);
        machine.map(|m| (m.peer(), m.peer_refresh_seconds())).unwrap_or_default()
    }

    pub fn handle_message(&mut self, now: Instant, message: Message) {
        self.machine.iter_mut().for_each(|(machine, _)| machine.handle_message(now, message));
    }

    /// Returns when it next has something to do.
    pub fn poll(
        &mut self,
        now: Instant,
        id: SessionId,
        session: &Session,
        frames: &mut Vec<Outbound>,
    ) -> Instant {
        let refresh = session.service().and_then(|service| service.status_refresh);
        self.machine.take_if(|(_, configured)| Some(*configured) != refresh);
        let Some(refresh) = refresh else { return Instant::NEVER };
        let local = session.local_status();
        let (machine, _) = self.machine.get_or_insert_with(|| {
            let mut machine = StaticStatus::new(now, local, refresh);
            // What the peer said before a restart holds until its next refresh is overdue.
            machine.assume(now, session.persisted().peer_status, session.persisted().peer_refresh);
            (machine, refresh)
        });
        machine.set_local(now, local);
        // A peer that could not hear us, or that has just started, lacks our status.
        let is_audible = session.next_hop_mac().is_some()
            && (session.condition().state == State::Up || !session.encapsulation().has_bfd());
        if !std::mem::replace(&mut self.was_audible, is_audible) && is_audible {
            machine.repeat(now);
        }
        while let Some(message) = machine.poll_transmit(now) {
            frames.extend(outbound(id, session, CHANNEL_STATUS, &message.emit()));
        }
        machine.deadline()
    }
}

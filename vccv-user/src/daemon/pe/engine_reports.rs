//! Takes what the engines report: changes of condition, and the peers' messages.

use vccv_common::tag::{Message, Tag};

use super::agenda::{Mark, Queue};
use super::{Pe, Phase, Relayed};
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::pings::Answer;
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::engine::Change;
use crate::proto::drops::OamDrop;
use crate::proto::ping::Reply;
use crate::proto::time::Instant;
use crate::wire::ip::Packet;
use crate::wire::status;

/// A handover keeps at most this many messages for the successor. The peer repeats the others,
/// since they are not acknowledged.
const MOST_RELAYED: usize = 1 << 16;

impl Pe {
    pub fn handle_change(&mut self, change: Change) {
        // Until the engines have run, their changes are about sessions that no peer has seen.
        if self.phase == Phase::Preparing {
            return;
        }
        let Some(id) = self.monitors.at(change.session).map(Monitor::id) else {
            self.departed.get(&change.session).map(|it| self.events.state_change(it, &change));
            return;
        };
        // A second change must not hide a short outage that the service has not seen yet.
        if self.agenda.is_queued(Queue::Events, id.number()) {
            self.update_service_of(id);
        }
        let Some(monitor) = self.monitors.get_mut(id) else { return };
        monitor.handle_change(self.events.state_change(monitor.config(), &change), change);
        let has_actions = monitor.config().actions.is_some();
        if has_actions || self.pseudowires.of(id).is_some() {
            self.agenda.push(Queue::Events, id.number());
        }
        if has_actions
            && self.phase == Phase::Running
            && self.actions.update(self.clock.now(), monitor, monitor.interface(&self.paths)).1
        {
            self.save_session(id);
        }
    }

    /// Takes the answer to an [`crate::engine::Edit::Report`].
    pub fn handle_current(&mut self, current: Change) {
        let Some(id) = self.monitors.at(current.session).map(Monitor::id) else { return };
        let missed = self.monitors.get_mut(id).and_then(|monitor| monitor.handle_report(current));
        missed.into_iter().for_each(|change| self.handle_change(change));
        if !self.agenda.has(&[Mark::Added], id.number()) {
            self.agenda.push(Queue::Events, id.number());
        }
    }

    /// Has every condition asked for again. A lost event would leave a status wrong for good.
    pub fn handle_lost_events(&mut self, count: u64) {
        self.events.lost(count);
        self.has_lost_events = true;
    }

    /// Takes a ping or a status message, which starts with the XDP program's tag.
    pub fn handle_frame(&mut self, at: Instant, frame: &[u8]) {
        let Some(tag) = Tag::read(frame) else { return };
        let monitor = self.monitors.at(tag.session).filter(|monitor| monitor.is_own_frame(at));
        let Some(id) = monitor.map(Monitor::id) else { return };
        let payload = frame.get(tag.payload_at..).unwrap_or_default();
        let result = match tag.message {
            Message::Status => status::Message::parse(payload)
                .map(|message| self.handle_status(id, message, false))
                .ok_or(OamDrop::StatusInvalid),
            _ => self.handle_ping(id, (at, frame), payload),
        };
        result.unwrap_or_else(|reason| self.count_drop(reason));
    }

    pub(super) fn handle_status(
        &mut self,
        id: MonitorId,
        message: status::Message,
        is_relayed: bool,
    ) {
        let (now, both) = (self.now(), self.pseudowires.of_mut(id).zip(self.monitors.get(id)));
        let Some((pseudowire, monitor)) = both else { return };
        if self.phase == Phase::HandingOver {
            let has_room = self.relayed.len() < MOST_RELAYED;
            return self
                .relayed
                .extend(has_room.then(|| Relayed { name: monitor.name().into(), message }));
        }
        pseudowire.handle_status(now, monitor, message, is_relayed);
        if pseudowire.take_unsaved() {
            self.save_session(id);
        }
        self.agenda.push(
            if message.is_acknowledgement { Queue::Bulk } else { Queue::Events },
            id.number(),
        );
        if self.phase != Phase::Running {
            self.agenda.defer(id.number());
        }
    }

    fn handle_ping(
        &mut self,
        id: MonitorId,
        frame: (Instant, &[u8]),
        payload: &[u8],
    ) -> Result<(), OamDrop> {
        let packet = Packet::parse(payload).ok_or(OamDrop::PingInvalid)?;
        if let Some(reply) = Reply::from_packet(&packet) {
            if self
                .monitors
                .get_mut(id)
                .is_some_and(|it| self.pinger.handle_reply(it, reply, frame.0))
            {
                self.agenda.push(Queue::Events, id.number());
            }
            return Ok(());
        }
        match self.pinger.answer(id, frame, &packet, &mut self.monitors, &self.paths)? {
            Answer::Nothing => {}
            Answer::InBand(reply) => self.outbox.orders.push(Order::Send(reply)),
            Answer::Routed(reply) => self.outbox.routed_replies.push(reply),
        }
        Ok(())
    }

    pub fn count_drop(&mut self, reason: OamDrop) {
        *self.drops.entry(reason).or_default() += 1;
    }

    pub fn drops(&self, reason: OamDrop) -> u64 {
        self.drops.get(&reason).copied().unwrap_or(0)
    }
}

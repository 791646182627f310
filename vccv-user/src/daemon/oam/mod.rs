//! The OAM that is too slow and too varied for the engines: static status messages,
//! periodic and on-demand pings, and the answers to the peer's pings.

mod periodic;
mod ping;
mod responder;
mod scheduler;
mod status;

use std::cell::RefCell;
use std::collections::HashMap;

use periodic::{Pinger, Spacer};
use ping::PendingPings;
pub use ping::PingRun;
use responder::Responder;
use scheduler::Scheduler;
use status::StatusExchange;
use tokio::sync::Notify;
use vccv_common::codes::CHANNEL_STATUS;
use vccv_common::tag::{Message, Tag};

use super::SessionId;
use super::engines::Outbound;
use super::sessions::{Session, SessionTable};
use crate::proto::drops::OamDrop;
use crate::proto::ping::Reply;
use crate::proto::time::Instant;
use crate::wire::ip::Packet;

/// What goes on for one pseudowire.
#[derive(Default)]
struct OamState {
    status: StatusExchange,
    periodic: Pinger,
}

#[derive(Default)]
struct State {
    /// Only of the sessions that have something going on.
    sessions: HashMap<SessionId, OamState>,
    pending_pings: PendingPings,
    spacer: Spacer,
    responder: Responder,
    replies: Vec<Outbound>,
    drops: HashMap<OamDrop, u64>,
}

#[derive(Default)]
pub struct Oam {
    scheduler: Scheduler,
    state: RefCell<State>,
    has_replies: Notify,
}

/// The outcome of polling one session.
pub struct Polled {
    pub next: Instant,
    /// Its persisted state has changed.
    pub must_save: bool,
}

impl Oam {
    pub fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    /// Adds the messages that are due to `frames`, and tells the session what has been learned.
    pub fn poll(
        &self,
        now: Instant,
        id: SessionId,
        session: &mut Session,
        frames: &mut Vec<Outbound>,
    ) -> Polled {
        let State { sessions, spacer, .. } = &mut *self.state.borrow_mut();
        let has_timers = session.service().is_some_and(|pw| pw.status_refresh.is_some())
            || session.ping_schedule().is_some();
        let mut idle = OamState::default();
        let state = if has_timers {
            sessions.entry(id).or_default()
        } else {
            sessions.remove(&id);
            &mut idle
        };
        let (next_switchover, is_activated) = session.poll_switchover(now);
        let next_report = session.poll_fault_report(now);
        let next_status = state.status.poll(now, id, session, frames);
        let (next_ping, record) = state.periodic.poll(now, id, session, spacer, frames);
        let (status, refresh) = state.status.peer();
        Polled {
            next: next_switchover.min(next_report).min(next_status).min(next_ping),
            must_save: is_activated
                | session.set_ping_record(record)
                | session.set_peer_status(status, refresh),
        }
    }

    /// For a session whose path has changed. It starts again from its persisted state.
    pub fn restart(&self, id: SessionId) {
        self.state.borrow_mut().sessions.remove(&id);
    }

    pub fn forget(&self, id: SessionId) {
        let mut state = self.state.borrow_mut();
        state.sessions.remove(&id);
        state.responder.forget(id);
    }

    /// Takes a ping or a status message that arrived at `at`.
    pub fn handle_frame(&self, at: Instant, frame: &[u8], sessions: &SessionTable) {
        let Some(tag) = Tag::read(frame) else { return };
        let (id, payload) =
            (SessionId::new(tag.session), frame.get(tag.payload_at..).unwrap_or_default());
        let state = &mut *self.state.borrow_mut();
        let result = match (tag.message, Packet::parse(payload)) {
            (Message::Status, _) => self.handle_status(state, id, at, payload),
            (_, None) => Err(OamDrop::PingInvalid),
            (_, Some(packet)) if let Some(reply) = Reply::from_packet(&packet) => {
                return self.handle_reply(state, id, at, reply);
            }
            (_, Some(packet)) => {
                state.responder.answer(id, at, frame, &packet, sessions).map(|reply| {
                    state.replies.extend(reply);
                    self.has_replies.notify_one();
                })
            }
        };
        if let Err(reason) = result {
            *state.drops.entry(reason).or_default() += 1;
        }
    }

    fn handle_status(
        &self,
        state: &mut State,
        id: SessionId,
        at: Instant,
        payload: &[u8],
    ) -> Result<(), OamDrop> {
        let message = crate::wire::status::Message::parse(payload).ok_or(OamDrop::StatusInvalid)?;
        if let Some(oam) = state.sessions.get_mut(&id) {
            oam.status.handle_message(at, message);
            self.scheduler.poll_now(id);
        }
        Ok(())
    }

    fn handle_reply(&self, state: &mut State, id: SessionId, at: Instant, reply: Reply) {
        let is_on_demand = state.pending_pings.deliver(id, reply, at);
        let periodic = state.sessions.get_mut(&id).map(|oam| &mut oam.periodic);
        if periodic.is_some_and(|periodic| periodic.handle_reply(reply, is_on_demand)) {
            self.scheduler.poll_now(id);
        }
    }

    /// Waits for replies to the peers' pings.
    pub async fn next_replies(&self) -> Vec<Outbound> {
        self.has_replies.notified().await;
        std::mem::take(&mut self.state.borrow_mut().replies)
    }

    pub fn drops(&self, reason: OamDrop) -> u64 {
        self.state.borrow().drops.get(&reason).copied().unwrap_or(0)
    }
}

/// A message for a session's control channel. `None` if the session cannot send.
fn outbound(
    id: SessionId,
    session: &Session,
    channel_type: u16,
    message: &[u8],
) -> Option<Outbound> {
    let (port, frame) = session.whole_frame(|link| {
        let mut frame = session.channel()?.frame(link, channel_type, message)?;
        frame.ip_headers[0] =
            (channel_type != CHANNEL_STATUS).then(|| frame.bytes.len() - message.len());
        Some(frame)
    })?;
    Some(Outbound { session: id, port, bucket: session.bucket(), frame })
}

#[cfg(test)]
mod tests;

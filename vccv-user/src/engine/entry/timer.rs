//! What a session does when its timer fires: check for a timeout, and send.

use super::{Common, Entry, PollAllowance, Route, Turn};
use crate::engine::outage::{Outage, Outages};
use crate::engine::stalls::Stalls;
use crate::engine::{EngineIo, PuntReason, TICK};
use crate::proto::bfd::Pacing;
use crate::proto::time::{Instant, MICROSECOND, Nanos};
use crate::wire::bfd::State;

/// What holds for all sessions during one batch.
pub(in crate::engine) struct BatchContext<'a> {
    /// Every packet that reached our sockets before this has been read.
    pub drained: Instant,
    pub outages: Outages,
    pub polls: PollAllowance,
    pub pacing: Pacing,
    pub stalls: &'a Stalls,
}

impl Entry {
    /// Brings the session up to date with the XDP program, and returns its transmit interval.
    #[inline]
    pub(in crate::engine) fn prepare(&mut self, now: Instant, common: &Common) -> Nanos {
        let (slot, bfd) = (common.shared.slot(self.session), &mut self.monitor.bfd);
        let interval = u64::from(bfd.tx_interval()) * MICROSECOND;
        // Another CPU writes arrivals, so reading one is dear. It matters only if the
        // session would otherwise time out before its timer next fires.
        if common.offload && self.is_expecting && bfd.detection_deadline() <= now + interval {
            bfd.handle_repeat(slot.absorbed_at());
        }
        if let Some(route) = &self.route {
            route.template.prefetch();
        }
        self.monitor.auth.iter().for_each(|auth| auth.warm());
        interval
    }

    /// At multiplier 1, the peer forgives almost no lateness.
    #[inline]
    pub(in crate::engine) fn has_multiplier_one(&self) -> bool {
        self.configured.multiplier == 1
    }

    /// Does whatever is due, after [`Self::prepare`], and returns when to come back.
    #[inline]
    pub(in crate::engine) fn handle_timer(
        &mut self,
        batch: &BatchContext<'_>,
        group: Option<&mut Instant>,
        turn: &mut Turn<'_, impl EngineIo>,
    ) -> Instant {
        self.follow_limits(&batch.polls, turn);
        let mut timeout_due = self.monitor.bfd.detection_deadline();
        if timeout_due <= turn.now {
            timeout_due = self.check_timeout(batch, turn);
        }
        if self.monitor.mep.is_some() {
            self.serve_mep(turn);
        }
        let has_sent =
            if self.is_frame_current && self.monitor.bfd.poll_repeat(turn.now, batch.pacing) {
                self.repeat(turn);
                true
            } else {
                self.poll_transmit(batch.pacing, turn)
            };
        if let Some(together) = group.filter(|_| has_sent) {
            self.monitor.keep_step(together);
        }
        self.monitor.deadline().min(timeout_due)
    }

    /// The detection time has passed. Times the session out, unless the silence
    /// may be our own doing; returns when to look again.
    #[cold]
    fn check_timeout(
        &mut self,
        batch: &BatchContext<'_>,
        turn: &mut Turn<'_, impl EngineIo>,
    ) -> Instant {
        let (slot, bfd) = (turn.shared.slot(self.session), &mut self.monitor.bfd);
        bfd.handle_repeat(slot.absorbed_at());
        let unread = slot.redirected_at() > self.last_read;
        let no_socket_until = batch.outages.end_of(Outage::NoReceiveSocket);
        if unread && bfd.last_rx() < Some(no_socket_until) {
            bfd.handle_repeat(slot.redirected_at().min(no_socket_until));
        }
        bfd.handle_repeat(batch.outages.end_of(Outage::NotAttached).min(turn.now));
        let Some(last_rx) = bfd.last_rx() else { return Instant::NEVER };
        let detection_time = bfd.detection_time();
        let deadline = batch.stalls.extended_deadline(
            last_rx,
            detection_time,
            u64::from(bfd.rx_interval()) * MICROSECOND,
        );
        // A packet still in a ring, or on its way from another thread, may be a good
        // one. The wait is bounded, or a flood of bad ones could hide a failure.
        if batch.drained < deadline || (unread && batch.drained < deadline + detection_time) {
            return deadline.max(turn.now + TICK / 2);
        }
        let was_heard = bfd.remote().discriminator != 0;
        if was_heard {
            // Older drops do not explain this silence; if bad packets keep coming, they show again.
            slot.forget_last_drop();
        }
        bfd.handle_timeout();
        self.publish(turn, u32::try_from((turn.now - last_rx) / MICROSECOND).unwrap_or(u32::MAX));
        Instant::NEVER
    }

    fn serve_mep(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        if self.monitor.handle_time(turn.now) {
            self.publish(turn, 0);
        }
        if let Some((packet, id)) = self.monitor.poll_verification(turn.now)
            && let Some(route) = &self.route
            && let Some(frame) =
                route.template.verification(packet.as_bytes(), id.as_bytes(), &mut [0; _])
        {
            send(self.session, self.is_captured, route, frame, false, turn);
        }
    }

    /// A session that is Down has no peer that would notice its end.
    pub(in crate::engine) fn say_goodbye(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        if self.reported.state == State::Down {
            return;
        }
        self.monitor.set_enabled(false);
        self.publish(turn, 0);
        // An independent MEP has a packet for each of its two directions.
        for _ in 0..2 {
            self.poll_transmit(Pacing::default(), turn);
        }
    }

    /// Sends the last frame again, without building it.
    #[inline]
    fn repeat(&self, turn: &mut Turn<'_, impl EngineIo>) {
        if let Some(route) = &self.route {
            send(self.session, self.is_captured, route, route.template.frame(), false, turn);
        }
        turn.shared.slot(self.session).set_last_sent(turn.now);
    }

    /// True if a packet was due.
    #[inline(never)]
    fn poll_transmit(&mut self, pacing: Pacing, turn: &mut Turn<'_, impl EngineIo>) -> bool {
        let Some(packet) = self.monitor.poll_transmit(turn.now, pacing) else { return false };
        self.transmit(packet.as_bytes(), turn);
        true
    }

    #[inline]
    fn transmit(&mut self, packet: &[u8], turn: &mut Turn<'_, impl EngineIo>) {
        let mut is_new = true;
        match self.route.as_mut().and_then(|route| Some((route.template.fill(packet)?, route))) {
            Some((changed, route)) => {
                is_new = changed;
                self.is_frame_current = self.is_expecting
                    && self.monitor.auth.is_none()
                    && self.monitor.source().is_none()
                    && *packet == self.monitor.bfd.heartbeat().emit();
                // A Down that arrived after the Init or Up that followed it would be a false down.
                let sender = self.monitor.sender();
                let in_order = sender.state() != State::Up || sender.remote().state == State::Init;
                send(self.session, self.is_captured, route, route.template.frame(), in_order, turn);
            }
            None => turn.stats.tx_failed += 1,
        }
        turn.shared.slot(self.session).set_last_sent(turn.now);
        if self.monitor.auth.is_some() {
            self.save_sequence(turn.shared);
        }
        // A head changes its state and its timers by sending, and no packet from a peer would
        // publish that.
        if is_new && self.monitor.mep.is_some() {
            if self.monitor.bfd.state() == self.reported.state {
                self.save(turn.shared);
            } else {
                self.publish(turn, 0);
            }
        }
    }
}

#[inline]
fn send(
    session: u32,
    is_captured: bool,
    route: &Route,
    frame: &[u8],
    in_order: bool,
    turn: &mut Turn<'_, impl EngineIo>,
) {
    let whole = match route.path {
        None => Some((route.port, frame)),
        Some(id) => {
            turn.paths.complete(id, route.bucket, frame).map(|(hop, frame)| (hop.port, frame))
        }
    };
    let is_taken = |&(port, frame): &(_, &[u8])| match in_order {
        true => turn.io.send_in_order(port, route.bucket, frame),
        false => turn.io.send_spread(port, route.bucket, frame),
    };
    let Some((_, frame)) = whole.filter(is_taken) else {
        turn.stats.tx_failed += 1;
        return;
    };
    turn.stats.tx_packets += 1;
    turn.shared.slot(session).count_sent();
    if is_captured {
        turn.io.post(PuntReason::Sent, session, turn.now, frame);
    }
}

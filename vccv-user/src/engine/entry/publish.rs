//! After any change to a session, brings everyone else up to date: the XDP
//! program, the saved state and the control plane.

use std::sync::atomic::Ordering::Release;

use vccv_common::shared::{MODE_ABSORB, MODE_BLOCK, MODE_CAPTURE};

use super::{Entry, Turn};
use crate::engine::{Change, EngineIo, Event};
use crate::proto::bfd::Role;
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND};
use crate::wire::bfd::{Control, State};

impl Entry {
    /// The XDP program can verify no digest, and a capture must see every packet.
    pub(super) fn may_absorb(&self, offload: bool) -> bool {
        offload && self.monitor.auth.is_none() && !self.is_captured
    }

    pub(super) fn set_expected(
        &mut self,
        packet: Option<Control>,
        turn: &mut Turn<'_, impl EngineIo>,
    ) {
        let slot = turn.shared.slot(self.session);
        let expected = packet.filter(|_| self.monitor.bfd.is_steady());
        match expected {
            Some(packet) => slot.expect(&packet.emit()),
            None if self.is_expecting => {
                slot.expect_nothing();
                self.monitor.bfd.handle_repeat(slot.absorbed_at());
            }
            None => {}
        }
        self.is_expecting = expected.is_some();
    }

    /// `silence_us` is for a timeout, and otherwise zero.
    pub(super) fn publish(&mut self, turn: &mut Turn<'_, impl EngineIo>, silence_us: u32) {
        self.is_frame_current = false;
        self.notify_forwarder();
        if !self.monitor.bfd.is_steady() {
            self.set_expected(None, turn);
        }
        let slot = turn.shared.slot(self.session);
        let bit = |set: bool, bit: u32| if set { bit } else { 0 };
        slot.set_mode(
            bit(self.may_absorb(turn.offload), MODE_ABSORB)
                | bit(self.monitor.is_blocking(), MODE_BLOCK)
                | bit(self.is_captured, MODE_CAPTURE),
        );
        // Twice the fastest rate that the peer may use, and enough for a handshake at any interval.
        let fastest = u64::from(self.configured.rx.min(self.monitor.bfd.rx_interval()).max(1000))
            * MICROSECOND;
        slot.set_policing((fastest * 3 / 8).min(20 * MILLISECOND));
        slot.set_discriminators(
            self.monitor.bfd.remote().discriminator,
            self.monitor.bfd.discriminator(),
        );
        self.update_share(turn);
        self.offer_stand_in(turn);
        self.report(turn, silence_us);
        self.save(turn.shared);
    }

    pub(in crate::engine) fn notify_forwarder(&self) {
        let (Some(circuit), bfd) = (&self.circuit, &self.monitor.bfd) else { return };
        circuit.report(&self.monitor.condition());
        if bfd.state() == State::Up {
            let interval = u64::from(self.monitor.sender().tx_interval());
            let silence = interval * (u64::from(self.configured.multiplier) + 1);
            circuit.set_proof((silence + u64::from(bfd.rx_interval())) * MICROSECOND);
        }
    }

    /// Renews the stand-in's frame if the session's shared path has changed.
    pub(in crate::engine) fn follow_path(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        let path = self.route.as_ref().and_then(|route| route.path);
        if path.is_some_and(|id| turn.paths.generation(id) != self.path_generation) {
            self.offer_stand_in(turn);
        }
    }

    /// The XDP program answers only when a packet arrives, and never too soon
    /// after our last. So the longest gap is our least plus the peer's longest.
    fn offer_stand_in(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        let sender = self.monitor.sender();
        let (interval, heartbeat) = (sender.tx_interval(), sender.heartbeat());
        let least_gap = interval / 4 * 3;
        let is_in_time = u64::from(least_gap) + u64::from(self.monitor.bfd.rx_interval())
            < u64::from(interval) * u64::from(heartbeat.multiplier);
        // In a poll too, or any stall during one would take the session down.
        let heartbeat = Control { poll: sender.timers().is_polling(), ..heartbeat };
        let is_peer = sender.profile().role == Role::Peer;
        let qualifies = (if self.is_expecting { is_in_time } else { is_peer })
            && self.monitor.bfd.state() == State::Up
            && self.monitor.auth.is_none()
            && sender.sends_periodically();
        let path = self.route.as_ref().and_then(|route| route.path);
        self.path_generation = path.map_or(0, |id| turn.paths.generation(id));
        let answer = self.route.as_mut().filter(|_| qualifies).and_then(|route| {
            route.template.fill(&heartbeat.emit())?;
            let (frame, own_device) = (route.template.frame(), route.is_symmetric.then_some(0));
            let Some(id) = route.path else { return Some((frame, own_device?)) };
            let (hop, frame) = turn.paths.complete(id, route.bucket, frame)?;
            Some((frame, own_device.or(hop.stand_in_device)?))
        });
        if answer.is_some() || self.has_stand_in {
            let slot = turn.shared.slot(self.session);
            // No frame may leave by another's device.
            slot.set_stand_in(None);
            slot.peer().stand_in_device.store(answer.map_or(0, |(_, device)| device), Release);
            self.has_stand_in = slot.set_stand_in(answer.map(|(frame, _)| (frame, least_gap)));
        }
    }

    fn report(&mut self, turn: &mut Turn<'_, impl EngineIo>, silence_us: u32) {
        let new = self.monitor.condition();
        let old = std::mem::replace(&mut self.reported, new);
        if new == old {
            return;
        }
        turn.stats.count(&old, -1);
        turn.stats.count(&new, 1);
        if new.state != old.state {
            let slot = turn.shared.slot(self.session);
            slot.set_since(turn.now);
            if old.state == State::Up {
                slot.count_down();
                turn.stats.down_count += 1;
            }
        }
        turn.io.report(Event::Change(self.change(old.state, turn.now, silence_us)));
    }

    /// To the condition last reported.
    pub(super) fn change(&self, old_state: State, at: Instant, silence_us: u32) -> Change {
        let remote = self.monitor.bfd.remote();
        Change {
            session: self.session,
            at,
            old_state,
            new: self.reported,
            remote_state: remote.state,
            remote_diag: remote.diag,
            silence_us,
        }
    }
}

//! One session as the engine runs it: the state machine, its frame, its
//! counters, and its slot in the XDP program's memory.

use vccv_common::tag::Tag;

use super::governor::{UNSTRETCHED, stretched};
use super::report::{Change, Condition, Event, Snapshot};
use super::shared::Slot;
use super::stalls::Stalls;
use super::template::Template;
use super::wheel::TICK;
use super::{Link, PortId, Stats};
use crate::proto::bfd::Pacing;
use crate::proto::bfd::{Discard, Session, Timers};
use crate::proto::encap::{Encapsulation, Flow};
use crate::proto::time::Nanos;
use crate::proto::time::{Instant, MICROSECOND};
use crate::wire::bfd::{Control, State};
use crate::wire::{ethernet, ip};
use vccv_common::codes::BFD_LEN;

/// Where a session's packets go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub port: PortId,
    pub template: Template,
}

impl Route {
    pub fn new(
        port: PortId,
        encapsulation: &Encapsulation,
        link: &ethernet::Header,
        flow: Flow,
    ) -> Option<Self> {
        let frame = encapsulation.bfd_frame(link, flow, &[0; BFD_LEN]);
        Some(Self { port, template: Template::new(&frame, BFD_LEN)? })
    }
}

/// The hot fields come first, so that a heartbeat touches few cache lines.
#[repr(C)]
pub struct Entry {
    bfd: Session,
    slot: Slot,
    tx_packets: u64,
    session: u32,
    stretch: u16,
    offloaded: bool,
    /// `None` until the next hop is known.
    route: Option<Route>,
    configured: Timers,
    reported: Condition,
    since: Instant,
    /// When a redirected packet, good or bad, was last read.
    last_read: Instant,
    rx_packets: u64,
    discarded: u64,
    down_count: u32,
    last_discard: Option<Discard>,
}

/// What an entry needs from the engine during one turn.
pub(super) struct Turn<'a, L> {
    pub link: &'a mut L,
    pub stats: &'a mut Stats,
    pub now: Instant,
}

/// What holds for all sessions during one batch.
pub(super) struct Climate<'a> {
    /// Every packet that reached our sockets before this has been read.
    pub drained: Instant,
    pub stretch: u16,
    pub pacing: Pacing,
    pub stalls: &'a Stalls,
}

impl Entry {
    /// The bytes that a session takes in an engine, its timer included.
    pub const FOOTPRINT: usize = size_of::<Option<Self>>() + super::wheel::BYTES_PER_TIMER;

    pub fn new(session: u32, slot: Slot, bfd: Session, route: Option<Route>, now: Instant) -> Self {
        slot.reset();
        Self {
            configured: bfd.timers().wanted(),
            reported: Condition { state: bfd.state(), diag: bfd.diag(), defects: bfd.defects() },
            bfd,
            slot,
            tx_packets: 0,
            session,
            stretch: UNSTRETCHED,
            offloaded: false,
            route,
            since: now,
            last_read: now,
            rx_packets: 0,
            discarded: 0,
            down_count: 0,
            last_discard: None,
        }
    }

    pub fn session(&self) -> u32 {
        self.session
    }

    pub(super) fn is_up(&self) -> bool {
        self.reported.state == State::Up
    }

    #[inline]
    pub(super) fn deadline(&self) -> Instant {
        self.bfd.transmit_deadline().min(self.bfd.detection_deadline())
    }

    pub(super) fn set_route(&mut self, route: Option<Route>) {
        self.route = route;
    }

    pub(super) fn set_timers(&mut self, timers: Timers) {
        self.configured = timers;
        self.apply_timers();
    }

    fn apply_timers(&mut self) {
        self.bfd.set_timers(stretched(self.configured, self.stretch));
        self.end_offload();
    }

    pub(super) fn set_enabled(&mut self, enabled: bool, turn: &mut Turn<'_, impl Link>) {
        self.end_offload();
        self.bfd.set_enabled(enabled);
        self.report(turn, 0);
    }

    /// Sends the peer's packets to the engine again, until the session is steady.
    pub(super) fn end_offload(&mut self) {
        if std::mem::take(&mut self.offloaded) {
            self.slot.expect_nothing();
            self.bfd.handle_repeat(self.slot.absorbed_at());
        }
    }

    pub(super) fn handle_frame(
        &mut self,
        tag: Tag,
        frame: &[u8],
        offload: bool,
        turn: &mut Turn<'_, impl Link>,
    ) -> Result<(), Discard> {
        self.last_read = turn.now;
        let packet = self.accept(tag, frame).inspect_err(|&discard| {
            self.discarded += 1;
            self.last_discard = Some(discard);
        })?;
        self.rx_packets += 1;
        self.last_discard = None;
        self.bfd.handle_packet(turn.now, &packet);
        if offload && self.bfd.is_steady() && !packet.poll && !packet.is_final {
            self.slot.expect(&packet.emit());
            self.offloaded = true;
        } else {
            self.end_offload();
        }
        self.report(turn, 0);
        Ok(())
    }

    fn accept(&mut self, tag: Tag, frame: &[u8]) -> Result<Control, Discard> {
        let payload = match tag.ip_at {
            0 => frame.get(tag.payload_at..).ok_or(Discard::BadLength)?,
            at => {
                let packet =
                    frame.get(at..).and_then(ip::Packet::parse).ok_or(Discard::BadLength)?;
                packet.verified_udp().ok_or(Discard::BadChecksum)?.payload
            }
        };
        let packet = Control::parse(payload)?;
        self.bfd.check(&packet)?;
        if packet.authenticated {
            return Err(Discard::UnexpectedAuth);
        }
        Ok(packet)
    }

    /// Brings the session up to date with the XDP program, and returns its transmit interval.
    ///
    /// The engine calls this for a whole batch before serving it, so that the
    /// batch's cache misses overlap rather than follow each other.
    #[inline]
    pub(super) fn prepare(&mut self, now: Instant) -> Nanos {
        let interval = u64::from(self.bfd.tx_interval()) * MICROSECOND;
        // Another CPU writes the slot, so it is read only when its news could matter.
        if self.offloaded && self.bfd.detection_deadline() <= now + interval {
            self.bfd.handle_repeat(self.slot.absorbed_at());
        }
        std::hint::black_box(self.route.as_ref().map(|route| route.template.last_byte()));
        interval
    }

    /// Does whatever is due, after [`Self::prepare`], and returns when to come back.
    #[inline]
    pub(super) fn handle_timer(
        &mut self,
        climate: &Climate<'_>,
        turn: &mut Turn<'_, impl Link>,
    ) -> Instant {
        if self.stretch != climate.stretch {
            self.stretch = climate.stretch;
            self.apply_timers();
        }
        let mut verdict_due = self.bfd.detection_deadline();
        if verdict_due <= turn.now {
            verdict_due = self.judge(climate, turn);
        }
        if let Some(packet) = self.bfd.poll_transmit(turn.now, climate.pacing) {
            self.transmit(&packet, turn);
        }
        self.bfd.transmit_deadline().min(verdict_due)
    }

    /// The detection time has passed. Times the session out, unless the silence
    /// may be our own doing; returns when to look again.
    #[cold]
    fn judge(&mut self, climate: &Climate<'_>, turn: &mut Turn<'_, impl Link>) -> Instant {
        let Climate { drained, stalls, .. } = *climate;
        let Some(last_rx) = self.bfd.last_rx() else { return Instant::NEVER };
        let detection_time = self.bfd.detection_time();
        let deadline =
            stalls.excuse(last_rx, detection_time, u64::from(self.bfd.rx_interval()) * MICROSECOND);
        // A packet still in a ring, or on its way from another thread, may be a good
        // one. The wait is bounded, or a flood of bad ones could hide a failure.
        let unread = self.slot.redirected_at() > self.last_read;
        if drained < deadline || (unread && drained < deadline + detection_time) {
            return deadline.max(turn.now + TICK / 2);
        }
        self.end_offload();
        // Older drops do not explain this silence; if bad packets keep coming, they show again.
        self.slot.forget_last_drop();
        self.bfd.handle_timeout();
        self.report(turn, u32::try_from((turn.now - last_rx) / MICROSECOND).unwrap_or(u32::MAX));
        Instant::NEVER
    }

    #[inline]
    fn transmit(&mut self, packet: &Control, turn: &mut Turn<'_, impl Link>) {
        let sent = self
            .route
            .as_mut()
            .is_some_and(|route| turn.link.send(route.port, route.template.fill(&packet.emit())));
        self.tx_packets += u64::from(sent);
        turn.stats.tx_packets += u64::from(sent);
        turn.stats.tx_failed += u64::from(!sent);
    }

    fn report(&mut self, turn: &mut Turn<'_, impl Link>, silence_us: u32) {
        let bfd = &self.bfd;
        let new = Condition { state: bfd.state(), diag: bfd.diag(), defects: bfd.defects() };
        let old = std::mem::replace(&mut self.reported, new);
        if new == old {
            return;
        }
        if new.state != old.state {
            self.since = turn.now;
            if old.state == State::Up {
                self.down_count = self.down_count.saturating_add(1);
                turn.stats.down_count += 1;
                turn.stats.up -= 1;
            }
            turn.stats.up += usize::from(new.state == State::Up);
        }
        turn.link.report(Event::Change(Change {
            session: self.session,
            at: turn.now,
            old_state: old.state,
            new,
            remote_state: bfd.remote().state,
            remote_diag: bfd.remote().diag,
            silence_us,
        }));
    }

    pub fn snapshot(&self) -> Snapshot {
        let dropped_by_xdp = || self.slot.last_drop().map(|reason| reason.name());
        Snapshot {
            session: self.session,
            condition: self.reported,
            since: self.since,
            discriminator: self.bfd.discriminator(),
            remote: *self.bfd.remote(),
            configured: self.configured,
            tx_interval_us: self.bfd.tx_interval(),
            rx_interval_us: self.bfd.rx_interval(),
            detection_time: self.bfd.detection_time(),
            offloaded: self.offloaded,
            rx_packets: self.rx_packets + self.slot.absorbed(),
            tx_packets: self.tx_packets,
            down_count: self.down_count,
            discarded: self.discarded + self.slot.dropped(),
            last_discard: self.last_discard.map(Discard::name).or_else(dropped_by_xdp),
        }
    }
}

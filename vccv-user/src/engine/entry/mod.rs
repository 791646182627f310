//! One session as the engine runs it: its monitor, its frame, its counters, and
//! its part of the XDP program's memory.

mod admission;
mod publish;
mod resume;
mod saved;
mod timer;

use std::sync::atomic::Ordering::Relaxed;

pub(super) use admission::PollAllowance;
pub(super) use timer::BatchContext;
use vccv_common::tag::{Message, Tag};

use super::demand::{Demand, FIXED, Share, UNSTRETCHED};
use super::governor::Limits;
use super::paths::Paths;
use super::report::Snapshot;
use super::template::Template;
use super::{CircuitPlace, Edit, EngineIo, PortId, PuntReason, Shared, Slot, Stats};
use crate::proto::bfd::{Discard, Remote, Timers};
use crate::proto::encap::{Encapsulation, Flow, Frame};
use crate::proto::monitor::{Condition, Monitor};
use crate::proto::time::Instant;
use crate::wire::bfd::Control;
use crate::wire::{ethernet, ip};

const PACKETS_PER_COMPARISON: u64 = 16;

/// Where a session's packets go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub port: PortId,
    pub template: Template,
    /// The peer's packets arrive where ours leave, so the XDP program can answer them.
    pub is_symmetric: bool,
    /// The shared path that gives the port and the link header, in place of these.
    pub path: Option<u32>,
    /// Picks one of several next hops, and one of a bond's members.
    pub bucket: u8,
}

impl Route {
    /// `None` if the session sends no BFD.
    pub fn new(
        port: PortId,
        encapsulation: &Encapsulation,
        link: &ethernet::Header,
        flow: Flow,
        bfd_len: usize,
    ) -> Option<Self> {
        Self::from_frame(port, &encapsulation.bfd_frame(link, flow, &vec![0; bfd_len])?, bfd_len)
    }

    /// `frame` ends with room for a BFD packet of `bfd_len` bytes.
    pub(crate) fn from_frame(port: PortId, frame: &Frame, bfd_len: usize) -> Option<Self> {
        Some(Self {
            port,
            template: Template::new(frame, bfd_len)?,
            is_symmetric: true,
            path: None,
            bucket: 0,
        })
    }
}

/// What ties a session to its successor in another process.
#[derive(Clone, Copy, Debug, Default)]
pub struct RestartKey {
    pub identity: u64,
    pub source_port: u16,
    /// The session's number in the process before.
    pub predecessor: Option<u32>,
}

/// Its packet and down counts, and the time of its last change, are kept only in the
/// `sessions` map, where they outlast a crash.
pub struct Entry {
    monitor: Monitor,
    session: u32,
    /// Its intervals in per cent of the configured ones, its class, and its part of the demand.
    stretch: u16,
    class: u8,
    share: Share,
    /// The XDP program knows the peer's steady packet, and may absorb it.
    is_expecting: bool,
    is_captured: bool,
    /// The route's frame holds the steady heartbeat, with no Final and no digest to renew.
    is_frame_current: bool,
    /// `None` until the next hop is known.
    route: Option<Route>,
    has_stand_in: bool,
    /// Present if it carries its circuit's frames.
    circuit: Option<Box<CircuitPlace>>,
    /// Of its shared path, when the stand-in was last offered.
    path_generation: u16,
    configured: Timers,
    reported: Condition,
    /// When a redirected packet, good or bad, was last read.
    last_read: Instant,
    discarded: u64,
    last_discard: Option<Discard>,
    /// These three are a [`RestartKey`], which would bring its padding along.
    identity: u64,
    source_port: u16,
    predecessor: Option<u32>,
}

/// What all of an engine's entries have in common.
pub(super) struct Common {
    pub shared: Shared,
    pub offload: bool,
    pub stats: Stats,
    pub paths: Paths,
    pub demand: Demand,
    pub limits: Limits,
}

impl Common {
    #[inline]
    pub fn turn<'a, L>(&'a mut self, io: &'a mut L, now: Instant) -> Turn<'a, L> {
        Turn {
            io,
            stats: &mut self.stats,
            paths: &mut self.paths,
            demand: &mut self.demand,
            limits: &self.limits,
            shared: &self.shared,
            offload: self.offload,
            now,
        }
    }
}

/// What an entry needs from the engine during one turn.
pub(super) struct Turn<'a, L> {
    pub io: &'a mut L,
    pub stats: &'a mut Stats,
    pub paths: &'a mut Paths,
    pub demand: &'a mut Demand,
    pub limits: &'a Limits,
    pub shared: &'a Shared,
    pub offload: bool,
    pub now: Instant,
}

impl Entry {
    /// The bytes that a session takes in an engine, with its timer. A long frame, keys and
    /// a MEP are on the heap besides.
    pub const FOOTPRINT: usize = size_of::<Option<Self>>() + super::wheel::BYTES_PER_TIMER;

    pub fn new(
        session: u32,
        monitor: Monitor,
        timers: Timers,
        route: Option<Route>,
        restart_key: RestartKey,
    ) -> Self {
        Self {
            reported: monitor.condition(),
            monitor,
            session,
            stretch: UNSTRETCHED,
            class: FIXED,
            share: Share::default(),
            is_expecting: false,
            is_captured: false,
            is_frame_current: false,
            route,
            has_stand_in: false,
            circuit: None,
            path_generation: 0,
            configured: timers,
            last_read: Instant(0),
            discarded: 0,
            last_discard: None,
            identity: restart_key.identity,
            source_port: restart_key.source_port,
            predecessor: restart_key.predecessor,
        }
    }

    pub fn session(&self) -> u32 {
        self.session
    }

    pub(super) fn is_captured(&self) -> bool {
        self.is_captured
    }

    #[inline]
    pub(super) fn deadline(&self) -> Instant {
        self.monitor.deadline().min(self.monitor.bfd.detection_deadline())
    }

    pub(super) fn arrive(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        turn.stats.count(&self.reported, 1);
        self.class = self.own_class();
        turn.shared.slot(self.session).reset();
        turn.shared.slot(self.session).set_since(turn.now);
        self.publish(turn, 0);
    }

    pub(super) fn depart(&mut self, turn: &mut Turn<'_, impl EngineIo>) {
        turn.stats.count(&self.reported, -1);
        self.set_share(Share::default(), turn.demand);
        turn.shared.slot(self.session).reset();
    }

    pub(super) fn apply(&mut self, edit: &mut Edit, turn: &mut Turn<'_, impl EngineIo>) {
        match edit {
            Edit::Place(..) => {}
            Edit::Report(_) => {
                return turn.io.report_current(self.change(self.reported.state, turn.now, 0));
            }
            Edit::Route(_, route) => std::mem::swap(&mut self.route, route),
            Edit::Timers(_, timers) => self.configure_timers(*timers, turn),
            Edit::Keys(_, auth) => {
                if auth.is_some() != self.monitor.auth.is_some() {
                    self.set_expected(None, turn);
                }
                self.monitor.swap_keys(auth);
            }
            Edit::Enable(_, enabled) => self.monitor.set_enabled(*enabled),
            Edit::Inputs(_, inputs) => self.monitor.set_inputs(*inputs),
            Edit::Blocks(_, blocks) => self.monitor.set_blocks(*blocks),
            Edit::Capture(_, is_captured) => self.is_captured = *is_captured,
            Edit::Forward(_, circuit) => std::mem::swap(&mut self.circuit, circuit),
            Edit::ClearCounters(_) => {
                (self.discarded, self.last_discard) = (0, None);
                turn.shared.slot(self.session).clear_counters();
            }
        }
        self.publish(turn, 0);
    }

    pub(super) fn handle_frame(
        &mut self,
        tag: Tag,
        frame: &[u8],
        turn: &mut Turn<'_, impl EngineIo>,
    ) -> Result<(), Discard> {
        let arrival = Tag::arrival_ns(frame, turn.now.0).map(Instant);
        // A timed frame came before the capture began, and has lost its source address.
        if self.is_captured && arrival.is_none() {
            turn.io.post(PuntReason::Received, self.session, turn.now, frame);
        }
        let result = match tag.message {
            Message::Dropped => Ok(()),
            Message::Ping | Message::Status => turn
                .io
                .post(PuntReason::Message, self.session, turn.now, frame)
                .then_some(())
                .ok_or(Discard::ControlPlaneBusy),
            _ => self.handle_message(tag, arrival, frame, turn),
        };
        if let Err(discard) = result {
            self.discarded += 1;
            self.last_discard = Some(discard);
        }
        result
    }

    fn handle_message(
        &mut self,
        tag: Tag,
        arrival: Option<Instant>,
        frame: &[u8],
        turn: &mut Turn<'_, impl EngineIo>,
    ) -> Result<(), Discard> {
        self.last_read = turn.now;
        let payload = if tag.ip_at == 0 || tag.message != Message::Bfd {
            frame.get(tag.payload_at..).ok_or(Discard::BadLength)?
        } else {
            let packet =
                frame.get(tag.ip_at..).and_then(ip::Packet::parse).ok_or(Discard::BadLength)?;
            packet.verified_udp().ok_or(Discard::BadChecksum)?.payload
        };
        self.ask_admission(turn);
        let before = *self.monitor.bfd.remote();
        let result = self.monitor.handle_timed_message(turn.now, arrival, tag.message, payload);
        let slot = turn.shared.slot(self.session);
        if result.is_ok() {
            slot.count_received();
            self.last_discard = None;
            if self.monitor.auth.is_some() {
                self.save_peer_sequence(turn.shared);
            }
        }
        match result {
            // A steady heartbeat changes nothing that anyone needs to hear of.
            Ok(Some(packet)) if self.is_repeat(&packet, &before, slot) => return Ok(()),
            Ok(Some(packet)) => {
                self.set_expected(Some(packet).filter(|p| !p.poll && !p.is_final), turn)
            }
            Err(discard) if self.monitor.mep.is_none() => return Err(discard),
            _ => {}
        }
        self.publish(turn, 0);
        result.map(drop)
    }

    /// Whether a good packet is the one that the XDP program expects. Its copy is on a cache
    /// line that another CPU writes, so the fields that the session ignores are compared
    /// only now and then.
    #[inline]
    fn is_repeat(&self, packet: &Control, before: &Remote, slot: Slot<'_>) -> bool {
        let is_same = !packet.poll && !packet.is_final && self.monitor.bfd.remote() == before;
        let is_trusted =
            !slot.saved().rx_packets.load(Relaxed).is_multiple_of(PACKETS_PER_COMPARISON);
        self.is_expecting && is_same && (is_trusted || slot.expects(&packet.emit()))
    }

    pub(super) fn snapshot(&self, common: &Common) -> Snapshot {
        let (slot, bfd) = (common.shared.slot(self.session), &self.monitor.bfd);
        let saved = slot.saved();
        let alarms = self.monitor.mep.as_ref().map(|mep| &mep.alarms);
        Snapshot {
            session: self.session,
            condition: self.reported,
            since: slot.since(),
            discriminator: bfd.discriminator(),
            remote: *bfd.remote(),
            configured: self.configured,
            tx_interval_us: self.monitor.sender().tx_interval(),
            rx_interval_us: bfd.rx_interval(),
            detection_time: bfd.detection_time(),
            offloaded: self.is_expecting && self.may_absorb(common.offload),
            covered: self.has_stand_in && self.is_expecting,
            rx_packets: saved.rx_packets.load(Relaxed) + slot.absorbed(),
            tx_packets: saved.tx_packets.load(Relaxed),
            down_count: saved.down_count.load(Relaxed),
            discarded: self.discarded + slot.dropped(),
            last_discard: self
                .last_discard
                .map(Discard::name)
                .or_else(|| slot.last_drop().map(|reason| reason.name())),
            gaps: slot.gaps(),
            source_state: self.monitor.source().map(|source| source.state()),
            misconnection: alarms.and_then(|alarms| alarms.cause),
            awaits_admission: self.monitor.sender().awaits_admission(),
            blocking: self.monitor.is_blocking(),
            no_sublayer_at: Some(slot.peer().no_sublayer_ns.load(Relaxed))
                .filter(|&at| at != 0)
                .map(Instant),
        }
    }
}

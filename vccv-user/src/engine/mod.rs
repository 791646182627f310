//! The engine: a table of sessions and a timer wheel, driven in bounded turns
//! over an [`EngineIo`], which is AF_XDP in the daemon and a model in the simulator.
//!
//! One thread owns an engine and all its sessions. A turn allocates nothing,
//! takes no lock and logs nothing.

mod demand;
mod entry;
mod forwarding;
mod governor;
mod outage;
mod paths;
mod report;
mod stalls;
mod template;
mod transmit_groups;
mod wheel;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

pub use demand::UNSTRETCHED;
use entry::{BatchContext, Common, PollAllowance};
pub use entry::{Entry, RestartKey, Route};
pub use forwarding::CircuitPlace;
use governor::Governor;
use hdrhistogram::{CreationError, Histogram};
pub(crate) use outage::Outage;
use outage::Outages;
pub(crate) use paths::EncodedHop;
pub use report::{Change, Event, PuntReason, Snapshot, Stats};
use stalls::Stalls;
pub use template::Template;
use transmit_groups::TransmitGroups;
use vccv_common::shared::LONGEST_TURN_NS;
use vccv_common::tag::Tag;
pub use wheel::TICK;
use wheel::Wheel;

#[allow(deprecated)]
pub use crate::compat::{Lineage, Link, Parcel};
use crate::dataplane::prefetch;
pub use crate::dataplane::{Gaps, Predecessor, Shared, Slot};
use crate::proto::auth::Authenticator;
use crate::proto::bfd::Pacing;
use crate::proto::bfd::{Discard, Timers};
use crate::proto::monitor::Inputs;
use crate::proto::spread::Spread;
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Nanos};

/// Timers served between two readings of the clock.
const BATCH: usize = 64;
/// Of a batch, this many may be answers and news even while heartbeats wait.
const AT_ONCE_SHARE: usize = BATCH / 4;
const BATCHES_PER_TURN: usize = 4;
/// Sessions whose stand-ins are checked in a turn, after a change of paths.
const RENEWALS_PER_TURN: usize = 512;
/// A caller that naps wakes up to this late by its own choice.
const OWN_LATENESS: Nanos = 2 * TICK;
/// Waking this late is a stall.
const LATE_WAKE: Nanos = MILLISECOND;
/// How long receive may stay behind before timeouts are checked regardless.
const LONGEST_BACKLOG: Nanos = 50 * MILLISECOND;

/// The caller must give a turn at least this often.
pub const LONGEST_SLEEP: Nanos = 1000 * MILLISECOND;

/// A configured interface.
pub type PortId = u16;

/// The clock, the way out for frames, and the way out for events.
pub trait EngineIo {
    fn now(&mut self) -> Instant;
    /// Queues a frame. False if there is no room or no such port.
    fn send(&mut self, port: PortId, frame: &[u8]) -> bool;
    /// The same, for a port that may spread sessions over several devices by their buckets.
    #[inline]
    fn send_spread(&mut self, port: PortId, _bucket: u8, frame: &[u8]) -> bool {
        self.send(port, frame)
    }
    /// Like `send_spread`, for a frame that no later such frame may overtake.
    #[inline]
    fn send_in_order(&mut self, port: PortId, bucket: u8, frame: &[u8]) -> bool {
        self.send_spread(port, bucket, frame)
    }
    fn flush(&mut self);
    fn report(&mut self, event: Event);
    /// Whether the engine is overloaded with no stretch left, and so admits no more sessions.
    fn report_full(&mut self, _is_full: bool) {}
    /// The answer to an [`Edit::Report`].
    fn report_current(&mut self, _current: Change) {}
    /// Copies a frame to the control plane. False if there is no room.
    fn post(&mut self, reason: PuntReason, session: u32, at: Instant, frame: &[u8]) -> bool;
}

/// The way in for frames, each of which starts with a [`Tag`].
pub trait Inbox {
    /// Delivers a bounded number of frames, each with a time that is no earlier
    /// than its arrival. True if none is left waiting.
    fn receive(&mut self, deliver: impl FnMut(Instant, &[u8])) -> bool;
}

/// Engine `index` of `count` runs the sessions whose numbers are `index` modulo `count`.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub index: u32,
    pub count: u32,
}

/// A change to the session table. Applying one leaves behind whatever it
/// displaced, so that the memory is freed by the thread that sent it.
#[expect(clippy::large_enum_variant, reason = "boxing would make the engine free memory")]
pub enum Edit {
    /// Adds, replaces or removes a session.
    Place(u32, Option<Entry>),
    Route(u32, Option<Route>),
    Timers(u32, Timers),
    Keys(u32, Option<Box<Authenticator>>),
    Enable(u32, bool),
    Inputs(u32, Inputs),
    Blocks(u32, bool),
    Capture(u32, bool),
    Forward(u32, Option<Box<CircuitPlace>>),
    ClearCounters(u32),
    /// Asks for the session as it is now, for a reader that has lost events.
    Report(u32),
}

impl Edit {
    pub fn session(&self) -> u32 {
        let (Self::Place(session, _)
        | Self::Route(session, _)
        | Self::Timers(session, _)
        | Self::Keys(session, _)
        | Self::Enable(session, _)
        | Self::Inputs(session, _)
        | Self::Blocks(session, _)
        | Self::Capture(session, _)
        | Self::Forward(session, _)
        | Self::Report(session)
        | Self::ClearCounters(session)) = self;
        *session
    }
}

pub struct Engine {
    shard: Shard,
    common: Common,
    transmit_groups: TransmitGroups,
    outages: Outages,
    table: Vec<Option<Entry>>,
    /// The part of the table whose stand-ins may still take an old path.
    unrenewed: Range<usize>,
    wheel: Wheel,
    stalls: Stalls,
    governor: Governor,
    lateness_us: Histogram<u64>,
    drained: Instant,
    /// When the last turn ended, and when it asked to be followed by another.
    last_end: Instant,
    wake: Instant,
}

impl Engine {
    pub fn new(
        shard: Shard,
        shared: Shared,
        offload: bool,
        now: Instant,
    ) -> Result<Self, CreationError> {
        let capacity = shared.capacity().div_ceil(shard.count as usize);
        Ok(Self {
            shard,
            common: Common {
                shared,
                offload,
                stats: Stats::default(),
                paths: Default::default(),
                demand: Default::default(),
                limits: Governor::default().limits,
            },
            transmit_groups: TransmitGroups::new(capacity),
            outages: Outages::default(),
            table: Vec::with_capacity(capacity),
            unrenewed: 0..0,
            wheel: Wheel::new(now, capacity),
            stalls: Stalls::default(),
            governor: Governor::default(),
            lateness_us: Histogram::new_with_max(60_000_000, 2)?,
            drained: now,
            last_end: now,
            wake: Instant::NEVER,
        })
    }

    /// Receives, then serves timers. Returns when the next turn is due.
    pub fn turn(&mut self, inbox: &mut impl Inbox, io: &mut impl EngineIo) -> Instant {
        let start = io.now();
        let late = start - self.wake;
        if late > LATE_WAKE {
            self.record_stall(self.wake, start, self.wake - self.last_end, io);
        }
        self.wheel.advance(start);
        let received = self.common.stats.rx_packets;
        let emptied = inbox.receive(|at, frame| self.handle_frame(at, frame, io));
        if emptied || start - self.drained > LONGEST_BACKLOG {
            self.drained = start;
        }
        let mut served = 0;
        for batches in 1..=BATCHES_PER_TURN {
            served += self.serve_batch(io);
            if served < batches * BATCH {
                break;
            }
        }
        io.flush();
        if !self.unrenewed.is_empty() {
            self.renew_stand_ins(start, io);
        }
        let end = io.now();
        if end - start > LONGEST_TURN_NS {
            self.record_stall(start, end, 0, io);
        }
        // Time that jobs, rests and other threads took is as unavailable as time we used.
        let lost = if self.wake > self.last_end { late.saturating_sub(OWN_LATENESS) } else { late };
        let received = self.common.stats.rx_packets - received;
        // With busy polling, most turns find nothing to do.
        let worked = if served > 0 || received > 0 { end - start } else { 0 };
        self.govern(end, worked + lost, received, io);
        self.last_end = end;
        let due = self.wheel.next_deadline();
        let is_idle = emptied && !self.wheel.has_at_once() && self.unrenewed.is_empty();
        self.wake = if is_idle { due.max(end) } else { end };
        // To a peer, an engine that runs but is far behind is no better than one that has stopped.
        let far_behind = due + self.governor.bearable_lateness().max(LONGEST_TURN_NS);
        let stopped_after = self.wake.min(end + LONGEST_SLEEP) + LONGEST_TURN_NS;
        self.set_deadlines(stopped_after.min(far_behind), stopped_after);
        self.wake
    }

    #[inline]
    fn govern(&mut self, now: Instant, busy: Nanos, received: u64, io: &mut impl EngineIo) {
        let (percent, was_full) = (self.governor.limits.stretch.percent, self.governor.is_full);
        self.governor.handle_work(now, busy, received, &self.common.demand);
        self.common.limits = self.governor.limits;
        if self.common.limits.stretch.percent != percent {
            io.report(Event::Stretch(self.common.limits.stretch.percent));
        }
        if self.governor.is_full != was_full {
            io.report_full(self.governor.is_full);
        }
    }

    /// Overload lengthens intervals by at most this factor.
    pub fn set_overload_limit(&mut self, factor: u8) {
        self.governor.set_limit(factor);
    }

    /// Past the first time, the XDP program stands in; past the second, during polls too.
    fn set_deadlines(&self, alive_until: Instant, stopped_after: Instant) {
        let pulse = &self.common.shared.pulses[self.shard.index as usize];
        pulse.alive_until_ns.store(alive_until.0, Relaxed);
        pulse.stopped_after_ns().store(stopped_after.0, Relaxed);
    }

    /// Saves every session for a successor. No turn may follow unless the successor fails.
    pub fn freeze(&mut self, now: Instant) {
        self.set_deadlines(now, now);
        self.table.iter().flatten().for_each(|entry| entry.save(&self.common.shared));
    }

    /// Takes over the state of the sessions that ran in the process before.
    pub fn resume(&mut self, predecessor: &Predecessor, io: &mut impl EngineIo) {
        let now = io.now();
        self.wheel.advance(now);
        let turn = &mut self.common.turn(io, now);
        for (index, entry) in (0..).zip(&mut self.table) {
            if let Some(entry) = entry {
                entry.resume(predecessor, turn);
                entry.notify_forwarder();
                self.wheel.set(index, entry.deadline());
            }
        }
    }

    /// Sets the next hops of a shared path, and leaves the old ones in `next_hops`.
    pub(crate) fn swap_path(&mut self, id: u32, next_hops: &mut Spread<EncodedHop>) {
        self.common.paths.swap(id, next_hops);
        // Round the table from where we are, so that steady changes leave no part out.
        self.unrenewed.end = self.unrenewed.start + self.table.len();
    }

    #[cold]
    fn renew_stand_ins(&mut self, now: Instant, io: &mut impl EngineIo) {
        let (turn, len) = (&mut self.common.turn(io, now), self.table.len());
        for index in self.unrenewed.by_ref().take(RENEWALS_PER_TURN) {
            self.table[index % len].iter_mut().for_each(|entry| entry.follow_path(turn));
        }
    }

    /// Says that an outage of ours begins or ends.
    pub(crate) fn set_outage(&mut self, outage: Outage, applies: bool, now: Instant) {
        self.outages.set(outage, applies, now);
    }

    fn record_stall(&mut self, start: Instant, end: Instant, slept: Nanos, io: &mut impl EngineIo) {
        self.stalls.record(start, end, slept);
        io.report(Event::Stall(end - start));
    }

    #[inline]
    fn handle_frame(&mut self, now: Instant, frame: &[u8], io: &mut impl EngineIo) {
        self.common.stats.rx_packets += 1;
        let result = Tag::read(frame).ok_or(Discard::UnknownSession).and_then(|tag| {
            let index = tag.session / self.shard.count;
            let entry = self.table.get_mut(index as usize).and_then(Option::as_mut);
            let entry =
                entry.filter(|e| e.session() == tag.session).ok_or(Discard::UnknownSession)?;
            let before = entry.deadline();
            let turn = &mut self.common.turn(io, now);
            let result = entry.handle_frame(tag, frame, turn);
            // A heartbeat only pushes the deadline back, and so moves no timer.
            if entry.deadline() < before {
                self.wheel.set(index, entry.deadline());
            }
            result
        });
        if let Err(discard) = result {
            self.common.stats.discards[discard as usize] += 1;
        }
    }

    fn serve_batch(&mut self, io: &mut impl EngineIo) -> usize {
        let now = io.now();
        let earliest = self.wheel.next_deadline();
        let (mut due, mut count) = ([0; BATCH], 0);
        while count < BATCH {
            let early = if count < AT_ONCE_SHARE { self.wheel.pop_at_once() } else { None };
            let next = early.or_else(|| self.wheel.pop(now)).or_else(|| self.wheel.pop_at_once());
            let Some(index) = next else { break };
            due[count] = index;
            // All of a batch's cache misses overlap this way.
            if let Some(entry) = self.table.get(index as usize) {
                prefetch(entry);
                self.common
                    .shared
                    .slot(index * self.shard.count + self.shard.index)
                    .prefetch_for_sending();
            }
            count += 1;
        }
        let mut shortest = Nanos::MAX;
        for &index in &due[..count] {
            if let Some(Some(entry)) = self.table.get_mut(index as usize) {
                shortest = shortest.min(entry.prepare(now, &self.common));
                self.governor.has_multiplier_one |= entry.has_multiplier_one();
            }
        }
        // About eight sessions share a wake-up, but the grid stays fine enough for jitter.
        let sessions = self.common.stats.sessions;
        let grid = (sessions / 8).max(16).ilog2() as u8;
        let pacing = Pacing { thrifty: self.governor.long_jitter, grid };
        let batch = BatchContext {
            drained: self.drained,
            outages: self.outages,
            polls: PollAllowance::for_batch(count, now - earliest > shortest / 4),
            pacing,
            stalls: &self.stalls,
        };
        let turn = &mut self.common.turn(io, now);
        for &index in &due[..count] {
            if let Some(Some(entry)) = self.table.get_mut(index as usize) {
                let group = self.transmit_groups.of(index, sessions);
                self.wheel.set(index, entry.handle_timer(&batch, group, turn));
            }
        }
        self.governor.is_changing |= batch.polls.was_exceeded.get();
        if shortest != Nanos::MAX {
            self.lateness_us.saturating_record_n((now - earliest) / MICROSECOND, count as u64);
            self.governor.handle_batch(count as u64, now - earliest, shortest);
        }
        count
    }

    pub fn apply(&mut self, edit: &mut Edit, io: &mut impl EngineIo) {
        let index = edit.session() / self.shard.count;
        if index as usize >= self.table.len() {
            self.table.resize_with(index as usize + 1, || None);
        }
        let now = io.now();
        self.wheel.advance(now);
        let turn = &mut self.common.turn(io, now);
        let place = &mut self.table[index as usize];
        match (edit, &mut *place) {
            (Edit::Place(_, other), place) => {
                std::mem::swap(place, other);
                other.iter_mut().for_each(|old| old.depart(turn));
                place.iter_mut().for_each(|new| new.arrive(turn));
            }
            (edit, Some(entry)) => entry.apply(edit, turn),
            (_, None) => {}
        }
        self.wheel.set(index, place.as_ref().map_or(Instant::NEVER, Entry::deadline));
    }

    /// Sends AdminDown now, for a session that is about to be removed or replaced.
    pub(crate) fn say_goodbye(&mut self, session: u32, io: &mut impl EngineIo) {
        let now = io.now();
        if let Some(Some(entry)) = self.table.get_mut((session / self.shard.count) as usize) {
            entry.say_goodbye(&mut self.common.turn(io, now));
        }
    }

    pub fn snapshot(&self, session: u32) -> Option<Snapshot> {
        let entry = self.table.get((session / self.shard.count) as usize)?.as_ref()?;
        Some(entry.snapshot(&self.common))
    }

    pub fn is_captured(&self, session: u32) -> bool {
        self.table
            .get((session / self.shard.count) as usize)
            .is_some_and(|entry| entry.as_ref().is_some_and(Entry::is_captured))
    }

    pub fn stats(&self) -> Stats {
        let lateness = &self.lateness_us;
        Stats {
            lateness_us: [
                lateness.value_at_quantile(0.5),
                lateness.value_at_quantile(0.99),
                lateness.max(),
            ],
            stalls: self.stalls.count,
            longest_stall: self.stalls.longest,
            busy: self.governor.busy_total,
            stretch_percent: self.governor.limits.stretch.percent,
            is_full: self.governor.is_full,
            waiting: self.common.demand.waiters,
            overloads: self.governor.episodes,
            ..self.common.stats
        }
    }
}

//! One simulated PE: the real configuration reader, classifier and engine, with a
//! model of the XDP program's offload and of the sockets.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use vccv_common::classify::{Disposition, classify};
use vccv_common::counters::Reason;

use super::HostTables;
use super::offload::{Ring, redirect};
use crate::config::Config;
use crate::engine::{
    Change, Edit, Engine, EngineIo, Entry, Event, PortId, Route, Shard, Shared, Snapshot,
};
use crate::engine::{Predecessor, PuntReason, RestartKey};
use crate::proto::encap::{Flow, ingress};
use crate::proto::monitor::Monitor;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::ethernet;

const IFINDEX: u32 = 1;

#[derive(Default)]
pub struct Wire {
    pub(super) now: Instant,
    pub(super) sent: Vec<(Instant, Vec<u8>)>,
    /// The virtual CPU time that sending a frame takes.
    pub send_cost: Nanos,
    /// How many frames were sent so that no later one may overtake them.
    pub(super) sent_in_order: usize,
    pub events: Vec<Event>,
    pub current: Vec<Change>,
}

impl EngineIo for Wire {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn send(&mut self, _: PortId, frame: &[u8]) -> bool {
        self.now = self.now + self.send_cost;
        self.sent.push((self.now, frame.to_vec()));
        true
    }

    fn send_in_order(&mut self, port: PortId, _: u8, frame: &[u8]) -> bool {
        self.sent_in_order += 1;
        self.send(port, frame)
    }

    fn flush(&mut self) {}

    fn report(&mut self, event: Event) {
        self.events.push(event);
    }

    fn report_current(&mut self, current: Change) {
        self.current.push(current);
    }

    fn post(&mut self, _: PuntReason, _: u32, _: Instant, _: &[u8]) -> bool {
        true
    }
}

pub struct Node {
    pub engine: Engine,
    pub wire: Wire,
    /// What the classifier dropped.
    pub drops: Vec<Reason>,
    pub(super) wake: Instant,
    /// The engine does not run before this.
    pub stalled_until: Instant,
    shared: Shared,
    tables: HostTables,
    ring: Ring,
}

impl Node {
    /// Sessions are numbered in the order of the configuration.
    pub fn new(config: &str, now: Instant, seed: u64) -> Result<Self> {
        Self::build(config, now, seed, None)
    }

    /// Carries on from where another node stopped, as a restart does.
    pub fn succeed(old: &mut Self, config: &str, now: Instant) -> Result<Self> {
        old.engine.freeze(old.wire.now);
        Self::recover(old, config, now)
    }

    /// Carries on from what another node had saved when it crashed.
    pub fn recover(old: &Self, config: &str, now: Instant) -> Result<Self> {
        old.shared.settings.engine_count.store(1, Relaxed);
        let mut node = Self::build(config, now, 0, Some(old))?;
        node.engine.resume(&Predecessor::new(old.shared), &mut node.wire);
        Ok(node)
    }

    fn build(config: &str, now: Instant, seed: u64, old: Option<&Self>) -> Result<Self> {
        let config = Config::parse(config, Path::new("simulated"))?;
        let (shared, daemon) = (Shared::in_memory(config.sessions.len()), &config.context.daemon);
        let mut node = Self {
            engine: Engine::new(
                Shard { index: 0, count: 1 },
                shared,
                daemon.heartbeat_offload,
                now,
            )?,
            wire: Wire { now, ..Wire::default() },
            drops: Vec::new(),
            wake: now,
            stalled_until: now,
            shared,
            tables: HostTables::new(shared),
            ring: Ring { now, frames: VecDeque::new() },
        };
        node.tables
            .tunnel_labels
            .extend(daemon.local_tunnel_labels.iter().map(|label| label.value()));
        let mut rng = fastrand::Rng::with_seed(seed);
        for (number, session) in (0..).zip(&config.sessions) {
            session
                .encapsulation
                .to_match(ingress(IFINDEX, &session.vlans), number)
                .into_iter()
                .for_each(|entry| node.tables.insert(entry));
            let link =
                ethernet::Header { vlans: session.vlans.clone(), ..ethernet::Header::default() };
            let route = Route::new(
                0,
                &session.encapsulation,
                &link,
                Flow::new(number, rng.u32(..)),
                session.plan.packet_len(),
            );
            let discriminator = session
                .discriminator
                .or(old.and_then(|old| Some(old.engine.snapshot(number)?.discriminator)))
                .unwrap_or_else(|| rng.u32(1..));
            let monitor =
                Monitor::new(&session.plan, discriminator, now + rng.u64(..SECOND), &mut rng);
            let restart_key = RestartKey {
                identity: u64::from(number) + 1,
                source_port: 0,
                predecessor: Some(number),
            };
            node.edit(Edit::Place(
                number,
                Some(Entry::new(number, monitor, session.plan.timers, route, restart_key)),
            ));
        }
        Ok(node)
    }

    /// Whether the XDP program would answer for the engine now.
    pub fn is_stood_in_for(&self) -> bool {
        self.shared.pulses[0].alive_until_ns.load(Relaxed) < self.wire.now.0
    }

    /// Whether a frame would go on to the forwarder.
    pub fn passes(&self, frame: &[u8]) -> bool {
        classify(&frame, IFINDEX, &self.tables) == Disposition::Pass
    }

    pub fn edit(&mut self, mut edit: Edit) {
        self.engine.apply(&mut edit, &mut self.wire);
        self.wake = self.wire.now;
    }

    pub fn session(&self, number: u32) -> Result<Snapshot> {
        self.engine.snapshot(number).context("no such session")
    }

    pub fn changes(&self) -> impl DoubleEndedIterator<Item = &Change> {
        self.wire
            .events
            .iter()
            .filter_map(|event| if let Event::Change(change) = event { Some(change) } else { None })
    }

    pub(super) fn next_turn(&self) -> Instant {
        self.wake.max(self.stalled_until).max(self.wire.now)
    }

    pub(super) fn turn(&mut self, now: Instant) {
        (self.wire.now, self.ring.now) = (now, now);
        self.wake = self.engine.turn(&mut self.ring, &mut self.wire);
    }

    /// Has the waiting frames read last first, as they may be if they are in several queues.
    #[cfg(test)]
    pub(super) fn reverse_waiting_frames(&mut self) {
        self.ring.frames.make_contiguous().reverse();
    }

    /// What the XDP program does.
    pub fn arrive(&mut self, now: Instant, frame: Vec<u8>) {
        let tag = match classify(&&frame[..], IFINDEX, &self.tables) {
            Disposition::Pass => return,
            Disposition::Drop { reason, .. } => return self.drops.push(reason),
            Disposition::Oam(tag) => tag,
        };
        let Some(frame) = redirect(&self.engine, &self.shared, now, tag, frame) else { return };
        self.ring.frames.push_back(frame);
        self.wake = self.wake.min(now);
    }
}

//! One simulated process: the real PE and the real engine, with the shell's part played here.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::disk::{Disk, File};
use super::kernel::{self, Kernel};
use super::ldp::Sockets;
use super::maps::Maps;
use crate::config::Reader;
use crate::daemon::clock::{Clock, Time};
use crate::daemon::interfaces::devices::Request;
use crate::daemon::monitors::engines::Order;
use crate::daemon::pe::{Inheritance, Parts, Pe, Phase};
use crate::daemon::plan::{Plan, Settings};
use crate::daemon::restart::read_additions;
use crate::dataplane::Capacity;
use crate::engine::{Change, Engine, EngineIo, Event, PortId, Predecessor, PuntReason, Shard};
use crate::proto::spread::Spread;
use crate::proto::time::{Instant, MICROSECOND, Nanos};
use crate::sim::offload::Ring;

/// Each round of the control plane takes this long.
pub const ROUND: Nanos = 100 * MICROSECOND;

#[derive(Clone)]
pub struct VirtualClock(pub Rc<Cell<Instant>>);

impl Clock for VirtualClock {
    fn now(&self) -> Instant {
        self.0.get()
    }

    fn time(&self) -> Time {
        Time { now: self.now(), wall_us: 1_800_000_000_000_000 + self.now().0 / MICROSECOND }
    }
}

enum Report {
    Change(Change),
    Current(Change),
    Frame(Instant, Vec<u8>),
}

#[derive(Default)]
struct Io {
    now: Instant,
    egress: HashMap<PortId, Spread<u32>>,
    sent: Vec<(u32, Vec<u8>)>,
    reports: Vec<Report>,
}

impl EngineIo for Io {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn send(&mut self, port: PortId, frame: &[u8]) -> bool {
        self.send_spread(port, 0, frame)
    }

    fn send_spread(&mut self, port: PortId, bucket: u8, frame: &[u8]) -> bool {
        let device = self.egress.get(&port).and_then(|devices| devices.get(bucket));
        device.map(|&device| self.sent.push((device, frame.into()))).is_some()
    }

    fn flush(&mut self) {}

    fn report(&mut self, event: Event) {
        if let Event::Change(change) = event {
            self.reports.push(Report::Change(change));
        }
    }

    fn report_current(&mut self, current: Change) {
        self.reports.push(Report::Current(current));
    }

    fn post(&mut self, reason: PuntReason, _: u32, at: Instant, frame: &[u8]) -> bool {
        self.reports
            .extend((reason == PuntReason::Message).then(|| Report::Frame(at, frame.into())));
        true
    }
}

pub struct Daemon {
    pub pe: Pe,
    pub engine: Engine,
    pub maps: Maps,
    pub ldp: Sockets,
    pub(super) ring: Ring,
    io: Io,
    is_engine_running: bool,
    is_dead: bool,
    next_turn: Instant,
    last_round: Instant,
    next_round: Instant,
    /// While this is set, the devices' thread is stuck in a driver, and these requests wait.
    pub stuck_requests: Option<Vec<Request>>,
    /// How many orders the engine has had.
    pub orders: usize,
}

impl Daemon {
    /// `previous` are the maps of a daemon that has crashed, or that is handing over.
    pub fn prepare(
        text: &str,
        (clock, kernel, disk): (&VirtualClock, &Kernel, &Rc<Disk>),
        previous: Option<&Maps>,
    ) -> Result<Self> {
        let (path, (file, stored)) = ("simulated.toml".into(), File::open(disk));
        let mut reader = Reader::new(text, "simulated.toml".as_ref())?;
        let (additions, unloaded) = read_additions(&mut reader, &stored, false)?;
        let (config, now) = (reader.finish(), clock.now());
        let (sessions, circuits) = (config.capacity(), config.circuit_capacity());
        let maps = Maps::new(Capacity { sessions, circuits, engines: 1 });
        maps.shared.settings.engine_count.store(1, Relaxed);
        let context = Arc::new(config.context.clone());
        let mut pe = Pe::new(Parts {
            clock: Box::new(clock.clone()),
            settings: Settings { path, context, locations: HashMap::new(), additions },
            tables: kernel.tables(),
            routes: kernel.routes.clone(),
            shared: maps.shared,
            classifier: Box::new(maps.clone()),
            forwarder: Box::new(maps.clone()),
            journal: Box::new(file),
        })?;
        let previous = previous.map(|maps| Predecessor::new(maps.shared).sessions().collect());
        pe.inherit(Inheritance::new(previous, unloaded), stored.records);
        pe.apply(Plan::starting(config));
        Ok(Self {
            pe,
            engine: Engine::new(Shard { index: 0, count: 1 }, maps.shared, true, now)?,
            maps,
            ldp: Sockets::default(),
            ring: Ring::default(),
            io: Io { now, ..Io::default() },
            is_engine_running: false,
            is_dead: false,
            next_turn: now,
            last_round: Instant(0),
            next_round: now,
            stuck_requests: None,
            orders: 0,
        })
    }

    /// Changes the PE, and has it polled.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut Pe) -> T) -> T {
        self.next_round = Instant(0);
        change(&mut self.pe)
    }

    /// Starts the engine, and then the PE, from where the daemon with these maps has stopped.
    pub fn run(&mut self, previous: Option<&Maps>) {
        let predecessors = previous.map(|maps| self.pe.find_predecessors(maps));
        self.pe.take_over(predecessors.as_ref()).unwrap();
        self.io.now = self.pe.now();
        if let Some(maps) = previous {
            self.engine.resume(&Predecessor::new(maps.shared), &mut self.io);
        }
        self.is_engine_running = true;
        self.change(Pe::run);
    }

    pub fn freeze(&mut self) {
        self.engine.freeze(self.pe.now());
        self.is_engine_running = false;
    }

    /// The daemon does nothing more, and leaves its maps and its state file as they are.
    pub fn kill(&mut self) {
        (self.is_engine_running, self.is_dead) = (false, true);
    }

    pub fn free_devices(&mut self) {
        for request in self.stuck_requests.take().into_iter().flatten() {
            self.change(|pe| pe.handle_devices(kernel::set_up(request)));
        }
    }

    fn can_read_ldp(&self) -> bool {
        self.pe.phase() == Phase::Running && self.pe.ldp.can_read() && self.ldp.has_incoming()
    }

    fn turn_due(&self) -> Instant {
        match (self.is_engine_running, self.ring.frames.is_empty()) {
            (false, _) => Instant::NEVER,
            (true, true) => self.next_turn,
            (true, false) => Instant(0),
        }
    }

    fn round_due(&self) -> Instant {
        let due = if self.can_read_ldp() { Instant(0) } else { self.next_round };
        if self.is_dead { Instant::NEVER } else { due.max(self.last_round + ROUND) }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.turn_due().min(self.round_due())
    }

    /// Does what is due. Returns the frames that have been sent, each with its device.
    pub(super) fn step(&mut self, kernel: &mut Kernel) -> Vec<(u32, Vec<u8>)> {
        let now = self.pe.now();
        (self.io.now, self.ring.now) = (now, now);
        if self.turn_due() <= now {
            self.next_turn = self.engine.turn(&mut self.ring, &mut self.io).max(now + MICROSECOND);
        }
        self.deliver_reports();
        if self.round_due() <= now {
            self.round(kernel);
            self.deliver_reports();
        }
        std::mem::take(&mut self.io.sent)
    }

    fn deliver_reports(&mut self) {
        for report in std::mem::take(&mut self.io.reports) {
            self.change(|pe| match report {
                Report::Change(change) => pe.handle_change(change),
                Report::Current(current) => pe.handle_current(current),
                Report::Frame(at, frame) => pe.handle_frame(at, &frame),
            });
        }
    }

    fn round(&mut self, kernel: &mut Kernel) {
        while self.can_read_ldp()
            && let Some(incoming) = self.ldp.next_incoming()
        {
            self.pe.ldp.handle(self.io.now, incoming);
        }
        let (outbox, deadline) = self.pe.poll(Some(&mut self.ldp));
        (self.last_round, self.next_round) = (self.io.now, deadline);
        for mut order in outbox.orders {
            if let Order::Egress(port, devices) = &order {
                self.io.egress.insert(*port, devices.map(|device| device.ifindex));
            }
            order.carry_out(&mut self.engine, &mut self.io);
            (self.orders, self.next_turn) = (self.orders + 1, Instant(0));
        }
        for change in outbox.kernel_changes {
            kernel.carry_out(&change);
            self.change(|pe| pe.handle_kernel_result(change, Ok(())));
        }
        for request in outbox.device_requests {
            match &mut self.stuck_requests {
                Some(waiting) => waiting.push(request),
                None => self.change(|pe| pe.handle_devices(kernel::set_up(request))),
            }
        }
    }
}

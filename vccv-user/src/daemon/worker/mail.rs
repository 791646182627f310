//! Messages between the control plane and an engine thread.
//!
//! The engine may have real-time priority on the control plane's own core. A
//! crossbeam channel spins while its other end is halfway through an operation,
//! which would then last until the kernel throttles us. So the engine reads only
//! jobs that are counted as complete, and never writes near a full queue.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::exchange::Copied;
use super::ports::Device;
use crate::daemon::Outbound;
use crate::dataplane::Inheritance;
use crate::engine::Parcel;
use crate::engine::{Edit, Event, PortId, Snapshot, Stats};
use crate::proto::time::Instant;

/// The most jobs that one engine may have outstanding.
pub const MAX_JOBS: usize = 32;
const MAX_EVENTS: usize = 1 << 16;
const MAX_LETTERS: usize = 1024;

/// Work for one turn. It comes back with the answer, and with whatever it displaced.
pub enum Command {
    Edit(Vec<Edit>),
    /// The second list has room for all of the first.
    Snapshot(Vec<u32>, Vec<Snapshot>),
    Stats(Box<WorkerStats>),
    /// Adds, replaces or removes the sockets on a device.
    Device(u32, Option<Box<Device>>),
    /// Picks the device that a port sends on.
    Port(PortId, Option<u32>),
    /// Comes back with the time of sending.
    Send(Vec<Outbound>, Instant),
    /// Starts or restarts turns, carrying on from another daemon's state if there is one.
    Run(Option<Arc<Inheritance>>),
    /// Stops turns, and saves every session.
    Freeze,
    /// Our own XDP program now runs on every device.
    Attached,
}

/// A frame for the control plane.
pub struct Letter {
    pub why: Parcel,
    pub session: u32,
    pub at: Instant,
    pub frame: Copied,
}

#[derive(Clone, Copy, Default)]
pub struct WorkerStats {
    pub engine: Stats,
    pub overruns: u64,
}

pub struct Job {
    pub command: Command,
    pub reply: oneshot::Sender<Command>,
}

/// Answers share the events' queue, so an answer comes after every event that it caused.
pub enum Report {
    Event(Event),
    Done(Box<Job>),
}

/// Wakes a thread that sleeps in `poll`.
#[derive(Clone)]
pub struct Bell(Arc<EventFd>);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    pub fn ring(&self) {
        self.0.write(1).ok();
    }

    pub fn silence(&self) {
        self.0.read().ok();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[derive(Default)]
struct Counts {
    jobs: AtomicUsize,
    lost_events: AtomicU64,
    lost_captures: AtomicU64,
}

pub struct ControlEnd {
    jobs: Sender<Box<Job>>,
    reports: Receiver<Report>,
    letters: Receiver<Letter>,
    counts: Arc<Counts>,
    engine_bell: Bell,
}

pub struct EngineEnd {
    jobs: Receiver<Box<Job>>,
    reports: Sender<Report>,
    letters: Sender<Letter>,
    counts: Arc<Counts>,
    control_bell: Bell,
    has_reported: bool,
}

pub fn pair(engine_bell: Bell, control_bell: Bell) -> (ControlEnd, EngineEnd) {
    let jobs = bounded(2 * MAX_JOBS);
    let reports = bounded(MAX_EVENTS);
    let letters = bounded(MAX_LETTERS);
    let counts = Arc::new(Counts::default());
    (
        ControlEnd {
            jobs: jobs.0,
            reports: reports.1,
            letters: letters.1,
            counts: counts.clone(),
            engine_bell,
        },
        EngineEnd {
            jobs: jobs.1,
            reports: reports.0,
            letters: letters.0,
            counts,
            control_bell,
            has_reported: false,
        },
    )
}

impl ControlEnd {
    /// A job that cannot be posted is dropped, which its reply channel shows.
    pub fn post(&self, job: Job) {
        if self.jobs.try_send(Box::new(job)).is_ok() {
            self.counts.jobs.fetch_add(1, Release);
            self.engine_bell.ring();
        }
    }

    pub fn next_report(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    pub fn has_reports(&self) -> bool {
        !self.reports.is_empty() || !self.letters.is_empty()
    }

    pub fn next_letter(&self) -> Option<Letter> {
        self.letters.try_recv().ok()
    }

    pub fn take_lost_captures(&self) -> u64 {
        self.counts.lost_captures.swap(0, Relaxed)
    }

    pub fn take_lost_events(&self) -> u64 {
        self.counts.lost_events.swap(0, Relaxed)
    }
}

impl EngineEnd {
    #[inline]
    pub fn has_job(&self) -> bool {
        self.counts.jobs.load(Acquire) > 0
    }

    pub fn next_job(&self) -> Option<Box<Job>> {
        let job = self.has_job().then(|| self.jobs.try_recv().ok())??;
        self.counts.jobs.fetch_sub(1, Relaxed);
        Some(job)
    }

    pub fn finish(&mut self, job: Box<Job>) {
        self.reports.try_send(Report::Done(job)).ok();
        self.has_reported = true;
    }

    pub fn report(&mut self, event: Event) {
        let has_room = self.reports.len() < MAX_EVENTS - 4 * MAX_JOBS;
        if !has_room || self.reports.try_send(Report::Event(event)).is_err() {
            self.counts.lost_events.fetch_add(1, Relaxed);
        }
        self.has_reported = true;
    }

    pub fn post(&mut self, why: Parcel, session: u32, at: Instant, frame: &[u8]) -> bool {
        // A capture may fill only half of the queue, so that it crowds out no message.
        let room = if why == Parcel::Message { MAX_LETTERS - 2 } else { MAX_LETTERS / 2 };
        self.has_reported = true;
        let posted = self.letters.len() < room
            && self
                .letters
                .try_send(Letter { why, session, at, frame: Copied::new(frame) })
                .is_ok();
        self.counts.lost_captures.fetch_add(u64::from(!posted && why != Parcel::Message), Relaxed);
        posted
    }

    /// Wakes the control plane, once for all that a turn reported.
    #[inline]
    pub fn notify(&mut self) {
        if std::mem::take(&mut self.has_reported) {
            self.control_bell.ring();
        }
    }
}

//! Messages between the control plane and an engine thread.
//!
//! The engine may have real-time priority on the control plane's own core. A
//! crossbeam channel spins while its other end is halfway through an operation,
//! which would then last until the kernel throttles us. So the engine reads only
//! jobs that are counted as complete, and never writes near a full queue.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::bursts::ThreadBursts;
use super::orders::{ORDERS_PER_JOB, Order, Outbound};
use super::sockets::DeviceSockets;
use super::stall_cause::StallCause;
use super::steering::Copied;
use crate::dataplane::PreviousMaps;
use crate::engine::{Change, Event, PuntReason, Snapshot, Stats};
use crate::proto::time::{Instant, Nanos};

/// The most jobs that one engine may have outstanding.
pub const MAX_JOBS: usize = 32;
const MAX_EVENTS: usize = 1 << 16;
/// Events leave this much of their queue to the answers to jobs, which are never dropped.
const ROOM_FOR_ANSWERS: usize = 2 * MAX_JOBS * ORDERS_PER_JOB;
const MAX_FRAMES: usize = 1024;

/// Work for one turn. It comes back with the answer, and with whatever it displaced.
pub enum Command {
    Orders(Vec<Order>),
    /// The second list has room for all of the first.
    Snapshot(Vec<u32>, Vec<Snapshot>),
    Stats(Box<ThreadStats>),
    /// Adds, replaces or removes the sockets on a device.
    Sockets(u32, Option<Box<DeviceSockets>>),
    /// Replaces the devices that bursts leave by, and their trigger.
    Bursts(Option<Box<ThreadBursts>>),
    /// Sends a frame, and comes back with the time of sending.
    Send(Outbound, Instant),
    /// Starts or restarts turns, carrying on from another daemon's state if there is one.
    Run(Option<Arc<PreviousMaps>>),
    /// Stops turns, and saves every session.
    Freeze,
    /// Passes on the status messages that have arrived since turns stopped. It comes back with
    /// whether none is left.
    Drain(bool),
    /// Our own XDP program now runs on every device.
    Attached,
}

/// A frame for the control plane.
pub struct PuntedFrame {
    pub reason: PuntReason,
    pub session: u32,
    pub at: Instant,
    pub frame: Copied,
}

#[derive(Clone, Copy, Default)]
pub struct ThreadStats {
    pub engine: Stats,
    pub overruns: u64,
    /// By [`StallCause`].
    pub stalls_by_cause: [u64; 3],
}

pub struct Job {
    pub command: Command,
    pub reply: oneshot::Sender<Command>,
}

/// Answers share the events' queue, so an answer comes after every event that it caused.
pub enum Report {
    Event(Event),
    Stall(Nanos, StallCause),
    Full(bool),
    Current(Change),
    Done(Box<Job>),
}

/// Wakes a thread that sleeps in `poll`.
#[derive(Clone)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    pub fn wake(&self) {
        self.0.write(1).ok();
    }

    pub fn reset(&self) {
        self.0.read().ok();
    }
}

impl AsFd for Waker {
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
    /// Two threads post jobs, and one must not count its own while the other is halfway through.
    jobs: Mutex<Sender<Box<Job>>>,
    reports: Receiver<Report>,
    frames: Receiver<PuntedFrame>,
    counts: Arc<Counts>,
    engine_waker: Waker,
}

pub struct EngineEnd {
    jobs: Receiver<Box<Job>>,
    reports: Sender<Report>,
    frames: Sender<PuntedFrame>,
    counts: Arc<Counts>,
    control_waker: Waker,
    has_reported: bool,
}

pub fn pair(engine_waker: Waker, control_waker: Waker) -> (ControlEnd, EngineEnd) {
    let jobs = bounded(2 * MAX_JOBS);
    let reports = bounded(MAX_EVENTS);
    let frames = bounded(MAX_FRAMES);
    let counts = Arc::new(Counts::default());
    (
        ControlEnd {
            jobs: Mutex::new(jobs.0),
            reports: reports.1,
            frames: frames.1,
            counts: counts.clone(),
            engine_waker,
        },
        EngineEnd {
            jobs: jobs.1,
            reports: reports.0,
            frames: frames.0,
            counts,
            control_waker,
            has_reported: false,
        },
    )
}

impl ControlEnd {
    /// A job that cannot be posted is dropped, which its reply channel shows.
    pub fn post(&self, job: Job) {
        let jobs = self.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        if jobs.try_send(Box::new(job)).is_ok() {
            self.counts.jobs.fetch_add(1, Release);
            self.engine_waker.wake();
        }
    }

    pub fn next_report(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    pub fn has_reports(&self) -> bool {
        !self.reports.is_empty() || !self.frames.is_empty()
    }

    pub fn next_frame(&self) -> Option<PuntedFrame> {
        self.frames.try_recv().ok()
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

    pub fn report(&mut self, report: Report) {
        let has_room = matches!(report, Report::Current(_))
            || self.reports.len() < MAX_EVENTS - ROOM_FOR_ANSWERS;
        if !has_room || self.reports.try_send(report).is_err() {
            self.counts.lost_events.fetch_add(1, Relaxed);
        }
        self.has_reported = true;
    }

    pub fn post(&mut self, reason: PuntReason, session: u32, at: Instant, frame: &[u8]) -> bool {
        // A capture may fill only half of the queue, so that it crowds out no message.
        let room = if reason == PuntReason::Message { MAX_FRAMES - 2 } else { MAX_FRAMES / 2 };
        self.has_reported = true;
        let posted = self.frames.len() < room
            && self
                .frames
                .try_send(PuntedFrame { reason, session, at, frame: Copied::new(frame) })
                .is_ok();
        self.counts
            .lost_captures
            .fetch_add(u64::from(!posted && reason != PuntReason::Message), Relaxed);
        posted
    }

    /// Wakes the control plane, once for all that a turn reported.
    #[inline]
    pub fn notify(&mut self) {
        if std::mem::take(&mut self.has_reported) {
            self.control_waker.wake();
        }
    }
}

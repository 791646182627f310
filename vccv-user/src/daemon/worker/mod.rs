//! An engine thread: turns, jobs from the control plane, and sleep.

mod exchange;
mod mail;
mod ports;

use std::iter;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Result, anyhow};
pub use exchange::Exchange;
use mail::EngineEnd;
pub use mail::{Bell, Command, ControlEnd, Job, Letter, MAX_JOBS, Report, WorkerStats, pair};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
pub use ports::Device;
use ports::{Devices, Input, Output};

use crate::dataplane::thread::{Poller, set_realtime};
use crate::dataplane::{Xsk, now};
use crate::engine::{Engine, LONGEST_SLEEP, Link, Parcel, TICK};
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Nanos};

const DEFAULT_PRIORITY: u8 = 10;
/// A sleep this short ignores the sockets: waking for each frame would cost more
/// than the wait.
const NAP: Nanos = 2 * TICK;
/// Going to sleep costs as much as several packets, so a busy thread does it seldom.
const SHORTEST_NAP: Nanos = TICK;
/// A real-time thread that has run for `LONGEST_RUN` rests, to stay below the
/// 95 % at which Linux would stop it for 50 ms.
const LONGEST_RUN: Nanos = 2 * MILLISECOND;
const REST: Nanos = 125 * MICROSECOND;

pub struct Worker {
    pub engine: Engine,
    pub mail: EngineEnd,
    pub bell: Bell,
    pub exchange: Exchange,
    pub busy_poll: bool,
}

/// Sets up the calling thread. True if it got real-time priority.
pub fn schedule(cpu: Option<usize>, priority: Option<u8>) -> Result<bool> {
    if let Some(cpu) = cpu {
        let mut set = CpuSet::new();
        set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set)).map_err(|error| {
            anyhow!("cpus: cannot run on CPU {cpu}: sched_setaffinity: {error}; name CPUs that `lscpu` lists as online")
        })?;
    }
    nix::sys::prctl::set_timerslack(1).ok();
    match priority {
        None => Ok(set_realtime(DEFAULT_PRIORITY).is_ok()),
        Some(0) => Ok(false),
        Some(priority) => set_realtime(priority).map(|()| true).map_err(|error| {
            anyhow!("realtime_priority: sched_setscheduler: {error}; grant CAP_SYS_NICE, or remove the key")
        }),
    }
}

impl Worker {
    pub fn run(self, realtime: bool) {
        let Self { mut engine, mail, bell, exchange, busy_poll } = self;
        let devices = Devices::default();
        let mut input = Input { devices: &devices, exchange, busy_poll, is_streaming: false };
        let mut output = Output::new(&devices, mail);
        let mut poller = Poller::default();
        poller.watch(iter::once(bell.as_fd().as_raw_fd()));
        let mut rested = Rested { at: now(), credit: 0 };
        let mut is_running = false;
        loop {
            if let Some(mut job) = output.mail.next_job() {
                execute(&mut job.command, &mut engine, &input, &mut output);
                if let Command::Device(..) = job.command {
                    let devices = devices.0.borrow();
                    let sockets = devices.iter().flat_map(|device| &device.sockets);
                    poller.watch(iter::once(bell.as_fd().as_raw_fd()).chain(sockets.map(Xsk::fd)));
                }
                is_running = match job.command {
                    Command::Run(_) => true,
                    Command::Freeze => false,
                    _ => is_running,
                };
                output.mail.finish(job);
            }
            let wake =
                if is_running { engine.turn(&mut input, &mut output) } else { Instant::NEVER };
            output.mail.notify();
            if busy_poll && is_running {
                continue;
            }
            let start = now();
            let most = if output.mail.has_job() {
                0
            } else if output.backlog {
                TICK
            } else {
                LONGEST_SLEEP
            };
            let owed = if realtime { rested.owed(start) } else { 0 };
            match (wake - start).min(most) {
                wait if wait.max(owed) == 0 => continue,
                wait if wait <= NAP || (input.is_streaming && is_running) => std::thread::sleep(
                    Duration::from_nanos(wait.max(owed).clamp(SHORTEST_NAP, NAP)),
                ),
                wait if poller.wait(wait, is_running) => bell.silence(),
                _ => {}
            }
            rested.record(start, now());
        }
    }
}

/// Keeps sleep at `REST` for each `LONGEST_RUN` of work, or above.
struct Rested {
    at: Instant,
    /// How much longer the thread may run.
    credit: Nanos,
}

impl Rested {
    fn owed(&self, now: Instant) -> Nanos {
        if now - self.at > self.credit { REST } else { 0 }
    }

    fn record(&mut self, asleep: Instant, awake: Instant) {
        let earned = (awake - asleep) * (LONGEST_RUN / REST);
        self.credit = (self.credit.saturating_sub(asleep - self.at) + earned).min(10 * LONGEST_RUN);
        self.at = awake;
    }
}

fn execute(command: &mut Command, engine: &mut Engine, input: &Input<'_>, output: &mut Output<'_>) {
    let is_deaf = || input.devices.0.borrow().iter().any(|device| device.is_stopgap);
    match command {
        Command::Edit(edits) => edits.iter_mut().for_each(|edit| engine.apply(edit, output)),
        Command::Snapshot(sessions, out) => {
            out.extend(sessions.iter().filter_map(|&session| engine.snapshot(session)));
        }
        Command::Stats(stats) => {
            let devices = input.devices.0.borrow();
            let sockets = devices.iter().flat_map(|device| &device.sockets);
            stats.overruns =
                input.exchange.overruns + sockets.map(|s| s.stats().overruns).sum::<u64>();
            stats.engine = engine.stats();
        }
        Command::Device(ifindex, device) => {
            let is_stopgap =
                |device: &Option<Box<Device>>| device.as_ref().is_some_and(|d| d.is_stopgap);
            let comes = is_stopgap(device);
            output.swap_device(*ifindex, device);
            // Another attempt to bind earns no more time, or a lasting fault would hide failures.
            if (comes && !is_stopgap(device)) || !is_deaf() {
                engine.set_deaf(is_deaf(), now());
            }
        }
        Command::Send(frames, at) => {
            *at = now();
            for frame in frames.iter() {
                if output.send(frame.port, &frame.frame) && engine.is_captured(frame.session) {
                    output.post(Parcel::Sent, frame.session, *at, &frame.frame);
                }
            }
            output.flush();
        }
        Command::Run(inheritance) => {
            if let Some(inheritance) = inheritance {
                engine.resume(inheritance.predecessor(), output);
            }
            engine.set_blind(inheritance.is_some(), now());
            engine.set_deaf(is_deaf(), now());
        }
        Command::Attached => engine.set_blind(false, now()),
        Command::Freeze => engine.freeze(now()),
        Command::Port(port, ifindex) => output.set_port(*port, *ifindex),
    }
}

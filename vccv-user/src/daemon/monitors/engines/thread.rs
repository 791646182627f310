//! An engine thread: turns, jobs from the control plane, and sleep.

use std::iter;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use vccv_common::tag::{Message, Tag};

use super::channel::{Command, EngineEnd, Waker};
use super::cpu_budget::{CpuBudget, REST};
use super::liveness::Question;
use super::orders::{Order, Outbound};
use super::sockets::{AllSockets, Input, Output};
use super::steering::Steering;
use crate::dataplane::thread::{Poller, cpu_time, set_realtime};
use crate::dataplane::{FrameRing, Xsk, now};
use crate::engine::{Engine, EngineIo, Inbox, LONGEST_SLEEP, Outage, PuntReason, TICK};
use crate::proto::time::{Instant, Nanos};

const DEFAULT_PRIORITY: u8 = 10;
/// A sleep this short ignores the sockets: waking for each frame would cost more
/// than the wait.
const NAP: Nanos = 2 * TICK;
/// Going to sleep costs as much as several packets, so a busy thread does it seldom.
const SHORTEST_NAP: Nanos = TICK;

pub struct EngineThread {
    pub engine: Engine,
    pub channel: EngineEnd,
    pub waker: Waker,
    pub ring: Option<FrameRing>,
    pub steering: Steering,
    pub(super) question: Question,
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

impl EngineThread {
    pub fn run(self, realtime: bool) {
        let Self { mut engine, channel, waker, ring, steering, question, busy_poll } = self;
        let always: Vec<RawFd> =
            iter::once(waker.as_fd().as_raw_fd()).chain(ring.as_ref().map(FrameRing::fd)).collect();
        let devices = AllSockets::default();
        let mut input = Input { devices: &devices, ring, steering, busy_poll, is_streaming: false };
        let mut output = Output::new(&devices, channel);
        let mut poller = Poller::default();
        poller.watch(always.iter().copied());
        let mut budget = CpuBudget::of_this_kernel(now(), cpu_time());
        let mut is_running = false;
        loop {
            question.answer();
            if let Some(mut job) = output.channel.next_job() {
                execute(&mut job.command, &mut engine, &mut input, &mut output);
                if let Command::Sockets(..) = job.command {
                    let devices = devices.0.borrow();
                    let sockets = devices.iter().flat_map(|device| &device.sockets);
                    poller.watch(always.iter().copied().chain(sockets.map(Xsk::fd)));
                }
                is_running = match job.command {
                    Command::Run(_) => true,
                    Command::Freeze => false,
                    _ => is_running,
                };
                output.channel.finish(job);
            }
            let wake =
                if is_running { engine.turn(&mut input, &mut output) } else { Instant::NEVER };
            output.channel.notify();
            let start = now();
            output.stall_causes.refresh(start);
            if busy_poll && is_running {
                continue;
            }
            let most = if output.channel.has_job() {
                0
            } else if output.backlog {
                TICK
            } else {
                LONGEST_SLEEP
            };
            let owed = if realtime && budget.must_rest(start) { REST } else { 0 };
            match (wake - start).min(most) {
                wait if wait.max(owed) == 0 => continue,
                wait if wait <= NAP || owed > 0 || (input.is_streaming && is_running) => {
                    std::thread::sleep(Duration::from_nanos(
                        wait.max(owed).clamp(SHORTEST_NAP, NAP),
                    ))
                }
                wait if poller.wait(wait, is_running) => waker.reset(),
                _ => {}
            }
            let (awake, cpu_time) = (now(), cpu_time());
            budget.record(start, awake, cpu_time);
            output.stall_causes.woke(awake, cpu_time);
        }
    }
}

fn execute(
    command: &mut Command,
    engine: &mut Engine,
    input: &mut Input<'_>,
    output: &mut Output<'_>,
) {
    match command {
        Command::Orders(orders) => {
            for order in orders {
                match order {
                    Order::Egress(port, devices) => output.swap_port(*port, devices),
                    _ => order.carry_out(engine, output),
                }
            }
            output.flush();
        }
        Command::Snapshot(sessions, out) => {
            out.extend(sessions.iter().filter_map(|&session| engine.snapshot(session)));
        }
        Command::Stats(stats) => {
            let devices = input.devices.0.borrow();
            let sockets = devices.iter().flat_map(|device| &device.sockets);
            stats.overruns =
                input.steering.overruns + sockets.map(|s| s.stats().overruns).sum::<u64>();
            stats.engine = engine.stats();
            stats.engine.tx_failed += output.unsent;
            // A frame may be dropped after it was reported, and a counter must not fall.
            let sent = stats.engine.tx_packets.saturating_sub(output.unsent);
            output.reported_sent = output.reported_sent.max(sent);
            stats.engine.tx_packets = output.reported_sent;
            stats.stalls_by_cause = output.stall_causes.counts;
        }
        Command::Sockets(ifindex, device) => output.swap_device(*ifindex, device),
        Command::Send(frame, at) => {
            *at = now();
            Outbound::send(frame, engine, output);
            output.flush();
        }
        Command::Drain(is_empty) => {
            *is_empty = input.receive(|at, frame| {
                if let Some(Tag { message: Message::Status, session, .. }) = Tag::read(frame) {
                    output.post(PuntReason::Message, session, at, frame);
                }
            });
        }
        Command::Run(previous) => {
            if let Some(previous) = previous {
                engine.resume(previous.predecessor(), output);
            }
            engine.set_outage(Outage::NotAttached, previous.is_some(), now());
        }
        Command::Attached => engine.set_outage(Outage::NotAttached, false, now()),
        Command::Freeze => engine.freeze(now()),
        Command::Bursts(bursts) => output.swap_bursts(bursts),
    }
}

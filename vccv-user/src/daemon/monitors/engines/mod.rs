//! The control plane's side of the engine threads. Large jobs are cut into
//! pieces, so that none holds up a turn.

mod bursts;
mod channel;
mod cpu_budget;
mod liveness;
mod orders;
mod sockets;
mod stall_cause;
mod steering;
mod thread;

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
pub use bursts::{BurstCounters, BurstDevice, ThreadBursts};
use channel::{Command, ControlEnd, Job, MAX_JOBS, Report, Waker};
pub use channel::{PuntedFrame, ThreadStats};
pub use liveness::Liveness;
use liveness::Question;
use orders::ORDERS_PER_JOB;
pub use orders::{Order, Outbound};
pub use sockets::DeviceSockets;
pub use stall_cause::StallCause;
use steering::Steering;
use thread::EngineThread;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Semaphore, oneshot};

use super::MonitorId;
use crate::config;
use crate::dataplane::{FrameRing, PreviousMaps, Shared, now, readiness};
use crate::engine::{Change, Engine, Event, Shard, Snapshot};
use crate::proto::time::{Instant, Nanos};

/// Watchers are served between rounds, so in a mass failure the first events do not wait for the last.
const REPORTS_PER_ROUND: usize = 128;
const FRAMES_PER_ROUND: usize = 256;
/// Callers of [`Engines::snapshot`] keep to this.
pub const SNAPSHOTS_PER_JOB: usize = 256;

const STOPPED: &str = "an engine thread has stopped";

/// What an engine sends up unasked.
pub enum Delivery<'a> {
    /// An event, with the number of its thread.
    Event(usize, Event),
    Stall(Stall),
    Full(usize, bool),
    /// The answer to an [`crate::engine::Edit::Report`].
    Current(Change),
    Frame(&'a PuntedFrame),
    /// These two say how many there was no room for.
    LostEvents(u64),
    LostCaptures(u64),
}

#[derive(Clone, Copy)]
pub struct Stall {
    pub thread: usize,
    pub realtime: bool,
    pub span: Nanos,
    pub cause: StallCause,
}

#[derive(Clone, Copy)]
pub struct Scheduling {
    pub cpu: Option<usize>,
    pub realtime: bool,
}

struct ThreadHandle {
    scheduling: Scheduling,
    channel: ControlEnd,
    permits: Semaphore,
}

pub struct Engines {
    threads: Vec<ThreadHandle>,
    waker: Waker,
    woken: AsyncFd<OwnedFd>,
    liveness: Liveness,
}

impl Engines {
    /// The engines take edits at once, but run no session before [`Self::run`].
    pub async fn start(
        settings: &config::Daemon,
        shared: Shared,
        rings: Vec<FrameRing>,
    ) -> Result<Self> {
        let cpus: Vec<Option<usize>> = if settings.cpus.is_empty() {
            vec![None]
        } else {
            settings.cpus.iter().copied().map(Some).collect()
        };
        let control_waker = Waker::new()?;
        let wakers = cpus.iter().map(|_| Waker::new()).collect::<Result<Vec<Waker>, _>>()?;
        let steerings = Steering::connect(&wakers);
        let busy_poll = settings.busy_poll;
        let priority = if busy_poll { Some(0) } else { settings.realtime_priority };
        let mut threads: Vec<ThreadHandle> = Vec::new();
        let (mut rings, mut liveness) = (rings.into_iter(), Liveness::default());
        for ((&cpu, waker), steering) in cpus.iter().zip(wakers).zip(steerings) {
            let shard = Shard { index: threads.len() as u32, count: cpus.len() as u32 };
            let engine = Engine::new(shard, shared, settings.heartbeat_offload, now())?;
            let (control_end, channel) = channel::pair(waker.clone(), control_waker.clone());
            let (ring, question) = (rings.next(), Question::default());
            liveness.0.push((question.clone(), waker.clone()));
            let engine_thread =
                EngineThread { engine, channel, waker, ring, steering, question, busy_poll };
            let (started, outcome) = oneshot::channel();
            std::thread::Builder::new().name(format!("engine-{}", shard.index)).spawn(
                move || {
                    let scheduled = thread::schedule(cpu, priority);
                    let realtime = scheduled.as_ref().ok().copied();
                    if let (Ok(()), Some(realtime)) = (started.send(scheduled), realtime) {
                        engine_thread.run(realtime);
                    }
                },
            )?;
            threads.push(ThreadHandle {
                scheduling: Scheduling { cpu, realtime: outcome.await?? },
                channel: control_end,
                permits: Semaphore::new(MAX_JOBS),
            });
        }
        Ok(Self { threads, woken: readiness(&control_waker)?, waker: control_waker, liveness })
    }

    pub fn liveness(&self) -> Liveness {
        self.liveness.clone()
    }

    pub fn thread_count(&self) -> usize {
        self.threads.len()
    }

    /// Runs for ever. No job is answered unless it does.
    pub async fn deliver(&self, handle: impl Fn(Delivery<'_>)) -> Result<()> {
        loop {
            self.woken.readable().await?.clear_ready();
            self.waker.reset();
            for (index, ThreadHandle { channel, permits, scheduling }) in
                self.threads.iter().enumerate()
            {
                for report in std::iter::from_fn(|| channel.next_report()).take(REPORTS_PER_ROUND) {
                    match report {
                        Report::Event(event) => handle(Delivery::Event(index, event)),
                        Report::Stall(span, cause) => handle(Delivery::Stall(Stall {
                            thread: index,
                            realtime: scheduling.realtime,
                            span,
                            cause,
                        })),
                        Report::Full(is_full) => handle(Delivery::Full(index, is_full)),
                        Report::Current(current) => handle(Delivery::Current(current)),
                        Report::Done(job) => {
                            permits.add_permits(1);
                            job.reply.send(job.command).ok();
                        }
                    }
                }
                for frame in std::iter::from_fn(|| channel.next_frame()).take(FRAMES_PER_ROUND) {
                    handle(Delivery::Frame(&frame));
                }
                if channel.has_reports() {
                    self.waker.wake();
                }
                if let count @ 1.. = channel.take_lost_captures() {
                    handle(Delivery::LostCaptures(count));
                }
                if let count @ 1.. = channel.take_lost_events() {
                    handle(Delivery::LostEvents(count));
                }
            }
            tokio::task::yield_now().await;
        }
    }

    /// Returns where the answer will arrive. Jobs are carried out in the order of posting.
    async fn post(&self, thread: usize, command: Command) -> Result<oneshot::Receiver<Command>> {
        let thread = &self.threads[thread];
        // `deliver` returns the permit, even if our caller has given up by then.
        thread.permits.acquire().await?.forget();
        let (reply, answer) = oneshot::channel();
        thread.channel.post(Job { command, reply });
        Ok(answer)
    }

    async fn execute(&self, thread: usize, command: Command) -> Result<Command> {
        self.post(thread, command).await?.await.context(STOPPED)
    }

    async fn execute_on_all(
        &self,
        mut command: impl FnMut(usize) -> Command,
    ) -> Result<Vec<Command>> {
        let jobs = (0..self.threads.len()).map(|thread| self.execute(thread, command(thread)));
        futures_util::future::try_join_all(jobs).await
    }

    fn thread_of(&self, session: u32) -> usize {
        session as usize % self.threads.len()
    }

    /// Starts or restarts turns, carrying on from another process's state if there is one.
    pub async fn run(&self, previous: Option<&Arc<PreviousMaps>>) -> Result<()> {
        self.execute_on_all(|_| Command::Run(previous.cloned())).await.map(drop)
    }

    /// Our own XDP program now runs on every device.
    pub async fn set_attached(&self) -> Result<()> {
        self.execute_on_all(|_| Command::Attached).await.map(drop)
    }

    /// Has the engines, which are frozen, deliver the status messages that wait for them.
    pub async fn drain(&self) -> Result<()> {
        // The program that fills their queues has been replaced, so these hold no more than this.
        for _ in 0..1024 {
            let answers = self.execute_on_all(|_| Command::Drain(false)).await?;
            while self.threads.iter().any(|thread| thread.channel.has_reports()) {
                tokio::task::yield_now().await;
            }
            if answers.iter().all(|answer| matches!(answer, Command::Drain(true))) {
                break;
            }
        }
        Ok(())
    }

    /// Stops turns, and saves every session.
    pub async fn freeze(&self) -> Result<()> {
        self.execute_on_all(|_| Command::Freeze).await.map(drop)
    }

    /// Gives each thread in turn its sockets on a device. Those past the list's end have none.
    pub async fn set_sockets(&self, ifindex: u32, sockets: Vec<DeviceSockets>) -> Result<()> {
        let mut sockets = sockets.into_iter().map(Box::new);
        close(self.execute_on_all(|_| Command::Sockets(ifindex, sockets.next())).await?).await
    }

    /// Gives each thread in turn its bursts. Those past the list's end send none.
    pub async fn set_bursts(&self, bursts: Vec<Option<ThreadBursts>>) -> Result<()> {
        let mut bursts = bursts.into_iter();
        let command = |_| Command::Bursts(bursts.next().flatten().map(Box::new));
        close(self.execute_on_all(command).await?).await
    }

    /// Returns when the frame left.
    pub async fn send(&self, frame: Outbound) -> Result<Instant> {
        match self.execute(self.thread_of(frame.session), Command::Send(frame, Instant(0))).await? {
            Command::Send(_, at) => Ok(at),
            _ => bail!("wrong answer from an engine"),
        }
    }

    /// Returns once the orders are carried out, and the events that they caused are delivered.
    /// No turn comes between consecutive orders for one session.
    pub async fn carry_out(&self, orders: Vec<Order>) -> Result<()> {
        let mut jobs: Vec<Vec<Vec<Order>>> = self.threads.iter().map(|_| Vec::new()).collect();
        let mut add = |thread: usize, order: Order| {
            let has_room = |job: &&mut Vec<Order>| {
                job.len() < ORDERS_PER_JOB
                    || order.session().is_some()
                        && job.last().and_then(Order::session) == order.session()
            };
            match jobs[thread].last_mut().filter(has_room) {
                Some(job) => job.push(order),
                None => jobs[thread].push(vec![order]),
            }
        };
        for order in orders {
            match order.session() {
                Some(session) => add(self.thread_of(session), order),
                None => {
                    (0..self.threads.len()).zip(order.copies()).for_each(|(at, it)| add(at, it))
                }
            }
        }
        let on_thread = async |(thread, jobs): (usize, Vec<Vec<Order>>)| {
            let mut last: Option<oneshot::Receiver<Command>> = None;
            for job in jobs {
                last = Some(self.post(thread, Command::Orders(job)).await?);
            }
            match last {
                Some(answer) => answer.await.map(drop).context(STOPPED),
                None => Ok(()),
            }
        };
        futures_util::future::try_join_all(jobs.into_iter().enumerate().map(on_thread))
            .await
            .map(drop)
    }

    /// Returns the snapshots in the order of the IDs, without those of monitors that are gone.
    pub async fn snapshot(&self, ids: &[MonitorId]) -> Result<Vec<(MonitorId, Snapshot)>> {
        let command = |thread: usize| {
            let numbers = ids.iter().map(|id| id.number());
            let own: Vec<u32> = numbers.filter(|&n| self.thread_of(n) == thread).collect();
            let out = Vec::with_capacity(own.len());
            Command::Snapshot(own, out)
        };
        let mut all: HashMap<u32, Snapshot> = HashMap::with_capacity(ids.len());
        for answer in self.execute_on_all(command).await? {
            let Command::Snapshot(_, snapshots) = answer else {
                bail!("wrong answer from an engine")
            };
            all.extend(snapshots.into_iter().map(|snapshot| (snapshot.session, snapshot)));
        }
        Ok(ids.iter().filter_map(|&id| Some((id, *all.get(&id.number())?))).collect())
    }

    pub async fn stats(&self) -> Result<Vec<(Scheduling, ThreadStats)>> {
        let answers = self.execute_on_all(|_| Command::Stats(Box::default())).await?;
        let stats = |(thread, answer): (&ThreadHandle, Command)| match answer {
            Command::Stats(stats) => Some((thread.scheduling, *stats)),
            _ => None,
        };
        Ok(self.threads.iter().zip(answers).filter_map(stats).collect())
    }
}

/// Drops the sockets that commands displaced. Each takes an RCU grace period to close.
async fn close(answers: Vec<Command>) -> Result<()> {
    Ok(tokio::task::spawn_blocking(|| drop(answers)).await?)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::daemon::monitors::tests::Rig;
    use crate::engine::Edit;
    use crate::wire::bfd::State;

    #[tokio::test]
    async fn long_lists_of_orders_are_carried_out_whole_and_their_events_come_before_the_answer() {
        let mut rig = Rig::new(&[""; 200]);
        let settings = config::Daemon { realtime_priority: Some(0), ..config::Daemon::default() };
        let engines = Engines::start(&settings, Shared::in_memory(256), Vec::new()).await.unwrap();
        let states = RefCell::new(Vec::new());
        let keep = |delivery: Delivery<'_>| {
            if let Delivery::Event(_, Event::Change(change)) = delivery {
                states.borrow_mut().push(change.new.state);
            }
        };
        let test = async {
            let (ids, mut orders) = (rig.monitors.ids(), Vec::new());
            for &id in &ids[..199] {
                let monitor = rig.monitors.get_mut(id).unwrap();
                monitor.place(Instant(0), Instant::NEVER, &rig.left.paths, &mut orders);
                orders.push(Order::Edit(Edit::Enable(id.number(), false)));
            }
            engines.carry_out(orders).await.unwrap();
            assert_eq!(*states.borrow(), [State::AdminDown; 199]);
            let found = engines.snapshot(&[ids[198], ids[199], ids[3]]).await.unwrap();
            assert_eq!(found.iter().map(|(_, it)| it.session).collect::<Vec<_>>(), [198, 3]);
        };
        tokio::select! {
            result = engines.deliver(keep) => panic!("{result:?}"),
            () = test => {}
        }
    }
}

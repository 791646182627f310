//! The control plane's side of the engine threads. Large jobs are cut into
//! pieces, so that none holds up a turn.

mod bursts;
mod channel;
mod cpu_budget;
mod liveness;
mod sockets;
mod stall_cause;
mod steering;
mod thread;

use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
pub use bursts::{BurstCounters, BurstDevice, ThreadBursts};
use channel::{Command, ControlEnd, Job, MAX_JOBS, Report, Waker};
pub use channel::{Outbound, PuntedFrame, ThreadStats};
pub use liveness::Liveness;
use liveness::Question;
pub use sockets::DeviceSockets;
use sockets::PortDevice;
pub use stall_cause::StallCause;
use steering::Steering;
use thread::EngineThread;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Semaphore, oneshot};

use super::SessionId;
use crate::config;
use crate::dataplane::{FrameRing, PreviousMaps, Shared, now, readiness};
use crate::engine::{Change, Edit, Engine, Event, Exit, PortId, Shard, Snapshot};
use crate::proto::spread::Spread;
use crate::proto::time::{Instant, Nanos};

/// Watchers are served between rounds, so in a mass failure the first events do not wait for the last.
const REPORTS_PER_ROUND: usize = 128;
const FRAMES_PER_ROUND: usize = 256;
const EDITS_PER_JOB: usize = 64;
/// Callers of [`Engines::snapshot`] keep to this.
pub const SNAPSHOTS_PER_JOB: usize = 256;

/// What an engine sends up unasked.
pub enum Delivery<'a> {
    /// With the number of its thread.
    Event(usize, Event),
    Stall(Stall),
    Full(usize, bool),
    /// The answer to an [`Edit::Report`].
    Current(Change),
    Frame(&'a PuntedFrame),
    /// How many there was no room for.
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

    async fn execute(&self, thread: usize, command: Command) -> Result<Command> {
        let thread = &self.threads[thread];
        // `deliver` returns the permit, even if our caller has given up by then.
        thread.permits.acquire().await?.forget();
        let (reply, answer) = oneshot::channel();
        thread.channel.post(Job { command, reply });
        answer.await.context("an engine thread has stopped")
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

    pub async fn set_overload_limit(&self, factor: u8) -> Result<()> {
        self.execute_on_all(|_| Command::OverloadLimit(factor)).await.map(drop)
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

    /// Picks the devices that a port sends on.
    pub async fn set_egress(&self, port: PortId, ifindexes: &Spread<u32>) -> Result<()> {
        let devices = || ifindexes.map(|&ifindex| PortDevice::new(ifindex));
        self.execute_on_all(|_| Command::Egress(port, devices())).await.map(drop)
    }

    /// Sets shared paths, by their numbers.
    pub async fn set_paths(&self, paths: &[(u32, Spread<Exit>)]) -> Result<()> {
        for chunk in paths.chunks(SNAPSHOTS_PER_JOB) {
            self.execute_on_all(|_| Command::Paths(chunk.to_vec())).await?;
        }
        Ok(())
    }

    /// Returns when the last of the frames left.
    pub async fn send(&self, mut frames: Vec<Outbound>) -> Result<Instant> {
        let thread_of = |frame: &Outbound| self.thread_of(frame.session.number());
        let mut sent_at = Instant(0);
        while let Some(thread) = frames.first().map(thread_of) {
            let own = frames.extract_if(.., |frame| thread_of(frame) == thread);
            let command = Command::Send(own.take(EDITS_PER_JOB).collect(), sent_at);
            if let Command::Send(_, at) = self.execute(thread, command).await? {
                sent_at = at;
            }
        }
        Ok(sent_at)
    }

    /// Edits are made as they are sent, so a long list takes little memory.
    pub async fn edit(&self, edits: impl IntoIterator<Item = Edit>) -> Result<()> {
        self.edit_groups(edits.into_iter().map(|edit| [edit])).await
    }

    /// Makes the same edit to each of some sessions.
    pub async fn edit_each(&self, ids: &[SessionId], edit: impl Fn(u32) -> Edit) -> Result<()> {
        self.edit(ids.iter().map(|id| edit(id.number()))).await
    }

    /// Each group is for one session, and no turn comes between its edits.
    pub async fn edit_groups(
        &self,
        groups: impl IntoIterator<Item: IntoIterator<Item = Edit>>,
    ) -> Result<()> {
        let mut batches: Vec<Vec<Edit>> = self.threads.iter().map(|_| Vec::new()).collect();
        for group in groups {
            let mut thread = 0;
            for edit in group {
                thread = self.thread_of(edit.session());
                batches[thread].push(edit);
            }
            if batches[thread].len() >= EDITS_PER_JOB {
                self.execute(thread, Command::Edit(std::mem::take(&mut batches[thread]))).await?;
            }
        }
        for (thread, batch) in batches.into_iter().enumerate() {
            if !batch.is_empty() {
                self.execute(thread, Command::Edit(batch)).await?;
            }
        }
        Ok(())
    }

    /// In the order of the session numbers. Sessions that do not exist are left out.
    pub async fn snapshot(&self, ids: &[SessionId]) -> Result<Vec<(SessionId, Snapshot)>> {
        let command = |thread: usize| {
            let numbers = ids.iter().map(|id| id.number());
            let own: Vec<u32> = numbers.filter(|&n| self.thread_of(n) == thread).collect();
            let out = Vec::with_capacity(own.len());
            Command::Snapshot(own, out)
        };
        let mut all: Vec<(SessionId, Snapshot)> = Vec::with_capacity(ids.len());
        for answer in self.execute_on_all(command).await? {
            let Command::Snapshot(_, snapshots) = answer else {
                bail!("wrong answer from an engine")
            };
            all.extend(snapshots.into_iter().map(|s| (SessionId::new(s.session), s)));
        }
        all.sort_by_key(|&(id, _)| id);
        Ok(all)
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

/// Runs `test` with a paused engine thread that has no sockets, and returns its events.
#[cfg(test)]
pub async fn with_engines(test: impl AsyncFnOnce(&Engines)) -> Vec<Event> {
    let settings = config::Daemon { realtime_priority: Some(0), ..config::Daemon::default() };
    let engines = Engines::start(&settings, Shared::in_memory(256), Vec::new()).await.unwrap();
    let events = std::cell::RefCell::new(Vec::new());
    let keep = |delivery: Delivery<'_>| {
        if let Delivery::Event(_, event) = delivery {
            events.borrow_mut().push(event);
        }
    };
    tokio::select! {
        result = engines.deliver(keep) => panic!("{result:?}"),
        () = test(&engines) => {}
    }
    events.take()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::sessions::samples;
    use crate::wire::bfd::State;

    #[tokio::test]
    async fn long_lists_of_edits_are_made_whole_and_their_events_come_before_the_answer() {
        let mut table = samples::table(&[""; 200]);
        let ids = table.ids();
        let events = with_engines(async |engines| {
            let place = |&id: &SessionId| {
                let entry = table.get_mut(id).unwrap().new_entry(id, Instant::NEVER);
                Edit::Place(id.number(), Some(entry))
            };
            engines.edit(ids.iter().map(place)).await.unwrap();
            let asked = [199, 250, 3].map(SessionId::new);
            let found = engines.snapshot(&asked).await.unwrap();
            assert_eq!(found.iter().map(|(id, _)| id.number()).collect::<Vec<_>>(), [3, 199]);
            engines.edit_each(&ids, |number| Edit::Enable(number, false)).await.unwrap();
        })
        .await;
        let is_disabled =
            |e: &&Event| matches!(e, Event::Change(c) if c.new.state == State::AdminDown);
        assert_eq!(events.iter().filter(is_disabled).count(), 200);
    }
}

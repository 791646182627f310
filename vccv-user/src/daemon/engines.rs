//! The control plane's side of the engine threads. Large jobs are cut into
//! pieces, so that none holds up a turn.

use std::os::fd::OwnedFd;
use std::thread;

use anyhow::{Context, Result, bail};
use tokio::io::unix::AsyncFd;
use tokio::sync::{Semaphore, oneshot};

use super::worker::{
    self, Bell, Command, ControlEnd, Exchange, Job, MAX_JOBS, Report, Worker, WorkerStats,
};
use super::{Core, Outbound};
use crate::config;
use crate::dataplane::{now, readiness};
use crate::engine::{Edit, Engine, Parcel, Shard, Shared, Snapshot};
use crate::proto::time::Instant;

/// Watchers are served between rounds, so in a mass failure the first events do not wait for the last.
const REPORTS_PER_ROUND: usize = 128;
const EDITS_PER_JOB: usize = 64;
/// Callers of [`Engines::snapshot`] keep to this.
pub const SNAPSHOTS_PER_JOB: usize = 256;

pub struct Thread {
    pub cpu: Option<usize>,
    pub realtime: bool,
    mail: ControlEnd,
    permits: Semaphore,
}

pub struct Engines {
    pub threads: Vec<Thread>,
    bell: Bell,
    rung: AsyncFd<OwnedFd>,
}

impl Engines {
    pub async fn start(settings: &config::Daemon, shared: Shared) -> Result<Self> {
        let cpus: Vec<Option<usize>> = if settings.cpus.is_empty() {
            vec![None]
        } else {
            settings.cpus.iter().copied().map(Some).collect()
        };
        let control_bell = Bell::new()?;
        let bells = cpus.iter().map(|_| Bell::new()).collect::<Result<Vec<Bell>, _>>()?;
        let exchanges = Exchange::connect(&bells);
        let priority = if settings.busy_poll { Some(0) } else { settings.realtime_priority };
        let mut threads: Vec<Thread> = Vec::new();
        for ((&cpu, bell), exchange) in cpus.iter().zip(bells).zip(exchanges) {
            let shard = Shard { index: threads.len() as u32, count: cpus.len() as u32 };
            let engine = Engine::new(shard, shared, settings.heartbeat_offload, now())?;
            let (control_end, mail) = worker::pair(bell.clone(), control_bell.clone());
            let worker = Worker { engine, mail, bell, exchange, busy_poll: settings.busy_poll };
            let (started, outcome) = oneshot::channel();
            thread::Builder::new().name(format!("engine-{}", shard.index)).spawn(move || {
                let scheduled = worker::schedule(cpu, priority);
                let realtime = scheduled.as_ref().ok().copied();
                if let (Ok(()), Some(realtime)) = (started.send(scheduled), realtime) {
                    worker.run(realtime);
                }
            })?;
            let realtime = outcome.await??;
            threads.push(Thread {
                cpu,
                realtime,
                mail: control_end,
                permits: Semaphore::new(MAX_JOBS),
            });
        }
        Ok(Self { threads, rung: readiness(&control_bell)?, bell: control_bell })
    }

    /// Delivers answers, events and frames for ever.
    pub async fn pump(&self, core: &Core) -> Result<()> {
        loop {
            self.rung.readable().await?.clear_ready();
            self.bell.silence();
            for (index, thread) in self.threads.iter().enumerate() {
                for _ in 0..REPORTS_PER_ROUND {
                    match thread.mail.next_report() {
                        Some(Report::Event(e)) => core.events.handle(core, index, e),
                        Some(Report::Done(job)) => {
                            thread.permits.add_permits(1);
                            job.reply.send(job.command).ok();
                        }
                        None => break,
                    }
                }
                for letter in std::iter::from_fn(|| thread.mail.next_letter()).take(256) {
                    if letter.why == Parcel::Message {
                        core.messages.handle(core, letter.at, letter.frame.as_bytes());
                    } else {
                        core.captures.handle(core, &letter);
                    }
                }
                if thread.mail.has_reports() {
                    self.bell.ring();
                }
                core.captures.lost.update(|lost| lost + thread.mail.take_lost_captures());
                match thread.mail.take_lost_events() {
                    0 => {}
                    count => core.events.handle_lost(count),
                }
            }
            tokio::task::yield_now().await;
        }
    }

    pub async fn run(&self, thread: usize, command: Command) -> Result<Command> {
        let thread = &self.threads[thread];
        // `pump` returns the permit, even if our caller has given up by then.
        thread.permits.acquire().await?.forget();
        let (reply, answer) = oneshot::channel();
        thread.mail.post(Job { command, reply });
        answer.await.context("an engine thread has stopped")
    }

    pub async fn run_on_all(
        &self,
        mut command: impl FnMut(usize) -> Command,
    ) -> Result<Vec<Command>> {
        let jobs = (0..self.threads.len()).map(|thread| self.run(thread, command(thread)));
        futures_util::future::try_join_all(jobs).await
    }

    fn owner(&self, session: u32) -> usize {
        session as usize % self.threads.len()
    }

    /// Returns when the last of the frames left.
    pub async fn send(&self, mut frames: Vec<Outbound>) -> Result<Instant> {
        let mut sent_at = Instant(0);
        while let Some(thread) = frames.first().map(|frame| self.owner(frame.session)) {
            let batch = frames
                .extract_if(.., |frame| self.owner(frame.session) == thread)
                .take(EDITS_PER_JOB)
                .collect();
            if let Command::Send(_, at) = self.run(thread, Command::Send(batch, sent_at)).await? {
                sent_at = at;
            }
        }
        Ok(sent_at)
    }

    /// Edits are made as they are sent, so a long list takes little memory.
    pub async fn edit(&self, edits: impl IntoIterator<Item = Edit>) -> Result<()> {
        self.edit_groups(edits.into_iter().map(|edit| [edit])).await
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
                thread = self.owner(edit.session());
                batches[thread].push(edit);
            }
            if batches[thread].len() >= EDITS_PER_JOB {
                self.run(thread, Command::Edit(std::mem::take(&mut batches[thread]))).await?;
            }
        }
        for (thread, batch) in
            batches.into_iter().enumerate().filter(|(_, batch)| !batch.is_empty())
        {
            self.run(thread, Command::Edit(batch)).await?;
        }
        Ok(())
    }

    /// In the order of the session numbers. Sessions that do not exist are left out.
    pub async fn snapshot(&self, sessions: &[u32]) -> Result<Vec<Snapshot>> {
        let command = |thread: usize| {
            let own: Vec<u32> =
                sessions.iter().copied().filter(|&s| self.owner(s) == thread).collect();
            let out = Vec::with_capacity(own.len());
            Command::Snapshot(own, out)
        };
        let mut all: Vec<Snapshot> = Vec::with_capacity(sessions.len());
        for answer in self.run_on_all(command).await? {
            let Command::Snapshot(_, snapshots) = answer else {
                bail!("wrong answer from an engine")
            };
            all.extend(snapshots);
        }
        all.sort_by_key(|snapshot| snapshot.session);
        Ok(all)
    }

    pub async fn stats(&self) -> Result<Vec<WorkerStats>> {
        let answers = self.run_on_all(|_| Command::Stats(Box::default())).await?;
        let stats = |answer| if let Command::Stats(stats) = answer { Some(*stats) } else { None };
        Ok(answers.into_iter().filter_map(stats).collect())
    }
}

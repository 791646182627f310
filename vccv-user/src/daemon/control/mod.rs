//! Serves the control socket. Each client is a task that holds no lock while it
//! writes, so one that never reads delays nobody.

mod capture;
mod diagnose;
mod events;
pub mod metrics;
mod page;
mod reports;
mod show;
mod stats;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BufMut;
use capture::Capture;
pub use capture::Captures;
pub use events::Events;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::time::{sleep, timeout};

use super::Daemon;
use super::engines::SNAPSHOTS_PER_JOB;
use super::oam::PingRun;
use crate::api::{Cleared, Event, Failure, Filter, Request, Restarted};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);

pub async fn serve(daemon: &Rc<Daemon>) -> Result<()> {
    daemon.process.listener().set_nonblocking(true)?;
    let listener = UnixListener::from_std(daemon.process.listener().try_clone()?)?;
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; clients that leave will free some.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (daemon, permit) = (daemon.clone(), permits.clone().try_acquire_owned());
        tokio::task::spawn_local(async move {
            let mut client = Client { stream, out: Vec::new() };
            let result = match &permit {
                Ok(_) => client.serve(&daemon).await,
                Err(_) => Err(anyhow::anyhow!(
                    "{MAX_CLIENTS} clients are connected, which is the limit; close one"
                )),
            };
            if let Err(error) = result {
                client.out.clear();
                client.reply(&Failure { error: format!("{error:#}") }).await.ok();
            }
        });
    }
}

struct Client {
    stream: UnixStream,
    out: Vec<u8>,
}

impl Client {
    async fn serve(&mut self, daemon: &Daemon) -> Result<()> {
        match self.read_request().await? {
            Request::Show(filter) => self.show(daemon, &filter).await,
            Request::Stats => self.reply(&stats::stats(daemon).await?).await,
            Request::Disable { name } => {
                self.show_after(daemon, reports::set_enabled(daemon, &name, false), &name).await
            }
            Request::Enable { name } => {
                self.show_after(daemon, reports::set_enabled(daemon, &name, true), &name).await
            }
            Request::Ac { name, state } => {
                self.show_after(daemon, reports::set_circuit(daemon, &name, state), &name).await
            }
            Request::Signal(signal) => {
                self.show_after(daemon, reports::signal(daemon, &signal), &signal.name).await
            }
            Request::Redundancy { name, preference } => {
                self.show_after(daemon, reports::set_preference(daemon, &name, preference), &name)
                    .await
            }
            Request::Switchover { name } => {
                let name = Some(reports::switch_over(daemon, &name).await?);
                self.show(daemon, &Filter { name, ..Filter::default() }).await
            }
            Request::Reload => self.reply(&daemon.reload().await?).await,
            Request::ReloadDryRun => self.reply(&daemon.preview_reload().await?).await,
            Request::Add { text, path } => self.reply(&daemon.add(text, path).await?).await,
            Request::Remove { name } => self.reply(&daemon.remove(name).await?).await,
            Request::Rebalance => {
                daemon.reroute(true).await?;
                self.reply(&serde_json::json!({ "rebalanced": true })).await
            }
            Request::Restart => self.restart(daemon).await,
            Request::Ping(options) => {
                let mut run =
                    PingRun::start(&options, &daemon.oam, &daemon.sessions, &daemon.engines)
                        .await?;
                while let Some(outcome) = run.next().await? {
                    self.reply(&outcome).await?;
                }
                Ok(())
            }
            Request::Watch { snapshot } => self.watch(daemon, snapshot).await,
            Request::Page(request) => self.reply(&page::page(daemon, &request).await?).await,
            Request::Clear { name } => {
                self.reply(&Cleared { cleared: reports::clear_counters(daemon, name).await? }).await
            }
            Request::Ldp => self.reply(&daemon.ldp.describe()?).await,
            Request::Capture { names } => self.capture(daemon, names, false).await,
            Request::CaptureNearMisses { names } => {
                daemon.near_misses.start_tap()?;
                self.capture(daemon, names, true).await.and(daemon.near_misses.stop_tap())
            }
        }
    }

    async fn read_request(&mut self) -> Result<Request> {
        let mut line: Vec<u8> = Vec::new();
        let mut reader = BufReader::new((&mut self.stream).take(MAX_REQUEST_BYTES + 1));
        timeout(REQUEST_TIMEOUT, reader.read_until(b'\n', &mut line))
            .await
            .context("no request within 10 s")??;
        ensure!(
            line.len() as u64 <= MAX_REQUEST_BYTES,
            "the request exceeds the limit of {} MiB",
            MAX_REQUEST_BYTES >> 20
        );
        serde_json::from_slice(&line).context("cannot read the request")
    }

    fn put(&mut self, value: &impl Serialize) -> Result<()> {
        Ok(serde_json::to_writer(&mut self.out, value)?)
    }

    fn put_line(&mut self, value: &impl Serialize) -> Result<()> {
        self.put(value)?;
        self.out.put_u8(b'\n');
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        timeout(WRITE_TIMEOUT, self.stream.write_all(&self.out)).await??;
        self.out.clear();
        Ok(())
    }

    async fn reply(&mut self, value: &impl Serialize) -> Result<()> {
        self.put_line(value)?;
        self.flush().await
    }

    /// Written piece by piece, so that its size costs no memory.
    async fn show(&mut self, daemon: &Daemon, filter: &Filter) -> Result<()> {
        let ids = show::select(&daemon.sessions.read(), filter)?;
        self.out.put_slice(b"{\"sessions\":[");
        let mut separator: &[u8] = b"";
        for chunk in ids.chunks(SNAPSHOTS_PER_JOB) {
            for session in show::sessions(daemon, chunk, filter).await? {
                self.out.put_slice(std::mem::replace(&mut separator, b","));
                self.put(&session)?;
            }
            self.flush().await?;
        }
        self.out.put_slice(b"]}\n");
        self.flush().await
    }

    async fn show_after(
        &mut self,
        daemon: &Daemon,
        change: impl Future<Output = Result<()>>,
        name: &str,
    ) -> Result<()> {
        change.await?;
        self.show(daemon, &Filter { name: Some(name.to_owned()), ..Filter::default() }).await
    }

    async fn restart(&mut self, daemon: &Daemon) -> Result<()> {
        let mut xdp = daemon.xdp.lock().await;
        let pid = daemon.restart(&mut xdp).await?;
        // Without a pause: the successor must get every later client.
        self.put_line(&Restarted { pid })?;
        self.stream.try_write(&self.out).ok();
        std::process::exit(0)
    }

    async fn capture(
        &mut self,
        daemon: &Daemon,
        names: Vec<String>,
        near_misses: bool,
    ) -> Result<()> {
        let Daemon { captures, sessions, engines, .. } = daemon;
        let mut capture = captures.start(names, near_misses, sessions, engines).await?;
        self.send_frames(&mut capture).await.and(captures.stop(capture, engines).await)
    }

    async fn send_frames(&mut self, capture: &mut Capture) -> Result<()> {
        self.reply(&serde_json::json!({ "capturing": true })).await?;
        loop {
            match timeout(Duration::from_secs(1), capture.next()).await {
                Ok(frame) => self.reply(&frame).await?,
                Err(_) => self.check_present()?,
            }
        }
    }

    /// An empty write fails once the reader is gone, which frees its permit.
    fn check_present(&self) -> Result<()> {
        match self.stream.try_write(&[]) {
            Err(error) if error.kind() != std::io::ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn watch(&mut self, daemon: &Daemon, snapshot: bool) -> Result<()> {
        let (sequence, mut events) = daemon.events.subscribe();
        self.reply(&Event::Subscribed { sequence }).await?;
        // Taken after subscribing, so a change is in the snapshot, in an event, or in both.
        let ids = if snapshot { daemon.sessions.read().ids() } else { Vec::new() };
        for chunk in ids.chunks(SNAPSHOTS_PER_JOB) {
            for session in show::sessions(daemon, chunk, &Filter::default()).await? {
                self.put_line(&Event::Snapshot(Box::new(session)))?;
            }
            self.flush().await?;
        }
        loop {
            let next = match events.try_recv() {
                Ok(line) => Ok(Ok(line)),
                Err(TryRecvError::Lagged(count)) => Ok(Err(RecvError::Lagged(count))),
                Err(_) => timeout(Duration::from_secs(1), events.recv()).await,
            };
            match next {
                Ok(Ok(line)) => self.out.put_slice(&line),
                Ok(Err(RecvError::Lagged(count))) => self.put_line(&Event::Missed { count })?,
                Ok(Err(RecvError::Closed)) => return Ok(()),
                Err(_) => self.check_present()?,
            }
            if events.is_empty() || self.out.len() > 1 << 16 {
                self.flush().await?;
            }
        }
    }
}

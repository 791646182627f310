//! Serves the control socket. Each client is a task that holds no lock while it
//! writes, so one that never reads delays nobody.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BufMut;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::time::{sleep, timeout};

use super::capture::Capture;
use super::ping::PingRun;
use super::{commands, page, services, show, stats};
use crate::api::{
    Cleared, Event, Failure, Filter, Request, Restarted, ServiceQuery, ServiceRequest,
};
use crate::daemon::monitors::engines::SNAPSHOTS_PER_JOB;
use crate::daemon::pe::{Pe, Phase};
use crate::daemon::plan::Text;
use crate::daemon::shell::Daemon;

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);

pub async fn serve(daemon: &Rc<Daemon>) -> Result<()> {
    daemon.process.listener.set_nonblocking(true)?;
    let listener = UnixListener::from_std(daemon.process.listener.try_clone()?)?;
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        // A successor must get every client that comes while it takes over.
        daemon.wait_until(|pe| pe.phase() != Phase::HandingOver).await;
        let accepted = tokio::select! {
            biased;
            () = daemon.handover_begun() => continue,
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, _)) = accepted else {
            // The process is most likely out of descriptors; clients that leave will free some.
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

const UNREADABLE: &str = "cannot read the request";

/// The part of a request that says which kind it is.
#[derive(Deserialize)]
struct Command {
    command: String,
}

struct Client {
    stream: UnixStream,
    out: Vec<u8>,
}

impl Client {
    async fn serve(&mut self, daemon: &Daemon) -> Result<()> {
        let line = self.read_line().await?;
        let request = match serde_json::from_slice::<Command>(&line).map(|it| it.command).as_deref()
        {
            Ok("services" | "watch") => match serde_json::from_slice(&line).context(UNREADABLE)? {
                ServiceRequest::Services(query) => return self.services(daemon, &query).await,
                ServiceRequest::Watch { snapshot, services } => {
                    return self.watch(daemon, snapshot, services).await;
                }
            },
            _ => serde_json::from_slice(&line).context(UNREADABLE)?,
        };
        match request {
            Request::Show(filter) => self.show(daemon, &filter).await,
            Request::Stats => self.reply(&stats::stats(daemon).await?).await,
            Request::Disable { name } => {
                self.show_after(daemon, &name, |pe| pe.set_enabled(&name, false)).await
            }
            Request::Enable { name } => {
                self.show_after(daemon, &name, |pe| pe.set_enabled(&name, true)).await
            }
            Request::Ac { name, state } => {
                self.show_after(daemon, &name, |pe| pe.set_circuit(&name, state)).await
            }
            Request::Signal(signal) => {
                self.show_after(daemon, &signal.name, |pe| pe.signal(&signal)).await
            }
            Request::Redundancy { name, preference } => {
                self.show_after(daemon, &name, |pe| pe.set_preference(&name, preference)).await
            }
            Request::Switchover { name } => {
                let name = Some(commands::switch_over(daemon, &name).await?);
                self.show(daemon, &Filter { name, ..Filter::default() }).await
            }
            Request::Reload => self.reply_aside(commands::reload(daemon).await?).await,
            Request::ReloadDryRun => {
                self.reply_aside(commands::preview_reload(daemon).await?).await
            }
            Request::Add { text, path } => {
                self.reply(&commands::add(daemon, Text { path, text }).await?).await
            }
            Request::Remove { name } => self.reply(&commands::remove(daemon, &name).await?).await,
            Request::Rebalance => {
                daemon.change(Pe::rebalance);
                daemon.settle().await;
                self.reply(&serde_json::json!({ "rebalanced": true })).await
            }
            Request::Restart => self.restart(daemon).await,
            Request::Ping(options) => {
                let mut run = PingRun::start(&options, daemon).await?;
                while let Some(outcome) = run.next().await? {
                    self.reply(&outcome).await?;
                }
                Ok(())
            }
            Request::Watch { snapshot } => self.watch(daemon, snapshot, false).await,
            Request::Page(request) => self.reply(&page::page(daemon, &request).await?).await,
            Request::Clear { name } => {
                self.reply(&Cleared { cleared: commands::clear_counters(daemon, name).await? })
                    .await
            }
            Request::Ldp => self.reply(&daemon.describe_ldp()?).await,
            Request::Capture { names } => self.capture(daemon, names, false).await,
            Request::CaptureNearMisses { names } => {
                daemon.near_misses.start_tap()?;
                self.capture(daemon, names, true).await.and(daemon.near_misses.stop_tap())
            }
        }
    }

    async fn read_line(&mut self) -> Result<Vec<u8>> {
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
        Ok(line)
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

    /// A reply that may name every session is encoded and freed on another thread.
    async fn reply_aside(&mut self, value: impl Serialize + Send + 'static) -> Result<()> {
        self.out = tokio::task::spawn_blocking(move || serde_json::to_vec(&value)).await??;
        self.out.put_u8(b'\n');
        self.flush().await
    }

    async fn services(&mut self, daemon: &Daemon, query: &ServiceQuery) -> Result<()> {
        let (ids, matched) = services::select(daemon, query).await?;
        self.out.put_slice(b"{\"services\":[");
        let mut separator: &[u8] = b"";
        for chunk in ids.chunks(SNAPSHOTS_PER_JOB) {
            for &id in chunk {
                let Some(service) = services::describe(&daemon.pe(), id, query.name.is_some())
                else {
                    continue;
                };
                self.out.put_slice(std::mem::replace(&mut separator, b","));
                self.put(&service)?;
            }
            self.flush().await?;
            tokio::task::yield_now().await;
        }
        let matched = query.limit.map(|_| format!(",\"matched\":{matched}")).unwrap_or_default();
        self.out.put_slice(format!("]{matched}}}\n").as_bytes());
        self.flush().await
    }

    /// The reply is written piece by piece, so that its size costs no memory.
    async fn show(&mut self, daemon: &Daemon, filter: &Filter) -> Result<()> {
        let ids = show::select(&daemon.pe(), filter)?;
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
        name: &str,
        change: impl FnOnce(&mut Pe) -> Result<()>,
    ) -> Result<()> {
        daemon.change(change)?;
        daemon.settle().await;
        self.show(daemon, &Filter { name: Some(name.to_owned()), ..Filter::default() }).await
    }

    async fn restart(&mut self, daemon: &Daemon) -> Result<()> {
        let _turn = daemon.planning.lock().await;
        let pid = daemon.restart().await?;
        // The process ends without a pause, and tidies nothing.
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
        let mut capture = daemon.change(|pe| daemon.captures.start(names, near_misses, pe))?;
        daemon.settle().await;
        let result = self.send_frames(&mut capture).await;
        daemon.change(|pe| daemon.captures.stop(capture, pe));
        result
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

    async fn watch(&mut self, daemon: &Daemon, snapshot: bool, services: bool) -> Result<()> {
        let (sequence, mut events) = daemon.pe().events.subscribe(services);
        self.reply(&Event::Subscribed { sequence }).await?;
        // The snapshot is taken after subscribing, so a change is in the snapshot, in an event, or in both.
        let ids = if snapshot { daemon.pe().monitors.ids() } else { Vec::new() };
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

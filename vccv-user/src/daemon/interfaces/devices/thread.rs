//! The devices' thread, and the control plane's handle on it.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Devices, Report, Request, Summary};
use crate::config;
use crate::proto::time::{Nanos, SECOND};

/// Nothing but a start waits longer than this for the thread.
pub const DRIVER_TIMEOUT: Nanos = 30 * SECOND;
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

type Call = Box<dyn for<'a> FnOnce(&'a mut Devices) -> LocalBoxFuture<'a, ()> + Send>;

enum Job {
    Request(Request),
    Settings(Arc<config::Context>),
    Call(Call),
}

pub struct DeviceThread {
    jobs: mpsc::UnboundedSender<Job>,
    summary: Arc<Mutex<Arc<Summary>>>,
}

impl DeviceThread {
    /// Also returns where the thread's reports arrive.
    pub fn start(devices: Devices) -> Result<(Self, mpsc::UnboundedReceiver<Report>)> {
        let ((jobs, inbox), (outbox, reports)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let summary = Arc::new(Mutex::new(Arc::new(devices.summary())));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let shared = summary.clone();
        let thread = std::thread::Builder::new().name("devices".into());
        thread.spawn(move || runtime.block_on(run(devices, inbox, &outbox, &shared)))?;
        Ok((Self { jobs, summary }, reports))
    }

    pub fn request(&self, request: Request) {
        self.jobs.send(Job::Request(request)).ok();
    }

    pub fn set_settings(&self, context: Arc<config::Context>) {
        self.jobs.send(Job::Settings(context)).ok();
    }

    /// Runs `work` on the thread, once that has finished what it is doing.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Devices) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let call: Call =
            Box::new(|devices| Box::pin(async move { drop(reply.send(work(devices).await)) }));
        self.jobs.send(Job::Call(call)).ok();
        answer.await.context("the devices' thread has stopped")
    }

    /// Like [`Self::call`], for a caller that must go on even if a driver never returns. The work
    /// is still done if the thread gets free.
    pub async fn call_or_give_up<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Devices) -> T + Send + 'static,
    ) -> Result<T> {
        let result = timeout(Duration::from_nanos(DRIVER_TIMEOUT), self.call(work)).await;
        result.context("a network driver does not answer; look in the kernel's log")?
    }

    /// Returns the devices as they were when the thread last finished some work.
    pub fn summary(&self) -> Arc<Summary> {
        self.summary.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

async fn run(
    mut devices: Devices,
    mut inbox: mpsc::UnboundedReceiver<Job>,
    outbox: &mpsc::UnboundedSender<Report>,
    summary: &Mutex<Arc<Summary>>,
) {
    let mut recheck_at = Instant::now() + RECHECK_INTERVAL;
    loop {
        let mut next = match timeout_at(recheck_at, inbox.recv()).await {
            Ok(None) => return,
            result => result.ok().flatten(),
        };
        // One pass serves all the requests that have come during the last.
        while let Some(job) = next {
            match job {
                Job::Request(request) => devices.handle_request(request),
                Job::Settings(context) => devices.handle_settings(context),
                Job::Call(call) => call(&mut devices).await,
            }
            next = inbox.try_recv().ok();
        }
        if recheck_at <= Instant::now() {
            devices.recheck().await;
            recheck_at = Instant::now() + RECHECK_INTERVAL;
        }
        let report = devices.poll().await;
        *summary.lock().unwrap_or_else(PoisonError::into_inner) = Arc::new(devices.summary());
        outbox.send(report).ok();
    }
}

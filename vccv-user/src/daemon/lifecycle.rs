//! The tasks that run for the daemon's whole life, and its shutdown.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep};
use tracing::{error, info};

use super::engines::SNAPSHOTS_PER_JOB;
use super::handover::Line;
use super::worker::Command;
use super::{Arguments, Core, changes, control, metrics, service, startup, store};
use crate::dataplane::readiness;
use crate::engine::Edit;
use crate::wire::bfd::State;

/// Long enough for the first repeat of AdminDown, which follows within a second.
const FAREWELL: Duration = Duration::from_millis(1200);

pub async fn run(arguments: &Arguments, line: Option<&Line>) -> Result<()> {
    let [mut terminate, mut interrupt, hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (core, updates, start) = startup::prepare(arguments, line).await?;
    let core = Rc::new(core);
    let mut xdp_log = core.wiring.lock().await.program.take_logger()?;
    let life = async {
        let started = async {
            let address = core.settings.metrics.filter(|_| line.is_none());
            let scrapes = futures_util::future::OptionFuture::from(address.map(metrics::bind))
                .await
                .transpose()?;
            start.run(&core, line).await.map(|()| scrapes)
        };
        let scrapes = started.await.inspect_err(|_| {
            if !core.is_running() {
                startup::leave_no_trace(&core.settings, core.pins.as_ref(), line, core.is_first);
            }
        })?;
        // The other tasks run on meanwhile, so none is cut off halfway through a change.
        let stopped = async {
            tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };
            stop(&core).await
        };
        tokio::select! {
            result = serve(&core, hangup, scrapes) => result,
            result = stopped => result,
        }
    };
    let relay_xdp_log = async {
        let records = readiness(&xdp_log)?;
        loop {
            records.readable().await?.clear_ready();
            xdp_log.flush();
        }
    };
    // An error here leaves the pins, as a crash would, so the XDP program stands in.
    tokio::select! {
        result = life => result,
        result = core.engines.pump(&core) => result,
        result = core.monitor.follow(updates) => result,
        result = relay_xdp_log => result,
    }
}

async fn serve(core: &Rc<Core>, hangup: Signal, scrapes: Option<TcpListener>) -> Result<()> {
    tokio::try_join!(
        metrics::serve(core, scrapes),
        core.hooks.run(core),
        core.ldp.run(core),
        feed_watchdog(core),
        control::serve(core),
        service::run(core),
        core.messages.send_replies(core),
        core.senders.follow(core),
        follow_links(core),
        reload_on(core, hangup),
        tick(core),
    )
    .map(drop)
}

/// Only for as long as every engine answers.
async fn feed_watchdog(core: &Core) -> Result<()> {
    while std::env::var_os("WATCHDOG_USEC").is_some() {
        core.engines.stats().await?;
        sd_notify::notify(&[NotifyState::Watchdog]).ok();
        sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}

async fn reload_on(core: &Core, mut hangup: Signal) -> Result<()> {
    while hangup.recv().await.is_some() {
        if let Err(error) = changes::reload(core).await {
            core.events.notice(format!("reload refused, and everything runs as before: {error:#}"));
        }
    }
    Ok(())
}

async fn follow_links(core: &Core) -> Result<()> {
    loop {
        core.monitor.changed.notified().await;
        let mut wiring = core.wiring.lock().await;
        if let Err(error) =
            async { wiring.update_interfaces(core).await.and(wiring.update_sessions(core).await) }
                .await
        {
            error!("cannot follow a change of links: {error:#}");
        }
        drop(wiring);
        // Changes come in bursts, and one pass serves them all.
        sleep(Duration::from_millis(2)).await;
    }
}

async fn tick(core: &Core) -> Result<()> {
    loop {
        sleep(Duration::from_secs(1)).await;
        core.events.tick();
        core.monitor.solicit().await;
        let wiring = core.wiring.lock().await;
        if core.carriers.review(core) || wiring.needs_attention() {
            core.monitor.changed.notify_one();
        }
        if core.unsaved.get()
            && let Err(error) = core.save()
        {
            error!("{error:#}");
        }
    }
}

/// Tells the peers AdminDown, waits a little for those that have not answered, and detaches.
async fn stop(core: &Core) -> Result<()> {
    let mut wiring = core.wiring.lock().await;
    info!("stopping");
    sd_notify::notify(&[NotifyState::Stopping]).ok();
    core.running.set(false);
    let mut waiting = core.table.borrow().numbers();
    core.engines.edit(waiting.iter().map(|&number| Edit::Enable(number, false))).await?;
    let deadline = Instant::now() + FAREWELL;
    while !waiting.is_empty() && Instant::now() < deadline {
        sleep(Duration::from_millis(20)).await;
        for chunk in std::mem::take(&mut waiting).chunks(SNAPSHOTS_PER_JOB) {
            let snapshots = core.engines.snapshot(chunk).await?;
            let unaware =
                snapshots.iter().filter(|s| matches!(s.remote.state, State::Up | State::Init));
            waiting.extend(unaware.map(|snapshot| snapshot.session));
        }
    }
    core.ldp.say_goodbye().await;
    core.carriers.release_all(core).await;
    core.engines.run_on_all(|_| Command::Freeze).await?;
    wiring.withdraw(core);
    std::fs::remove_file(&core.settings.socket).ok();
    store::write(
        &store::path(&core.settings.socket),
        &store::Contents { additions: core.additions.take(), ..Default::default() },
    )
}

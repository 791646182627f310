//! The tasks that run for the daemon's whole life, and its shutdown.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep};
use tracing::{error, info};

use super::engines::SNAPSHOTS_PER_JOB;
use super::handover::Line;
use super::worker::Command;
use super::{Core, changes, control, service, startup, store};
use crate::dataplane::readiness;
use crate::engine::Edit;
use crate::wire::bfd::State;

/// Long enough for the first repeat of AdminDown, which follows within a second.
const FAREWELL: Duration = Duration::from_millis(1200);

pub async fn run(config_path: PathBuf, line: Option<&Line>) -> Result<()> {
    let [mut terminate, mut interrupt, hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (core, updates, start) = startup::prepare(config_path, line).await?;
    let core = Rc::new(core);
    let mut xdp_log = core.wiring.lock().await.program.take_logger()?;
    let life = async {
        start.run(&core, line).await.inspect_err(|_| {
            if !core.is_running() {
                startup::leave_no_trace(&core.settings, core.pins.as_ref(), line, core.is_first);
            }
        })?;
        tokio::select! {
            result = serve(&core, hangup) => result?,
            // The lock is taken while the other tasks still run, so none is cut off halfway.
            _ = async { tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () }; core.wiring.lock().await } => {}
        }
        stop(&core).await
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

async fn serve(core: &Rc<Core>, hangup: Signal) -> Result<()> {
    tokio::try_join!(
        control::serve(core),
        service::run(core),
        core.messages.send_replies(core),
        follow_links(core),
        reload_on(core, hangup),
        tick(core),
    )
    .map(drop)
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
        if wiring.needs_attention() {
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
    core.engines.run_on_all(|_| Command::Stop).await?;
    wiring.withdraw(core);
    std::fs::remove_file(&core.settings.socket).ok();
    store::write(
        &store::path(&core.settings.socket),
        &store::Contents { additions: core.additions.take(), ..Default::default() },
    )
}

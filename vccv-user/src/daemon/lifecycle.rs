//! Start-up, the tasks that run meanwhile, and shutdown.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::engines::{Engines, SNAPSHOTS_PER_JOB};
use super::events::Events;
use super::listener::Listener;
use super::topology::Monitor;
use super::wiring::Wiring;
use super::worker::Command;
use super::{Core, control};
use crate::config::{self, Config};
use crate::dataplane::{OBJECT, Pins, Program, now, readiness, thread};
use crate::engine::{Edit, Entry};
use crate::proto::bfd;
use crate::proto::time::{MICROSECOND, MILLISECOND, SECOND};
use crate::wire::bfd::State;

/// Long enough for the first repeat of AdminDown, which follows within a second.
const FAREWELL: Duration = Duration::from_millis(1200);

pub async fn run(config: Config) -> Result<()> {
    let capacity = config.capacity();
    let Config { daemon: settings, sessions, mentions } = config;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    prepare_process(&settings)?;
    let mut program = Program::load(OBJECT, capacity)?;
    let listener = Listener::bind(&settings.socket)?;
    let mut xdp_log = program.take_logger()?;
    let (monitor, updates) = Monitor::connect().await?;
    let core = Rc::new(Core {
        engines: Engines::start(&settings, capacity).await?,
        settings,
        started: now(),
        running: Cell::new(false),
        shared: program.shared(),
        monitor,
        table: RefCell::default(),
        wiring: Mutex::new(Wiring::new(program)),
        interface_faults: RefCell::default(),
        pins: RefCell::default(),
        events: Events::default(),
    });
    let life = async {
        start(&core, sessions, &mentions).await?;
        let served = tokio::select! {
            result = control::serve(&core, &listener.socket) => result,
            () = follow_links(&core) => Ok(()),
            () = tick(&core) => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        };
        served.and(stop(&core).await)
    };
    let relay_xdp_log = async {
        let records = readiness(&xdp_log)?;
        loop {
            records.readable().await?.clear_ready();
            xdp_log.flush();
        }
    };
    let result = tokio::select! {
        result = life => result,
        result = core.engines.pump(|thread, e| core.events.handle(&core, thread, e), |n| core.events.handle_lost(n)) => result,
        result = core.monitor.follow(updates) => result,
        result = relay_xdp_log => result,
    };
    core.pins.take();
    result
}

fn prepare_process(settings: &config::Daemon) -> Result<()> {
    // One descriptor for each receive queue can exceed the usual soft limit.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, most, most).ok();
    }
    if settings.lock_memory {
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE).map_err(|error| {
            anyhow!("lock_memory: mlockall: {error}; grant CAP_IPC_LOCK, or remove the key")
        })?;
    }
    Ok(())
}

async fn start(
    core: &Core,
    sessions: Vec<config::Session>,
    mentions: &HashMap<String, String>,
) -> Result<()> {
    let mut wiring = core.wiring.lock().await;
    for label in &core.settings.local_tunnel_labels {
        wiring.program.set_tunnel_label(label.value(), true)?;
    }
    let numbers: Vec<u32> =
        sessions.into_iter().map(|s| core.table.borrow_mut().insert(s)).collect();
    wiring.update_interfaces(core).await?;
    for (name, interface) in &wiring.interfaces {
        if let Some(fault) = &interface.fault {
            bail!("{}: interface {name:?}: {fault}", mentions.get(name).map_or("", String::as_str));
        }
    }
    // First packets are spread out, so that a mass start is no burst for the peers.
    let count = numbers.len() as u64;
    let spread = (count * MILLISECOND).min(SECOND).max(count * 45 * MICROSECOND);
    let first = now() + 20 * MILLISECOND + count * 5 * MICROSECOND;
    let entry = |number: u32| {
        let table = core.table.borrow();
        let record = table.get(number)?;
        let first_tx = first + fastrand::u64(..=spread);
        let session = bfd::Session::new(
            record.discriminator,
            record.config.timers,
            first_tx,
            fastrand::u64(..),
        );
        Some(Entry::new(number, core.shared.slot(number), session, None, now()))
    };
    core.engines.edit(numbers.iter().map(|&number| Edit::Place(number, entry(number)))).await?;
    rewire(core, &mut wiring).await?;
    let dir = &core.settings.pin_dir;
    match Pins::open(dir).and_then(|pins| pins.publish(&mut wiring.program).map(|()| pins)) {
        Ok(pins) => *core.pins.borrow_mut() = Some(pins),
        Err(error) => warn!("pin_dir {}: {error:#}; running with unpinned maps", dir.display()),
    }
    thread::release_memory();
    core.running.set(true);
    info!("running {count} sessions; control socket {}", core.settings.socket.display());
    Ok(())
}

async fn rewire(core: &Core, wiring: &mut Wiring) -> Result<()> {
    wiring.update_interfaces(core).await?;
    wiring.update_sessions(core).await?;
    let faults = wiring.interfaces.iter().filter_map(|(name, interface)| {
        let is_down = interface.port.as_ref().is_some_and(|port| port.sender.is_none());
        Some((
            name.clone(),
            interface.fault.clone().or(is_down.then(|| "the link is down".into()))?,
        ))
    });
    *core.interface_faults.borrow_mut() = faults.collect();
    core.monitor.solicit().await;
    Ok(())
}

async fn follow_links(core: &Core) {
    loop {
        core.monitor.changed.notified().await;
        if let Err(error) = rewire(core, &mut *core.wiring.lock().await).await {
            error!("cannot follow a change of links: {error:#}");
        }
        // Changes come in bursts, and one pass serves them all.
        sleep(Duration::from_millis(5)).await;
    }
}

async fn tick(core: &Core) {
    loop {
        sleep(Duration::from_secs(1)).await;
        core.events.tick();
        core.monitor.solicit().await;
    }
}

/// Tells the peers AdminDown, and waits a little for those that have not answered.
async fn stop(core: &Core) -> Result<()> {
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
    core.engines.run_on_all(|_| Command::Stop).await.map(drop)
}

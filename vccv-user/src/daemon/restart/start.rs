//! From a configuration, and whatever an earlier process left, to running sessions.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::timeout;
use tracing::{info, warn};

use super::inherited::{self, Inherited};
use super::store::{Contents, Key, StateFile, Value};
use super::{HandoverSocket, Process, WorthRetrying};
use crate::config::{self, Config, Reader};
use crate::daemon::Arguments;
use crate::daemon::clients::{NearMisses, metrics};
use crate::daemon::clock::SystemClock;
use crate::daemon::interfaces::devices::{DeviceThread, Devices};
use crate::daemon::monitors::engines::Engines;
use crate::daemon::pe::{Inheritance, Parts, Pe};
use crate::daemon::plan::{Additions, Plan, Settings};
use crate::daemon::services::forwarder::Predecessors;
use crate::daemon::shell::{Daemon, Feeds};
use crate::dataplane::{
    Capacity, Dispatcher, LoadOptions, OBJECT, Pins, PreviousMaps, Program, now, thread,
};
use crate::netlink::{Routes, Subscription};

/// The old daemon gets this long to exit, so that a scrape works as soon as a request does.
const PORT_TIMEOUT: Duration = Duration::from_millis(500);
/// How many pseudowires' counters are carried over between two chances for other tasks to run.
const STRIDE: usize = 128;

/// What is left to do once the daemon's tasks run.
pub struct Start {
    previous_maps: Option<Arc<PreviousMaps>>,
    /// No earlier daemon left anything.
    is_first: bool,
}

/// Adds the stored additions to a file that has been read. Also returns the names of the sessions
/// that no longer load. A restart must lose none, and can be refused. A start had better run the rest.
pub fn read_additions(
    reader: &mut Reader,
    stored: &Contents,
    is_restart: bool,
) -> Result<(Additions, HashSet<String>)> {
    let (mut additions, mut unloaded) = (Additions::default(), HashSet::new());
    for record in stored.records.range(..Key::Session(String::new())) {
        match record {
            (Key::Addition(number), Value::Text(text)) => additions.insert(*number, text.clone()),
            (Key::Added(name), Value::Addition(number)) => {
                additions.insert_name(*number, name.clone())
            }
            _ => {}
        }
    }
    for addition in additions.iter() {
        if let Err(error) = addition.read(reader) {
            ensure!(!is_restart, "the file does not fit a session that was added: {error}");
            warn!("sessions that a controller added no longer load, and do not run: {error}");
            unloaded.extend(addition.names.iter().cloned());
        }
    }
    Ok((additions, unloaded))
}

/// Builds the daemon, with its engines paused and nothing attached.
pub async fn prepare(
    arguments: &Arguments,
    handover: Option<&HandoverSocket>,
) -> Result<(Daemon, Feeds, Start)> {
    let mut reader = Reader::new(&config::read_text(&arguments.config)?, &arguments.config)?;
    reader.warnings().iter().for_each(|warning| warn!("{warning}"));
    let (state_file, stored) = StateFile::open(&reader.daemon().socket);
    let (additions, unloaded) = read_additions(&mut reader, &stored, handover.is_some())?;
    let config: Config = reader.finish();
    let (context, engine_count) =
        (Arc::new(config.context.clone()), config.context.daemon.cpus.len().max(1));
    let capacity = Capacity {
        sessions: config.capacity(),
        circuits: config.circuit_capacity(),
        engines: engine_count,
    };
    let settings = &context.daemon;
    prepare_process(settings)?;
    let Inherited { listener, pins, previous_maps, dispatcher, links } = match handover {
        Some(socket) => Inherited::receive(socket, settings)?,
        None => Inherited::gather(settings)?,
    };
    let is_first = handover.is_none() && previous_maps.is_none() && links.is_empty();
    let parts = async {
        let pin_dir = pins.as_ref().map(|pins| pins.dir.as_path());
        let mut program = Program::load_for(
            OBJECT,
            capacity,
            LoadOptions { pin_dir, next_program: settings.next_program.as_deref() },
        )?;
        let dispatcher = Dispatcher::for_program(dispatcher, &program)?;
        let engines =
            Engines::start(settings, program.shared(), program.open_rings(engine_count)?).await?;
        let routes = Rc::new(Routes::open().context("cannot follow the kernel's routes")?);
        let (subscription, tables) = Subscription::start().await?;
        let path = std::path::absolute(&arguments.config)?;
        let pe = Pe::new(Parts {
            clock: Box::new(SystemClock),
            settings: Settings {
                path,
                context: context.clone(),
                locations: HashMap::new(),
                additions,
            },
            tables,
            routes: routes.clone(),
            shared: program.shared(),
            classifier: Box::new(program.classifier_maps()?),
            forwarder: Box::new(program.forwarder_maps()?),
            journal: Box::new(state_file),
        })?;
        let readers = (program.counter_maps()?, NearMisses::new(program.near_miss_maps()?));
        let feeds = (subscription, routes, program.take_logger()?);
        anyhow::Ok(((program, dispatcher), Arc::new(engines), pe, readers, feeds))
    };
    let (loaded, engines, mut pe, readers, (subscription, routes, xdp_log)) = parts
        .await
        .map_err(|error| give_up(error, settings, pins.as_ref(), handover.is_some(), is_first))?;
    let shared = loaded.0.shared().settings;
    shared.engine_count.store(engines.thread_count() as u32, Relaxed);
    shared.namespace.store(inherited::namespace(), Relaxed);
    let previous = previous_maps.as_ref().map(|maps| maps.predecessor().sessions().collect());
    pe.inherit(Inheritance::new(previous, unloaded), stored.records);
    pe.apply(Plan::starting(config));
    let (devices, device_reports) =
        DeviceThread::start(Devices::new(loaded, (pins, links), engines.clone(), context))?;
    let process = Process {
        binary: std::env::current_exe()?,
        log_json: arguments.log_json,
        listener,
        started: now(),
    };
    let daemon = Daemon::new(process, pe, (engines, devices), readers);
    let start = Start { previous_maps: previous_maps.map(Arc::new), is_first };
    Ok((daemon, Feeds { subscription, routes, device_reports, xdp_log }, start))
}

/// Tidies up after a failed start. What an earlier daemon left stays, for the next attempt.
fn give_up(
    error: anyhow::Error,
    settings: &config::Daemon,
    pins: Option<&Pins>,
    is_restart: bool,
    is_first: bool,
) -> anyhow::Error {
    if !is_restart {
        std::fs::remove_file(&settings.socket).ok();
    }
    if let Some(pins) = pins.filter(|_| is_first) {
        pins.withdraw(pins.had_forwarding);
    }
    if is_first || is_restart {
        return error;
    }
    error.context(WorthRetrying("cannot carry on from the daemon that ran before"))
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

impl Start {
    /// Returns the metrics' listener, unless an old daemon still has that port.
    pub async fn run(
        self,
        daemon: &Daemon,
        handover: Option<&HandoverSocket>,
    ) -> Result<Option<TcpListener>> {
        let context = daemon.pe().settings.context.clone();
        let started = async {
            let scrapes = match context.daemon.metrics {
                Some(address) if handover.is_none() => Some(metrics::bind(address).await?),
                _ => None,
            };
            anyhow::Ok((scrapes, self.start_sessions(daemon, handover).await?))
        };
        let (mut scrapes, predecessors) = match started.await {
            Ok(started) => started,
            Err(error) => {
                let (context, is_restart, is_first) =
                    (context.clone(), handover.is_some(), self.is_first);
                let tidy = async move |devices: &mut Devices| {
                    devices.is_paused = true;
                    give_up(error, &context.daemon, devices.pins(), is_restart, is_first)
                };
                return Err(daemon.devices.call(tidy).await?);
            }
        };
        let publish = daemon.devices.call(async |devices| {
            let result = devices.publish();
            devices.catch_up().await;
            result
        });
        let (published, (), ()) = tokio::join!(
            publish,
            take_relayed(daemon, handover),
            inherit_counts(daemon, predecessors)
        );
        if let Err(error) = published? {
            warn!("pin_dir {}: {error:#}", context.daemon.pin_dir.display());
        }
        // Unmapping a predecessor's arrays takes as long as they are large.
        spawn_blocking(move || drop(self.previous_maps)).await?;
        daemon.settle().await;
        daemon.wait_until(Pe::are_links_changed).await;
        if let (None, Some(address)) = (&scrapes, context.daemon.metrics) {
            scrapes = timeout(PORT_TIMEOUT, metrics::bind_when_free(address)).await.ok();
        }
        let count = daemon.pe().monitors.len();
        info!("running {count} sessions; control socket {}", context.daemon.socket.display());
        Ok(scrapes)
    }

    async fn start_sessions(
        &self,
        daemon: &Daemon,
        handover: Option<&HandoverSocket>,
    ) -> Result<Option<Predecessors<'_>>> {
        daemon.wait_until(Pe::is_settled).await;
        if let Some(fault) = daemon.devices.call(async |devices| devices.fatal_fault()).await? {
            bail!(fault);
        }
        // A new attachment has seen the peers' frames before their sessions had entries.
        daemon.near_misses.clear()?;
        thread::release_memory();
        let previous = self.previous_maps.as_ref();
        let circuits = previous.and_then(|maps| maps.forwarder.as_ref());
        let predecessors = circuits.map(|circuits| daemon.pe().find_predecessors(circuits));
        let mut ldp: Option<HashMap<String, OwnedFd>> = None;
        if let Some(socket) = handover {
            socket.send("ready", None)?;
            ldp = Some(socket.receive_more_descriptors()?);
            socket.expect("go").await?;
            let sessions =
                || previous.iter().flat_map(|maps| maps.predecessor().sessions()).collect();
            daemon
                .change(|pe| pe.inherit_latest(sessions))
                .context("cannot read the state file again")?;
        }
        daemon.settle().await;
        daemon.wait_until(Pe::has_placed_all).await;
        let paused = daemon.rounds.pause().await;
        daemon.change(|pe| pe.take_over(predecessors.as_ref()))?;
        daemon.engines.run(previous).await?;
        drop(paused);
        let maps = previous.cloned();
        let switch = daemon.devices.call(async move |devices| {
            maps.iter().try_for_each(|maps| devices.program_mut().inherit_counters(maps))?;
            devices.switch_attachments()
        });
        switch.await??;
        daemon.engines.set_attached().await?;
        daemon.watchdog.start(&daemon.engines, daemon.pe().settings.daemon().restart_grace)?;
        // systemd must know the new main process before the old one exits.
        sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]).ok();
        handover.map_or(Ok(()), |socket| socket.send("running", None))?;
        daemon.change(|pe| {
            if let Some((named, sockets)) = ldp.zip(daemon.ldp.as_ref()) {
                pe.ldp.take_over(now(), &mut sockets.borrow_mut(), named);
            }
            pe.run();
        });
        Ok(predecessors)
    }
}

async fn take_relayed(daemon: &Daemon, handover: Option<&HandoverSocket>) {
    while let Some(socket) = handover
        && let Some(relayed) = socket.next_relayed().await
    {
        daemon.change(|pe| pe.handle_relayed(relayed));
    }
}

async fn inherit_counts(daemon: &Daemon, predecessors: Option<Predecessors<'_>>) {
    let Some(old) = predecessors else { return };
    for chunk in old.ids().chunks(STRIDE) {
        if let Err(error) = daemon
            .change(|pe| chunk.iter().try_for_each(|&id| pe.forwarder.inherit_counts(&old, id)))
        {
            return warn!("cannot carry the customers' counters over: {error:#}");
        }
        yield_now().await;
    }
}

//! From a configuration, and whatever an earlier process left, to running sessions.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tracing::{info, warn};

use super::inherited::{self, Inherited};
use super::state_file::Contents;
use super::{HandoverSocket, Process, StateFile, WorthRetrying};
use crate::config::{self, Config};
use crate::daemon::actions::Actions;
use crate::daemon::apply::Pending;
use crate::daemon::control::metrics;
use crate::daemon::diagnosis::NearMisses;
use crate::daemon::engines::{Engines, SNAPSHOTS_PER_JOB};
use crate::daemon::forwarder::Forwarder;
use crate::daemon::ldp::Ldp;
use crate::daemon::sessions::{PersistedState, Session};
use crate::daemon::settings::Settings;
use crate::daemon::xdp::{Paths, Xdp};
use crate::daemon::{Arguments, Daemon};
use crate::dataplane::{
    Capacity, Dispatcher, LoadOptions, OBJECT, Pins, PreviousMaps, Program, now, thread,
};
use crate::netlink::{Netlink, OwnFlags, Updates};

/// For the old daemon to exit, so that a scrape works as soon as a request does.
const PORT_PATIENCE: Duration = Duration::from_millis(500);

/// What is left to do once the engines' answers and netlink's updates are being read.
pub struct Start {
    sessions: Vec<config::Session>,
    persisted: BTreeMap<String, PersistedState>,
    previous_maps: Option<PreviousMaps>,
    /// No earlier daemon left anything.
    is_first: bool,
}

/// Reads the file, the state file beside its socket, and the added sessions in that.
fn read_config(arguments: &Arguments, is_restart: bool) -> Result<(Config, StateFile, Contents)> {
    let mut reader =
        config::Reader::new(&config::read_text(&arguments.config)?, &arguments.config)?;
    reader.warnings().iter().for_each(|warning| warn!("{warning}"));
    let state_file = StateFile::beside(&reader.daemon().socket);
    let stored = state_file.read();
    for addition in &stored.additions {
        if let Err(error) = reader.add(&addition.text, &addition.path, Some(&addition.names)) {
            // A restart must lose no session, and can be refused; a start had better run the rest.
            ensure!(!is_restart, "the file does not fit a session that was added: {error}");
            warn!("sessions that a controller added no longer load, and do not run: {error}");
        }
    }
    Ok((reader.finish(), state_file, stored))
}

/// Builds the daemon, with its engines paused and nothing attached.
pub async fn prepare(
    arguments: &Arguments,
    handover: Option<&HandoverSocket>,
) -> Result<(Daemon, Updates, Start)> {
    let (config, state_file, mut stored) = read_config(arguments, handover.is_some())?;
    let capacity = Capacity {
        sessions: config.capacity(),
        circuits: config.circuit_capacity(),
        engines: config.context.daemon.cpus.len().max(1),
    };
    let Config { context, sessions, mentions } = config;
    let settings = &context.daemon;
    prepare_process(settings)?;
    let Inherited { listener, pins, previous_maps, dispatcher, links } = match handover {
        Some(socket) => Inherited::receive(socket, settings)?,
        None => Inherited::gather(settings)?,
    };
    let is_first = handover.is_none() && previous_maps.is_none() && links.is_empty();
    let parts = async {
        let options = LoadOptions {
            pin_dir: pins.as_ref().map(|pins| pins.dir.as_path()),
            next_program: settings.next_program.as_deref(),
        };
        let program = Program::load_for(OBJECT, capacity, options)?;
        let dispatcher = Dispatcher::for_program(dispatcher, &program)?;
        let rings = program.open_rings(capacity.engines)?;
        let engines = Engines::start(settings, program.shared(), rings).await?;
        anyhow::Ok((
            (program.forwarder_maps()?, program.near_miss_maps()?),
            program,
            dispatcher,
            engines,
            Netlink::connect().await?,
        ))
    };
    let ((maps, near_misses), program, dispatcher, engines, (netlink, updates)) =
        parts.await.map_err(|error| give_up(error, settings, pins.as_ref(), handover, is_first))?;
    let shared = program.shared().settings;
    shared.engine_count.store(engines.thread_count() as u32, Relaxed);
    shared.namespace.store(inherited::namespace(), Relaxed);
    // What sessions were told belongs to their state, and goes when that does.
    let has_predecessor = previous_maps.is_some();
    let (additions, held_circuits) = (take(&mut stored.additions), take(&mut stored.held_circuits));
    let flags = OwnFlags::new(take(&mut stored.flags));
    let inherited = if has_predecessor { stored } else { Contents::default() };
    netlink.remember(inherited.next_hops, inherited.local_addresses);
    let persisted = inherited.sessions;
    let path = std::path::absolute(&arguments.config)?;
    let daemon = Daemon {
        process: Process {
            binary: std::env::current_exe()?,
            log_json: arguments.log_json,
            listener,
            started: now(),
            is_running: Cell::new(false),
        },
        state_file,
        ldp: Ldp::new(context.ldp.clone()),
        settings: Settings::new(path, context, mentions, additions),
        sessions: Default::default(),
        engines,
        netlink,
        flags,
        xdp: Mutex::new(Xdp::new(program, dispatcher, pins, links)),
        egress: Default::default(),
        paths: Paths::new(has_predecessor.then_some(inherited.core_interfaces)),
        forwarder: Forwarder::new(maps),
        oam: Default::default(),
        actions: Actions::new(held_circuits),
        events: Default::default(),
        captures: Default::default(),
        near_misses: NearMisses::new(near_misses),
        watchdog: Default::default(),
    };
    Ok((daemon, updates, Start { sessions, persisted, previous_maps, is_first }))
}

/// After a failed start. What an earlier daemon left stays, for the next attempt.
fn give_up(
    error: anyhow::Error,
    settings: &config::Daemon,
    pins: Option<&Pins>,
    handover: Option<&HandoverSocket>,
    is_first: bool,
) -> anyhow::Error {
    if handover.is_none() {
        std::fs::remove_file(&settings.socket).ok();
    }
    if let Some(pins) = pins.filter(|_| is_first) {
        pins.withdraw(pins.had_forwarding);
    }
    if is_first || handover.is_some() {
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
        let (context, is_first) = (daemon.settings.current(), self.is_first);
        let mut xdp = daemon.xdp.lock().await;
        let started = async {
            let scrapes = match context.daemon.metrics {
                Some(address) if handover.is_none() => Some(metrics::bind(address).await?),
                _ => None,
            };
            self.start_sessions(daemon, &mut xdp, handover).await.map(|resumed| (scrapes, resumed))
        };
        let (mut scrapes, has_resumed) = started
            .await
            .map_err(|error| give_up(error, &context.daemon, xdp.pins(), handover, is_first))?;
        daemon.process.is_running.set(true);
        if let Err(error) = xdp.publish() {
            warn!("pin_dir {}: {error:#}", context.daemon.pin_dir.display());
        }
        daemon.update_interfaces(&mut xdp).await?;
        daemon.set_flags(&xdp).await;
        drop(xdp);
        if has_resumed {
            daemon.learn_conditions().await?;
        }
        if let (None, Some(address)) = (&scrapes, context.daemon.metrics) {
            scrapes = timeout(PORT_PATIENCE, metrics::bind_when_free(address)).await.ok();
        }
        let count = daemon.sessions.read().len();
        info!("running {count} sessions; control socket {}", context.daemon.socket.display());
        Ok(scrapes)
    }

    /// True if they carry on from another process.
    async fn start_sessions(
        mut self,
        daemon: &Daemon,
        xdp: &mut Xdp,
        handover: Option<&HandoverSocket>,
    ) -> Result<bool> {
        let added = daemon.settings.added_names();
        let session = |config: config::Session| {
            let (is_added, persisted) =
                (added.contains(&config.name), self.persisted.remove(&config.name));
            Session::new(config, is_added, persisted.unwrap_or_default())
        };
        let previous = self.previous_maps.iter().flat_map(|maps| maps.predecessor().sessions());
        let fresh = daemon
            .sessions
            .write()
            .insert_all(self.sessions.into_iter().map(session), previous.collect());
        daemon.commit(xdp, Pending::inserted(fresh)).await?;
        if let Some((name, fault)) = xdp.fatal_fault() {
            bail!("{}: {fault}", daemon.settings.describe_interface(name));
        }
        thread::release_memory();

        let previous_maps = self.previous_maps.map(Arc::new);
        let previous_forwarder = previous_maps.as_ref().and_then(|maps| maps.forwarder.as_ref());
        let predecessors = previous_forwarder.and_then(|previous| {
            daemon.forwarder.find_predecessors(previous, &daemon.sessions.read())
        });
        let mut ldp_descriptors = HashMap::new();
        if let Some(socket) = handover {
            socket.send("ready", None)?;
            ldp_descriptors = socket.receive_more_descriptors()?;
            socket.expect("go").await?;
        }
        if let Some(old) = &predecessors {
            daemon.forwarder.inherit_selections(now(), old, &daemon.sessions.read())?;
        }
        daemon.engines.run(previous_maps.as_ref()).await?;
        if let Some(maps) = &previous_maps {
            xdp.program_mut().inherit_counters(maps)?;
        }
        xdp.switch_attachments()?;
        daemon.engines.set_attached().await?;
        daemon.watchdog.start(&daemon.engines, &daemon.settings)?;
        // systemd must know the new main process before the old one exits.
        sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]).ok();
        if let Some(socket) = handover {
            socket.send("running", None)?;
            daemon.ldp.take_over(ldp_descriptors);
        }
        if let Some(Err(error)) = predecessors.map(|old| daemon.forwarder.inherit_counts(&old)) {
            warn!("cannot carry the customers' counters over: {error:#}");
        }
        Ok(previous_maps.is_some())
    }
}

impl Daemon {
    /// Sessions that carry on from another process do so without an event.
    async fn learn_conditions(&self) -> Result<()> {
        let ids = self.sessions.read().ids();
        for chunk in ids.chunks(SNAPSHOTS_PER_JOB) {
            for (id, snapshot) in self.engines.snapshot(chunk).await? {
                if let Some(session) = self.sessions.write().get_mut(id) {
                    session.set_condition(snapshot.condition);
                }
            }
        }
        Ok(())
    }
}

//! From a configuration to running sessions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow, bail};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::sync::Mutex;
use tracing::{info, warn};

use super::changes::{self, Pending};
use super::engines::Engines;
use super::estate::{self, Estate};
use super::handover::Line;
use super::record::Record;
use super::store::{self, Memo};
use super::topology::{Monitor, Updates};
use super::wiring::Wiring;
use super::worker::Command;
use super::{Arguments, Core};
use crate::config::{self, Config};
use crate::dataplane::{Inheritance, LoadOptions, OBJECT, Program, now, thread};

/// What is left to do once the core's tasks run.
pub struct Start {
    sessions: Vec<config::Session>,
    memos: BTreeMap<String, Memo>,
    inheritance: Option<Inheritance>,
}

/// Builds the core, with its engines paused and nothing attached.
pub async fn prepare(arguments: &Arguments, line: Option<&Line>) -> Result<(Core, Updates, Start)> {
    let config_path = arguments.config.clone();
    let text = config::read_text(&config_path)?;
    let mut reader = config::Reader::new(&text, &config_path)?;
    drop(text);
    let stored = store::read(&store::path(&reader.daemon().socket));
    for addition in &stored.additions {
        if let Err(error) = reader.add(&addition.text, &addition.path, Some(&addition.names)) {
            // A restart must lose no session, and can be refused; a start had better run the rest.
            anyhow::ensure!(
                line.is_none(),
                "the file does not fit a session that was added: {error}"
            );
            warn!("sessions that a controller added no longer load, and do not run: {error}");
        }
    }
    let config = reader.finish();
    let capacity = config.capacity();
    let Config { context, sessions, mentions } = config;
    let settings = context.daemon.clone();
    prepare_process(&settings)?;
    let Estate { listener, pins, inheritance, links } = match line {
        Some(line) => Estate::receive(line, &settings)?,
        None => Estate::gather(&settings)?,
    };
    let is_first = line.is_none() && inheritance.is_none() && links.is_empty();
    let parts = async {
        let options = LoadOptions {
            pin_dir: pins.as_ref().map(|pins| pins.dir.as_path()),
            next_program: settings.next_program.as_deref(),
        };
        let program = Program::load(OBJECT, capacity, options)?;
        let engines = Engines::start(&settings, program.shared()).await?;
        anyhow::Ok((program, engines, Monitor::connect().await?))
    };
    let (program, engines, (monitor, updates)) =
        parts.await.inspect_err(|_| leave_no_trace(&settings, pins.as_ref(), line, is_first))?;
    let shared = program.shared();
    shared.settings.engine_count.store(engines.threads.len() as u32, Relaxed);
    shared.settings.namespace.store(estate::namespace(), Relaxed);
    let core = Core {
        binary: std::env::current_exe()?,
        config_path: std::path::absolute(config_path)?,
        settings,
        context: RefCell::new(context),
        mentions: RefCell::new(mentions),
        additions: RefCell::new(stored.additions),
        started: now(),
        running: Cell::new(false),
        is_first,
        unsaved: Cell::new(false),
        listener,
        pins,
        engines,
        shared,
        monitor,
        table: RefCell::default(),
        wiring: Mutex::new(Wiring::new(program, links)),
        reloading: Mutex::default(),
        senders: Default::default(),
        interface_faults: RefCell::default(),
        events: Default::default(),
        agenda: Default::default(),
        messages: Default::default(),
        waiting: Default::default(),
        hooks: Default::default(),
        carriers: Default::default(),
        captures: Default::default(),
        ldp: Default::default(),
        log_json: arguments.log_json,
    };
    *core.carriers.held.borrow_mut() = stored.held_circuits;
    if inheritance.is_some() {
        core.monitor.topology.borrow_mut().remember(stored.next_hops);
    }
    // What sessions were told belongs to their state, and goes when that does.
    let memos = if inheritance.is_some() { stored.memos } else { BTreeMap::new() };
    Ok((core, updates, Start { sessions, memos, inheritance }))
}

/// After a failed start. What an earlier daemon left stays, for the next attempt.
pub fn leave_no_trace(
    settings: &config::Daemon,
    pins: Option<&crate::dataplane::Pins>,
    line: Option<&Line>,
    is_first: bool,
) {
    if line.is_none() {
        std::fs::remove_file(&settings.socket).ok();
    }
    if let Some(pins) = pins.filter(|_| is_first) {
        pins.withdraw(pins.had_forwarding);
    }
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
    pub async fn run(mut self, core: &Core, line: Option<&Line>) -> Result<()> {
        let mut wiring = core.wiring.lock().await;
        let added = core.added_names();
        let fresh: Vec<u32> = {
            let mut table = core.table.borrow_mut();
            table.inherited.extend(
                self.inheritance
                    .iter()
                    .flat_map(|inheritance| inheritance.predecessor().sessions()),
            );
            let insert = |session: config::Session| {
                let (is_added, memo) =
                    (added.contains(&session.name), self.memos.remove(&session.name));
                table.insert(Record::new(session, is_added, memo.unwrap_or_default()))
            };
            let fresh = self.sessions.into_iter().map(insert).collect();
            table.inherited = Default::default();
            fresh
        };
        let count = fresh.len();
        wiring.update_interfaces(core).await?;
        if let Some((name, fault)) = wiring.first_hard_fault() {
            bail!("{}: {fault}", core.describe_interface(name));
        }
        changes::commit(core, &mut wiring, Pending { fresh, ..Pending::default() }).await?;
        thread::release_memory();

        if let Some(line) = line {
            line.send("ready", None)?;
            line.expect("go").await?;
        }
        let inheritance = self.inheritance.map(Arc::new);
        core.engines.run_on_all(|_| Command::Run(inheritance.clone())).await?;
        if let Some(inheritance) = &inheritance {
            wiring.program.inherit_counters(inheritance)?;
        }
        wiring.devices.switch_all(&wiring.program)?;
        core.engines.run_on_all(|_| Command::Attached).await?;
        // systemd must know the new main process before the old one exits.
        sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]).ok();
        if let Some(line) = line {
            line.send("running", None)?;
        }
        core.running.set(true);
        if let Err(error) = wiring.publish(core) {
            warn!("pin_dir {}: {error:#}", core.settings.pin_dir.display());
        }
        wiring.update_interfaces(core).await?;
        drop(wiring);
        if inheritance.is_some() {
            super::views::learn_conditions(core).await?;
        }
        info!("running {count} sessions; control socket {}", core.settings.socket.display());
        Ok(())
    }
}

//! Adding, changing and removing sessions. Start-up, reload, `add`, `remove` and
//! signalling all end in [`commit`], so any series of them equals a fresh start.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use tracing::info;

use super::record::Record;
use super::store::{Addition, Memo};
use super::wiring::Wiring;
use super::{Core, service};
use crate::api::Changes;
use crate::config::{self, Config, Reader};
use crate::dataplane::{now, thread};
use crate::engine::Edit;
use crate::proto::auth::Authenticator;
use crate::proto::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};

/// Time for AdminDown to leave, before its session goes.
const LAST_WORDS: Duration = Duration::from_millis(5);

/// What the engines have yet to be told about changes to the table.
#[derive(Default)]
pub struct Pending {
    /// Each needs a fresh entry.
    pub fresh: Vec<u32>,
    /// Each keeps its BFD session.
    pub adjusted: Vec<u32>,
    /// Those whose present session ends, and whose peer is told so.
    pub ending: Vec<u32>,
    pub removed: Vec<u32>,
}

impl Pending {
    pub fn update(&mut self, core: &Core, number: u32, change: impl FnOnce(&mut Record)) {
        if core.table.borrow_mut().update(number, change) {
            self.ending.push(number);
            self.fresh.push(number);
        } else {
            self.adjusted.push(number);
        }
    }
}

fn assemble(path: &Path, additions: &[Addition]) -> Result<Config> {
    let mut reader = Reader::new(&config::read_text(path)?, path)?;
    for addition in additions {
        let added = reader.add(&addition.text, &addition.path, Some(&addition.names));
        added.context("the file does not fit a session that was added; change the file, or use `vccvctl remove`")?;
    }
    Ok(reader.finish())
}

/// Applies only the difference, and nothing unless the whole file is good.
pub async fn reload(core: &Core) -> Result<Changes> {
    let _turn = core.reloading.lock().await;
    // Read without the lock, because actions wait for it and a large file takes seconds.
    let (config, mut wiring) = loop {
        let (path, additions) = (core.config_path.clone(), core.additions.borrow().clone());
        let (config, additions) =
            tokio::task::spawn_blocking(move || (assemble(&path, &additions), additions)).await?;
        let wiring = core.wiring.lock().await;
        if additions == *core.additions.borrow() {
            break (config?, wiring);
        }
    };
    let Config { context, sessions, mentions } = config;
    if let Some(key) =
        core.settings
            .needs_restart_for(&context.daemon)
            .or((core.context.borrow().ldp != context.ldp).then_some("[ldp]"))
    {
        bail!(
            "{}: {key} cannot change in a reload; `vccvctl restart` applies it, with no flap",
            core.config_path.display()
        );
    }
    check_room(core, sessions.len())?;

    let mut changes =
        Changes { settings: core.context.borrow().differences(&context), ..Changes::default() };
    let mut pending = Pending::default();
    let names: HashSet<&str> = sessions.iter().map(|session| session.name.as_str()).collect();
    for (number, record) in core
        .table
        .borrow()
        .iter()
        .filter(|(_, record)| !names.contains(record.config.name.as_str()))
    {
        pending.removed.push(number);
        changes.removed.push(record.config.name.clone());
    }
    // First, so that their numbers and discriminators are free for the new sessions.
    retire(core, &mut wiring, &std::mem::take(&mut pending)).await?;
    let added = core.added_names();
    for session in sessions {
        let known = core
            .table
            .borrow()
            .find(&session.name)
            .ok()
            .map(|(number, record)| (number, record.config == session));
        match known {
            Some((_, true)) => changes.unchanged += 1,
            Some((number, false)) => {
                changes.changed.push(session.name.clone());
                pending.update(core, number, |record| record.config = session);
            }
            None => {
                changes.added.push(session.name.clone());
                let is_added = added.contains(&session.name);
                pending.fresh.push(core.table.borrow_mut().insert(Record::new(
                    session,
                    is_added,
                    Memo::default(),
                )));
            }
        }
    }
    (*core.context.borrow_mut(), *core.mentions.borrow_mut()) = (context, mentions);
    commit(core, &mut wiring, pending).await?;
    thread::release_memory();
    info!("reloaded: {changes}");
    Ok(changes)
}

fn check_room(core: &Core, sessions: usize) -> Result<()> {
    let capacity = core.shared.capacity();
    ensure!(
        sessions <= capacity,
        "{sessions} sessions do not fit the {capacity} that the maps were made for; raise max_sessions and run `vccvctl restart`"
    );
    Ok(())
}

pub async fn add(core: &Core, text: String, path: PathBuf) -> Result<Changes> {
    let mut wiring = core.wiring.lock().await;
    let mut reader = Reader::on_top_of(
        core.context.borrow().clone(),
        core.table.borrow().iter().map(|(_, r)| &r.config),
    );
    reader.add(&text, &path, None)?;
    let Config { sessions, mentions, .. } = reader.finish();
    ensure!(!sessions.is_empty(), "{} has no sessions", path.display());
    check_room(core, core.table.borrow().len() + sessions.len())?;
    let added: Vec<String> = sessions.iter().map(|session| session.name.clone()).collect();
    core.additions.borrow_mut().push(Addition {
        path,
        text,
        names: added.iter().cloned().collect::<BTreeSet<String>>(),
    });
    core.save().inspect_err(|_| drop(core.additions.borrow_mut().pop()))?;
    let unchanged = core.table.borrow().len();
    core.mentions.borrow_mut().extend(mentions);
    let insert =
        |session| core.table.borrow_mut().insert(Record::new(session, true, Memo::default()));
    commit(
        core,
        &mut wiring,
        Pending { fresh: sessions.into_iter().map(insert).collect(), ..Pending::default() },
    )
    .await?;
    Ok(Changes { added, unchanged, ..Changes::default() })
}

pub async fn remove(core: &Core, name: String) -> Result<Changes> {
    let mut wiring = core.wiring.lock().await;
    // An addition that no longer loads has no session, and can be removed all the same.
    let number = core.table.borrow().find(&name).map(|(number, record)| (number, record.is_added));
    if !core.added_names().contains(&name) {
        number?;
        bail!(
            "{name:?} belongs to {}; remove it there, and run `vccvctl reload`",
            core.config_path.display()
        );
    }
    let before = core.additions.borrow().clone();
    core.additions
        .borrow_mut()
        .retain_mut(|addition| !addition.names.remove(&name) || !addition.names.is_empty());
    core.save().inspect_err(|_| *core.additions.borrow_mut() = before)?;
    let removed = number.ok().filter(|&(_, is_added)| is_added).map(|(number, _)| number);
    commit(
        core,
        &mut wiring,
        Pending { removed: removed.into_iter().collect(), ..Pending::default() },
    )
    .await?;
    Ok(Changes { removed: vec![name], unchanged: core.table.borrow().len(), ..Changes::default() })
}

/// Tells the peers of the sessions that end, and takes the removed ones away.
async fn retire(core: &Core, wiring: &mut Wiring, pending: &Pending) -> Result<()> {
    let is_heard = |&&number: &&u32| {
        core.table
            .borrow()
            .get(number)
            .is_some_and(|r| r.condition.state != crate::wire::bfd::State::Down)
    };
    let leaving: Vec<u32> =
        pending.ending.iter().chain(&pending.removed).filter(is_heard).copied().collect();
    if !leaving.is_empty() {
        core.engines.edit(leaving.into_iter().map(|number| Edit::Enable(number, false))).await?;
        tokio::time::sleep(LAST_WORDS).await;
    }
    core.engines.edit(pending.removed.iter().map(|&number| Edit::Place(number, None))).await?;
    for &number in &pending.removed {
        let record = core.table.borrow_mut().remove(number);
        for entry in record.into_iter().flat_map(|record| record.matches) {
            wiring.program.set_match(entry, false)?;
        }
    }
    Ok(())
}

/// First packets wait until all of `count` new sessions are in place, and are then spread out,
/// so that a mass start is no burst for the peers. The handshakes thin out towards the
/// end, when the sessions that are Up already take most of the engine's time.
fn first_packet_delay(position: usize, count: usize) -> Nanos {
    let share = (position as f64 + fastrand::f64()) / count as f64;
    let count = count as u64;
    let spread = (count * MILLISECOND).min(SECOND).max(count * 45 * MICROSECOND);
    let delay = spread as f64 * (0.6 * share + 0.4 * share.powi(3));
    5 * MILLISECOND + count * 16 * MICROSECOND + delay as Nanos
}

/// Brings the engines and the dataplane in line with the table.
pub async fn commit(core: &Core, wiring: &mut Wiring, pending: Pending) -> Result<()> {
    retire(core, wiring, &pending).await?;
    wiring.update_interfaces(core).await?;
    let adjust = |&number: &u32| {
        let mut table = core.table.borrow_mut();
        let Some(record) = table.get_mut(number) else { return Vec::new() };
        let plan = record.plan();
        let auth =
            plan.keys.clone().map(|keys| Box::new(Authenticator::new(keys, fastrand::u32(..))));
        vec![
            Edit::Keys(number, auth),
            Edit::Route(number, record.route()),
            Edit::Timers(number, plan.timers),
            Edit::Blocks(number, plan.blocks),
        ]
    };
    core.engines.edit_groups(pending.adjusted.iter().map(adjust)).await?;

    let (start, count) = (now(), pending.fresh.len());
    let place = |(position, &number): (usize, &u32)| {
        let mut table = core.table.borrow_mut();
        let entry = table.get_mut(number).map(|record| {
            record.inputs = service::inputs(core, record);
            record.entry(number, start + first_packet_delay(position, count))
        });
        Edit::Place(number, entry)
    };
    core.engines.edit(pending.fresh.iter().enumerate().map(place)).await?;
    wiring.update_sessions(core).await?;
    pending.fresh.iter().chain(&pending.adjusted).for_each(|&number| core.agenda.touch(number));
    let captured = pending.fresh.iter().filter(|&&number| core.captures.is_wanted(number));
    core.engines.edit(captured.map(|&number| Edit::Capture(number, true))).await?;
    core.ldp.handle_new_sessions();
    core.save_soon();
    super::actions::follow_table(core, &mut wiring.program)
}

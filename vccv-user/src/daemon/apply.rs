//! Adding, changing and removing sessions. Start-up, reload, `add`, `remove` and
//! signalling all end in [`Daemon::commit`], so any series of them equals a fresh start.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::sync::MutexGuard;
use tracing::{info, warn};

use super::sessions::{Continuity, Links, PersistedState, Session};
use super::settings::{Addition, Reading};
use super::xdp::{Surroundings, Xdp};
use super::{Daemon, SessionId, forwarder};
use crate::api::{Applied, Changes};
use crate::config::{self, Config, Reader, count_circuits};
use crate::dataplane::{now, thread};
use crate::engine::Edit;
use crate::proto::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::wire::bfd::State;

/// Time for AdminDown to leave, before its session goes.
const ADMIN_DOWN_WAIT: Duration = Duration::from_millis(5);

/// What the engines have yet to be told about changes to the table.
#[derive(Default)]
pub struct Pending {
    /// Each needs a new entry.
    fresh: Vec<SessionId>,
    /// Each keeps its BFD session.
    adjusted: Vec<SessionId>,
    /// Those whose present BFD session ends, and whose peer is told so.
    ending: Vec<SessionId>,
}

impl Pending {
    pub fn inserted(fresh: Vec<SessionId>) -> Self {
        Self { fresh, ..Self::default() }
    }

    pub fn changed(&mut self, id: SessionId, continuity: Continuity) {
        match continuity {
            Continuity::Kept => self.adjusted.push(id),
            Continuity::Replaced => {
                self.ending.push(id);
                self.fresh.push(id);
            }
        }
    }
}

impl Daemon {
    /// Refuses all that a reload would. The caller holds the lock for reloads.
    pub async fn read_for_reload(&self) -> Result<(Reading, MutexGuard<'_, Xdp>)> {
        // Read without the lock, because actions wait for it and a large file takes seconds.
        let (reading, xdp) = loop {
            let (reading, additions) = self.settings.read_again().await?;
            let xdp = self.xdp.lock().await;
            if additions == self.settings.additions() {
                break (reading?, xdp);
            }
        };
        let Config { context, sessions, .. } = &reading.config;
        self.settings.check_reloadable(context)?;
        self.check_room(&xdp, sessions.len(), count_circuits(sessions))?;
        Ok((reading, xdp))
    }

    /// Applies only the difference, and nothing unless the whole file is good.
    pub async fn reload(&self) -> Result<Applied> {
        let _turn = self.settings.lock_for_reload().await;
        let (Reading { config, warnings }, mut xdp) = self.read_for_reload().await?;
        let Config { context, sessions, mentions } = config;
        let names: HashSet<&str> = sessions.iter().map(|session| session.name.as_str()).collect();
        let (gone, removed): (Vec<SessionId>, Vec<String>) = (self.sessions.read().iter())
            .filter(|(_, session)| !names.contains(session.name()))
            .map(|(id, session)| (id, session.name().to_owned()))
            .unzip();
        // First, so that their numbers and discriminators are free for the new sessions.
        self.remove_sessions(&mut xdp, &gone).await?;
        let settings = self.settings.current().differences(&context);
        let mut changes = Changes { settings, removed, ..Changes::default() };
        let pending = self.update_table(sessions, &mut changes);
        self.settings.replace(context, mentions);
        self.commit(&mut xdp, pending).await?;
        thread::release_memory();
        warnings.iter().for_each(|warning| warn!("{warning}"));
        info!("reloaded: {changes}");
        Ok(Applied { changes, warnings })
    }

    fn update_table(&self, configs: Vec<config::Session>, changes: &mut Changes) -> Pending {
        let (mut table, added) = (self.sessions.write(), self.settings.added_names());
        let mut pending = Pending::default();
        for config in configs {
            match table.id(&config.name).and_then(|id| Some((id, table.get(id)?))) {
                Some((_, session)) if *session.config() == config => changes.unchanged += 1,
                Some((id, _)) => {
                    changes.changed.push(config.name.clone());
                    pending.changed(id, table.set_config(id, config));
                }
                None => {
                    changes.added.push(config.name.clone());
                    let is_added = added.contains(&config.name);
                    let session = Session::new(config, is_added, PersistedState::default());
                    pending.fresh.push(table.insert(session));
                }
            }
        }
        pending
    }

    pub async fn add(&self, text: String, path: PathBuf) -> Result<Applied> {
        let mut xdp = self.xdp.lock().await;
        let mut reader = Reader::on_top_of(
            (*self.settings.current()).clone(),
            self.sessions.read().iter().map(|(_, session)| session.config()),
        );
        reader.add(&text, &path, None)?;
        let warnings = reader.warnings();
        let Config { sessions, mentions, .. } = reader.finish();
        ensure!(!sessions.is_empty(), "{} has no sessions", path.display());
        let unchanged = self.sessions.read().len();
        let circuits =
            count_circuits(self.sessions.read().iter().map(|(_, s)| s.config()).chain(&sessions));
        self.check_room(&xdp, unchanged + sessions.len(), circuits)?;
        let names = sessions.iter().map(|session| session.name.clone()).collect();
        self.settings.add(Addition { path, text, names }, || self.save())?;
        self.settings.add_locations(mentions);
        let mut changes = Changes { unchanged, ..Changes::default() };
        let pending = self.update_table(sessions, &mut changes);
        self.commit(&mut xdp, pending).await?;
        Ok(Applied { changes, warnings })
    }

    pub async fn remove(&self, name: String) -> Result<Changes> {
        let mut xdp = self.xdp.lock().await;
        // An addition that no longer loads has no session, and can be removed all the same.
        let found = self.sessions.read().find(&name).map(|(id, session)| (id, session.is_added()));
        if !self.settings.added_names().contains(&name) {
            found?;
            let file = self.settings.path().display();
            bail!("{name:?} belongs to {file}; remove it there, and run `vccvctl reload`");
        }
        let is_its_backup = |session: &Session| {
            session.config().forward().is_some_and(|f| f.backup_for.as_ref() == Some(&name))
        };
        if let Some((_, backup)) = self.sessions.read().iter().find(|(_, s)| is_its_backup(s)) {
            bail!("{name:?} has a backup; remove {:?} first", backup.name());
        }
        self.settings.remove(&name, || self.save())?;
        if let Ok((id, true)) = found {
            self.remove_sessions(&mut xdp, &[id]).await?;
        }
        self.commit(&mut xdp, Pending::default()).await?;
        let unchanged = self.sessions.read().len();
        Ok(Changes { removed: vec![name], unchanged, ..Changes::default() })
    }

    /// Tells the peers that can hear us that these BFD sessions end.
    async fn send_admin_down(&self, ids: &[SessionId]) -> Result<()> {
        let is_heard = |&id: &SessionId| {
            self.sessions.read().get(id).is_some_and(|s| s.condition().state != State::Down)
        };
        let heard: Vec<SessionId> = ids.iter().copied().filter(is_heard).collect();
        if !heard.is_empty() {
            self.engines.edit_each(&heard, |number| Edit::Enable(number, false)).await?;
            tokio::time::sleep(ADMIN_DOWN_WAIT).await;
        }
        Ok(())
    }

    /// A commit must follow.
    async fn remove_sessions(&self, xdp: &mut Xdp, ids: &[SessionId]) -> Result<()> {
        self.send_admin_down(ids).await?;
        self.engines.edit_each(ids, |number| Edit::Place(number, None)).await?;
        for &id in ids {
            self.sessions.write().remove(id);
            self.oam.forget(id);
            self.actions.forget(id);
            self.forwarder.forget(id)?;
            xdp.forget(id)?;
        }
        Ok(())
    }

    /// Brings the engines and the dataplane in line with the table.
    pub async fn commit(&self, xdp: &mut Xdp, pending: Pending) -> Result<()> {
        let Pending { fresh, mut adjusted, ending } = pending;
        self.engines.set_overload_limit(self.settings.current().daemon.overload_limit).await?;
        self.forwarder.suspend(&ending);
        self.forwarder.set_changing(&adjusted);
        self.send_admin_down(&ending).await?;
        ending.iter().for_each(|&id| self.oam.restart(id));
        self.assign_paths(&fresh, &mut adjusted);
        // After an error in the dataplane, the engines must still hear of every session.
        let interfaces = self.update_interfaces(xdp).await;
        let adjust = |&id: &SessionId| Some(self.sessions.read().get(id)?.adjustments(id));
        self.engines.edit_groups(adjusted.iter().filter_map(adjust)).await?;

        let start = now();
        let place = |(position, &id): (usize, &SessionId)| {
            let entry = self.sessions.write().get_mut(id).map(|session| {
                // Or it would start with its link down, which is a failure after a restart.
                if session.follows_link() {
                    session.set_adjacency(Ok(xdp.adjacency(session, &self.netlink.tables())));
                }
                self.update_inputs(session);
                session.new_entry(id, start + first_packet_delay(position, fresh.len()))
            });
            Edit::Place(id.number(), entry)
        };
        self.engines.edit(fresh.iter().enumerate().map(place)).await?;
        let (placed, assigned) = self.assign_circuits(&fresh).await;
        let adjacencies = self.update_adjacencies(xdp).await;
        self.forwarder.set_changing(&[]);
        // The pass above has left out only these.
        let forwarder = if adjusted.is_empty() { Ok(()) } else { self.update_forwarder() };
        self.engines.edit(placed).await?;
        fresh.iter().chain(&adjusted).for_each(|&id| self.oam.scheduler().poll_now(id));
        self.captures.resume(&fresh, &self.engines).await?;
        self.ldp.handle_new_sessions();
        self.paths.forget_unused();
        self.state_file.save_soon();
        let actions = self.actions.follow_table(&self.sessions.read(), xdp.program_mut());
        interfaces.and(assigned).and(adjacencies).and(forwarder).and(actions)
    }

    /// Returns the edits that let sessions start forwarding, and whether all can.
    async fn assign_circuits(&self, fresh: &[SessionId]) -> (Vec<Edit>, Result<()>) {
        // First, so that no engine still writes to a place that another session takes.
        let departures = self.forwarder.departures(&self.sessions.read());
        let told = self.engines.edit_each(&departures, |number| Edit::Forward(number, None)).await;
        let left =
            departures.into_iter().map(|id| self.forwarder.forget(id)).fold(told, Result::and);
        let (edits, joined) = self.forwarder.assign(now(), &self.sessions.read(), fresh);
        (edits, left.and(joined))
    }

    /// Says which routes and addresses the sessions depend on. A session whose route in the
    /// engine changes with `core_interfaces` is added to `adjusted`.
    fn assign_paths(&self, fresh: &[SessionId], adjusted: &mut Vec<SessionId>) {
        let (mut table, context) = (self.sessions.write(), self.settings.current());
        let changed: HashSet<SessionId> = fresh.iter().chain(&*adjusted).copied().collect();
        let mut addresses: HashSet<IpAddr> = HashSet::new();
        for id in table.ids() {
            let Some(session) = table.get_mut(id) else { continue };
            addresses.extend(session.local_address());
            let has_moved = session.follow_core(&context.daemon.core_interfaces);
            if changed.contains(&id) {
                self.paths.assign(session);
            } else if has_moved {
                adjusted.push(id);
            }
        }
        if let [first, rest @ ..] = &self.netlink.watch_addresses(addresses)[..] {
            let others = if rest.is_empty() {
                String::new()
            } else {
                format!(", nor are {} others", rest.len())
            };
            warn!(
                "local_address {first} of an ip_peer is not an address of this host{others}; BFD runs all the same"
            );
        }
    }

    pub fn update_inputs(&self, session: &mut Session) {
        session.update_inputs(self.links(session));
    }

    fn links(&self, session: &Session) -> Links {
        Links {
            circuit_has_carrier: self.actions.has_carrier(session, &self.netlink.tables()),
            interface_is_down: self.egress.is_down(&session.config().interface),
            has_lost_address: session
                .local_address()
                .is_some_and(|address| self.netlink.tables().addresses().has_lost(address)),
            cannot_forward: forwarder::refusal(session, &self.netlink.tables(), &self.egress)
                .is_some(),
        }
    }

    pub fn surroundings(&self) -> Surroundings<'_> {
        let Self { sessions, engines, netlink, settings, egress, paths, .. } = self;
        Surroundings { sessions, engines, netlink, settings, egress, paths }
    }

    pub async fn update_interfaces(&self, xdp: &mut Xdp) -> Result<()> {
        self.actions.carriers().end_training(&self.netlink.tables());
        let updated = xdp.update_interfaces(self.surroundings()).await;
        xdp.take_notices().into_iter().for_each(|notice| self.events.notice(notice));
        updated?;
        self.update_paths(false).await
    }

    pub async fn update_adjacencies(&self, xdp: &mut Xdp) -> Result<()> {
        let mut moved: Vec<SessionId> = Vec::new();
        let result = xdp.update_sessions(self.surroundings(), &mut moved).await;
        if !moved.is_empty() {
            self.state_file.save_soon();
        }
        let result = result.and(self.update_forwarder());
        self.set_flags(xdp).await;
        // A session's OAM depends on its adjacency, and on the links at its two sides.
        let table = self.sessions.read();
        let has_service = |&id: &SessionId| table.get(id).is_some_and(|s| s.service().is_some());
        let linked = table.iter().filter(|(_, s)| {
            s.attachment_circuit().is_some()
                || ((s.follows_link() || s.local_address().is_some())
                    && s.gather_inputs(self.links(s)) != s.inputs())
        });
        for id in moved.into_iter().filter(has_service).chain(linked.map(|(id, _)| id)) {
            self.oam.scheduler().poll_now(id);
        }
        result
    }

    pub fn update_forwarder(&self) -> Result<()> {
        self.forwarder.follow(now(), &self.sessions.read(), &self.netlink.tables(), &self.egress)
    }

    /// Only once no other process has a claim to the ports.
    pub async fn set_flags(&self, xdp: &Xdp) {
        if self.process.is_running() {
            let mut wanted = xdp.wanted_flags();
            wanted.promiscuous.extend(self.forwarder.ports(&self.egress));
            self.flags.apply(&wanted, &self.netlink, || self.save()).await;
        }
    }

    fn check_room(&self, xdp: &Xdp, sessions: usize, circuits: usize) -> Result<()> {
        for (what, count, capacity) in [
            ("sessions", sessions, xdp.program().shared().capacity()),
            ("circuits", circuits, self.forwarder.capacity()),
        ] {
            ensure!(
                count <= capacity,
                "{count} {what} do not fit the {capacity} that the maps were made for; raise max_{what} and run `vccvctl restart`"
            );
        }
        Ok(())
    }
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

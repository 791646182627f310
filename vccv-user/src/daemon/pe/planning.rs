//! Makes and checks the plans for reload, `add` and `remove`. Reading a large text takes seconds,
//! so a request holds all that it needs, and can do that on another thread.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail, ensure};

use super::Pe;
use crate::api::{Applied, Changes, Preview};
use crate::config::{self, Config, Context, Reader};
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::daemon::plan::{Addition, Configured, Limits, Plan, Room, Text, preview};
use crate::daemon::restart::store::{Key, Record, Value};
use crate::dataplane::Capacity;
use crate::proto::encap::MatchTable;

/// A plan, with what looks like a mistake in the text that it is from.
pub struct Reading {
    pub plan: Plan,
    pub warnings: Vec<String>,
}

pub struct ReloadRequest {
    pub path: PathBuf,
    context: Arc<Context>,
    additions: Vec<Addition>,
    running: Vec<Configured>,
}

impl ReloadRequest {
    /// `text` is that of the file.
    pub fn read(self, text: &str) -> Result<Reading> {
        let mut reader = Reader::new(text, &self.path)?;
        let warnings = reader.warnings();
        self.additions.iter().try_for_each(|addition| addition.read(&mut reader)).context(
            "the file does not fit a session that was added; change the file, or use `vccvctl remove`",
        )?;
        Ok(Reading { plan: Plan::between(&self.context, self.running, reader.finish()), warnings })
    }
}

/// An added text is read alone first, which shows the running sessions that it may conflict with.
/// If there are any, it is read again beside them.
pub struct AddRequest {
    text: Arc<Text>,
    context: Arc<Context>,
    running: usize,
    /// What the first reading found.
    alone: (Config, Vec<String>),
    rivals: HashMap<MonitorId, Arc<config::Session>>,
}

impl AddRequest {
    fn read_with(&self, mut reader: Reader) -> Result<(Config, Vec<String>)> {
        reader.add(&self.text.text, &self.text.path, None)?;
        let (warnings, config) = (reader.warnings(), reader.finish());
        ensure!(!config.sessions.is_empty(), "{} has no sessions", self.text.path.display());
        Ok((config, warnings))
    }

    pub fn read_alone(self) -> Result<Self> {
        Ok(Self { alone: self.read_with(Reader::alone((*self.context).clone()))?, ..self })
    }

    pub fn len(&self) -> usize {
        self.alone.0.sessions.len()
    }

    /// Finds the rivals of the sessions at these positions.
    pub fn find_rivals(&mut self, positions: std::ops::Range<usize>, pe: &Pe) {
        let receiver_on = |name: &str| {
            pe.monitors.at(pe.dependants.receivers.get(pe.interfaces.id(name)?.number()).next()?)
        };
        for config in self.alone.0.sessions.iter().take(positions.end).skip(positions.start) {
            let rivals = pe.claims.rivals(config, &pe.monitors, receiver_on);
            self.rivals
                .extend(rivals.into_iter().map(|rival| (rival.id(), rival.config().clone())));
        }
    }

    pub fn finish(mut self) -> Result<(Arc<Text>, Reading)> {
        if !self.rivals.is_empty()
            || self.alone.0.sessions.iter().any(|it| it.backup_for().is_some())
        {
            let rivals = self.rivals.values().map(|config| &**config);
            self.alone = self.read_with(Reader::on_top_of((*self.context).clone(), rivals))?;
        }
        let (config, warnings) = self.alone;
        Ok((self.text, Reading { plan: Plan::adding(config, self.running), warnings }))
    }
}

impl Pe {
    fn check(&self, plan: &Plan) -> Result<()> {
        plan.context.iter().try_for_each(|context| self.settings.check_reloadable(context))?;
        let (sessions, circuits) = (self.monitors.capacity(), self.forwarder.capacity());
        let capacity = Capacity { sessions, circuits, engines: 1 }.table_entries();
        let limits = Limits {
            sessions: Room { used: self.monitors.len(), capacity: sessions },
            circuits: Room { used: self.forwarder.len(), capacity: circuits },
            forwarding_keys: self.actions.key_count(),
            entries: MatchTable::ALL
                .map(|table| Room { used: self.classifier.count(table), capacity }),
            interfaces: &self.interfaces,
            tables: &self.tables,
        };
        limits.check(plan)
    }

    fn start(&mut self, Reading { mut plan, warnings }: Reading) -> Applied {
        let changes = std::mem::take(&mut plan.changes);
        self.apply(plan);
        Applied { changes, warnings }
    }

    pub fn reload_request(&self) -> ReloadRequest {
        ReloadRequest {
            path: self.settings.path.clone(),
            context: self.settings.context.clone(),
            additions: self.settings.additions.iter().cloned().collect(),
            running: self.monitors.iter().map(|it| (it.id(), it.config().clone())).collect(),
        }
    }

    /// Starts on a reload, or refuses it and changes nothing.
    pub fn reload(&mut self, reading: Reading) -> Result<Applied> {
        self.check(&reading.plan)?;
        // A reload has read every addition.
        self.inheritance.unloaded.clear();
        Ok(self.start(reading))
    }

    /// Refuses what a reload would. [`Self::preview_change`] completes the answer.
    pub fn preview(&self, reading: &mut Reading) -> Result<Preview> {
        self.check(&reading.plan)?;
        let (changes, warnings) =
            (std::mem::take(&mut reading.plan.changes), std::mem::take(&mut reading.warnings));
        let mut answer = Preview { applied: Applied { changes, warnings }, ..Preview::default() };
        if let Some(new) = &reading.plan.context {
            preview::settings(self.settings.daemon(), &new.daemon, &self.interfaces, &mut answer);
        }
        Ok(answer)
    }

    /// With no `config`, the session would be removed.
    pub fn preview_change(
        &self,
        id: MonitorId,
        config: Option<&Arc<config::Session>>,
        answer: &mut Preview,
    ) {
        let Some(monitor) = self.monitors.get(id) else { return };
        let Some(config) = config else { return preview::removal(monitor, answer) };
        let mut learned =
            self.pseudowires.of(id).map(|it| it.learned().clone()).unwrap_or_default();
        preview::change(monitor, &learned.fit(config), answer);
    }

    pub fn add_request(&self, text: Text) -> AddRequest {
        AddRequest {
            text: Arc::new(text),
            context: self.settings.context.clone(),
            running: self.monitors.len(),
            alone: Default::default(),
            rivals: HashMap::new(),
        }
    }

    /// Stores an addition and starts on it, or refuses it and changes nothing.
    pub fn add(&mut self, text: Arc<Text>, reading: Reading) -> Result<Applied> {
        self.check(&reading.plan)?;
        let (number, names) = (self.settings.additions.next_number(), &reading.plan.changes.added);
        let mut records: Vec<Record> =
            vec![(Key::Addition(number), Some(Value::Text(text.clone())))];
        records
            .extend(names.iter().map(|it| (Key::Added(it.clone()), Some(Value::Addition(number)))));
        // An addition that no longer loads has no session, so its name is free.
        let ended = self.settings.additions.ending_with(names);
        records.extend(ended.into_iter().map(|number| (Key::Addition(number), None)));
        self.write(&records)?;
        self.settings.additions.insert(number, text);
        for name in names {
            self.settings.additions.insert_name(number, name.clone());
            self.inheritance.unloaded.remove(name);
        }
        Ok(self.start(reading))
    }

    /// Stores the removal of an added session and starts on it, or refuses it and changes nothing.
    pub fn remove(&mut self, name: &str) -> Result<Changes> {
        let found = self.monitors.find(name).map(|it| (it.id(), it.config().clone()));
        if !self.settings.additions.has(name) {
            found?;
            let file = self.settings.path.display();
            bail!("{name:?} belongs to {file}; remove it there, and run `vccvctl reload`");
        }
        if let Some(backup) = found.as_ref().ok().and_then(|&(id, _)| self.backup_of(id)) {
            bail!("{name:?} has a backup; remove {:?} first", backup.name());
        }
        let ended =
            self.settings.additions.ending_with(&[name.into()]).into_iter().map(Key::Addition);
        let records: Vec<Record> =
            [Key::Added(name.into())].into_iter().chain(ended).map(|key| (key, None)).collect();
        self.write(&records)?;
        self.settings.additions.remove_name(name);
        // An addition that no longer loads has no session, and can be removed all the same.
        let Some(session) = found.ok().filter(|_| !self.inheritance.unloaded.remove(name)) else {
            return Ok(Changes {
                removed: vec![name.into()],
                unchanged: self.monitors.len(),
                ..Changes::default()
            });
        };
        let plan = Plan::removing(&session, &self.settings.context, self.monitors.len());
        Ok(self.start(Reading { plan, warnings: Vec::new() }).changes)
    }

    pub fn backup_of(&self, id: MonitorId) -> Option<&Monitor> {
        let own = self.pseudowires.of(id)?.id();
        match *self.services.of(own)?.1.pseudowires() {
            [primary, backup, ..] if primary == own => self.monitor_of(backup),
            _ => None,
        }
    }

    /// Whether a controller added the session, so that a reload leaves it alone.
    pub fn is_added(&self, name: &str) -> bool {
        self.settings.additions.has(name) && !self.inheritance.unloaded.contains(name)
    }
}

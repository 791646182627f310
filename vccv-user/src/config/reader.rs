//! Reads the main file, the files that it includes, and then any texts that a controller has added.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::conflicts::Conflicts;
use super::error::{Places, Problem};
use super::fields::Fields;
use super::profile::{self, Profiles};
use super::{
    AppliedBy, Config, Daemon, Error, Kind, Ldp, MAX_SESSIONS, Session, include, ldp, pieces,
    syntax, text, values,
};

const MAX_PROBLEMS: usize = 20;
const MAX_WARNINGS: usize = 20;

/// All of a configuration but its sessions.
#[derive(Clone, Debug, Default)]
pub struct Context {
    pub daemon: Daemon,
    pub ldp: Option<Ldp>,
    pub(super) profiles: Profiles,
}

impl Context {
    /// The settings that differ, among those that a reload applies.
    pub fn differences(&self, new: &Self) -> Vec<String> {
        let changed = self.daemon.changed_keys(&new.daemon);
        changed.filter(|&(_, by)| by == AppliedBy::Reload).map(|(key, _)| key.into()).collect()
    }
}

#[derive(Default)]
pub struct Reader {
    config: Config,
    conflicts: Conflicts,
    warnings: Vec<String>,
    /// A backup's primary may be among sessions that this reader has not seen.
    skips_backups: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Main,
    Included,
    Added,
}

/// One text, and what has been found in it.
struct Source<'a> {
    origin: Origin,
    path: PathBuf,
    text: Cow<'a, str>,
    /// The ranges of its sessions' tables, which are parsed one at a time.
    pieces: Vec<Range<usize>>,
    /// The text without those, if it has sessions too.
    rest: Option<String>,
    /// Where each interface is first named.
    first_offsets: HashMap<String, usize>,
    /// Each backup's place in the sessions, and a problem to complete if it has no primary.
    backups: Vec<(usize, Problem)>,
    problems: Vec<Problem>,
    warnings: Vec<Problem>,
}

impl<'a> Source<'a> {
    fn new(origin: Origin, path: &Path, text: Cow<'a, str>) -> Self {
        Self {
            origin,
            path: path.into(),
            text,
            pieces: Vec::new(),
            rest: None,
            first_offsets: HashMap::new(),
            backups: Vec::new(),
            problems: Vec::new(),
            warnings: Vec::new(),
        }
    }

    fn error(&self, problem: &Problem) -> Error {
        Error::of_lines(vec![Places::new(&self.path, &self.text).describe(problem)])
    }

    /// Reads all but the sessions into `context`, and returns the files that it includes.
    fn read_settings(&mut self, context: &mut Context) -> Result<Vec<PathBuf>, Problem> {
        let (rest, pieces) = pieces::split(&self.text);
        let table = syntax::parse(&rest, 0..rest.len())?;
        let (root, dir) = (Fields::root(&table, 0), folder_of(&self.path));
        // Checked first: a newer file's unknown keys would only distract.
        root.get("version", values::version)?;
        root.allow(&[&["version", "daemon", "ldp", "profile"], &Kind::ALL.map(Kind::table)])?;
        if let Some(key) = ["daemon", "ldp"].into_iter().find(|key| root.has(key))
            && self.origin != Origin::Main
        {
            let how = if self.origin == Origin::Added { "added" } else { "included" };
            return Err(root.problem(
                key,
                format!("[{key}] cannot be {how}; put it in the daemon's own file"),
            ));
        }
        let mut included: Vec<PathBuf> = Vec::new();
        if let Some(fields) = root.table("daemon", "[daemon]")? {
            context.daemon = Daemon::read(&fields)?;
            let core = context.daemon.core_interfaces.iter();
            self.first_offsets
                .extend(core.map(|name| (name.clone(), fields.offset("core_interfaces"))));
            included = include::files(&context.daemon.include, &self.path)
                .map_err(|message| fields.problem("include", format!("include: {message}")))?;
        }
        if let Some(fields) = root.table("ldp", "[ldp]")? {
            context.ldp = ldp::read(&fields, dir)?;
        }
        let profiles = profile::read_all(&root, dir)?;
        let repeated = profiles.keys().filter(|&name| context.profiles.contains_key(name)).min();
        if let Some((name, all)) =
            repeated.zip(root.table("profile", "")?).filter(|_| self.origin == Origin::Included)
        {
            let message = format!("another file has {} too; rename one", profile::header(name));
            return Err(all.problem(name, message));
        }
        context.profiles.extend(profiles);
        root.warnings(&mut self.warnings);
        let has_sessions = Kind::ALL.iter().any(|kind| root.has(kind.table()));
        drop(table);
        (self.pieces, self.rest) = (pieces, has_sessions.then_some(rest));
        Ok(included)
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// What holds for every session of one reading.
struct Pass<'a> {
    context: &'a Context,
    only: Option<&'a BTreeSet<String>>,
}

impl Reader {
    pub fn new(text: &str, path: &Path) -> Result<Self, Error> {
        let mut reader = Self::default();
        reader.config.context = reader.read(Source::new(Origin::Main, path, text.into()), None)?;
        Ok(reader)
    }

    /// For adding to sessions that are running.
    pub fn on_top_of<'a>(context: Context, running: impl Iterator<Item = &'a Session>) -> Self {
        let mut conflicts = Conflicts::default();
        running.for_each(|session| drop(conflicts.admit(session, &context.daemon)));
        Self { config: Config { context, ..Config::default() }, conflicts, ..Self::default() }
    }

    /// For a first look at an added text, which shows the running sessions that it may concern.
    pub(crate) fn alone(context: Context) -> Self {
        Self { skips_backups: true, ..Self::on_top_of(context, std::iter::empty()) }
    }

    /// Reads sessions, and profiles of their own. `only` picks some by name.
    pub fn add(
        &mut self,
        text: &str,
        path: &Path,
        only: Option<&BTreeSet<String>>,
    ) -> Result<(), Error> {
        let before = self.config.sessions.len();
        self.read(Source::new(Origin::Added, path, text.into()), only)
            .map(drop)
            .inspect_err(|_| self.config.sessions.truncate(before))
    }

    pub fn daemon(&self) -> &Daemon {
        &self.config.context.daemon
    }

    /// About values that are valid but look like mistakes, each with its file and line.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    pub fn finish(self) -> Config {
        self.config
    }

    /// Every file's profiles are read before any session, so their order does not matter.
    fn read(
        &mut self,
        mut first: Source<'_>,
        only: Option<&BTreeSet<String>>,
    ) -> Result<Context, Error> {
        let mut context = self.config.context.clone();
        let included =
            first.read_settings(&mut context).map_err(|problem| first.error(&problem))?;
        let (mut bytes, mut sources) = (first.text.len(), vec![first]);
        for path in included {
            let mut source = Source::new(Origin::Included, &path, text::read(&path)?.into());
            bytes += source.text.len();
            if bytes as u64 > text::MAX_BYTES {
                let limit = text::MAX_BYTES >> 20;
                return Err(Error::in_file(
                    &path,
                    format!("with it, the files exceed the limit of {limit} MiB"),
                ));
            }
            source.read_settings(&mut context).map_err(|problem| source.error(&problem))?;
            sources.push(source);
        }
        for source in &mut sources {
            let result = self.read_tables(source, &Pass { context: &context, only });
            source.problems.extend(result.err());
        }
        // A primary that has a problem of its own would seem to be missing.
        if !self.skips_backups && sources.iter().all(|source| source.problems.is_empty()) {
            for source in &mut sources {
                source.problems.extend(self.check_backups(std::mem::take(&mut source.backups)));
            }
        }
        self.conclude(&sources).map(|()| context)
    }

    fn conclude(&mut self, sources: &[Source<'_>]) -> Result<(), Error> {
        let placed =
            || sources.iter().map(|source| (source, Places::new(&source.path, &source.text)));
        if sources.iter().any(|source| !source.problems.is_empty()) {
            let lines = placed().flat_map(|(source, places)| {
                source.problems.iter().map(move |p| places.describe(p))
            });
            return Err(Error::of_lines(lines.take(MAX_PROBLEMS).collect()));
        }
        for (source, places) in placed() {
            for (name, &offset) in &source.first_offsets {
                self.config.mentions.entry(name.clone()).or_insert_with(|| places.of(offset));
            }
            let room = MAX_WARNINGS - self.warnings.len();
            self.warnings
                .extend(source.warnings.iter().take(room).map(|warning| places.describe(warning)));
        }
        Ok(())
    }

    fn check_backups(&self, backups: Vec<(usize, Problem)>) -> impl Iterator<Item = Problem> {
        backups.into_iter().filter_map(|(index, Problem { offset, message })| {
            let session = self.config.sessions.get(index)?;
            let checked = self.conflicts.circuits.check_backup(session);
            Some(Problem { offset, message: message + &checked.err()? })
        })
    }

    fn read_tables(&mut self, source: &mut Source<'_>, pass: &Pass<'_>) -> Result<(), Problem> {
        if let Some(rest) = source.rest.take() {
            self.read_sessions(
                &Fields::root(&syntax::parse(&rest, 0..rest.len())?, 0),
                source,
                pass,
            )?;
        }
        let text = std::mem::take(&mut source.text);
        let result = std::mem::take(&mut source.pieces).into_iter().try_for_each(|piece| {
            let table = syntax::parse(&text, piece.clone())?;
            let root = Fields::root(&table, piece.start);
            if source.warnings.len() < MAX_WARNINGS {
                root.warnings(&mut source.warnings);
            }
            self.read_sessions(&root, source, pass)
        });
        source.text = text;
        result
    }

    fn read_sessions(
        &mut self,
        root: &Fields<'_>,
        source: &mut Source<'_>,
        pass: &Pass<'_>,
    ) -> Result<(), Problem> {
        for kind in Kind::ALL.into_iter().filter(|kind| root.has(kind.table())) {
            for fields in root.tables(kind.table(), &format!("[[{}]]", kind.table()))? {
                if let (Some(only), Some(name)) =
                    (pass.only, fields.get("name", values::name).ok().flatten())
                    && !only.contains(&name)
                {
                    continue;
                }
                let limit = pass.context.daemon.max_sessions.unwrap_or(MAX_SESSIONS);
                if self.conflicts.len() >= limit {
                    return Err(fields.problem(
                        "name",
                        format!(
                            "more than {limit} sessions; max_sessions can be at most {MAX_SESSIONS}"
                        ),
                    ));
                }
                match self.read_session(kind, &fields, source, pass.context) {
                    Ok(session) => self.config.sessions.push(session),
                    Err(problem) if source.problems.len() + 1 == MAX_PROBLEMS => {
                        return Err(problem);
                    }
                    Err(problem) => source.problems.push(problem),
                }
            }
        }
        Ok(())
    }

    fn read_session(
        &mut self,
        kind: Kind,
        fields: &Fields<'_>,
        source: &mut Source<'_>,
        context: &Context,
    ) -> Result<Session, Problem> {
        let session = Session::read(kind, fields, context, folder_of(&source.path))?;
        self.conflicts
            .admit(&session, &context.daemon)
            .map_err(|(key, message)| fields.problem(key, message))?;
        let interfaces = session.interfaces().map(|name| {
            (name, if name == session.interface { "interface" } else { "also_receive_on" })
        });
        let circuit = session.forwarded_port().map(|name| (name, "attachment_circuit"));
        for (name, key) in interfaces.chain(circuit) {
            if !source.first_offsets.contains_key(name) {
                source.first_offsets.insert(name.to_owned(), fields.offset(key));
            }
        }
        if fields.has("backup_for") {
            source.backups.push((self.config.sessions.len(), fields.problem("backup_for", "")));
        }
        Ok(session)
    }
}

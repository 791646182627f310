//! The configuration file, read into validated types. `docs/configuration.md`
//! is the reference.

mod conflicts;
mod daemon;
mod error;
mod fields;
mod pieces;
mod profile;
mod pseudowire;
mod session;
mod text;
mod values;

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

pub use daemon::{DEFAULT_SOCKET, Daemon, MAX_TUNNEL_LABELS, XdpMode};
pub use error::Error;
use error::{Places, Problem};
use fields::Fields;
pub use session::{Kind, NextHop, Session};
use toml::de::DeTable;

/// The newest file format that this release reads.
pub const VERSION: u32 = 1;
pub const MAX_SESSIONS: usize = 500_000;
const MAX_PROBLEMS: usize = 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub daemon: Daemon,
    pub sessions: Vec<Session>,
    /// Where each interface is first named, as `file:line`.
    pub mentions: HashMap<String, String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` names the file in messages.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        let mut reader = Reader::default();
        if let Err(problem) = reader.read(text) {
            reader.problems.push(problem);
        }
        let places = Places::new(path, text);
        if !reader.problems.is_empty() {
            return Err(Error::at(&places, reader.problems));
        }
        let mentions = reader.mentions.into_iter().map(|(name, at)| (name, places.of(at)));
        reader.config.sessions.shrink_to_fit();
        Ok(Self { mentions: mentions.collect(), ..reader.config })
    }

    /// The number of sessions that the maps are made for.
    pub fn capacity(&self) -> usize {
        let roomy = (self.sessions.len() + self.sessions.len() / 8).clamp(32_768, MAX_SESSIONS);
        self.daemon.max_sessions.unwrap_or(roomy)
    }

    /// Packets a second that we send, and receive, if peers accept our intervals.
    /// Jitter shortens the average gap.
    pub fn packet_rate(&self) -> (f64, f64) {
        self.sessions.iter().fold((0.0, 0.0), |(tx, rx), session| {
            let share = if session.timers.multiplier == 1 { 0.825 } else { 0.875 };
            let rate = |us: u32| 1e6 / (f64::from(us) * share);
            (tx + rate(session.timers.tx), rx + rate(session.timers.rx))
        })
    }
}

#[derive(Default)]
struct Reader {
    config: Config,
    profiles: profile::Profiles,
    conflicts: conflicts::Conflicts,
    mentions: HashMap<String, usize>,
    problems: Vec<Problem>,
}

impl Reader {
    fn read(&mut self, text: &str) -> Result<(), Problem> {
        let (rest, pieces) = pieces::split(text);
        let table = parse_toml(&rest, 0..rest.len())?;
        let root = Fields::root(&table, 0);
        // Checked first: a newer file's unknown keys would only distract.
        root.get("version", values::version)?;
        root.allow(&[&["version", "daemon", "profile"], &Kind::ALL.map(Kind::table)])?;
        if let Some(fields) = root.table("daemon")? {
            self.config.daemon = Daemon::read(&fields)?;
        }
        self.profiles = profile::read_all(&root)?;
        self.read_sessions(&root)?;
        for piece in pieces {
            let table = parse_toml(text, piece.clone())?;
            self.read_sessions(&Fields::root(&table, piece.start))?;
        }
        Ok(())
    }

    fn read_sessions(&mut self, root: &Fields<'_>) -> Result<(), Problem> {
        for kind in Kind::ALL {
            for fields in root.tables(kind.table())? {
                let limit = self.config.daemon.max_sessions.unwrap_or(MAX_SESSIONS);
                if self.config.sessions.len() == limit {
                    let message = format!(
                        "more than {limit} sessions; max_sessions can be at most {MAX_SESSIONS}"
                    );
                    return Err(fields.problem("name", message));
                }
                let session = Session::read(kind, &fields, &self.profiles).and_then(|session| {
                    let clash = self.conflicts.admit(&session, &self.config.daemon);
                    clash.map_err(|(key, message)| fields.problem(key, message))?;
                    for name in session.interfaces() {
                        if !self.mentions.contains_key(name) {
                            let key = if name == session.interface {
                                "interface"
                            } else {
                                "also_receive_on"
                            };
                            self.mentions.insert(name.to_owned(), fields.offset(key));
                        }
                    }
                    Ok(session)
                });
                match session {
                    Ok(session) => self.config.sessions.push(session),
                    Err(problem) if self.problems.len() + 1 == MAX_PROBLEMS => return Err(problem),
                    Err(problem) => self.problems.push(problem),
                }
            }
        }
        Ok(())
    }
}

fn parse_toml(text: &str, range: Range<usize>) -> Result<DeTable<'_>, Problem> {
    let base = range.start;
    DeTable::parse(&text[range]).map(toml::Spanned::into_inner).map_err(|error| {
        let offset = base + error.span().map_or(0, |span| span.start);
        // Only the key is quoted: the value could be a secret.
        let line = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
        let key = text[line..].lines().next().and_then(|line| line.split_once('='));
        let near =
            key.map_or(String::new(), |(key, _)| format!(" at {}", key.trim().escape_debug()));
        Problem { offset, message: format!("not valid TOML{near}: {}", error.message()) }
    })
}

#[cfg(test)]
mod tests;

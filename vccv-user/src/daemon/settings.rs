//! The running configuration, apart from its sessions: the file's settings, and the
//! texts that controllers have added.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context as _, Result, bail};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard};

use crate::config::{self, AppliedBy, Config, Context, Reader};

/// One `add` request, with the names that have not been removed since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Addition {
    pub path: PathBuf,
    pub text: String,
    pub names: BTreeSet<String>,
}

pub struct Reading {
    pub config: Config,
    pub warnings: Vec<String>,
}

/// Where each interface is first named, as `file:line`.
type SourceLocations = HashMap<String, String>;

pub struct Settings {
    path: PathBuf,
    context: RefCell<Rc<Context>>,
    locations: RefCell<SourceLocations>,
    additions: RefCell<Vec<Addition>>,
    reloading: Mutex<()>,
}

impl Settings {
    pub fn new(
        path: PathBuf,
        context: Context,
        locations: SourceLocations,
        additions: Vec<Addition>,
    ) -> Self {
        Self {
            path,
            context: RefCell::new(Rc::new(context)),
            locations: RefCell::new(locations),
            additions: RefCell::new(additions),
            reloading: Mutex::default(),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn current(&self) -> Rc<Context> {
        self.context.borrow().clone()
    }

    pub fn describe_interface(&self, name: &str) -> String {
        match self.locations.borrow().get(name) {
            Some(location) => format!("{location}: interface {name:?}"),
            None => format!("interface {name:?}"),
        }
    }

    /// Keeps reloads in the order in which they read the file.
    pub async fn lock_for_reload(&self) -> MutexGuard<'_, ()> {
        self.reloading.lock().await
    }

    /// Reads the file on another thread, and returns it with the additions that it includes.
    pub async fn read_again(&self) -> Result<(Result<Reading>, Vec<Addition>)> {
        let (path, additions) = (self.path.clone(), self.additions());
        Ok(tokio::task::spawn_blocking(move || (read(&path, &additions), additions)).await?)
    }

    /// Refuses a change that no reload can apply, and says what can.
    pub fn check_reloadable(&self, new: &Context) -> Result<()> {
        let old = self.current();
        let ldp = (old.ldp != new.ldp).then_some(("[ldp]", AppliedBy::Restart));
        let changed = old.daemon.changed_keys(&new.daemon).chain(ldp);
        let (key, remedy) = match changed.min_by_key(|&(_, by)| std::cmp::Reverse(by)) {
            None | Some((_, AppliedBy::Reload)) => return Ok(()),
            Some((key, AppliedBy::Restart)) => (key, "`vccvctl restart` applies it, with no flap"),
            Some((key @ "socket", _)) if !self.additions.borrow().is_empty() => (
                key,
                "stop the daemon, move SOCKET.state, which holds the added sessions, and start it again",
            ),
            Some((key, AppliedBy::StopAndStart)) => {
                (key, "stop the daemon and start it again, which takes every session down")
            }
        };
        bail!("{}: {key} cannot change in a reload; {remedy}", self.path.display())
    }

    pub fn replace(&self, context: Context, locations: SourceLocations) {
        self.context.replace(Rc::new(context));
        self.locations.replace(locations);
    }

    pub fn add_locations(&self, locations: SourceLocations) {
        self.locations.borrow_mut().extend(locations);
    }

    pub fn additions(&self) -> Vec<Addition> {
        self.additions.borrow().clone()
    }

    pub fn added_names(&self) -> HashSet<String> {
        self.additions.borrow().iter().flat_map(|addition| addition.names.iter().cloned()).collect()
    }

    /// Undone if `save` fails.
    pub fn add(&self, addition: Addition, save: impl FnOnce() -> Result<()>) -> Result<()> {
        self.additions.borrow_mut().push(addition);
        save().inspect_err(|_| drop(self.additions.borrow_mut().pop()))
    }

    /// Forgets an added session. Undone if `save` fails.
    pub fn remove(&self, name: &str, save: impl FnOnce() -> Result<()>) -> Result<()> {
        let before = self.additions();
        self.additions
            .borrow_mut()
            .retain_mut(|addition| !addition.names.remove(name) || !addition.names.is_empty());
        save().inspect_err(|_| drop(self.additions.replace(before)))
    }
}

fn read(path: &Path, additions: &[Addition]) -> Result<Reading> {
    let mut reader = Reader::new(&config::read_text(path)?, path)?;
    let warnings = reader.warnings();
    for addition in additions {
        reader.add(&addition.text, &addition.path, Some(&addition.names)).context(
            "the file does not fit a session that was added; change the file, or use `vccvctl remove`",
        )?;
    }
    Ok(Reading { config: reader.finish(), warnings })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings() -> Settings {
        Settings::new("f.toml".into(), Context::default(), HashMap::new(), Vec::new())
    }

    #[test]
    fn a_refused_reload_names_what_would_apply_the_change() {
        let remedy = |text: &str| {
            let context = Config::parse(text, Path::new("f.toml")).unwrap().context;
            settings().check_reloadable(&context).map_err(|error| error.to_string())
        };
        assert_eq!(remedy("daemon.max_hooks = 1"), Ok(()));
        for text in ["daemon.cpus = [1]", "ldp.lsr_id = '192.0.2.1'"] {
            assert!(remedy(text).unwrap_err().contains("`vccvctl restart`"), "{text}");
        }
        for (key, value) in [("socket", "/s"), ("pin_dir", "/p"), ("xdp_mode", "generic")] {
            let error = remedy(&format!("[daemon]\ncpus = [1]\n{key} = '{value}'")).unwrap_err();
            assert!(error.contains(&format!("{key} cannot change in a reload; stop")), "{error}");
        }
    }

    #[test]
    fn a_change_of_additions_that_cannot_be_saved_is_undone() {
        let settings = settings();
        let names = BTreeSet::from(["a".to_owned(), "b".to_owned()]);
        let addition = Addition { path: "x".into(), text: String::new(), names };
        assert!(settings.add(addition.clone(), || bail!("full")).is_err());
        assert_eq!(settings.additions(), []);
        settings.add(addition.clone(), || Ok(())).unwrap();
        assert!(settings.remove("a", || bail!("full")).is_err());
        assert_eq!(settings.additions(), [addition]);
        settings.remove("a", || Ok(())).unwrap();
        assert_eq!(settings.added_names(), HashSet::from(["b".to_owned()]));
        settings.remove("b", || Ok(())).unwrap();
        assert_eq!(settings.additions(), []);
    }
}

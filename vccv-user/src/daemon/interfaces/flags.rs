//! The receive flags that vccvd has set on interfaces, and must clear when it no longer needs
//! them. A flag that was on already is not among them, and is left on.

use std::collections::BTreeSet;

use tracing::info;

use crate::netlink::{Flag, KernelChange, Tables};

#[derive(Default)]
pub struct OwnFlags {
    own: BTreeSet<(String, Flag)>,
    /// The flags that the kernel has been asked to clear. They stay ours until it has.
    clearing: BTreeSet<(String, Flag)>,
    unsaved: BTreeSet<(String, Flag)>,
}

impl OwnFlags {
    /// Takes an earlier daemon's word that a flag is ours, or no longer is.
    pub fn remember(&mut self, name: String, flag: Flag, is_ours: bool) {
        if is_ours {
            self.own.insert((name, flag));
        } else {
            self.own.remove(&(name, flag));
        }
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.own.iter().map(|(name, _)| name.clone()).collect()
    }

    /// Returns the change that makes a flag what it should be.
    pub(super) fn follow(
        &mut self,
        name: &str,
        flag: Flag,
        is_wanted: bool,
        tables: &Tables,
    ) -> Option<KernelChange> {
        let key = (name.to_owned(), flag);
        if is_wanted {
            let was_clearing = self.clearing.remove(&key);
            tables.find(name).filter(|link| was_clearing || !flag.is_on(link))?;
            if self.own.insert(key.clone()) {
                info!("{name}: turning {} mode on", flag.name());
                self.unsaved.insert(key);
            }
        } else if !(self.own.contains(&key) && self.clearing.insert(key)) {
            return None;
        }
        Some(KernelChange::SetFlag { name: name.into(), flag, is_on: is_wanted })
    }

    /// A failure counts too, since the kernel refuses only for an interface that is gone.
    pub fn handle_cleared(&mut self, name: String, flag: Flag) {
        if let Some(key) = self.clearing.take(&(name, flag)) {
            self.own.remove(&key);
            self.unsaved.insert(key);
        }
    }

    /// Returns the flags whose records are out of date, each with whether it is ours.
    pub fn take_unsaved(&mut self) -> impl Iterator<Item = ((String, Flag), bool)> {
        let unsaved = std::mem::take(&mut self.unsaved).into_iter();
        unsaved.map(|key| (key.clone(), self.own.contains(&key)))
    }
}

//! Plans: the difference between what runs and what is wanted. Making one changes nothing, and
//! needs nothing but the two configurations, so a large one is made on another thread.
//!
//! Start, reload, `add` and `remove` each make a plan, have [`Limits`] check it, and give it to the
//! PE to apply.

mod additions;
mod claims;
mod limits;
pub mod preview;
mod settings;

use std::collections::HashMap;
use std::sync::Arc;

pub use additions::{Addition, Additions, Text};
pub use claims::Claims;
pub use limits::{Limits, Room};
pub use settings::{Settings, SourceLocations};

use super::interfaces::{Usages, Use};
use super::monitors::MonitorId;
use super::paths::Routed;
use crate::api::Changes;
use crate::config::{Config, Context, Session, count_circuits};

/// A running session, with the configuration that it has or is to have.
pub type Configured = (MonitorId, Arc<Session>);

#[derive(Default)]
pub struct Plan {
    /// The file's settings, if it has been read.
    pub context: Option<Arc<Context>>,
    pub locations: SourceLocations,
    pub removed: Vec<MonitorId>,
    pub changed: Vec<Configured>,
    pub added: Vec<Arc<Session>>,
    /// The difference that the plan makes to what interfaces are used for.
    pub usages: Usages,
    /// The routed paths that it needs, each with whether all its users can wait for a neighbour.
    pub routed: HashMap<Routed, bool>,
    /// How many more of these there will be.
    circuits: isize,
    forwarding_keys: isize,
    /// What the operator is told.
    pub changes: Changes,
}

impl Plan {
    /// Plans a start, which is a change from nothing.
    pub fn starting(config: Config) -> Self {
        Self::between(&Context::default(), Vec::new(), config)
    }

    pub fn between(old: &Context, running: Vec<Configured>, new: Config) -> Self {
        let Config { context, sessions, mentions: locations } = new;
        let (old_core, new_core) = (&old.daemon.core_interfaces, &context.daemon.core_interfaces);
        let mut plan = Self { locations, ..Self::default() };
        plan.changes.settings = old.differences(&context);
        for (names, step) in [(old_core, -1), (new_core, 1)] {
            names.iter().for_each(|name| plan.usages.add(name, Use::Core, step));
        }
        let mut unmatched: HashMap<&str, &Configured> =
            running.iter().map(|it| (&it.1.name[..], it)).collect();
        for config in sessions {
            let Some((id, before)) = unmatched.remove(&config.name[..]) else {
                plan.add(config, new_core);
                continue;
            };
            if **before != config {
                plan.changes.changed.push(config.name.clone());
            } else {
                plan.changes.unchanged += 1;
                // A change of `core_interfaces` can change where a session receives.
                if config.receives_on_core(old_core) == config.receives_on_core(new_core) {
                    continue;
                }
            }
            plan.count(before, old_core, -1);
            plan.count(&config, new_core, 1);
            plan.routed.extend(Routed::of(&config).map(|routed| (routed, false)));
            plan.changed.push((*id, Arc::new(config)));
        }
        for gone in running.iter().filter(|(_, config)| unmatched.contains_key(&config.name[..])) {
            plan.remove(gone, old_core);
        }
        Self { context: Some(Arc::new(context)), ..plan }
    }

    /// `config` has only the new sessions, and `running` is how many others there are.
    pub fn adding(config: Config, running: usize) -> Self {
        let mut plan = Self { locations: config.mentions, ..Self::default() };
        plan.changes.unchanged = running;
        config
            .sessions
            .into_iter()
            .for_each(|it| plan.add(it, &config.context.daemon.core_interfaces));
        plan
    }

    pub fn removing(session: &Configured, context: &Context, running: usize) -> Self {
        let mut plan = Self::default();
        plan.changes.unchanged = running.saturating_sub(1);
        plan.remove(session, &context.daemon.core_interfaces);
        plan
    }

    fn add(&mut self, config: Session, core: &[String]) {
        self.count(&config, core, 1);
        Routed::of(&config)
            .into_iter()
            .for_each(|routed| _ = self.routed.entry(routed).or_insert(true));
        self.changes.added.push(config.name.clone());
        self.added.push(Arc::new(config));
    }

    fn remove(&mut self, (id, config): &Configured, core: &[String]) {
        self.count(config, core, -1);
        self.changes.removed.push(config.name.clone());
        self.removed.push(*id);
    }

    fn count(&mut self, config: &Session, core: &[String], step: isize) {
        let has_key =
            config.actions.as_ref().is_some_and(|actions| actions.forwarding_key.is_some());
        self.usages.count(config, core, step);
        self.circuits += step * count_circuits([config]) as isize;
        self.forwarding_keys += step * isize::from(has_key);
    }
}

#[cfg(test)]
mod tests;

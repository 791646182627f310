//! Gives the diagnosis of sessions what it needs from the daemon.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::api;
use crate::daemon::Daemon;
use crate::daemon::diagnosis::{Evidence, Surroundings, hints};
use crate::daemon::sessions::Session;
use crate::daemon::sessions::explain::Diagnosis;
use crate::dataplane::now;
use crate::engine::Snapshot;
use crate::netlink::Port;
use crate::wire::mpls::Label;

/// It remembers interfaces, so it must not be kept across an `await`.
pub struct Diagnoser<'a> {
    daemon: &'a Daemon,
    ports: RefCell<HashMap<String, Option<Port>>>,
}

impl<'a> Diagnoser<'a> {
    pub fn new(daemon: &'a Daemon) -> Self {
        Self { daemon, ports: RefCell::default() }
    }

    fn ask<T>(&self, question: impl FnOnce(&Evidence, &Surroundings<'_>) -> T) -> T {
        let Daemon { near_misses, sessions, netlink, settings, paths, .. } = self.daemon;
        let (tables, context) = (netlink.tables(), settings.current());
        let port = |name: &str| {
            let mut ports = self.ports.borrow_mut();
            ports.entry(name.into()).or_insert_with(|| Port::resolve(name, &tables).ok()).clone()
        };
        let is_local_tunnel = |label: u32| {
            netlink.routes().popped_labels().contains(&label)
                || Label::new(label)
                    .is_some_and(|label| context.daemon.local_tunnel_labels.contains(&label))
        };
        let surroundings = Surroundings {
            tables: &tables,
            core_interfaces: &paths.core(&context.daemon.core_interfaces),
            port: &port,
            is_local_tunnel: &is_local_tunnel,
        };
        question(&near_misses.evidence(now(), &sessions.read()), &surroundings)
    }

    /// What is odd about a session, whether or not it works.
    pub fn hints(
        &self,
        session: &Session,
        snapshot: &Snapshot,
        shown: &api::Session,
    ) -> Vec<String> {
        let mut all = self.ask(|evidence, surroundings| evidence.refused(session, surroundings));
        all.retain(|hint| shown.reason.as_ref().is_none_or(|reason| !reason.contains(hint)));
        all.extend(hints::unread_status(session, snapshot));
        all.extend(shown.forwarding.iter().flat_map(hints::losses));
        all
    }
}

impl Diagnosis for Diagnoser<'_> {
    fn cause(&self, session: &Session) -> Option<String> {
        self.ask(|evidence, surroundings| evidence.cause(session, surroundings))
    }

    fn guess(&self, session: &Session, was_heard: bool) -> Option<String> {
        self.ask(|evidence, surroundings| evidence.guess(session, was_heard, surroundings))
    }
}

//! Gives the diagnosis of sessions what it needs from the daemon.

use std::cell::RefCell;
use std::collections::HashMap;

use super::Session;
use super::diagnosis::{Evidence, Host, NearMisses, hints};
use super::explain::Diagnosis;
use crate::api;
use crate::daemon::pe::Pe;
use crate::engine::Snapshot;
use crate::netlink::Port;
use crate::wire::mpls::Label;

/// It remembers interfaces, so it must not be kept across an `await`.
pub struct Diagnoser<'a> {
    pe: &'a Pe,
    near_misses: &'a NearMisses,
    ports: RefCell<HashMap<String, Option<Port>>>,
}

impl<'a> Diagnoser<'a> {
    pub fn new(pe: &'a Pe, near_misses: &'a NearMisses) -> Self {
        Self { pe, near_misses, ports: RefCell::default() }
    }

    fn ask<T>(&self, question: impl FnOnce(&Evidence, &Host<'_>) -> T) -> T {
        let Pe { tables, paths, settings, interfaces, .. } = self.pe;
        let port = |name: &str| {
            let mut ports = self.ports.borrow_mut();
            ports.entry(name.into()).or_insert_with(|| Port::resolve(name, tables).ok()).clone()
        };
        let is_local_tunnel = |label: u32| {
            paths.routes().popped_labels().contains(&label)
                || Label::new(label)
                    .is_some_and(|label| settings.daemon().local_tunnel_labels.contains(&label))
        };
        let core: Vec<String> =
            interfaces.core().map(|interface| interface.name().into()).collect();
        let host =
            Host { tables, core_interfaces: &core, port: &port, is_local_tunnel: &is_local_tunnel };
        question(&self.near_misses.evidence(self.pe.now(), self.pe), &host)
    }

    /// What is odd about a session, whether or not it works.
    pub fn hints(
        &self,
        session: &Session<'_>,
        snapshot: &Snapshot,
        shown: &api::Session,
    ) -> Vec<String> {
        let mut all = self.ask(|evidence, host| evidence.refused(session, host));
        all.retain(|hint| shown.reason.as_ref().is_none_or(|reason| !reason.contains(hint)));
        all.extend(hints::unread_status(session, snapshot));
        all.extend(shown.forwarding.iter().flat_map(hints::losses));
        all
    }
}

impl Diagnosis for Diagnoser<'_> {
    fn cause(&self, session: &Session<'_>) -> Option<String> {
        self.ask(|evidence, host| evidence.cause(session, host))
    }

    fn guess(&self, session: &Session<'_>, was_heard: bool) -> Option<String> {
        self.ask(|evidence, host| evidence.guess(session, was_heard, host))
    }
}

//! The sessions by number and by name, and the discriminators that they take up.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Result, anyhow};

use super::Session;
use crate::config;
use crate::daemon::SessionId;
use crate::proto::bfd::Role;
use crate::proto::monitor::source_discriminator;
use crate::proto::negotiation::Signalled;
use crate::wire::fec::Fec;

/// What a change has done to a session's BFD session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Kept,
    /// It ends, and another starts with a new discriminator.
    Replaced,
}

/// A session's number, discriminator and source port in the process before.
type Previous = (u32, u32, u16);

#[derive(Default)]
pub struct SessionTable {
    sessions: Vec<Option<Box<Session>>>,
    ids: HashMap<String, SessionId>,
    free: BTreeSet<SessionId>,
    discriminators: HashSet<u32>,
    /// How many sessions have each FEC.
    fecs: HashMap<Fec, usize>,
}

impl SessionTable {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(id.index())?.as_deref()
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.sessions.get_mut(id.index())?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        let places = (0..).map(SessionId::new).zip(&self.sessions);
        places.filter_map(|(id, session)| Some((id, session.as_deref()?)))
    }

    pub fn ids(&self) -> Vec<SessionId> {
        self.iter().map(|(id, _)| id).collect()
    }

    pub fn id(&self, name: &str) -> Option<SessionId> {
        self.ids.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Result<(SessionId, &Session)> {
        self.id(name).and_then(|id| Some((id, self.get(id)?))).ok_or_else(|| unknown(name))
    }

    pub fn find_mut(&mut self, name: &str) -> Result<(SessionId, &mut Session)> {
        self.id(name).and_then(|id| Some((id, self.get_mut(id)?))).ok_or_else(|| unknown(name))
    }

    pub fn has_fec(&self, fec: &Fec) -> bool {
        self.fecs.contains_key(fec)
    }

    /// Gives the session the lowest free number.
    pub fn insert(&mut self, session: Session) -> SessionId {
        self.place(session, None)
    }

    /// At start-up. A session whose identity is among `previous` keeps what its peer knows it by.
    pub fn insert_all(
        &mut self,
        sessions: impl Iterator<Item = Session>,
        mut previous: HashMap<u64, Previous>,
    ) -> Vec<SessionId> {
        let place = |session: Session| {
            let previous = previous.remove(&session.identity());
            self.place(session, previous)
        };
        sessions.map(place).collect()
    }

    fn place(&mut self, mut session: Session, previous: Option<Previous>) -> SessionId {
        let id = self.free.pop_first().unwrap_or(SessionId::new(self.sessions.len() as u32));
        session.set_id(id, previous.map(|(number, _, source_port)| (number, source_port)));
        self.assign_discriminator(
            &mut session,
            previous.map(|(_, discriminator, _)| discriminator),
        );
        self.ids.insert(session.name().to_owned(), id);
        self.count_fec(&session, true);
        self.sessions.resize_with(self.sessions.len().max(id.index() + 1), || None);
        self.sessions[id.index()] = Some(Box::new(session));
        id
    }

    /// `config` has the name that the session has.
    pub fn set_config(&mut self, id: SessionId, config: config::Session) -> Continuity {
        self.update(id, |session| session.set_config(config))
    }

    pub fn set_signalled(&mut self, id: SessionId, signalled: Option<Signalled>) -> Continuity {
        self.update(id, |session| session.set_signalled(signalled))
    }

    fn update(&mut self, id: SessionId, change: impl FnOnce(&mut Session)) -> Continuity {
        let Some(mut session) = self.sessions.get_mut(id.index()).and_then(Option::take) else {
            return Continuity::Kept;
        };
        let (identity, taken) =
            (session.identity(), discriminators(&session, session.discriminator()));
        self.count_fec(&session, false);
        change(&mut session);
        self.count_fec(&session, true);
        let is_kept = session.identity() == identity;
        if !is_kept {
            self.release(taken);
            self.assign_discriminator(&mut session, None);
        }
        self.sessions[id.index()] = Some(session);
        if is_kept { Continuity::Kept } else { Continuity::Replaced }
    }

    pub fn remove(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id.index()).and_then(Option::take) else {
            return;
        };
        self.ids.remove(session.name());
        self.release(discriminators(&session, session.discriminator()));
        self.count_fec(&session, false);
        self.free.insert(id);
    }

    /// Random and unique, unless it is configured or inherited. An MPLS-TP peer
    /// remembers ours through a fault, and we would take a forgotten one for
    /// mis-connectivity; so there it derives from the configuration.
    fn assign_discriminator(&mut self, session: &mut Session, inherited: Option<u32>) {
        let stable = session.plan().mep.is_some().then_some((session.identity() >> 32) as u32);
        let mut candidates =
            inherited.into_iter().chain(stable).chain(std::iter::repeat_with(|| fastrand::u32(..)));
        let is_free = |&candidate: &u32| {
            let needed = discriminators(session, candidate);
            candidate != 0 && !needed.iter().any(|d| self.discriminators.contains(d))
        };
        let chosen = session.config().discriminator.or_else(|| candidates.find(is_free));
        session.set_discriminator(chosen.unwrap_or(1));
        self.discriminators.extend(discriminators(session, session.discriminator()));
    }

    fn release(&mut self, discriminators: [u32; 2]) {
        for old in discriminators {
            self.discriminators.remove(&old);
        }
    }

    fn count_fec(&mut self, session: &Session, present: bool) {
        let Some(fec) = session.fec() else { return };
        let count = self.fecs.entry(fec.clone()).or_default();
        *count = if present { *count + 1 } else { count.saturating_sub(1) };
        if *count == 0 {
            self.fecs.remove(fec);
        }
    }
}

fn unknown(name: &str) -> anyhow::Error {
    anyhow!("there is no session named {name:?}; `vccvctl show` lists them")
}

/// The discriminators that a session takes up. They are the same unless it has two halves.
fn discriminators(session: &Session, first: u32) -> [u32; 2] {
    let has_source = session.plan().profile.role == Role::Sink;
    [first, if has_source { source_discriminator(first) } else { first }]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::sessions::samples::{config, table};
    use crate::wire::capability::Capabilities;

    const FIRST: SessionId = SessionId::new(0);

    fn new(index: u32) -> Session {
        Session::new(config(index, ""), false, Default::default())
    }

    #[test]
    fn a_removed_session_frees_its_number_its_name_and_its_fec() {
        let mut table = table(&["pw_id = 1", ""]);
        let fec = table.get(FIRST).unwrap().fec().unwrap().clone();
        assert!(table.has_fec(&fec));
        table.remove(FIRST);
        assert!(!table.has_fec(&fec) && table.find("pw0").is_err());
        assert_eq!([table.insert(new(5)), table.insert(new(6))].map(SessionId::number), [0, 2]);
        assert_eq!((table.len(), table.discriminators.len()), (3, 3));
    }

    #[test]
    fn new_timers_keep_the_bfd_session_and_new_types_replace_it() {
        let mut table = table(&[""]);
        let discriminator = table.get(FIRST).unwrap().discriminator();
        assert_eq!(table.set_config(FIRST, config(0, "interval = '1s'")), Continuity::Kept);
        assert_eq!(table.get(FIRST).unwrap().discriminator(), discriminator);
        assert_eq!(table.set_config(FIRST, config(0, "cc = 'ttl'")), Continuity::Replaced);
        assert_eq!(table.discriminators, [table.get(FIRST).unwrap().discriminator()].into());
    }

    #[test]
    fn only_the_same_session_inherits_a_discriminator_and_a_port() {
        let mut table = SessionTable::default();
        let previous = HashMap::from([(new(1).identity(), (9, 77, 50_000))]);
        let ids = table.insert_all([new(0), new(1)].into_iter(), previous);
        let [other, same] = [0, 1].map(|index| table.get(ids[index]).unwrap());
        assert_eq!((same.discriminator(), same.source_port()), (77, 50_000));
        assert!(other.discriminator() != 77 && other.source_port() == 49_152);
    }

    #[test]
    fn a_learned_label_goes_with_the_fec_that_it_was_learned_for() {
        let keys = |id: u32| format!("signalling = 'ldp'\npw_id = {id}\n");
        let mut table = table(&[&keys(1)]);
        let types = Capabilities { cc: 1, cv: 0x10, extended_cv: 0 };
        let round = Signalled { advertised: types, received: types, ..Signalled::default() };
        table.set_signalled(FIRST, Some(Signalled { remote_label: Some(20), ..round }));
        table.set_config(FIRST, config(0, &(keys(1) + "interval = '1s'")));
        assert_eq!(table.get(FIRST).unwrap().remote_label(), Some(20));
        table.set_config(FIRST, config(0, &keys(2)));
        assert_eq!(table.get(FIRST).unwrap().remote_label(), None);
    }
}

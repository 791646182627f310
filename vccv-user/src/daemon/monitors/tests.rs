use std::sync::Arc;

use super::*;
use crate::config::Session;
use crate::daemon::paths;
use crate::daemon::samples::config;
use crate::daemon::simulation::Maps;
use crate::dataplane::Capacity;
use crate::engine::Change;
use crate::proto::encap::Match;
use crate::proto::monitor::Condition;

const CAPACITY: Capacity = Capacity { sessions: 256, circuits: 1, engines: 1 };

fn terms(config: Arc<Session>) -> Terms {
    Terms { config, agreed: None }
}

pub struct Rig {
    pub monitors: Monitors,
    pub left: paths::tests::Rig,
    pub ids: Vec<MonitorId>,
    pub maps: Maps,
    classifier: Classifier,
}

impl Rig {
    /// Makes one monitor for each text of keys, with its next hop resolved.
    pub fn new(keys: &[&str]) -> Self {
        let (maps, mut left) = (Maps::new(CAPACITY), paths::tests::Rig::new());
        left.answer((1, [192, 0, 2, 2].into()), 2);
        let classifier = Classifier::new(Box::new(maps.clone()), maps.shared);
        let monitors = Monitors::new(CAPACITY.sessions);
        let mut rig = Self { monitors, left, ids: Vec::new(), maps, classifier };
        (0..).zip(keys).for_each(|(index, keys)| _ = rig.insert(0, config(index, keys), None));
        rig
    }

    fn insert(
        &mut self,
        second: u64,
        config: Arc<Session>,
        previous: Option<Previous>,
    ) -> MonitorId {
        let path = self.left.acquire(&config);
        self.ids.push(
            self.monitors.insert(Instant(second * SECOND), terms(config), path, |_| previous),
        );
        self.ids[self.ids.len() - 1]
    }

    pub fn get(&self, index: usize) -> &Monitor {
        self.monitors.get(self.ids[index]).unwrap()
    }

    pub fn set_condition(&mut self, index: usize, new: Condition) {
        let (remote_state, remote_diag, old_state) =
            (new.state, new.diag, self.get(index).condition().state);
        let change = Change {
            session: 0,
            at: Instant(0),
            old_state,
            new,
            remote_state,
            remote_diag,
            silence_us: 0,
        };
        self.monitors.get_mut(self.ids[index]).unwrap().handle_change(0, change);
    }

    /// Returns each write that the monitors need, as the label, the monitor and whether it is present.
    fn classify(&mut self) -> Vec<(u32, u32, bool)> {
        let mut due: VecDeque<MonitorId> = self.ids.iter().copied().collect();
        while let Some(id) = due.pop_front() {
            due.extend(self.classifier.follow(id, &mut self.monitors, &self.left.interfaces));
        }
        let describe = |(entry, is_present): (Match, bool)| match entry {
            Match::Label(key, channel) => (key.label, channel.session, is_present),
            _ => panic!("{entry:?}"),
        };
        self.maps.contents.borrow_mut().writes.drain(..).map(describe).collect()
    }
}

#[test]
fn a_removed_monitor_frees_its_name_and_its_fec_at_once_and_its_number_later() {
    let mut rig = Rig::new(&["pw_id = 1", ""]);
    let fec = rig.get(0).config().fec().unwrap().clone();
    assert!(rig.monitors.has_fec(&fec));
    rig.monitors.remove(Instant(0), rig.ids[0]);
    assert!(!rig.monitors.has_fec(&fec) && rig.monitors.find("pw0").is_err());
    let numbers =
        [0, 1].map(|second| rig.insert(second, config(5 + second as u32, ""), None).number());
    assert_eq!((numbers, rig.monitors.discriminators.len()), ([2, 0], 3));
    assert!(rig.monitors.get(rig.ids[0]).is_none());
}

#[test]
fn a_full_table_uses_a_freed_number_at_once() {
    let mut rig = Rig::new(&[""; CAPACITY.sessions]);
    rig.monitors.remove(Instant(0), rig.ids[1]);
    assert_eq!(rig.insert(0, config(9, ""), None).number(), 1);
}

#[test]
fn new_timers_keep_the_bfd_session_and_new_types_replace_it() {
    let mut rig = Rig::new(&[""]);
    let (id, discriminator) = (rig.ids[0], rig.get(0).discriminator());
    assert_eq!(rig.monitors.set_terms(id, terms(config(0, "interval = '1s'"))), Continuity::Kept);
    assert_eq!(rig.get(0).discriminator(), discriminator);
    assert_eq!(rig.monitors.set_terms(id, terms(config(0, "cc = 'ttl'"))), Continuity::Replaced);
    assert_eq!(rig.monitors.discriminators, [rig.get(0).discriminator()].into());
}

#[test]
fn a_monitor_inherits_a_port_and_a_discriminator_that_no_other_has() {
    let mut rig = Rig::new(&[]);
    (0..2).for_each(|index| _ = rig.insert(0, config(index, ""), Some((9, 77, 50_000))));
    assert_eq!(rig.get(0).previous(), Some((9, 77, 50_000)));
    assert_ne!(rig.get(1).discriminator(), 77);
}

#[test]
fn a_label_changes_hands_only_once_its_holder_has_let_go_and_nothing_is_written_twice() {
    let mut rig = Rig::new(&["", ""]);
    assert_eq!(rig.classify(), [(100, 0, true), (101, 1, true)]);
    assert_eq!(rig.classify(), []);
    for (index, id) in (0..).zip(rig.ids.clone()) {
        let moved = Session { name: format!("pw{index}"), ..(*config(index + 1, "")).clone() };
        rig.monitors.set_terms(id, terms(moved.into()));
    }
    assert_eq!(rig.classify(), [(100, 0, false), (102, 1, true), (101, 1, false), (101, 0, true)]);
}

#[test]
fn the_second_claim_on_a_device_and_vlan_is_refused() {
    let mut rig = Rig::new(&["vlans = [10]"]);
    let second = Session { name: "second".into(), ..(*config(0, "interface = 'eth0.10'")).clone() };
    rig.insert(0, second.into(), None);
    assert_eq!(rig.classify(), [(100, 0, true)]);
    assert_eq!(
        rig.get(1).fault(),
        Some("\"pw0\" receives the same packets on the same device and VLAN")
    );
}

#[test]
fn a_routed_pseudowire_claims_its_label_on_every_core_port() {
    let mut rig = Rig::new(&["interface = 'member0'"]);
    let id = rig.insert(
        0,
        Session { name: "routed".into(), ..(*config(0, "# routed")).clone() }.into(),
        None,
    );
    rig.monitors.get_mut(id).unwrap().receives_on_core = true;
    rig.classifier.follow_core(&rig.left.interfaces).unwrap();
    assert!(rig.classify().len() == 1 && rig.get(1).fault().is_some());
}

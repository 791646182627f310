use std::collections::BTreeMap;

use super::*;
use crate::daemon::sessions::samples;
use crate::proto::assessment::Assessment;
use crate::proto::defects::{Defect, Defects};
use crate::proto::monitor::Condition;
use crate::proto::time::SECOND;
use crate::wire::bfd::State;

type Map = BTreeMap<u32, Forwarding>;

impl ForwardingMap for Map {
    fn set(&mut self, key: u32, value: Option<Forwarding>) -> Result<()> {
        self.remove(&key);
        self.extend(value.map(|value| (key, value)));
        Ok(())
    }

    fn keys(&mut self) -> Result<Vec<u32>> {
        Ok(Map::keys(self).copied().collect())
    }
}

struct Rig {
    actions: Actions,
    sessions: SessionTable,
    map: Map,
}

impl Rig {
    fn new(keys: &[&str]) -> Self {
        let (actions, sessions) = (Actions::new(BTreeSet::new()), samples::table(keys));
        actions.follow_table(&sessions, &mut Map::new()).unwrap();
        Self { actions, sessions, map: Map::new() }
    }

    fn report(&mut self, second: u64, number: u32, works: bool) -> Updated {
        let (id, state) = (SessionId::new(number), if works { State::Up } else { State::Down });
        let (session, defects) =
            (self.sessions.get_mut(id).unwrap(), Defects::default().with(Defect::Receive, !works));
        session.set_condition(Condition {
            state,
            defects,
            assessment: if works { Assessment::Working } else { Assessment::Failed },
            ..Default::default()
        });
        let updated = self.actions.update_verdict(Instant(second * SECOND), id, session);
        self.actions.apply(id, session, false, &mut self.map).unwrap();
        updated
    }
}

#[test]
fn the_map_follows_the_verdict_and_loses_the_keys_of_removed_sessions() {
    let mut rig = Rig::new(&["forwarding_key = 7\nhold_down = '5s'"]);
    assert!(rig.report(0, 0, true).must_save && !rig.report(1, 0, true).must_save);
    assert_eq!(
        rig.map[&7],
        Forwarding { up: 1, local_label: 100, remote_label: 99, control_word: 1 }
    );
    rig.report(2, 0, false);
    assert_eq!((rig.report(3, 0, true).next, rig.map[&7].up), (Instant(8 * SECOND), 0));
    rig.report(8, 0, true);
    assert_eq!(rig.map[&7].up, 1);
    rig.actions.follow_table(&SessionTable::default(), &mut rig.map).unwrap();
    assert!(rig.map.is_empty());
}

#[test]
fn a_circuit_goes_down_only_when_all_its_sessions_have_failed() {
    let mut rig = Rig::new(&["attachment_circuit = 'ac0'\ndrop_carrier = true"; 2]);
    rig.report(0, 0, false);
    assert_eq!(rig.actions.carriers.changes(), []);
    rig.report(0, 1, false);
    assert_eq!(rig.actions.carriers.changes(), [("ac0".to_owned(), true)]);
}

#[test]
fn a_later_call_of_a_hook_replaces_the_one_that_waits() {
    let mut rig = Rig::new(&["hook = ['/bin/true']"]);
    rig.report(0, 0, true);
    rig.report(1, 0, false);
    let calls = std::iter::from_fn(|| rig.actions.hooks.next(&Default::default()));
    let calls: Vec<_> = calls.map(|(_, call)| call.environment).collect();
    assert!(calls.len() == 1 && calls[0].contains(&("VCCV_STATE", "down".into())));
}

#[test]
fn a_circuit_that_was_down_before_a_restart_waits_out_the_hold_down() {
    let mut rig = Rig::new(&["attachment_circuit = 'ac0'\ndrop_carrier = true\nhold_down = '5s'"]);
    rig.actions = Actions::new(["ac0".to_owned()].into());
    rig.actions.follow_table(&rig.sessions, &mut rig.map).unwrap();
    rig.sessions.get_mut(SessionId::new(0)).unwrap().set_usable(Some(false));
    rig.report(0, 0, true);
    assert_eq!(rig.actions.carriers.changes(), []);
    rig.report(5, 0, true);
    assert_eq!(rig.actions.carriers.changes(), [("ac0".to_owned(), false)]);
}

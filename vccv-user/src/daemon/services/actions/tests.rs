use super::*;
use crate::daemon::monitors;
use crate::netlink::KernelChange;
use crate::netlink::samples::tables;
use crate::proto::assessment::Assessment;
use crate::proto::defects::{Defect, Defects};
use crate::proto::monitor::Condition;
use crate::proto::time::SECOND;
use crate::wire::bfd::State;

const DROPS: &str = "attachment_circuit = 'bond0'\ndrop_carrier = true\n";

struct Rig {
    actions: Actions,
    left: monitors::tests::Rig,
}

impl Rig {
    fn new(keys: &[&str]) -> Self {
        let (mut actions, left) = (Actions::default(), monitors::tests::Rig::new(keys));
        left.monitors.iter().for_each(|it| actions.configure(it.id(), None, Some(it.config())));
        Self { actions, left }
    }

    /// Returns when to call again, and whether the stored state has changed.
    fn report(&mut self, second: u64, index: usize, works: bool) -> (Instant, bool) {
        let condition = Condition {
            state: if works { State::Up } else { State::Down },
            defects: Defects::default().with(Defect::Receive, !works),
            assessment: if works { Assessment::Working } else { Assessment::Failed },
            ..Condition::default()
        };
        self.left.set_condition(index, condition);
        let updated = self.actions.update(Instant(second * SECOND), self.left.get(index), "eth0");
        self.actions.apply(self.left.get(index), false, &mut self.left.maps.clone()).unwrap();
        updated
    }

    fn entry(&self) -> Option<Forwarding> {
        self.left.maps.contents.borrow().forwarding.get(&7).copied()
    }

    /// Returns whether the port is to be up, if it is to change.
    fn port_change(&mut self) -> Option<bool> {
        match self.actions.carriers.poll(Instant(0), &tables()).pop()? {
            KernelChange::SetLinkUp { is_up, .. } => Some(is_up),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn the_map_follows_the_session_and_loses_its_key_when_the_plan_ends() {
    let mut rig = Rig::new(&["forwarding_key = 7\nhold_down = '5s'"]);
    assert!(rig.report(0, 0, true).1 && !rig.report(1, 0, true).1);
    let up = Forwarding { up: 1, local_label: 100, remote_label: 99, control_word: 1 };
    assert_eq!(rig.entry(), Some(up));
    rig.report(2, 0, false);
    assert_eq!((rig.report(3, 0, true).0, rig.entry().unwrap().up), (Instant(8 * SECOND), 0));
    rig.report(8, 0, true);
    rig.actions.configure(rig.left.ids[0], Some(rig.left.get(0).config()), None);
    assert_eq!(rig.entry(), Some(up));
    rig.actions.handle_plan_end(&mut rig.left.maps).unwrap();
    assert_eq!(rig.entry(), None);
}

#[test]
fn a_port_goes_down_only_when_all_its_sessions_have_failed() {
    let mut rig = Rig::new(&[DROPS; 2]);
    for (index, expected) in [(0, None), (1, Some(false))] {
        rig.report(0, index, false);
        assert_eq!(rig.port_change(), expected);
    }
}

#[test]
fn a_later_call_of_a_hook_replaces_the_one_that_waits() {
    let mut rig = Rig::new(&["hook = ['/bin/true']"]);
    rig.report(0, 0, true);
    rig.report(1, 0, false);
    let calls = Vec::from_iter(std::iter::from_fn(|| rig.actions.hooks.next(|_| false)));
    assert!(calls.len() == 1 && calls[0].1.environment.contains(&("VCCV_STATE", "down".into())));
}

#[test]
fn a_port_that_was_down_before_a_restart_waits_out_the_hold_down() {
    let mut rig = Rig::new(&[&format!("{DROPS}hold_down = '5s'")]);
    rig.actions.carriers.remember(Instant(0), "bond0".into(), Some(Hold::Down), &tables());
    rig.actions.restore(rig.left.ids[0], Followed { usable: Some(false), ..Followed::default() });
    for (second, expected) in [(0, None), (5, Some(true))] {
        rig.report(second, 0, true);
        assert_eq!(rig.port_change(), expected);
    }
}

#[test]
fn a_hook_that_has_not_run_is_run_by_the_next_daemon_which_holds_nothing_down() {
    let [mut old, mut new] =
        [(); 2].map(|()| Rig::new(&["hook = ['/bin/true']\nhold_down = '5s'"]));
    old.report(0, 0, true);
    new.actions.restore(new.left.ids[0], old.actions.to_store(old.left.get(0)));
    new.report(1, 0, true);
    let (_, call) = new.actions.hooks.next(|_| false).unwrap();
    assert!(call.environment.contains(&("VCCV_STATE", "up".into())));
    assert!(
        !new.actions.is_held(new.left.ids[0])
            && !new.actions.to_store(new.left.get(0)).is_hook_owed
    );
}

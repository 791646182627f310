use super::*;
use crate::daemon::monitors::tests::Rig;
use crate::daemon::samples::config;
use crate::proto::monitor::{Condition, Inputs};
use crate::proto::negotiation::Signalled;
use crate::proto::time::{Instant, SECOND};
use crate::wire::capability::Capabilities;
use crate::wire::status::{Message, Status as Bits};

fn pseudowires(rig: &Rig, learned: &Learned) -> Pseudowires {
    let mut all = Pseudowires::default();
    rig.monitors.iter().for_each(|monitor| all.insert(monitor, learned.clone()));
    all
}

fn message(refresh_seconds: u16, status: Bits) -> Message {
    Message { refresh_seconds, is_acknowledgement: false, status }
}

#[test]
fn a_learned_label_goes_with_the_fec_that_it_was_learned_for() {
    let keys = |id: u32| format!("signalling = 'ldp'\npw_id = {id}\n");
    let types = Capabilities { cc: 1, cv: 0x10, extended_cv: 0 };
    let round = Signalled {
        advertised: types,
        received: types,
        remote_label: Some(20),
        ..Signalled::default()
    };
    let mut learned = Learned { signalled: Some(round.into()), ..Learned::default() };
    let mut has_label = |keys: String| {
        learned.fit(&config(0, &keys)).encapsulation().labels().unwrap().remote.is_some()
    };
    assert_eq!(
        [keys(1), keys(1) + "interval = '1s'", keys(2), keys(1)].map(&mut has_label),
        [true, true, false, false]
    );
}

#[test]
fn the_peers_status_ends_with_static_status_itself() {
    let mut learned = Learned { peer_status: Bits::AC_RECEIVE, ..Learned::default() };
    for (keys, expected) in [("static_status = true", Bits::AC_RECEIVE), ("", Bits::CLEAR)] {
        learned.fit(&config(0, keys));
        assert_eq!(learned.peer_status, expected);
    }
}

#[test]
fn the_peers_status_keeps_its_own_refresh_time_through_a_restart() {
    let rig = Rig::new(&["static_status = true"]);
    for (refresh, lasts) in [(0, true), (10, false), (2000, true)] {
        let mut old = pseudowires(&rig, &Learned::default());
        let old = old.of_mut(rig.ids[0]).unwrap();
        old.handle_status(Instant(0), rig.get(0), message(refresh, Bits::AC_RECEIVE), false);
        let mut new = pseudowires(&rig, old.learned());
        let new = new.of_mut(rig.ids[0]).unwrap();
        for (second, holds) in [(1, true), (6000, lasts)] {
            new.poll_status(Instant(second * SECOND), rig.get(0), (Bits::CLEAR, true), drop);
            assert_eq!(new.learned().peer_status, Bits::AC_RECEIVE.when(holds));
        }
    }
}

#[test]
fn a_relayed_message_never_undoes_one_that_came_straight_from_the_peer() {
    let rig = Rig::new(&["static_status = true"]);
    let mut all = pseudowires(&rig, &Learned::default());
    let pseudowire = all.of_mut(rig.ids[0]).unwrap();
    for (bits, is_relayed, expected) in [(2, true, 2), (4, false, 4), (2, true, 4)] {
        pseudowire.handle_status(Instant(0), rig.get(0), message(600, Bits(bits)), is_relayed);
        assert_eq!(pseudowire.learned().peer_status, Bits(expected));
    }
}

#[test]
fn a_receive_defect_is_reported_for_a_while_and_only_after_up() {
    let mut rig = Rig::new(&["static_status = true"]);
    let mut all = pseudowires(&rig, &Learned::default());
    let pseudowire = all.of_mut(rig.ids[0]).unwrap();
    for (second, deaf, has_been_up, bits) in [
        (0, true, false, 0),
        (1, false, true, 0),
        (2, true, true, 8),
        (31, true, true, 8),
        (32, true, true, 0),
    ] {
        rig.set_condition(0, Condition { deaf, has_been_up, ..Condition::default() });
        pseudowire.poll(Instant(second * SECOND), rig.get(0), None);
        assert_eq!(pseudowire.local_status(rig.get(0), Inputs::default()), Bits(bits));
    }
}

#[test]
fn a_dead_link_is_reported_where_no_bfd_can() {
    let rig = Rig::new(&["cv = 'none'", "forwarding_key = 1", "signalling = 'ldp'\npw_id = 1"]);
    let all = pseudowires(&rig, &Learned::default());
    let status = |monitor: &Monitor| {
        let (pseudowire, mut inputs) = (all.of(monitor.id()).unwrap(), Inputs::default());
        pseudowire.add_inputs(monitor.config(), &mut inputs);
        pseudowire.local_status(monitor, Inputs { link_down: true, ..inputs }).0
    };
    assert_eq!(Vec::from_iter(rig.monitors.iter().map(status)), [8, 0, 0]);
}

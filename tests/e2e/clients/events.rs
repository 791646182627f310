//! `vccvctl watch`, and a session's history.

use vccv_user::api::{Event, Request};
use vccv_user::ctl::Reply;

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn watch_starts_with_a_snapshot_and_a_session_keeps_history_and_clears() {
    let lab = Lab::bridged().unwrap();
    let [a, _b] = simple_pair(&lab, "", 2);
    outlast_detection(&a, "pw0");
    let gaps = a.session("pw0").unwrap().detail.unwrap().gaps.unwrap();
    assert!(gaps.min_us <= gaps.mean_us && gaps.mean_us <= gaps.max_us && gaps.mean_us > 50_000);
    let mut watch = Reply::request(&a.socket, &Request::Watch { snapshot: true }).unwrap();
    let Event::Subscribed { sequence } = watch.parse().unwrap() else { panic!() };
    (0..2).for_each(|_| {
        assert!(matches!(watch.parse().unwrap(), Event::Snapshot(s) if s.state == State::Up))
    });
    a.ctl("disable pw1").unwrap();
    assert!(
        matches!(watch.parse().unwrap(), Event::State(c) if c.sequence == sequence + 1 && c.local_diag == 7 && !c.reason.is_empty())
    );
    (0..30).for_each(|round| drop(a.ctl(["enable pw1", "disable pw1"][round % 2]).unwrap()));
    let session = a.session("pw1").unwrap();
    assert!((4..30).contains(&session.detail.unwrap().history.len()) && session.down_count > 0);
    a.ctl("clear pw1").unwrap();
    assert!(a.session("pw1").unwrap().down_count == 0 && a.session("pw0").unwrap().rx_packets > 15);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_slow_reader_is_told_exactly_what_it_missed() {
    let lab = Lab::bridged().unwrap();
    let (customer, count) = (Customer::attach(lab.side(A), "eth2").unwrap(), 2000);
    let keys = format!("cv = 'none'\nattachment_circuit = 'eth2'\nnext_hop_mac = '{}'", B.mac());
    let a = Vccvd::start(&lab, A, &pseudowires(A, 0..count, &keys)).unwrap();
    let wait_for_down = |down: u32| {
        wait::until("the services", || Ok(json_of(&a, "stats")["services_down"] == down)).unwrap()
    };
    wait_for_down(0);
    let mut watch = Reply::request(&a.socket, &Request::Watch { snapshot: false }).unwrap();
    let Event::Subscribed { mut sequence } = watch.parse().unwrap() else { panic!() };
    // Each change of the port is one event for each session.
    let last = sequence + 36 * u64::from(count);
    for (state, down) in [("down", count), ("up", 0)].repeat(18) {
        customer.host.ip(&format!("link set eth0 {state}")).unwrap();
        wait_for_down(down);
    }
    let mut missed = 0;
    while sequence < last {
        match watch.parse().unwrap() {
            Event::Missed { count } => (sequence, missed) = (sequence + count, missed + count),
            Event::State(vccv_user::api::StateChange { sequence: next, .. })
            | Event::Notice(vccv_user::api::Notice { sequence: next, .. }) => {
                assert_eq!(next, sequence + 1);
                sequence = next;
            }
            other => panic!("{other:?}"),
        }
    }
    assert!(missed > 0);
}

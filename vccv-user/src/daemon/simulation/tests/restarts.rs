use super::*;

const STATUS: &str = "static_status = true";

#[test]
fn a_status_message_counts_at_whichever_step_of_a_restart_it_comes() {
    let steps = [Network::start_successor, Network::hand_over];
    for (end, at) in itertools::iproduct!([Network::finish_restart, Network::abandon_restart], 0..2)
    {
        let mut network = Network::of(300, STATUS);
        for (position, step) in steps.into_iter().enumerate() {
            step(&mut network, 0);
            if position == at {
                network.report(1, Circuit::Down);
                network.run(1);
            }
        }
        end(&mut network, 0);
        network.run(20);
        let status = network.hosts[0].status("pw0");
        assert!(status.contains("the peer 10.0.0.2 reports"), "step {at}: {status}");
        assert_eq!((network.history(0), network.outages(0)), (vec![Up, Down], 1));
    }
}

#[test]
fn a_port_that_fails_during_a_handover_is_reported_at_once_and_counted_once() {
    let mut network = Network::of(1, PORT);
    network.start_successor(0);
    network.hand_over(0);
    network.hosts[0].kernel.set_plugged("ac0", false);
    assert_eq!(network.time_to(1, Down), 0);
    network.finish_restart(0);
    network.run(5000);
    assert_eq!(network.hosts[0].status("pw0"), "down: port ac0 has no carrier");
    assert_eq!([0, 1].map(|side| network.history(side)), [[Up, Down]; 2]);
}

#[test]
fn no_client_changes_anything_once_the_successor_is_ready() {
    let mut network = Network::of(1, "");
    network.start_successor(0);
    network.report(0, Circuit::RxFault);
    network.hand_over(0);
    let error = network.hosts[0].daemon.pe.set_enabled("pw0", false).unwrap_err();
    assert!(error.to_string().contains("is restarting, so nothing has changed"));
    network.finish_restart(0);
    network.run(10);
    assert!(network.hosts[0].status("pw0").contains("`vccvctl ac` has reported"));
}

#[test]
fn outages_their_time_and_the_latest_changes_outlast_a_restart_and_a_crash() {
    for replace in [Network::restart, Network::crash] {
        let mut network = Network::of(1, PORT);
        for step in 0..81 {
            network.hosts[0].kernel.set_plugged("ac0", step % 2 == 1);
            network.run(1000);
        }
        let (before, start) = (network.hosts[0].service("pw0"), network.now());
        replace(&mut network, 0);
        network.run(1000);
        let (after, span) =
            (network.hosts[0].service("pw0"), (network.now() - start) / MILLISECOND);
        assert_eq!((after.outages, after.history.as_ref().unwrap().len()), (41, 64));
        assert!((after.unavailable_ms - before.unavailable_ms).abs_diff(span) <= 1);
        assert_eq!(format!("{:?}", after.history), format!("{:?}", before.history));
    }
}

#[test]
fn a_stop_keeps_the_history_and_gives_the_port_back() {
    let mut network = Network::of(1, &format!("{PORT}drop_carrier = true"));
    network.set_cut("eth0", true);
    network.run(1000);
    network.set_cut("eth0", false);
    network.stop_and_start(0);
    let port = network.hosts[0].kernel.link("ac0");
    assert!(port.enabled && !port.promiscuous);
    let network = network.up();
    assert_eq!((network.history(0), network.outages(0)), (vec![Up, Down, Shutdown, Down, Up], 1));
}

#[test]
fn the_peers_status_keeps_its_own_refresh_time_through_a_crash() {
    let mut network = Network::of(1, &format!("cv = 'none'\n{STATUS}\nstatus_refresh = '10s'"));
    network.report(1, Circuit::RxFault);
    network.run(5000);
    network.set_cut("eth0", true);
    network.crash(0);
    assert!((30_000..=36_000).contains(&network.time_to(0, Up)));
}

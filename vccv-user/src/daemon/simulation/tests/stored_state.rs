use super::*;
use crate::daemon::restart::store::Key;

#[test]
fn a_change_that_cannot_be_stored_is_refused() {
    let mut network = Network::of(1, "");
    let host = &mut network.hosts[0];
    host.add(&pseudowire((0, 1), 1, "")).unwrap();
    network.run(10);
    let host = &mut network.hosts[0];
    host.disk.is_full.set(true);
    for result in [
        host.add(&pseudowire((0, 1), 2, "")).map(drop),
        host.daemon.pe.remove("pw1").map(drop),
        host.daemon.pe.set_enabled("pw0", false),
        host.daemon.pe.set_circuit("pw0", Circuit::Down),
    ] {
        assert!(result.unwrap_err().to_string().contains("no space is left"));
    }
    host.disk.is_full.set(false);
    for replace in [|_: &mut Network, _| {}, Network::crash] {
        replace(&mut network, 0);
        network.run(1000);
        let host = &network.hosts[0];
        assert_eq!((host.daemon.pe.monitors.len(), host.status("pw0")), (2, WORKS.into()));
    }
}

#[test]
fn what_a_client_was_told_is_done_outlasts_a_crash_in_the_same_instant() {
    let mut network = Network::of(1, "");
    network.hosts[0].add(&(pseudowire((0, 1), 1, "") + &pseudowire((0, 1), 2, ""))).unwrap();
    network.crash(0);
    network.hosts[0].daemon.pe.remove("pw1").unwrap();
    network.hosts[0].daemon.pe.set_enabled("pw0", false).unwrap();
    network.crash(0);
    network.run(10);
    let names = Vec::from_iter(network.hosts[0].daemon.pe.monitors.iter().map(|it| it.name()));
    assert_eq!((names, network.hosts[0].service("pw0").status), (vec!["pw0", "pw2"], Shutdown));
}

#[test]
fn a_status_that_cannot_be_stored_is_obeyed_but_not_acknowledged() {
    let mut network = Network::of(1, "cv = 'none'\nstatic_status = true");
    network.hosts[0].disk.is_full.set(true);
    network.report(1, Circuit::Down);
    assert_eq!(network.time_to(0, Down), 0);
    network.run(10);
    network.crash(0);
    // The peer has had no acknowledgement, so it repeats the message after a second.
    network.run(1100);
    assert_eq!(network.hosts[0].service("pw0").status, Down);
}

#[test]
fn a_write_that_failed_is_tried_again() {
    let mut network = Network::of(1, "cv = 'none'\nstatic_status = true");
    network.hosts[0].disk.is_full.set(true);
    network.report(1, Circuit::Down);
    network.run(10_000);
    network.hosts[0].disk.is_full.set(false);
    network.run(1000);
    network.set_cut("eth0", true);
    network.crash(0);
    network.run(10);
    assert_eq!((network.history(0), network.outages(0)), (vec![Up, Down], 1));
}

#[test]
fn an_addition_that_did_not_load_can_be_removed_once_it_runs_again() {
    let (profile, pair) =
        ("[profile.p]\n", |keys| pseudowire((0, 1), 1, keys) + &pseudowire((0, 1), 2, keys));
    for is_added_again in [false, true] {
        let mut network = Network::pair(|side| file(side, profile));
        network.hosts[0].add(&pair("profile = 'p'")).unwrap();
        network.hosts[0].text = file(0, "");
        network.crash(0);
        let host = &mut network.hosts[0];
        assert_eq!(host.daemon.pe.monitors.len(), 0);
        if is_added_again { host.add(&pair("")) } else { host.reload(file(0, profile)) }.unwrap();
        network.run(10);
        network.hosts[0].daemon.change(|pe| pe.remove("pw1")).unwrap();
        network.run(10);
        assert_eq!(network.hosts[0].daemon.pe.monitors.len(), 1);
        let (_, stored) = disk::File::open(&network.hosts[0].disk);
        let is_text = |key: &&Key| matches!(key, Key::Addition(_));
        assert_eq!(stored.records.keys().filter(is_text).count(), 1);
    }
}

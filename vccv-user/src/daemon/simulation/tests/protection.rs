use super::*;

const BACKUP: &str =
    "interface = 'eth1'\nbackup_for = 'pw0'\nforward = true\nattachment_circuit = 'ac0'\n";

fn protected(side: usize, keys: &str) -> String {
    pseudowires(side, 1, &format!("{PORT}{keys}")) + &pseudowire((side, 1 - side), 1, BACKUP)
}

#[test]
fn a_service_is_degraded_while_either_pseudowire_is_down_and_has_no_outage() {
    let mut network = Network::pair(|side| protected(side, "")).up();
    let before = network.history(0).len();
    for (segment, lead) in [("eth0", "on backup pw1: pseudowire pw0"), ("eth1", "pseudowire pw1")] {
        network.set_cut(segment, true);
        network.run(400);
        for side in 0..2 {
            let status = network.hosts[side].status("pw0");
            assert!(status.starts_with(&format!("degraded: {lead} is down")), "{status}");
            assert_eq!(network.probe(side, None), [1 - side]);
        }
        network.set_cut(segment, false);
        network = network.up();
    }
    assert_eq!(network.history(0)[before..], [Degraded, Up, Degraded, Up]);
    assert_eq!(network.outages(0) + network.outages(1), 0);
}

#[test]
fn a_service_stays_on_its_backup_through_a_restart_and_a_crash() {
    let mut network = Network::pair(|side| protected(side, "revertive = false")).up();
    network.set_cut("eth0", true);
    network.run(400);
    network.set_cut("eth0", false);
    let mut network = network.up();
    let history = network.history(0);
    for replace in [Network::restart, Network::crash] {
        replace(&mut network, 0);
        for _ in 0..100 {
            assert_eq!([0, 1].map(|side| network.probe(side, None)), [[1], [0]]);
            network.run(10);
        }
        assert_eq!(network.hosts[0].status("pw0"), "up: on backup pw1: both pseudowires work");
    }
    assert_eq!(network.history(0), history);
}

#[test]
fn a_backup_on_a_second_far_pe_takes_over_while_a_driver_holds_up_a_reload() {
    let text = |side: usize| match side {
        0 => pseudowires(0, 1, PORT) + &pseudowire((0, 2), 1, BACKUP),
        1 => pseudowires(1, 1, PORT),
        _ => file(2, &pseudowire((2, 0), 1, &format!("{PORT}interface = 'eth1'"))),
    };
    let mut network = Network::new(3, text);
    network.run(5000);
    assert_eq!(network.probe(0, None), [1]);
    network.hosts[0].daemon.stuck_requests = Some(Vec::new());
    let more = pseudowire((0, 1), 5, "attachment_circuit = 'ac1'\nforward = true");
    network.hosts[0].reload(text(0) + &more).unwrap();
    network.run(10);
    network.hosts[1].kernel.set_plugged("ac0", false);
    network.run(10);
    assert!(network.hosts[0].daemon.pe.is_applying());
    assert_eq!([0, 2].map(|side| network.probe(side, None)), [[2], [0]]);
    network.hosts[0].daemon.free_devices();
    network.run(10);
    assert_eq!(network.hosts[0].service("pw5").status, Down);
}

#[test]
fn a_backup_joins_and_leaves_a_service_that_goes_on_working() {
    let mut network = Network::of(1, PORT);
    for (text, count) in
        [(protected as fn(usize, &str) -> String, 2), (|it, _| pseudowires(it, 1, PORT), 1)]
    {
        (0..2).for_each(|side| drop(network.hosts[side].reload(text(side, "")).unwrap()));
        for _ in 0..300 {
            assert_eq!([0, 1].map(|side| network.probe(side, None)), [[1], [0]]);
            network.run(10);
        }
        let service = network.hosts[0].service("pw0");
        assert_eq!((service.status, service.pseudowires.len(), service.outages), (Up, count, 0));
    }
}

#[test]
fn a_reload_that_exchanges_primary_and_backup_moves_the_service_and_loses_nothing() {
    let mut network = Network::pair(|side| protected(side, "")).up();
    for side in 0..2 {
        let primary = pseudowire((side, 1 - side), 1, &format!("{PORT}interface = 'eth1'"));
        let text = pseudowires(side, 1, &format!("{PORT}backup_for = 'pw1'")) + &primary;
        network.hosts[side].reload(text).unwrap();
    }
    for _ in 0..1000 {
        assert_eq!([0, 1].map(|side| network.probe(side, None)), [[1], [0]]);
        network.run(1);
    }
    assert_eq!(network.hosts[0].status("pw1"), "up: pseudowire pw1 works");
}

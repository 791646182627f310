use super::*;

#[test]
fn a_dead_customer_port_takes_the_service_down_at_both_ends_whatever_checks_it_has() {
    for keys in ["", "cv = 'none'\nstatic_status = true", "cv = 'bfd-ach-status'", LDP] {
        let mut network = Network::of(1, &format!("{PORT}{keys}"));
        assert_eq!(
            (network.hosts[0].status("pw0"), network.probe(0, None)),
            (WORKS.into(), vec![1])
        );
        network.hosts[0].kernel.set_plugged("ac0", false);
        network.run(2000);
        assert_eq!(network.hosts[0].status("pw0"), "down: port ac0 has no carrier", "{keys}");
        let far = network.hosts[1].status("pw0");
        assert!(
            far.starts_with("down: pseudowire pw0 is down:") && far.contains("10.0.0.1"),
            "{far}"
        );
        network.hosts[0].kernel.set_plugged("ac0", true);
        network.run(2000);
        for side in 0..2 {
            let service = network.hosts[side].service("pw0");
            assert_eq!((network.history(side), service.outages), (vec![Up, Down, Up], 1), "{keys}");
            assert!((1800..2200).contains(&service.unavailable_ms), "{keys}: {service:?}");
            assert_eq!(network.probe(side, None), [1 - side]);
        }
    }
}

#[test]
fn a_pseudowire_without_bfd_has_outages_with_their_cause_and_their_time() {
    let mut network = Network::of(1, "cv = 'none'");
    network.hosts[0].kernel.set_plugged("eth0", false);
    network.run(700);
    let service = network.hosts[0].service("pw0");
    assert_eq!(service.reason, "pseudowire pw0 is down: interface eth0: the link is down");
    assert_eq!((service.outages, service.status_for_ms, service.unavailable_ms), (1, 699, 699));
}

#[test]
fn a_silent_cut_is_an_outage_and_a_shutdown_is_none() {
    let mut network = Network::of(1, PORT);
    network.set_cut("eth0", true);
    assert!((200..=301).contains(&network.time_to(0, Down)));
    let expected = "down: pseudowire pw0 is down: nothing is received from the peer 10.0.0.2";
    assert_eq!(network.hosts[0].status("pw0"), expected);
    network.set_cut("eth0", false);
    let mut network = network.up();
    network.hosts[0].daemon.change(|pe| pe.set_enabled("pw0", false)).unwrap();
    network.run(1000);
    assert_eq!(network.hosts[0].status("pw0"), "shutdown: disabled by the operator");
    assert_eq!((network.outages(0), network.outages(1), network.probe(1, None)), (1, 2, vec![]));
}

#[test]
fn a_service_is_down_until_the_port_that_was_dropped_is_really_back() {
    let mut network = Network::of(1, &format!("{PORT}drop_carrier = true"));
    network.set_cut("eth0", true);
    network.run(1000);
    assert!(!network.hosts[0].kernel.link("ac0").enabled);
    assert!(network.hosts[0].status("pw0").contains("nothing is received"));
    network.hosts[0].kernel.set_plugged("ac0", false);
    network.set_cut("eth0", false);
    network.run(5000);
    assert!(network.hosts[0].kernel.link("ac0").enabled);
    let expected = "down: port ac0 has not come back from drop_carrier yet";
    assert_eq!(network.hosts[0].status("pw0"), expected);
    network.run(10_000);
    assert_eq!(network.hosts[0].status("pw0"), "down: port ac0 has no carrier");
    network.hosts[0].kernel.set_plugged("ac0", true);
    assert_eq!(network.up().history(0), [Up, Down, Up]);
}

#[test]
fn standby_is_no_outage_at_either_end() {
    let mut network = Network::of(1, PORT);
    let standby = crate::proto::redundancy::Preference::Standby;
    network.hosts[0].daemon.change(|pe| pe.set_preference("pw0", standby)).unwrap();
    network.run(100);
    assert_eq!(network.hosts[0].status("pw0"), "standby: this end keeps pseudowire pw0 in standby");
    assert_eq!(network.hosts[1].status("pw0"), "standby: the peer keeps pseudowire pw0 in standby");
    assert_eq!(network.outages(0) + network.outages(1), 0);
}

#[test]
fn a_port_takes_all_its_services_down_and_no_others() {
    let other = |side| pseudowire((side, 1 - side), 300, "attachment_circuit = 'ac1'");
    let mut network = Network::pair(|side| pseudowires(side, 201, VLANS) + &other(side)).up();
    network.hosts[0].kernel.set_plugged("ac0", false);
    network.run(50);
    for host in &network.hosts {
        let counts = host.daemon.pe.services.counts();
        assert_eq!((counts.of(Down), counts.of(Up)), (201, 1));
    }
}

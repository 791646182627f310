use super::*;

/// Returns how many orders, map writes and stored bytes the first host has had.
fn work(network: &Network) -> [usize; 3] {
    let host = &network.hosts[0];
    [
        host.daemon.orders,
        host.daemon.maps.contents.borrow().writes.len(),
        host.disk.bytes.borrow().len(),
    ]
}

fn cost(network: &mut Network, change: impl FnOnce(&mut Host)) -> [usize; 3] {
    let before = work(network);
    change(&mut network.hosts[0]);
    network.run(5);
    assert!(!network.hosts[0].daemon.pe.is_applying());
    std::array::from_fn(|kind| work(network)[kind] - before[kind])
}

#[test]
fn one_change_costs_the_same_beside_few_sessions_and_beside_many() {
    let costs = [4, 2000].map(|count| {
        let text = |side| {
            let own = pseudowire((side, 1 - side), 4000, "cv = 'none'\nattachment_circuit = 'ac1'");
            pseudowires(side, count, "cv = 'none'") + &own
        };
        let network = &mut Network::pair(text).up();
        let changed = text(0).replacen("remote_label = 20000", "remote_label = 16", 1);
        [
            cost(network, |host| drop(host.add(&pseudowire((0, 1), 3000, PORT)).unwrap())),
            cost(network, |host| drop(host.daemon.change(|pe| pe.remove("pw3000")).unwrap())),
            cost(network, |host| drop(host.reload(changed).unwrap())),
            cost(network, |host| host.kernel.set_plugged("ac1", false)),
        ]
    });
    assert_eq!(costs[0], costs[1]);
    assert!(costs[0].iter().all(|[orders, ..]| (1..10).contains(orders)), "{costs:?}");
}

#[test]
fn a_fault_reaches_the_peer_in_the_middle_of_a_large_plan() {
    let mut network = Network::of(1, PORT);
    let more: String = (1..4000).map(|index| pseudowire((0, 1), index, "")).collect();
    network.hosts[0].reload(pseudowires(0, 1, PORT) + &more).unwrap();
    network.run(1);
    network.hosts[0].kernel.set_plugged("ac0", false);
    assert_eq!(network.time_to(1, Down), 0);
    assert!(network.hosts[0].daemon.pe.monitors.len() < 2000);
}

#[test]
fn a_plan_that_is_refused_changes_nothing() {
    let mut network = Network::of(2, VLANS);
    let (before, to) = (work(&network), |index, keys| pseudowire((0, 1), index, keys));
    let host = &mut network.hosts[0];
    let refusals = [
        (host.reload(pseudowires(0, 4097, "").replace("max_sessions = 4096, ", "")), "restart"),
        (host.add(&(2..4097).map(|it| to(it, "")).collect::<String>()), "raise max_sessions"),
        (host.add(&(2..513).map(|it| to(it, VLANS)).collect::<String>()), "raise max_circuits"),
        (host.add(&(to(7, "") + &to(1, ""))), "pw1"),
        (host.add(&to(7, "").replace("10007", "10001")), "pw1"),
        (host.add(&to(7, PORT)), "ac0"),
        (host.add(&to(7, VLANS).replace("vlan = 8", "vlan = 2")), "pw1"),
    ];
    for (result, cause) in refusals {
        let error = format!("{:#}", result.unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
    network.run(1000);
    assert_eq!((work(&network), network.hosts[0].daemon.pe.monitors.len()), (before, 2));
}

#[test]
fn a_map_that_cannot_be_written_costs_only_its_session_and_is_tried_again() {
    let mut network = Network::of(1, VLANS);
    network.hosts[0].daemon.maps.contents.borrow_mut().is_refusing = true;
    (0..2).for_each(|it| drop(network.hosts[it].reload(pseudowires(it, 2, VLANS)).unwrap()));
    network.run(5000);
    assert!(network.hosts[0].status("pw1").ends_with("cannot update the labels map"));
    network.hosts[0].daemon.maps.contents.borrow_mut().is_refusing = false;
    let mut network = network.up();
    assert_eq!((network.probe(1, Some(2)), network.outages(0)), (vec![0], 0));
}

/// Returns a file whose pseudowires have random circuits, checks, paths and backups.
fn random_file(side: usize, seed: u64) -> String {
    let (mut rng, mut tables) = (fastrand::Rng::with_seed(seed), String::new());
    let mut indexes: Vec<usize> = (0..8).collect();
    rng.shuffle(&mut indexes);
    for (vlan, pair) in (1..).zip(indexes.chunks(2)).take(rng.usize(2..=4)) {
        let ways =
            ["", "interface = 'eth1'\n", "# routed\n", LDP, "cc = 'gal'\ncontrol_word = false\n"];
        let circuit = VLANS.replace("VLAN", &vlan.to_string());
        let members = [circuit.clone(), format!("{circuit}backup_for = 'pw{}'\n", pair[0])];
        for (&index, keys) in pair.iter().zip(members).take(rng.usize(1..=2)) {
            tables += &pseudowire((side, 1 - side), index, &(keys + rng.choice(ways).unwrap()));
        }
    }
    file(side, &tables)
}

/// Returns all that an operator and the customers can see.
fn outcome(network: &mut Network) -> Vec<String> {
    let pe = &network.hosts[0].daemon.pe;
    let describe = |(_, service): (_, &crate::daemon::services::Service)| {
        let names = service.pseudowires().iter().map(|&id| pe.monitor_of(id).unwrap().name());
        format!("{:?} {}", Vec::from_iter(names), network.hosts[0].status(service.name()))
    };
    let mut lines: Vec<String> = pe.services.iter().map(describe).collect();
    lines.push(format!("{} sessions, {} circuits", pe.monitors.len(), pe.forwarder.len()));
    for (side, vlan) in itertools::iproduct!(0..2, 1..=4) {
        lines.push(format!("{side} {vlan} {:?}", network.probe(side, Some(vlan))));
    }
    lines.sort();
    lines
}

#[test]
fn any_series_of_reloads_ends_as_a_fresh_start_would_and_no_frame_changes_vlan() {
    let mut network = Network::pair(|side| random_file(side, 0)).up();
    for seed in 1..=25 {
        (0..2).for_each(|it| drop(network.hosts[it].reload(random_file(it, seed)).unwrap()));
        network.run(2);
        for _ in 0..20 {
            (1..=4).for_each(|vlan| drop(network.probe(0, Some(vlan))));
            network.run(50);
        }
        network = network.up();
        let mut fresh = Network::pair(|side| random_file(side, seed)).up();
        assert_eq!(outcome(&mut network), outcome(&mut fresh), "seed {seed}");
    }
}

#[test]
fn a_plan_goes_on_without_a_driver_that_never_answers() {
    let mut network = Network::of(1, "");
    network.hosts[0].daemon.stuck_requests = Some(Vec::new());
    (0..2).for_each(|it| drop(network.hosts[it].add(&pseudowire((it, 1 - it), 1, PORT)).unwrap()));
    let waited = network.run_until(|network| !network.hosts[0].daemon.pe.is_applying());
    assert!((30_000..=31_000).contains(&waited));
    network.run(3000);
    assert!(network.hosts[0].status("pw1").ends_with("ac0: it is being set up"));
    network.hosts[0].daemon.free_devices();
    assert_eq!(network.up().probe(0, None), [1]);
}

#[test]
fn a_pseudowire_moves_to_a_port_that_the_same_reload_frees_and_bfd_stays_up() {
    let circuit =
        |side| pseudowire((side, 1 - side), 1, "attachment_circuit = \"eth1\"\nforward = true");
    let mut network = Network::pair(|side| pseudowires(side, 1, PORT) + &circuit(side)).up();
    for side in 0..2 {
        let moved = pseudowires(side, 1, &format!("{PORT}interface = 'eth1'"));
        network.hosts[side].reload(moved).unwrap();
    }
    network.run(2000);
    assert_eq!((network.history(0), network.probe(0, None)), (vec![Up], vec![1]));
}

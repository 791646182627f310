use super::*;

#[test]
fn ldp_sets_services_up_and_a_withdrawal_takes_only_its_own_down() {
    let keys = format!("{VLANS}{LDP}");
    let mut network = Network::of(3, &keys);
    assert_eq!(network.hosts[0].monitor("pw2").remote_label(), Some(20_002));
    network.hosts[1].reload(pseudowires(1, 2, &keys)).unwrap();
    network.run(10);
    let status = network.hosts[0].status("pw2");
    assert!(status.starts_with("down: pseudowire pw2 is down: not signalled"), "{status}");
    assert_eq!([2, 3].map(|vlan| network.probe(0, Some(vlan))), [vec![1], vec![]]);
    assert_eq!(network.outages(0), 1);
}

#[test]
fn there_is_a_speaker_for_each_far_pe_that_has_a_signalled_pseudowire() {
    let to = |far: usize, index: usize, keys: &str| pseudowire((0, far), index, keys);
    let tables = [to(1, 0, LDP), to(1, 1, LDP), to(1, 3, "pw_id = 4"), to(2, 2, LDP)];
    let mut network = Network::new(3, |it| file(it, &tables[..4 * usize::from(it == 0)].concat()));
    for (kept, expected) in [(0..4, vec![2, 1]), (1..3, vec![1])] {
        network.hosts[0].reload(file(0, &tables[kept].concat())).unwrap();
        network.run(10);
        let ldp = network.hosts[0].daemon.pe.ldp.describe(network.now(), None).unwrap();
        assert_eq!(Vec::from_iter(ldp.neighbors.iter().map(|it| it.pseudowires)), expected);
    }
}

#[test]
fn learned_labels_carry_frames_through_a_crash() {
    let mut network = Network::of(2, &format!("{VLANS}{LDP}"));
    network.crash(0);
    for _ in 0..300 {
        assert_eq!([0, 1].map(|side| network.probe(side, Some(2))), [[1], [0]]);
        network.run(100);
    }
    assert_eq!(network.outages(0) + network.outages(1), 0);
}

#[test]
fn a_pair_with_no_check_agrees_on_its_primary_when_its_labels_return() {
    let keys = format!("{PORT}{LDP}cv = 'none'\nping = []\n");
    let backup =
        |side: usize| pseudowire((side, 1 - side), 1, &format!("{keys}backup_for = 'pw0'"));
    let text = |side: usize| pseudowires(side, 1, &keys) + &backup(side);
    let mut network = Network::pair(text).up();
    let other = file(1, &pseudowire((1, 0), 2, LDP));
    for text in [other, text(1)] {
        network.hosts[1].reload(text).unwrap();
        network.run(5000);
    }
    for side in 0..2 {
        assert_eq!(
            (network.hosts[side].status("pw0"), network.probe(side, None)),
            (WORKS.into(), vec![1 - side])
        );
        assert!(network.hosts[side].monitor("pw1").condition().standby);
    }
}

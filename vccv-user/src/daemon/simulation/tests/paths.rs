use super::*;

#[test]
fn routed_pseudowires_follow_their_route_and_fail_at_once_without_one() {
    let mut network = Network::of(3, &format!("{VLANS}# routed"));
    (0..2).for_each(|side| network.hosts[side].kernel.set_route(1 - side, Some("eth1")));
    network.run(5);
    network.set_cut("eth0", true);
    network.run(2000);
    assert_eq!((network.probe(0, Some(3)), network.outages(0)), (vec![1], 0));
    network.hosts[0].kernel.set_route(1, None);
    assert_eq!(network.time_to(0, Down), 0);
    let expected = "down: pseudowire pw0 is down: there is no route to 10.0.0.2";
    assert_eq!(
        (network.hosts[0].status("pw0"), network.probe(0, Some(1))),
        (expected.into(), vec![])
    );
}

#[test]
fn a_host_with_more_macs_than_the_map_holds_goes_on_and_takes_changes() {
    let mut network = Network::of(1, &format!("{PORT}{LDP}"));
    for index in 10..crate::dataplane::MAX_LOCAL_MACS as u32 + 20 {
        let [_, _, high, low] = index.to_be_bytes();
        let mac = crate::wire::ethernet::Mac([6, 0, 0, 0, high, low]);
        network.hosts[0].kernel.add_link(index, &format!("macvlan{index}"), mac);
    }
    for side in 0..2 {
        network.hosts[side].add(&pseudowire((side, 1 - side), 1, LDP)).unwrap();
    }
    network.run(10);
    let mut network = network.up();
    assert_eq!((network.hosts[0].service("pw1").status, network.probe(1, None)), (Up, vec![0]));
}

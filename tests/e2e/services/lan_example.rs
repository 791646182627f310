//! The example that joins three sites.

use vccv_lab::Namespace;

use crate::support::customers::assert_connected;
use crate::support::pe::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_lan_example_joins_three_sites_with_no_loop_and_no_duplicate() {
    let lab = Lab::empty().unwrap();
    lab.add_bridge().unwrap();
    let site = |host: usize| {
        let pe = Namespace::new().unwrap();
        lab.wire.ip(&format!("link add pe{host} up mtu 1600 master br0 type veth peer name eth0 mtu 1600 netns {}", pe.path())).unwrap();
        pe.ip(&format!("link set eth0 up\naddr add 192.0.2.{host}/24 dev eth0")).unwrap();
        let customer = Customer::attach(&pe, "eth2").unwrap();
        customer.set_address(host).unwrap();
        let circuits = (1..=3).filter(|&far| far != host).map(|far| format!("site{far}"));
        output(pe.command(source("examples/lan/setup.sh")).arg("eth2").args(circuits)).unwrap();
        let config =
            std::fs::read_to_string(source(&format!("examples/lan/pe{host}.toml"))).unwrap();
        let daemon =
            Vccvd::spawn(&lab, &pe, &format!("pe{host}"), &config, &[]).unwrap().ready().unwrap();
        (daemon, customer, pe)
    };
    let sites = [1, 2, 3].map(site);
    for (daemon, ..) in &sites {
        daemon.sessions().unwrap().iter().for_each(|s| wait_active(daemon, &s.name, true));
    }
    for (from, to) in [(0, 1), (1, 2), (2, 0)] {
        assert_connected(&sites[from].1, &sites[to].1, to + 1);
    }
    let sockets = sites.each_ref().map(|(_, customer, _)| customer.socket().unwrap());
    let broadcast = [&[0xff; 6], &customer_frame("88b5", 60)[6..]].concat();
    sockets[0].send(&broadcast).unwrap();
    let copies = sockets
        .each_ref()
        .map(|socket| tapped(socket).iter().filter(|(_, frame)| *frame == broadcast).count());
    assert_eq!(copies, [0, 1, 1]);
}

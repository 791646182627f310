//! The devices that customers' frames cross.

use vccv_lab::RawSocket;

use crate::support::inspect::says;
use crate::support::pe::*;
use crate::support::*;

fn is_promiscuous(pe: &Pe, port: &str) -> bool {
    pe.lab.side(A).run(&format!("ip link show {port}")).unwrap().contains("PROMISC")
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_port_is_promiscuous_through_a_crash_and_as_it_was_after_a_stop() {
    let config =
        |ports: usize| (0..ports).map(|port| unchecked(port as u32, port, "")).collect::<String>();
    let mut pe = Pe::start(3, 1500, &config(2));
    pe.lab.side(A).ip("link set ac2 promisc on").unwrap();
    pe.daemon.rewrite(&config(3)).unwrap();
    pe.daemon.ctl("reload").unwrap();
    pe.daemon.end(Signal::SIGKILL).unwrap();
    let flags = |pe: &Pe| ["ac0", "ac1", "ac2"].map(|port| is_promiscuous(pe, port));
    assert_eq!(flags(&pe), [true; 3]);
    let frame = customer_frame("0800", 60);
    assert_eq!(pe.encapsulate(1, &frame)[22..], frame);
    pe.daemon = Vccvd::start(&pe.lab, A, &config(1)).unwrap();
    assert_eq!(flags(&pe), [true, false, true]);
    pe.daemon.stop().unwrap();
    assert_eq!(flags(&pe), [false, false, true]);
    pe.circuits[0].send(&frame).unwrap();
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_circuit_that_is_made_again_or_whose_far_end_loses_gro_is_set_up_again() {
    let mut pe = Pe::start(1, 1500, &unchecked(0, 0, ""));
    pe.lab.side(A).ip("link del ac0").unwrap();
    says(&pe.daemon, "pw0", "attachment circuit ac0: no such interface");
    pe.customers[0] = Customer::attach(pe.lab.side(A), "ac0").unwrap();
    pe.circuits[0] = pe.customers[0].socket().unwrap();
    wait_active(&pe.daemon, "pw0", true);
    let host = &pe.customers[0].host;
    host.run("ethtool -K eth0 gro off").unwrap();
    wait::until("GRO", || Ok(host.run("ethtool -k eth0")?.contains("generic-receive-offload: on")))
        .unwrap();
    let frame = customer_frame("8100 0005 0800", 64);
    assert_eq!(pe.decapsulate(0, &from_far_pe(0, &frame)), frame);
    assert_eq!(pe.encapsulate(0, &frame)[22..], frame);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_circuit_that_cannot_be_made_safe_is_refused_with_the_remedy() {
    let lab = Lab::direct(1).unwrap();
    let customer = Customer::attach(lab.side(A), "ac0").unwrap();
    lab.side(A).ip("link add ac1 up type bridge\nlink add ac2 master ac1 type veth").unwrap();
    let config = unchecked(0, 0, "") + &unchecked(1, 1, "") + &unchecked(2, 2, "");
    lab.side(B).run("ethtool -K eth0 gro on").unwrap();
    // A daemon that may not enter other namespaces, and so cannot mount a bpffs either.
    let wrapper = ["setpriv", "--bounding-set=-sys_admin"];
    let daemon = Vccvd::spawn(&lab, lab.side(A), "a", &config, &wrapper).unwrap().ready().unwrap();
    says(&daemon, "pw0", "list ac0 in prepared_veths");
    says(&daemon, "pw1", "it is no port; add one end of a veth");
    says(&daemon, "pw2", "it is a port of ac1");
    assert_each(&daemon.sessions().unwrap(), |s| {
        !s.in_service && s.pseudowire.as_ref().unwrap().local_status.0 & 1 == 1
    });

    customer
        .host
        .run("ethtool -K eth0 gro on tx off txvlan off tx-vlan-stag-hw-insert off")
        .unwrap();
    daemon.rewrite(&format!("prepared_veths = ['ac0']\n{config}")).unwrap();
    daemon.ctl("reload").unwrap();
    wait_active(&daemon, "pw0", true);
    let (socket, frame) = (customer.socket().unwrap(), customer_frame("0800", 60));
    RawSocket::open(lab.side(B), "eth0").unwrap().send(&from_far_pe(0, &frame)).unwrap();
    assert_eq!(socket.expect(|_| true).unwrap(), frame);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_core_device_that_takes_no_redirects_means_generic_mode_or_a_refusal() {
    let lab = Lab::direct(1).unwrap();
    let customer = Customer::attach(lab.side(A), "ac0").unwrap();
    lab.side(A).ip("link add br0 up type bridge\nlink set eth0 master br0").unwrap();
    let config = unchecked(0, 0, "interface = 'br0'");
    let mut daemon = Vccvd::start(&lab, A, &config).unwrap();
    wait_active(&daemon, "pw0", true);
    assert_contains(
        &daemon.process.log(),
        &["br0 takes no frames from a driver's XDP; forwarding in generic mode"],
    );
    let (core, frame) = (RawSocket::open(lab.side(B), "eth0").unwrap(), customer_frame("0800", 60));
    customer.socket().unwrap().send(&frame).unwrap();
    assert_eq!(core.expect(frames::is_mpls).unwrap()[22..], frame);

    // A circuit that runs in driver mode already is not disturbed.
    daemon.stop().unwrap();
    let daemon = Vccvd::start(&lab, A, &unchecked(0, 0, "")).unwrap();
    daemon.rewrite(&config).unwrap();
    daemon.ctl("reload").unwrap();
    says(&daemon, "pw0", "set xdp_mode = \"generic\"");
    wait_active(&daemon, "pw0", false);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_container_that_comes_up_late_costs_no_driver_mode() {
    let lab = Lab::direct(1).unwrap();
    let customer = Customer::attach(lab.side(A), "ac0").unwrap();
    customer.host.ip("link set eth0 down").unwrap();
    let daemon = Vccvd::start(&lab, A, &unchecked(0, 0, "")).unwrap();
    customer.host.ip("link set eth0 up").unwrap();
    wait_active(&daemon, "pw0", true);
    assert_each(&daemon.stats().unwrap().interfaces, |i| {
        i.attach_mode == Some(vccv_user::api::Mode::Driver)
    });
    let (socket, frame) = (customer.socket().unwrap(), customer_frame("0800", 60));
    RawSocket::open(lab.side(B), "eth0").unwrap().send(&from_far_pe(0, &frame)).unwrap();
    assert_eq!(socket.expect(|_| true).unwrap(), frame);
}

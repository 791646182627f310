//! virtio-net, e1000e and igb: their filters, MTUs and resets.

use test_case::test_case;
use vccv_user::dataplane::{Attachment, Mode, OBJECT, Program, XdpMode};

use super::*;
use crate::support::bursts::{BURST, transmit, until_more_bursts};
use crate::support::customers::{FORWARD, assert_connected, customers};
use crate::support::guest::SLOW;
use crate::support::restarts::program_id;

/// The unit cannot enter a customer's namespace.
const PREPARED: &str = "prepared_veths = ['eth2']\n";

fn prepared_customers(lab: &Lab) -> [Customer; 2] {
    let customers = customers(lab);
    for customer in &customers {
        customer
            .host
            .run("ethtool -K eth0 gro on tx off txvlan off tx-vlan-stag-hw-insert off")
            .unwrap();
    }
    customers
}

fn until_covered(daemon: &Vccvd) {
    let is_covered = |s: &vccv_user::api::Session| s.stand_in || s.mep.is_some();
    wait::until("every stand-in", || Ok(daemon.sessions()?.iter().all(is_covered))).unwrap();
}

fn core_mode(daemon: &Vccvd) -> Mode {
    let interfaces = daemon.stats().unwrap().interfaces;
    interfaces.iter().find(|interface| interface.name == "eth0").unwrap().attach_mode.unwrap()
}

#[test_case(VIRTIO, Mode::Driver; "virtio_net")]
#[test_case(E1000E, Mode::Generic; "e1000e")]
#[test_case(IGB, Mode::Driver; "igb")]
#[ignore = "needs root; run `cargo xtask test`"]
fn customers_tags_and_multicast_cross_a_nic_through_a_restart_and_a_crash(pair: usize, mode: Mode) {
    let lab = lab_on(pair, 1600);
    let [a, b] = prepared_customers(&lab);
    let config = |side: Side| {
        let tagged = format!("{SLOW}vlans = [7]\nnext_hop_mac = '{}'", side.other().mac());
        let role = ["role = 'sink'", "role = 'source'\nnext_hop_mac = '01:00:5e:90:00:07'"];
        [GRACE, PREPARED, BURST].concat()
            + &pseudowires(side, 0..1, &format!("{SLOW}{FORWARD}"))
            + &pseudowires(side, 1..2, &tagged)
            + &mep(side, 2, "lsp", &format!("{SLOW}{}", role[side as usize]))
    };
    let (service, peer) = Service::with_peer(&lab, config);
    let daemon = &service.0;
    assert_eq!(core_mode(daemon), mode);
    assert_connected(&a, &b, 2);
    if mode == Mode::Driver {
        until_more_bursts(daemon);
    } else {
        assert_contains(&transmit(daemon).reason, &["driver mode"]);
        assert_contains(&daemon.process.log(), &["eth0: GENERIC MODE"]);
        assert_contains(&property("StatusText"), &["GENERIC MODE on eth0"]);
    }

    until_covered(daemon);
    let before = (carrier_changes(&lab, "eth0"), program_id(&lab));
    service.crash();
    daemon.ctl("restart").unwrap();
    outlast_detection(daemon, "mep2");
    assert_connected(&b, &a, 1);
    assert_no_downs([daemon, &peer]);
    assert_eq!((carrier_changes(&lab, "eth0"), program_id(&lab)), before);

    service.assert_stops_cleanly(&lab, &peer);
    let flags = link(&lab, A, "eth0")["flags"].to_string();
    assert!(!flags.contains("PROMISC") && !flags.contains("ALLMULTI"), "{flags}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn jumbo_frames_cross_virtio_net_after_its_mtu_is_raised() {
    let lab = lab_on(VIRTIO, 1600);
    let [a, b] = prepared_customers(&lab);
    let config =
        |side| [GRACE, PREPARED].concat() + &pseudowires(side, 0..1, &format!("{SLOW}{FORWARD}"));
    let (service, peer) = Service::with_peer(&lab, config);
    let daemon = &service.0;
    lab.side(A).ip("link set eth0 mtu 3000").unwrap();
    outlast_detection(daemon, "pw0");
    assert_eq!(core_mode(daemon), Mode::Driver);
    for side in Side::BOTH {
        lab.side(side).ip("link set eth0 mtu 9100").unwrap();
    }
    wait::until("generic mode", || Ok([daemon, &peer].map(core_mode) == [Mode::Generic; 2]))
        .unwrap();
    for (side, customer) in Side::BOTH.into_iter().zip([&a, &b]) {
        lab.side(side).ip("link set eth2 mtu 9000").unwrap();
        customer.host.ip("link set eth0 mtu 9000").unwrap();
    }
    let ping = format!("ping -c 1 -W 1 -s 8972 -M do {}", Customer::address(2));
    let cross = || wait::until("a jumbo ping", || a.host.run(&ping).map(|_| true)).unwrap();
    cross();
    until_covered(daemon);
    service.crash();
    daemon.ctl("restart").unwrap();
    cross();
    assert_contains(&daemon.ctl("stats").unwrap(), &["GENERIC MODE", "only up to MTU 3486"]);
    assert_no_downs([daemon, &peer]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_released_daemon_is_upgraded_although_virtio_nets_mtu_was_raised() {
    let lab = lab_on(VIRTIO, 1500);
    let (program, released) = (lab.file("pe-a.vccvd"), std::env::var("VCCV_RELEASED").unwrap());
    install(format!("{released}/first/bin/vccvd").as_ref(), &program).unwrap();
    let config = |side| format!("# No transmit key.\n{GRACE}") + &pseudowires(side, 0..1, SLOW);
    let [mut a, b] = Vccvd::pair(&lab, config).unwrap();
    lab.side(A)
        .ip("link set eth0 mtu 9000\nlink add link eth0 name v7 mtu 8000 type vlan id 7")
        .unwrap();
    install(&binary("vccvd"), &program).unwrap();
    a.restart().unwrap();
    outlast_detection(&a, "pw0");
    assert_eq!(core_mode(&a), Mode::Generic);
    assert_no_downs([&a, &b]);
    assert_eq!(["eth0", "v7"].map(|name| link(&lab, A, name)["mtu"].take()), [9000, 8000]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn doctor_knows_the_largest_mtu_at_which_each_driver_works() {
    let program = Program::load(OBJECT, 1, Default::default()).unwrap();
    let attach = |lab: &Lab| {
        let index = lab.side(A).ifindex("eth0").unwrap();
        lab.side(A).enter(|| Attachment::new(&program, index, XdpMode::Driver))
    };
    let assert_named = |lab: &Lab, largest: u32| {
        let report =
            lab.side(A).run(&format!("{} doctor --interface eth0", binary("vccvctl").display()));
        assert_contains(&report.unwrap(), &[&format!("only up to MTU {largest} ")]);
    };
    let igb = lab_on(IGB, 3046);
    attach(&igb).unwrap().detach();
    igb.side(A).ip("link set eth0 mtu 3047").unwrap();
    assert!(attach(&igb).is_err());
    assert_named(&igb, 3046);

    // This one attaches, and loses what is too long. Our limit leaves room for two tags.
    let virtio = lab_on(VIRTIO, 3600);
    let _attached = attach(&virtio).unwrap();
    let crosses = |len: u32| {
        virtio.side(B).run(&format!("ping -c 1 -W 2 -M do -s {} {}", len - 28, A.ipv4())).is_ok()
    };
    wait::until("the longest ping", || Ok(crosses(3486 + 8))).unwrap();
    assert!(!crosses(3486 + 9));
    assert_named(&virtio, 3486);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bond_keeps_its_carrier_while_a_start_and_a_stop_reset_its_members() {
    let lab = Lab::empty().unwrap();
    for side in Side::BOTH {
        let pe = lab.side(side);
        pe.ip("link add eth0 type bond mode 802.3ad lacp_rate fast miimon 100").unwrap();
        for member in 0..2 {
            take_nic(IGB + member, side as usize, pe, &format!("m{member}"));
            pe.ip(&format!("link set m{member} master eth0")).unwrap();
        }
        lab.configure(side).unwrap();
    }
    let is_in_use = |name: &str| {
        let state =
            &link(&lab, A, name)["linkinfo"]["info_slave_data"]["ad_actor_oper_port_state_str"];
        state.to_string().contains("distributing")
    };
    wait::until("LACP", || Ok(is_in_use("m0") && is_in_use("m1"))).unwrap();
    let changes = || ["eth0", "m0", "m1"].map(|name| carrier_changes(&lab, name));
    let _service = Service::configure(&lab, &pseudowires(A, 0..1, SLOW));
    for command in ["start", "stop"] {
        let before = changes();
        shell(&format!("systemctl {command} vccvd"));
        wait::until("LACP", || Ok(is_in_use("m0") && is_in_use("m1"))).unwrap();
        let after = changes();
        assert!(
            after[0] == before[0] && after[1] > before[1] && after[2] > before[2],
            "{before:?} {after:?}"
        );
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_driver_that_does_not_say_how_many_queues_it_uses_is_no_obstacle() {
    let lab = Lab::empty().unwrap();
    // It allocates 256 queues, and uses one.
    lab.side(A).ip("tuntap add eth0 mode tap multi_queue").unwrap();
    lab.configure(A).unwrap();
    assert!(lab.side(A).run("ethtool -l eth0").is_err());
    let config = "busy_poll = true\n".to_owned() + &pseudowires(A, 0..1, SLOW);
    let interface = Vccvd::start(&lab, A, &config).unwrap().stats().unwrap().interfaces.remove(0);
    assert_eq!((interface.attach_mode, interface.sockets), (Some(Mode::Driver), 1));
}

//! Routes that need MPLS in the kernel.

use std::path::PathBuf;

use vccv_lab::peers::{frr_daemon, shared_dir, vtysh};
use vccv_lab::routed::{self, core_interfaces, pseudowire, route};
use vccv_lab::{Namespace, Process};

use crate::support::customers::{FORWARD, assert_connected, customers};
use crate::support::guest::{SLOW, take_nic};
use crate::support::pe::*;
use crate::support::*;

/// For OSPF and LDP on an emulated CPU.
const CONVERGENCE: Duration = Duration::from_secs(180);

fn example(file: &str) -> String {
    std::fs::read_to_string(source("examples/routed").join(file)).unwrap()
}

/// Router `host` of the example; 1 and 2 are the PEs.
fn start_router(lab: &Lab, namespace: &Namespace, host: usize) -> (PathBuf, [Process; 3]) {
    let loopbacks = [format!("10.255.0.{host}"), format!("10.255.1.{host}")];
    let mut setup = namespace.command(source("examples/routed/setup.sh"));
    output(setup.args(&loopbacks[..if host <= 2 { 2 } else { 1 }])).unwrap();
    let dir = shared_dir(lab, &format!("frr{host}")).unwrap();
    let ldp = example("ldpd.conf").replace("10.255.0.1", &loopbacks[0]);
    let daemons = [("zebra", ""), ("ospfd", &example("ospfd.conf")), ("ldpd", &ldp)]
        .map(|(name, config)| frr_daemon(namespace, &dir, name, config, &[]).unwrap());
    (dir, daemons)
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_routed_example_carries_customers_and_follows_ospf_and_ldp_through_a_cost_change_and_a_link_failure()
 {
    let (lab, core) = (Lab::empty().unwrap(), [(); 2].map(|()| Namespace::new().unwrap()));
    for (p, side) in (0..2).flat_map(|p| Side::BOTH.map(|side| (p, side))) {
        let (port, net) = (side as usize, format!("10.{p}.{}", side as usize));
        let pe = lab.side(side);
        for (end, (namespace, uplink, host)) in
            [(&core[p], port, 9), (pe, p, 1)].into_iter().enumerate()
        {
            take_nic(2 * p + port, end, namespace, &format!("up{uplink}"));
            namespace
                .ip(&format!("addr add {net}.{host}/24 dev up{uplink}\nlink set up{uplink} up"))
                .unwrap();
        }
    }
    let [a, b] = customers(&lab);
    let namespaces = [lab.side(A), lab.side(B), &core[0], &core[1]];
    let routers: Vec<_> =
        (1..).zip(namespaces).map(|(host, ns)| start_router(&lab, ns, host)).collect();
    let set_cost = |side: Side, cost: u32| {
        vtysh(
            &routers[side as usize].0,
            &[
                "configure",
                "interface up1",
                "ip ospf cost 10",
                "interface up0",
                &format!("ip ospf cost {cost}"),
            ],
        )
        .unwrap();
    };
    Side::BOTH.into_iter().for_each(|side| set_cost(side, 1));
    let pair = Side::BOTH.map(|side| {
        let text = example("vccvd.toml").replace("[daemon]", "") + SLOW;
        let text = match side {
            A => text,
            B => text.replace("1.1\"", "1.x\"").replace("1.2\"", "1.1\"").replace("1.x\"", "1.2\""),
        };
        Vccvd::start(&lab, side, &text).unwrap()
    });
    // Up on this uplink, with the label that the kernel has for the far loopback.
    let settles_on = |side: Side, uplink: &str| {
        let has_settled = || {
            let session = pair[side as usize].session("acme-1")?;
            let route = lab
                .side(side)
                .run(&format!("ip route show 10.255.1.{}", side.other() as u8 + 1))?;
            Ok(session.in_service
                && session.path.is_some_and(|path| {
                    let [label] = path.tunnel_labels[..] else { return false };
                    path.interface == uplink
                        && route.contains(&format!("mpls  {label} via {}", path.next_hop))
                }))
        };
        wait::within(CONVERGENCE, uplink, has_settled).unwrap_or_else(|error| {
            panic!(
                "{error}: {}{}",
                pair[side as usize].ctl("show acme-1").unwrap(),
                lab.side(side).run("ip route").unwrap()
            )
        });
    };
    Side::BOTH.into_iter().for_each(|side| settles_on(side, "up0"));
    // Both P routers must have their labels before a move can be hitless.
    for p in &core {
        wait::within(CONVERGENCE, "labels", || Ok(p.run("ip -M route")?.lines().count() >= 4))
            .unwrap();
    }
    pair.iter().for_each(|daemon| drop(daemon.ctl("clear").unwrap()));
    pair[0].ctl("ping acme-1 --type lsp --count 1 --timeout 5s").unwrap();

    assert_connected(&a, &b, 2);
    assert_each(&pair[0].stats().unwrap().interfaces, |i| {
        i.attach_mode == Some(vccv_user::api::Mode::Driver)
    });

    set_cost(A, 100);
    settles_on(A, "up1");
    assert_connected(&a, &b, 2);
    outlast_detection(&pair[1], "acme-1");
    assert_eq!(pair.each_ref().map(|daemon| daemon.session("acme-1").unwrap().down_count), [0, 0]);

    // Beyond the first hop, so that only OSPF can tell PE 1.
    core[1].ip("link set up1 down").unwrap();
    settles_on(A, "up0");
    assert_connected(&b, &a, 1);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_routes_labels_are_pushed_and_a_label_that_the_kernel_pops_ends_here() {
    let lab = routed::lab(1).unwrap();
    route(&lab, B, false, &[0]).unwrap();
    lab.side(B).set("mpls/platform_labels", 1000).unwrap();
    lab.side(A).set("ipv4/nexthop_compat_mode", 0).unwrap();
    let pop = |verb: &str, label: u32| {
        output(lab.side(B).command("ip").args([
            "-M",
            "route",
            verb,
            &label.to_string(),
            "dev",
            "lo",
        ]))
        .unwrap()
    };
    pop("add", 100);
    lab.side(A).ip("route add 10.255.0.2 encap mpls 100 via 10.0.0.2").unwrap();
    let pair =
        Vccvd::pair(&lab, |side| core_interfaces(1) + &pseudowire(side, 0, false, SLOW)).unwrap();
    let has_labels = |labels: &[u32]| {
        pair[0]
            .wait_for("pw0", |s| s.path.as_ref().is_some_and(|path| path.tunnel_labels == labels))
            .unwrap();
    };
    has_labels(&[100]);
    pop("add", 200);
    // Each of several next hops has labels of its own.
    lab.side(B).ip("addr add 10.0.0.3/24 dev up0").unwrap();
    lab.side(A).ip("route replace 10.255.0.2 nexthop encap mpls 200 via 10.0.0.2 nexthop encap mpls 200 via 10.0.0.3").unwrap();
    has_labels(&[200]);
    lab.side(A).ip("nexthop add id 1 encap mpls 100/200 via 10.0.0.2 dev up0\nroute replace 10.255.0.2 nhid 1").unwrap();
    has_labels(&[100, 200]);
    outlast_detection(&pair[1], "pw0");
    assert_no_downs(&pair);

    // The label is no longer B's own, so B leaves the frames to its kernel.
    let kernel = RawSocket::open(lab.side(B), "up0").unwrap();
    pop("del", 200);
    pair[1].wait_for("pw0", |s| s.defects == [Defect::Receive]).unwrap();
    let frame = kernel.expect(frames::is_mpls).unwrap();
    assert_eq!(frame[14..26], unhex("00064cff 000c8cff 7c830dff"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_route_that_loses_its_labels_carries_no_frame_until_the_checks_have_had_their_time() {
    let lab = routed::lab(1).unwrap();
    let customer = Customer::attach(lab.side(A), "eth2").unwrap();
    lab.side(A).ip("route add 10.255.0.2 encap mpls 100 via 10.0.0.2").unwrap();
    let config = routed::pseudowire(A, 0, false, &format!("{FORWARD}cv = 'none'"));
    let daemon = Vccvd::start(&lab, A, &(routed::core_interfaces(1) + &config)).unwrap();
    wait_active(&daemon, "pw0", true);
    let (socket, core) = (customer.socket().unwrap(), RawSocket::open(lab.side(B), "up0").unwrap());
    let top_label = || {
        socket.send(&customer_frame("88b5", 60)).unwrap();
        tapped(&core).iter().find_map(|(_, frame)| frames::top_label(frame))
    };
    assert_eq!(top_label(), Some(100));
    let start = std::time::Instant::now();
    routed::route(&lab, A, false, &[0]).unwrap();
    wait::until("frames again", || Ok(top_label() == Some(label(B, 0)))).unwrap();
    assert!(
        start.elapsed() > Duration::from_millis(4900)
            && forwarding(&daemon, "pw0").dropped["no_path"] > 0
    );
}

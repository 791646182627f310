//! Pseudowires that follow the kernel's routes. Those with labels are in `guest::labelled_routes`.

use std::collections::BTreeMap;

use test_case::test_case;
use vccv_lab::routed::{self, address, core_interfaces, loopback, pseudowire, route};
use vccv_user::api::{Event, Request};
use vccv_user::ctl::Reply;

use crate::support::inspect::{says, wait_path};
use crate::support::*;

fn routed_lab(uplinks: usize, used: &[usize]) -> Lab {
    let lab = routed::lab(uplinks).unwrap();
    for (side, v6) in Side::BOTH.into_iter().flat_map(|side| [(side, false), (side, true)]) {
        route(&lab, side, v6, used).unwrap();
    }
    lab
}

/// Static, L2TPv3 and, over IPv4, signalled.
fn each_kind(side: Side, v6: bool) -> String {
    let (own, far) = (loopback(side, v6), loopback(side.other(), v6));
    let ends = format!("remote_address = '{far}'\nlocal_address = '{own}'\n{TIMERS}");
    let mut config = pseudowire(
        side,
        0,
        v6,
        &format!("local_address = '{own}'\nping = ['icmp']\n{TIMERS}"),
    ) + &format!(
        "[[pseudowire]]\nname = 'l2tp'\n{ends}l2tpv3 = {{ local_session_id = 9, remote_session_id = 9 }}\n"
    );
    if !v6 {
        config += &format!(
            "[[pseudowire]]\nname = 'ldp'\n{ends}signalling = 'ldp'\npw_id = 1\nlocal_label = 77\n[ldp]\nlsr_id = '{own}'\n"
        );
    }
    config
}

#[test_case(false; "ipv4")]
#[test_case(true; "ipv6")]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_reroute_before_the_old_uplink_is_cut_causes_no_down(v6: bool) {
    let lab = routed_lab(2, &[0]);
    let mut pair = Vccvd::pair(&lab, |side| core_interfaces(2) + &each_kind(side, v6)).unwrap();
    let mut watch = Reply::request(&pair[0].socket, &Request::Watch { snapshot: false }).unwrap();
    watch.parse::<Event>().unwrap();
    route(&lab, A, v6, &[1]).unwrap();
    let moved = std::iter::repeat_with(|| watch.parse::<Event>().unwrap())
        .find_map(|event| if let Event::Path(change) = event { change.path } else { None });
    assert_eq!(
        moved.map(|path| (path.interface, path.next_hop)),
        Some(("up1".into(), address(B, 1, v6)))
    );
    let expected = serde_json::json!({ "interface": "up1", "next_hop": address(B, 1, v6), "tunnel_labels": [] });
    assert_each(json_of(&pair[0], "show")["sessions"].as_array().unwrap(), |s| {
        s["path"] == expected
    });
    // Out by one uplink and in by the other, through a restart too.
    assert_eq!(json_of(&pair[0], "ping pw0 -c 1")["good"], 1);
    pair[0].restart().unwrap();
    route(&lab, B, v6, &[1]).unwrap();
    wait_path(&pair[1], "pw0", "up1");
    lab.side(A).ip("link set up0 down").unwrap();
    outlast_detection(&pair[0], "l2tp");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn xdp_stands_in_by_the_uplink_that_the_route_takes_now() {
    let lab = routed_lab(2, &[0]);
    let config = |side| {
        format!(
            "restart_grace = '30s'\n{}{}",
            core_interfaces(2),
            pseudowire(side, 0, false, TIMERS)
        )
    };
    let [mut a, b] = Vccvd::pair(&lab, config).unwrap();
    route(&lab, A, false, &[1]).unwrap();
    outlast_detection(&a, "pw0");
    assert!(a.session("pw0").unwrap().stand_in);
    a.end(Signal::SIGKILL).unwrap();
    let sent = |uplink: &str| {
        let json = lab.side(B).run(&format!("ip -s -j link show {uplink}")).unwrap();
        serde_json::from_str::<serde_json::Value>(&json).unwrap()[0]["stats64"]["rx"]["packets"]
            .as_u64()
            .unwrap()
    };
    let before = ["up0", "up1"].map(sent);
    outlast_detection(&b, "pw0");
    assert!(sent("up0") < before[0] + 8 && sent("up1") >= before[1] + 15);
    let a = Vccvd::start(&lab, A, &config(A)).unwrap();
    outlast_detection(&a, "pw0");
    assert_no_downs([&a, &b]);
}

/// How the route to the far PE is written.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Multipath,
    Group,
    /// The kernel then names the group in the route, and no more.
    BareGroup,
}

#[test_case(Form::Multipath, false; "multipath")]
#[test_case(Form::Multipath, true; "multipath_ipv6")]
#[test_case(Form::Group, false; "group")]
#[test_case(Form::Group, true; "group_ipv6")]
#[test_case(Form::BareGroup, false; "bare_group")]
#[ignore = "needs root; run `cargo xtask test`"]
fn equal_next_hops_share_the_pseudowires_and_only_those_of_a_lost_one_move(form: Form, v6: bool) {
    let lab = routed_lab(3, &[0, 1, 2]);
    lab.side(A).set("ipv4/nexthop_compat_mode", (form != Form::BareGroup).into()).unwrap();
    if form != Form::Multipath {
        let object =
            |n: usize| format!("nexthop add id {} via {} dev up{n}\n", n + 1, address(B, n, v6));
        let far = loopback(B, v6);
        let script =
            format!("nexthop add id 9 group 1/2/3\nroute del {far}\nroute add {far} nhid 9");
        lab.side(A).ip(&((0..3).map(object).collect::<String>() + &script)).unwrap();
    }
    let use_only = |uplinks: &[usize]| {
        let ids: Vec<String> = uplinks.iter().map(|n| (n + 1).to_string()).collect();
        match form {
            Form::Multipath => route(&lab, A, v6, uplinks).unwrap(),
            _ => drop(
                lab.side(A).ip(&format!("nexthop replace id 9 group {}", ids.join("/"))).unwrap(),
            ),
        }
    };
    // The kernel may take a second to announce a lost carrier, and frames are lost until then.
    let timers = "interval = '100ms'\nmultiplier = 25";
    let config = |side| {
        core_interfaces(3) + &(0..60).map(|i| pseudowire(side, i, v6, timers)).collect::<String>()
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    let on_uplinks = |count: usize| {
        let read = || {
            pair[0]
                .sessions()
                .unwrap()
                .into_iter()
                .map(|s| (s.name, s.interface))
                .collect::<BTreeMap<_, _>>()
        };
        wait::until("the paths", || {
            Ok(read().values().collect::<std::collections::BTreeSet<_>>().len() == count)
        })
        .unwrap();
        read()
    };
    let first = on_uplinks(3);
    use_only(&[0, 2]);
    let second = on_uplinks(2);
    assert!(first.iter().all(|(name, old)| (second[name] == *old) == (old != "up1")));
    use_only(&[0, 1, 2]);
    outlast_detection(&pair[0], "pw0");
    assert_eq!(on_uplinks(2), second);
    pair[0].ctl("rebalance").unwrap();
    assert_eq!(on_uplinks(3), first);
    // Without a word from the routing protocol.
    lab.side(B).ip("link set up0 down").unwrap();
    assert!(
        on_uplinks(2).iter().all(|(name, new)| (first[name] == *new) == (first[name] != "up0"))
    );
    (0..2).for_each(|_| outlast_detection(&pair[0], "pw0"));
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn no_route_fails_at_once_and_each_unfit_route_is_named() {
    let lab = routed_lab(3, &[0]);
    let keys = "interval = '1s'\nmultiplier = 200\nforwarding_key = 1";
    let [a, mut b] =
        Vccvd::pair(&lab, |side| core_interfaces(2) + &pseudowire(side, 0, false, keys)).unwrap();
    for (change, words) in [
        ("route del 10.255.0.2", "there is no route to 10.255.0.2"),
        ("route add default via 10.0.0.2", "only a default route leads to 10.255.0.2"),
        ("route add 10.255.0.0/16 via 10.0.2.2", "leaves by up2, which is not in core_interfaces"),
        ("route add blackhole 10.255.0.2", "there is no route"),
        ("addr add 10.255.0.2 dev lo", "is an address of this host"),
    ] {
        lab.side(A).ip(change).unwrap();
        says(&a, "pw0", words);
        let session =
            a.wait_for("pw0", |s| s.detail.as_ref().unwrap().usable == Some(false)).unwrap();
        assert!(session.state == State::Down && session.path.is_none());
        let doctor =
            output(lab.side(A).command(binary("vccvctl")).arg("doctor").arg(&a.config)).unwrap();
        assert_contains(&doctor, &["route to 10.255.0.2", words]);
    }
    lab.side(A).ip("addr del 10.255.0.2/32 dev lo").unwrap();
    route(&lab, A, false, &[1]).unwrap();
    assert_eq!(a.wait_for("pw0", |s| s.in_service).unwrap().path.unwrap().note, None);
    b.stop().unwrap();
    says(&a, "pw0", "has no label, which works only if its next hop, 10.0.1.2, is that PE itself");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn with_no_core_interfaces_the_routes_name_them() {
    let lab = routed_lab(2, &[0]);
    let mut pair = Vccvd::pair(&lab, |side| pseudowire(side, 0, false, TIMERS)).unwrap();
    assert!(!has_xdp(&lab, A, "up1"));
    for (side, daemon) in Side::BOTH.into_iter().zip(&pair) {
        route(&lab, side, false, &[1]).unwrap();
        wait_path(daemon, "pw0", "up1");
    }
    // B still sends by up1, which A knows of only from before its restart.
    route(&lab, A, false, &[0]).unwrap();
    wait_path(&pair[0], "pw0", "up0");
    pair[0].restart().unwrap();
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn with_an_interface_a_far_pe_that_answers_there_is_used_whatever_the_routes_say() {
    let lab = routed_lab(2, &[0]);
    route(&lab, A, false, &[1]).unwrap();
    lab.side(B).set("ipv4/conf/all/arp_ignore", 0).unwrap();
    let config = |side| pseudowire(side, 0, false, &format!("interface = 'up0'\n{TIMERS}"));
    let mut pair = Vccvd::pair(&lab, config).unwrap();
    let next_hops = pair.each_ref().map(|daemon| wait_path(daemon, "pw0", "up0").next_hop);
    assert_eq!(next_hops, [loopback(B, false), address(A, 0, false)]);
    lab.side(A).ip("route del 10.255.0.2").unwrap();
    pair.iter_mut().for_each(|daemon| daemon.restart().unwrap());
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_route_that_changes_during_a_netlink_overrun_is_followed() {
    let lab = routed_lab(2, &[0]);
    let config = |side| {
        format!(
            "restart_grace = '60s'\n{}{}",
            core_interfaces(2),
            pseudowire(side, 0, false, TIMERS)
        )
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    pair[0].signal(Signal::SIGSTOP).unwrap();
    let others: String = (0..20_000)
        .map(|n| format!("route add 172.16.{}.{} via 10.0.0.2\n", n >> 8, n & 255))
        .collect();
    lab.side(A).ip(&others).unwrap();
    route(&lab, A, false, &[1]).unwrap();
    let has_dropped = |line: &str| line.split_whitespace().nth(8).is_some_and(|drops| drops != "0");
    assert!(lab.side(A).run("cat /proc/net/netlink").unwrap().lines().skip(1).any(has_dropped));
    pair[0].signal(Signal::SIGCONT).unwrap();
    wait_path(&pair[0], "pw0", "up1");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_uplink_may_be_a_port_of_the_bridge_that_has_the_address() {
    let lab = routed_lab(1, &[0]);
    lab.side(A).ip("addr flush dev up0\nlink add br0 address 02:00:00:00:00:bb up type bridge\nlink set up0 master br0\naddr add 10.0.0.1/24 dev br0").unwrap();
    route(&lab, A, false, &[0]).unwrap();
    let pair = Vccvd::pair(&lab, |side| {
        let fixed = format!(
            "interface = 'up0'\nnext_hop = '{}'\n{TIMERS}",
            address(side.other(), 0, false)
        );
        core_interfaces(1)
            + &pseudowire(side, 0, false, TIMERS)
            + &pseudowire(side, 1, false, &fixed)
    })
    .unwrap();
    assert_eq!(
        ["pw0", "pw1"].map(|name| wait_path(&pair[0], name, "up0").next_hop),
        ["10.0.0.2"; 2]
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_reload_that_drops_the_next_hop_causes_no_down() {
    let lab = routed_lab(1, &[0]);
    let keys = "interface = 'up0'\ninterval = '100ms'\nmultiplier = 7\n";
    let pair = Vccvd::pair(&lab, |side| {
        pseudowire(
            side,
            0,
            false,
            &format!("{keys}next_hop = '{}'", address(side.other(), 0, false)),
        )
    })
    .unwrap();
    outlast_detection(&pair[0], "pw0");
    for more in ["", "traffic_class = 5"] {
        pair[0].rewrite(&pseudowire(A, 0, false, &format!("{keys}{more}"))).unwrap();
        pair[0].ctl("reload").unwrap();
        outlast_detection(&pair[1], "pw0");
    }
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_ipv6_route_that_shares_its_nexthop_object_with_the_default_is_not_taken_for_that() {
    let lab = routed_lab(1, &[0]);
    let (gateway, far) = (address(B, 0, true), loopback(B, true));
    let script = format!(
        "nexthop add id 1 via {gateway} dev up0\nroute replace {far} nhid 1\nroute add ::/0 nhid 1"
    );
    lab.side(A).ip(&script).unwrap();
    // The cache is for each CPU.
    for cpu in 0..std::thread::available_parallelism().unwrap().get() {
        lab.side(A).run(&format!("taskset -c {cpu} ip route get 2001:db8:99::1")).ok();
    }
    let [a, _b] =
        Vccvd::pair(&lab, |side| core_interfaces(1) + &pseudowire(side, 0, true, TIMERS)).unwrap();
    lab.side(A).ip(&format!("route del {far}")).unwrap();
    says(&a, "pw0", "only a default route");
}

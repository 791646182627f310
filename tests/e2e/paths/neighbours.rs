//! Next hops whose neighbour entries change under running sessions.

use crate::support::*;

fn next_hop_mac(daemon: &Vccvd) -> Option<String> {
    daemon.session("pw0").unwrap().detail.unwrap().next_hop_mac
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn an_unresolved_next_hop_is_named_and_then_resolved() {
    let lab = Lab::bridged().unwrap();
    let a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "next_hop = '192.0.2.77'")).unwrap();
    a.wait_for("pw0", |s| s.reason.as_deref() == Some("next hop 192.0.2.77 is unresolved"))
        .unwrap();
    let _b = Vccvd::start(&lab, B, &pseudowires(B, 0..1, "")).unwrap();
    lab.side(B).ip("addr add 192.0.2.77/24 dev eth0").unwrap();
    a.wait_all_up().unwrap();
    assert_eq!(next_hop_mac(&a).unwrap(), B.mac());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_flushed_or_stale_neighbour_is_refreshed_without_a_flap() {
    let lab = Lab::bridged().unwrap();
    lab.side(B)
        .ip(&format!("neigh replace {} lladdr {} dev eth0 nud permanent", A.ipv4(), A.mac()))
        .unwrap();
    lab.side(A).ip("ntable change name arp_cache dev eth0 delay_probe 100").unwrap();
    let pair = simple_pair(&lab, "", 1);
    let stale = format!("neigh replace {} lladdr {} dev eth0 nud stale", B.ipv4(), B.mac());
    for change in ["neigh flush dev eth0", &stale] {
        lab.side(A).ip(change).unwrap();
        wait::until("the entry", || Ok(lab.side(A).run("ip -4 neigh")?.contains("REACHABLE")))
            .unwrap();
    }
    outlast_detection(&pair[1], "pw0");
    assert_no_downs(&pair);
    assert_contains(&lab.side(B).run("ip -4 neigh").unwrap(), &["PERMANENT"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_change_of_mac_is_followed_at_both_ends() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "", 1);
    lab.side(B)
        .enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/conf/eth0/arp_notify", "1")?))
        .unwrap();
    let tap = RawSocket::open(&lab.wire, B.name()).unwrap();
    lab.side(B).ip("link set eth0 address 02:00:00:00:00:22").unwrap();
    tap.expect(|frame| frames::is_mpls(frame) && frame[6..12] == [2, 0, 0, 0, 0, 0x22]).unwrap();
    wait::until("the new MAC", || Ok(next_hop_mac(&pair[0]).unwrap() == "02:00:00:00:00:22"))
        .unwrap();
    assert_no_downs(&pair);
}

//! Drivers that a host's kernel may lack. `cargo xtask test --vm` runs these.

use crate::bursts::{BURST, until_burst_packets};
use crate::support::*;
use crate::vm_routing::take_nic;

/// An emulated CPU is slow.
pub const SLOW: &str = "interval = '300ms'\nmultiplier = 10\n";

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_bond_fails_over_without_a_flap() {
    let lab = Lab::empty().unwrap();
    lab.add_bridge().unwrap();
    lab.plug(B).unwrap();
    lab.side(A).ip("link add eth0 type bond mode active-backup miimon 100").unwrap();
    for member in ["m0", "m1"] {
        lab.cable(A, member, member).unwrap();
        lab.side(A).ip(&format!("link set {member} down\nlink set {member} master eth0")).unwrap();
    }
    lab.configure(A).unwrap();
    ["m0", "m1"].into_iter().for_each(|port| lab.join_bridge(port).unwrap());
    let pair = Vccvd::pair(&lab, |side| pseudowires(side, 0..3, SLOW)).unwrap();
    for change in ["link set m0 down", "link set m0 up", "link set m1 down"] {
        lab.wire.ip(change).unwrap();
        outlast_detection(&pair[1], "pw0");
    }
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_vlan_device_meets_a_session_that_tags_for_itself() {
    let lab = Lab::bridged().unwrap();
    for side in Side::BOTH {
        let host = side as u8 + 1;
        lab.side(side).run("ethtool -K eth0 txvlan off").unwrap();
        lab.side(side).ip(&format!("link add link eth0 name eth0.7 up type vlan id 7\naddr add 198.51.100.{host}/24 dev eth0.7")).unwrap();
    }
    let keys = [
        "interface = 'eth0.7'\nnext_hop = '198.51.100.2'",
        "vlans = [7]\nnext_hop = '198.51.100.1'",
    ];
    let pair = Vccvd::pair(&lab, |side| {
        pseudowires(side, 0..1, &format!("{SLOW}{}", keys[side as usize]))
    })
    .unwrap();
    lab.side(A).run("ping -c 1 -W 5 198.51.100.2").unwrap();
    assert_no_downs(&pair);

    // Its parent's index there is that of another device here.
    Side::BOTH.iter().for_each(|&side| {
        drop(lab.side(side).ip("link add parent index 77 type veth peer name unused").unwrap())
    });
    lab.side(B)
        .ip(&format!("link add link parent name moved netns {} type vlan id 9", lab.side(A).path()))
        .unwrap();
    let doctor = format!("{} doctor --interface moved", binary("vccvctl").display());
    let said = lab.side(A).command("sh").args(["-c", &doctor]).output().unwrap().stdout;
    assert_contains(&String::from_utf8_lossy(&said), &["its parent is in another namespace"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_kernels_l2tp_sessions_carry_pings_beside_our_bfd() {
    let lab = Lab::bridged().unwrap();
    let transports = [(1, "udp udp_sport 1701 udp_dport 1701", "udp"), (2, "ip", "ip")];
    let config = |side: Side| {
        let (near, far, host) = (side.ipv4(), side.other().ipv4(), side as u8 + 1);
        transports.map(|(id, encapsulation, transport)| {
            lab.side(side).ip(&format!(
                "l2tp add tunnel tunnel_id {id} peer_tunnel_id {id} local {near} remote {far} encap {encapsulation}\n\
                 l2tp add session name pw{id} tunnel_id {id} session_id {id} peer_session_id {id} cookie 8a0b0c0d peer_cookie 8a0b0c0d l2spec_type default\n\
                 link set pw{id} up\naddr add 10.0.{id}.{host}/24 dev pw{id}"
            )).unwrap();
            let session = format!("l2tpv3 = {{ transport = '{transport}', local_session_id = {id}, remote_session_id = {id}, local_cookie = '8a0b0c0d', remote_cookie = '8a0b0c0d' }}\n");
            table("pseudowire", &format!("pw{id}"), side, &(addresses(side, false) + &session), SLOW)
        }).concat()
    };
    let pair = Vccvd::pair(&lab, config).unwrap();
    let customer = RawSocket::open(lab.side(A), "pw1").unwrap();
    for id in [1, 2] {
        assert_contains(
            &lab.side(A).run(&format!("ping -c 10 -i 0.1 -s 1200 -W 5 10.0.{id}.2")).unwrap(),
            &[" 0% packet loss"],
        );
    }
    // No BFD packet reached the customer as a frame.
    assert_each(&tapped(&customer), |(_, frame)| {
        [[8, 0], [8, 6], [0x86, 0xdd]].contains(&[frame[12], frame[13]])
    });
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bursts_leave_a_virtio_nic_whole_and_in_order() {
    let lab = Lab::empty().unwrap();
    for side in Side::BOTH {
        take_nic(4, side as usize, lab.side(side), "eth0");
        lab.configure(side).unwrap();
    }
    let keys = format!("{SLOW}{METICULOUS}");
    let pair =
        Vccvd::pair(&lab, |side| BURST.to_owned() + &pseudowires(side, 0..40, &keys)).unwrap();
    until_burst_packets(&pair[0], 40 * 10);
    outlast_detection(&pair[1], "pw0");
    assert_no_downs(&pair);
    assert_each(&pair[1].sessions().unwrap(), |session| session.discarded_packets == 0);
}

//! tc's MPLS and VLAN actions as the far PE.

use crate::support::customers::{FORWARD, assert_connected, customers};
use crate::support::pe::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_kernels_mpls_and_vlan_actions_are_a_far_pe_in_both_modes() {
    for (keys, push, pop) in
        [("", "", ""), ("pw_type = 'ethernet-vlan'", "action vlan push id 9", "action vlan pop")]
    {
        let lab = Lab::direct(1).unwrap();
        Side::BOTH
            .iter()
            .for_each(|&side| drop(lab.side(side).ip("link set eth0 mtu 1600").unwrap()));
        let [a, b] = customers(&lab);
        b.host.run("ethtool -K eth0 tx off").unwrap();
        let (ours, theirs, own_mac, far_mac) = (label(A, 0), label(B, 0), A.mac(), B.mac());
        // The tag is pushed and popped on a veth of its own, whose far end sees it in the frame.
        lab.side(B)
            .ip("link add inner up mtu 1600 type veth peer name outer mtu 1600\nlink set outer up")
            .unwrap();
        lab.side(B).run("ethtool -K inner txvlan off").unwrap();
        for (device, filter, to) in [
            ("eth2", format!("matchall {push}"), "inner"),
            ("inner", format!("matchall {pop}"), "eth2"),
            (
                "outer",
                format!(
                    "matchall action mpls mac_push protocol mpls_uc label {ours} action vlan push_eth dst_mac {own_mac} src_mac {far_mac}"
                ),
                "eth0",
            ),
            (
                "eth0",
                format!(
                    "protocol mpls_uc flower mpls_label {theirs} mpls_bos 1 action vlan pop_eth action mpls pop protocol teb"
                ),
                "outer",
            ),
        ] {
            lab.side(B).run(&format!("tc qdisc add dev {device} ingress")).unwrap();
            lab.side(B).run(&format!("tc filter add dev {device} ingress {filter} action mirred egress redirect dev {to}")).unwrap();
        }
        let keys = format!("{FORWARD}control_word = false\ncv = 'none'\n{keys}");
        let daemon = Vccvd::start(&lab, A, &pseudowires(A, 0..1, &keys)).unwrap();
        wait_active(&daemon, "pw0", true);
        assert_connected(&a, &b, 2);
        assert_connected(&b, &a, 1);
    }
}

//! The kernel's own L2TPv3 sessions.

use crate::support::guest::SLOW;
use crate::support::*;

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

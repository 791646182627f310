//! Devices with many queues, and with full ones.

use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use test_case::test_case;

use crate::support::frames::*;
use crate::support::guest::SLOW;
use crate::support::restarts::until_covered;
use crate::support::xsk::bind;
use crate::support::*;

/// The queues of `eth0` on which XDP has seen frames since it was attached, with their counts.
fn received_by_queue(lab: &Lab, side: Side) -> Vec<(u32, u64)> {
    let count = |line: &str| {
        let (queue, count) = line.trim().strip_prefix("rx_queue_")?.split_once("_xdp_packets: ")?;
        Some((queue.parse().ok()?, count.parse().ok()?))
    };
    lab.side(side).run("ethtool -S eth0").unwrap().lines().filter_map(count).collect()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn four_ports_of_64_queues_take_four_sockets_and_survive_a_restart_and_a_crash() {
    let lab = Lab::empty().unwrap();
    let (size, far) = ("numrxqueues 64 numtxqueues 64", lab.side(B).path());
    for port in 0..4 {
        let veth =
            format!("link add p{port} up {size} type veth peer name p{port} {size} netns {far}");
        lab.side(A).ip(&veth).unwrap();
        lab.side(B).ip(&format!("link set p{port} up")).unwrap();
    }
    let config = |side: Side, is_authenticated: bool| {
        // Side A has no socket on that queue.
        let daemon = ["restart_grace = '30s'\n", "transmit_queue = 37\n"][side as usize];
        let port = |port: u32| {
            let keys = format!("{SLOW}interface = 'p{port}'\nnext_hop_mac = 'ff:ff:ff:ff:ff:ff'\n");
            let count = 4 * u32::from(is_authenticated);
            pseudowires(side, 8 * port..8 * port + 4, &keys)
                + &pseudowires(
                    side,
                    8 * port + 4..8 * port + 4 + count,
                    &(keys.clone() + METICULOUS),
                )
        };
        daemon.to_owned() + &(0..4).map(port).collect::<String>()
    };
    let mut pair = Vccvd::pair(&lab, |side| config(side, true)).unwrap();
    pair[0].restart().unwrap();
    outlast_detection(&pair[0], "pw31");
    assert_no_downs(&pair);
    let interfaces = pair[0].stats().unwrap().interfaces;
    assert_each(&interfaces, |port| (port.queues, port.sockets) == (64, 1));

    for side in Side::BOTH {
        pair[side as usize].rewrite(&config(side, false)).unwrap();
        pair[side as usize].ctl("reload").unwrap();
    }
    until_covered(&pair[0]);
    pair[0].end(Signal::SIGKILL).unwrap();
    pair[0] = Vccvd::start(&lab, A, &config(A, false)).unwrap();
    outlast_detection(&pair[0], "pw24");
    for daemon in &pair {
        assert_each(&daemon.sessions().unwrap(), |s| s.down_count == 0 && s.state == State::Up);
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn oam_leaves_on_the_chosen_queues_and_a_queue_that_is_missing_is_named() {
    let lab = Lab::direct(8).unwrap();
    let daemons = ["transmit_queue = 5\ncpus = [0, 1]\n", "transmit_queue = 8\n"];
    let keys = |side: Side| format!("{SLOW}{METICULOUS}next_hop_mac = '{}'", side.other().mac());
    Side::BOTH.iter().for_each(|&s| lab.side(s).set("ipv6/conf/eth0/disable_ipv6", 1).unwrap());
    let config = |side| daemons[side as usize].to_owned() + &pseudowires(side, 0..8, &keys(side));
    let pair = Vccvd::pair(&lab, config).unwrap();
    outlast_detection(&pair[1], "pw0");
    let used = received_by_queue(&lab, B).into_iter().filter(|&(_, count)| count > 0);
    assert_eq!(used.map(|(queue, _)| queue).collect::<Vec<_>>(), [5, 6]);
    assert_contains(&pair[1].ctl("stats").unwrap(), &["transmit_queue = 8 needs 9 queues"]);
    assert_no_downs(&pair);
}

#[test_case("transmit = 'af-xdp'\ncpus = [0, 1]\n"; "af_xdp_and_packet_socket")]
#[test_case("transmit = 'burst'\n"; "burst")]
#[ignore = "needs root; run `cargo xtask test`"]
fn oam_gets_out_of_a_rate_limited_port_that_other_traffic_has_filled(daemon: &str) {
    let lab = Lab::direct(1).unwrap();
    let keys = |side: Side| format!("{SLOW}next_hop_mac = '{}'", side.other().mac());
    let config = |side| daemon.to_owned() + &pseudowires(side, 0..4, &keys(side));
    let pair = Vccvd::pair(&lab, config).unwrap();
    lab.side(A).ip(&format!("neigh replace {} lladdr {} dev eth0", B.ipv4(), B.mac())).unwrap();
    // A frame that joins this queue when it is full waits for 8 s.
    lab.side(A).run("tc qdisc add dev eth0 root tbf rate 32kbit burst 1600 limit 32k").unwrap();
    let (socket, is_done) =
        (lab.side(A).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap(), AtomicBool::new(false));
    socket.set_nonblocking(true).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..10_000).take_while(|_| !is_done.load(Relaxed)) {
                socket.send_to(&[0; 1000], (B.ipv4(), 9)).ok();
                std::thread::sleep(Duration::from_millis(4));
            }
        });
        ["pw0", "pw1"].iter().for_each(|name| outlast_detection(&pair[1], name));
        is_done.store(true, Relaxed);
    });
    let queue: serde_json::Value =
        serde_json::from_str(&lab.side(A).run("tc -s -j qdisc show dev eth0").unwrap()).unwrap();
    assert!(queue[0]["drops"].as_u64() > Some(100) && queue[0]["backlog"].as_u64() > Some(20_000));
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn frames_that_the_driver_drops_count_as_failed_and_not_as_sent() {
    let lab = Lab::direct(1).unwrap();
    // A veth drops what is too long for its far end.
    lab.side(B).ip("link set eth0 mtu 68").unwrap();
    let keys = format!(
        "{METICULOUS}next_hop_mac = '{}'\ncv = 'bfd-udp'\n{}",
        B.mac(),
        addresses(A, false)
    );
    let config = "transmit = 'af-xdp'\ncpus = [0, 1]\n".to_owned() + &pseudowires(A, 0..2, &keys);
    let a = Vccvd::start(&lab, A, &config).unwrap();
    wait::until("failures", || Ok(drops(&a, "tx_failed") >= 8)).unwrap();
    // One may have been waiting for the driver at each look.
    assert_each(&a.stats().unwrap().engines, |engine| engine.tx_packets <= 1);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn sessions_run_while_another_program_holds_the_queue() {
    let lab = Lab::direct(1).unwrap();
    let other = bind(&lab, A, 0);
    let pair =
        Vccvd::pair(&lab, |side| pseudowires(side, 0..2, &format!("{SLOW}{METICULOUS}"))).unwrap();
    let sockets = || pair[0].stats().unwrap().interfaces[0].sockets;
    assert_eq!(sockets(), 0);
    drop(other);
    wait::until("a socket", || Ok(sockets() == 1)).unwrap();
    outlast_detection(&pair[0], "pw0");
    assert_no_downs(&pair);
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn threads_share_sessions_whichever_queue_they_arrive_on(offload: &str) {
    // With four queues, each thread's frames reach the same queue at the far end, so half
    // of one side's sessions or more arrive at the wrong thread. With one, a thread has no socket.
    for (queues, cpus) in
        [(4, ["[0, 1]", "[0]"]), (4, ["[0, 1]", "[0, 1]"]), (1, ["[0, 1]", "[0, 1]"])]
    {
        let lab = Lab::direct(queues).unwrap();
        let config = |side| {
            format!("{offload}cpus = {}\n", cpus[side as usize]) + &pseudowires(side, 0..40, TIMERS)
        };
        let pair = Vccvd::pair(&lab, config).unwrap();
        outlast_detection(&pair[0], "pw1");
        assert_no_downs(&pair);
        let stats = pair[0].stats().unwrap();
        assert_eq!(stats.interfaces[0].queues, queues);
        assert!(
            stats.engines.len() == 2
                && stats
                    .engines
                    .iter()
                    .all(|e| e.sessions == 20 && e.rx_packets > 0 && e.tx_packets > 0)
        );
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_packet_on_any_queue_is_received() {
    let lab = Lab::direct(4).unwrap();
    let a =
        Vccvd::start(&lab, A, &("cpus = [0, 1]\n".to_owned() + &pseudowires(A, 0..8, ""))).unwrap();
    let mut sockets: Vec<_> = (0..4).map(|queue| bind(&lab, B, queue)).collect();
    for index in 0..8 {
        let socket = &mut sockets[index as usize / 2];
        assert!(socket.send(&mpls(&[label(A, index)], &ach(7, &BFD))) && !socket.flush());
        a.wait_for(&format!("pw{index}"), |s| s.rx_packets == 1).unwrap();
    }
    let counters = lab.side(A).run("ethtool -S eth0").unwrap();
    // A frame that is copied to a ring buffer ends in a drop.
    assert_contains(&counters, &["rx_queue_0_xdp_redirect: 2", "rx_queue_3_xdp_drops: 2"]);
}

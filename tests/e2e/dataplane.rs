//! Attach modes, queues, pins and customer traffic, on running daemons.

use std::process::Command;

use serde_json::Value;
use test_case::test_case;
use vccv_user::dataplane::Mode;

use crate::support::frames::*;
use crate::support::*;

pub fn dump(daemon: &Vccvd, map: &str) -> Value {
    let mut bpftool = Command::new("/usr/sbin/bpftool");
    serde_json::from_str(
        &output(bpftool.args(["map", "dump", "pinned"]).arg(daemon.pin_dir.join(map))).unwrap(),
    )
    .unwrap()
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn customer_frames_arrive_byte_for_byte_and_vccv_never(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, offload, 1);
    let (sender, kernel) = (
        RawSocket::open(&lab.wire, A.name()).unwrap(),
        RawSocket::open(lab.side(A), "eth0").unwrap(),
    );
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let payload: Vec<u8> =
            [0; 4].into_iter().chain((0..rng.usize(40..1400)).map(|_| rng.u8(..))).collect();
        let frame = if rng.bool() {
            mpls(&[label(A, 0)], &payload)
        } else {
            mpls(&[77, label(A, 0)], &ach(7, &payload))
        };
        sender.send(&mpls(&[1, label(A, 0)], &ach(7, &BFD))).unwrap();
        sender.send(&frame).unwrap();
        assert_eq!(kernel.expect(is_mpls).unwrap(), frame);
    }
    assert_eq!(drops(&pair[0], "wrong_cc_type"), 300);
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
    let mut sockets: Vec<_> = (0..4).map(|queue| crate::sockets::bind(&lab, B, queue)).collect();
    for index in 0..8 {
        let socket = &mut sockets[index as usize / 2];
        assert!(socket.send(&mpls(&[label(A, index)], &ach(7, &BFD))) && !socket.flush());
        a.wait_for(&format!("pw{index}"), |s| s.rx_packets == 1).unwrap();
    }
    let counters = lab.side(A).run("ethtool -S eth0").unwrap();
    // A frame that is copied to a ring buffer ends in a drop.
    assert_contains(&counters, &["rx_queue_0_xdp_redirect: 2", "rx_queue_3_xdp_drops: 2"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn several_interfaces_in_driver_and_generic_mode() {
    let lab = Lab::bridged().unwrap();
    // A bridge has no XDP of its own.
    for side in Side::BOTH {
        let port = format!("{}-1", side.name());
        lab.cable(side, "eth1", &port).unwrap();
        lab.join_bridge(&port).unwrap();
    }
    lab.side(A)
        .ip("link add br1 address 02:00:00:00:01:01 up type bridge\nlink set eth1 master br1")
        .unwrap();
    lab.side(B).ip("link set eth1 address 02:00:00:00:01:02").unwrap();
    let second = [
        "interface = 'br1'\nnext_hop_mac = '02:00:00:00:01:02'",
        "interface = 'eth1'\nnext_hop_mac = '02:00:00:00:01:01'",
    ];
    let config = |side| {
        let mode = if side == A { "" } else { "xdp_mode = 'generic'\n" };
        let first = format!("next_hop_mac = '{}'", Side::other(side).mac());
        mode.to_owned()
            + &pseudowires(side, 0..2, &first)
            + &pseudowires(side, 2..4, second[side as usize])
    };
    let [a, b] = Vccvd::pair(&lab, config).unwrap();
    let modes = |daemon: &Vccvd| {
        daemon
            .stats()
            .unwrap()
            .interfaces
            .iter()
            .map(|i| (i.attach_mode.unwrap(), i.note.is_some()))
            .collect::<Vec<_>>()
    };
    assert_eq!(modes(&a), [(Mode::Driver, false), (Mode::Generic, true)]);
    assert_eq!(modes(&b), [(Mode::Generic, false); 2]);
    assert_contains(&a.process.log(), &["br1: the driver refused XDP"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_return_path_may_use_another_interface() {
    let lab = Lab::bridged().unwrap();
    lab.cable(A, "eth1", "second").unwrap();
    lab.join_bridge("second").unwrap();
    lab.side(A).ip("link set eth1 address 02:00:00:00:01:01").unwrap();
    let keys = [
        "also_receive_on = ['eth1']\nnext_hop_mac = '02:00:00:00:00:02'",
        "next_hop_mac = '02:00:00:00:01:01'",
    ];
    lab.wire.run("bridge fdb replace 02:00:00:00:01:01 dev second master static").unwrap();
    assert_no_downs(
        &Vccvd::pair(&lab, |side| pseudowires(side, 0..1, keys[side as usize])).unwrap(),
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bpftool_shows_named_fields() {
    let lab = Lab::bridged().unwrap();
    let a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "vlans = [100]")).unwrap();
    let frame = ethernet(&[100], 0x8847, &stack(&[1, label(A, 0)], &ach(7, &BFD)));
    RawSocket::open(&lab.wire, A.name()).unwrap().send(&frame).unwrap();
    a.wait_for("pw0", |s| s.discarded_packets == 1).unwrap();
    let entry = &dump(&a, "labels")[0];
    assert_eq!(
        [&entry["key"]["label"], &entry["key"]["ingress"]["outer_vlan"], &entry["value"]["cv"]],
        [1000, 100, 16]
    );
    let counters = dump(&a, "counters");
    let per_cpu = counters[0]["values"].as_array().unwrap().iter();
    assert_eq!(
        per_cpu.map(|cpu| cpu["value"]["dropped"]["wrong_cc_type"].as_u64().unwrap()).sum::<u64>(),
        1
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_pin_folder_that_cannot_be_a_bpffs_gives_a_warning() {
    let lab = Lab::bridged().unwrap();
    std::fs::create_dir(lab.file("pe-a.pins")).unwrap();
    std::fs::write(lab.file("pe-a.pins/keep"), "mine").unwrap();
    let [a, b] = simple_pair(&lab, "", 1);
    assert!(a.stats().unwrap().pin_dir.is_none() && b.stats().unwrap().pin_dir.is_some());
    assert_contains(&a.process.log(), &["running with unpinned maps"]);
    assert!(lab.file("pe-a.pins/keep").exists());
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn tuning_settings_take_effect() {
    let lab = Lab::direct(1).unwrap();
    let settings = ["realtime_priority = 20\nlock_memory = true\n", "busy_poll = true\n"];
    let [a, b] = Vccvd::pair(&lab, |side| {
        settings[side as usize].to_owned() + &pseudowires(side, 0..1, TIMERS)
    })
    .unwrap();
    let pid = a.process.pid();
    assert_contains(
        &output(Command::new("chrt").args(["-ap", &pid.to_string()])).unwrap(),
        &["SCHED_FIFO", "priority: 20"],
    );
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(status.lines().any(|line| line.starts_with("VmLck") && !line.ends_with(" 0 kB")));
    assert!(!b.stats().unwrap().engines[0].realtime);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_busy_polling_engine_is_not_loaded_and_admits_a_late_peer() {
    let lab = Lab::direct(1).unwrap();
    let config = "busy_poll = true\n".to_owned() + &pseudowires(A, 0..20, TIMERS);
    let a = Vccvd::start(&lab, A, &config).unwrap();
    a.wait_for("pw0", |session| session.tx_packets >= 2).unwrap();
    let _b = Vccvd::start(&lab, B, &pseudowires(B, 0..20, TIMERS)).unwrap();
    a.wait_all_up().unwrap();
    assert_eq!(a.stats().unwrap().engines[0].overloads, 0);
}

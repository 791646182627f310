//! MPLS-TP between real daemons.

use test_case::test_case;
use vccv_common::counters::Reason::*;
use vccv_lab::Namespace;

use crate::support::frames::*;
use crate::support::xdp::{Classifier, Outcome::*};
use crate::support::*;

/// Whether a customer's frame on these labels reaches side A's kernel.
fn passes(lab: &Lab, labels: &[u32]) -> bool {
    let (wire, kernel) = (
        RawSocket::open(&lab.wire, A.name()).unwrap(),
        RawSocket::open(lab.side(A), "eth0").unwrap(),
    );
    let (frame, marker) = (mpls(labels, &[0; 50]), ethernet(&[], 0x88b5, &[0; 50]));
    [&frame, &marker].into_iter().for_each(|frame| wire.send(frame).unwrap());
    kernel.expect(|seen| seen == frame || seen == marker).unwrap() == frame
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_path_comes_up_and_decodes(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let config = |side: Side| {
        let nested = format!("tunnel_labels = [{}]", label(side.other(), 0));
        let auth = "auth = { type = 'keyed-sha1', key_id = 1, key = 'k' }";
        let cases = [
            ("lsp", ""),
            ("pseudowire", ""),
            ("section", ""),
            ("lsp", &nested),
            ("pseudowire", "control_word = false"),
            ("lsp", "mode = 'cc'\ncc_channel = 7"),
            ("lsp", "role = 'independent'"),
            ("lsp", "fixed_timers = true"),
            ("lsp", auth),
            ("lsp", if side == A { "passive = true\nlocal_discriminator = 77" } else { "" }),
        ];
        offload.to_owned()
            + &(0..)
                .zip(cases)
                .map(|(i, (path, keys))| mep(side, i, path, &format!("{TIMERS}{keys}")))
                .collect::<String>()
    };
    let mut pair = Vccvd::pair(&lab, config).unwrap();
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    pair[0]
        .wait_for("mep6", |s| s.detection_time_us == 1_000_000 && s.tx_interval_us == 100_000)
        .unwrap();
    pair[0].restart().unwrap();
    let frames = tap.collect(Duration::from_millis(2200)).unwrap();
    assert_no_downs(&pair);
    assert_eq!(pair[1].session("mep9").unwrap().remote_discriminator, 77);
    assert_contains(
        &pair[0].ctl("show mep6").unwrap(),
        &["independent", "global_id 65001, node_id 192.0.2.2, tunnel 6, lsp 1"],
    );

    let fields = [
        "mpls.label",
        "pwach.channel_type",
        "bfd.version",
        "bfd.mep.type",
        "bfd.mep.len",
        "bfd.mep.global.id",
        "bfd.mep.node.id",
        "bfd.mep.interface.no",
        "bfd.mep.tunnel.no",
        "bfd.mep.ac.id",
    ];
    let rows = tshark::decode(&frames, "mpls", &[], &fields);
    let line = |row: &tshark::Row| {
        fields.map(|f| row[f].clone()).join(" ").split_whitespace().collect::<Vec<_>>().join(" ")
    };
    let seen: std::collections::BTreeSet<String> = rows.iter().map(line).collect();
    for expected in [
        "510000,13 0x0022 1",
        "510000,13 0x0023 1 1 12 65001 192.0.2.1 0",
        "510001 0x0022 1",
        "510001 0x0023 1 2 22 65001 192.0.2.1 1",
        "13 0x0022 1",
        "13 0x0023 1 0 12 65001 192.0.2.1 3",
        "510000,510003,13 0x0023 1 1 12 65001 192.0.2.1 3",
        "510004,13 0x0022 1",
        "510005,13 0x0007 1",
        "510008,13 0x0023 1 1 12 65001 192.0.2.1 8",
    ] {
        assert!(seen.contains(expected), "{expected} is not in {seen:#?}");
    }
    assert!(!seen.iter().any(|line| line.starts_with("510005,13 0x0023")));
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn swapped_labels_raise_misconnectivity_block_traffic_and_recover(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let keys = |i: u32| format!("{TIMERS}block_on_misconnectivity = {}", i == 0);
    let [a, b] = Vccvd::pair(&lab, |side| {
        offload.to_owned() + &(0..3).map(|i| mep(side, i, "lsp", &keys(i))).collect::<String>()
    })
    .unwrap();
    let passing = || [0, 1, 2].map(|index| passes(&lab, &[label(A, index), 99]));
    assert_eq!(passing(), [true; 3]);

    // Labels 1000 and 1001 differ in one bit.
    let swap = "table netdev swap { chain c { type filter hook ingress device \"pe-b\" priority 0; \
                ether type 0x8847 @ll,112,32 0x3e8cff @ll,112,32 set 0x3e9cff accept; ether type 0x8847 @ll,112,32 0x3e9cff @ll,112,32 set 0x3e8cff accept; }; }";
    output(lab.wire.command("nft").arg(swap)).unwrap();
    for (name, unexpected) in [("mep0", "tunnel 1, lsp 1"), ("mep1", "tunnel 0, lsp 1")] {
        let near = a.wait_for(name, |s| s.mep.as_ref().unwrap().unexpected_id.is_some()).unwrap();
        assert!(
            near.defects.contains(&Defect::Misconnectivity)
                && near.local_diag == 9
                && near.mep.unwrap().unexpected_id.unwrap().ends_with(unexpected)
        );
        b.wait_for(name, |s| s.defects == [Defect::Rdi] && s.remote_diag == 9).unwrap();
    }
    assert_eq!((passing(), drops(&a, "blocked")), ([false, true, true], 1));
    lab.mend().unwrap();
    a.wait_all_up().unwrap();
    assert_eq!((passing(), a.session("mep2").unwrap().down_count), ([true; 3], 0));

    // No other state touches traffic.
    lab.cut(B, "").unwrap();
    a.wait_for("mep0", |s| s.defects == [Defect::LossOfContinuity]).unwrap();
    assert!(passing()[0]);
    for command in ["disable mep0", "enable mep0"] {
        a.ctl(command).unwrap();
        assert!(passing()[0]);
    }
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn one_source_feeds_three_sinks_and_a_cut_takes_down_one(offload: &str) {
    let lab = Lab::bridged().unwrap();
    let source =
        mep(A, 0, "lsp", &format!("{TIMERS}role = 'source'\nnext_hop_mac = '01:00:5e:90:00:00'"));
    let source = Vccvd::start(&lab, A, &source).unwrap();
    let homes = [(); 3].map(|()| Namespace::new().unwrap());
    let start = |(index, home): (usize, &Namespace)| {
        let port = format!("sink{index}");
        lab.wire
            .ip(&format!("link add {port} up type veth peer name eth0 netns {}", home.path()))
            .unwrap();
        home.ip("link set eth0 up").unwrap();
        lab.join_bridge(&port).unwrap();
        Vccvd::spawn(
            &lab,
            home,
            &port,
            &(offload.to_owned() + &mep(B, 0, "lsp", "role = 'sink'")),
            &[],
        )
        .unwrap()
        .ready()
        .unwrap()
    };
    let sinks: Vec<Vccvd> = homes.iter().enumerate().map(start).collect();
    sinks.iter().for_each(|sink| sink.wait_all_up().unwrap());
    let tap = RawSocket::open(&lab.wire, A.name()).unwrap();
    lab.wire.ip("link set sink1 nomaster").unwrap();
    sinks[1].wait_for("mep0", |s| s.defects == [Defect::LossOfContinuity]).unwrap();
    assert_no_downs([&source, &sinks[0], &sinks[2]]);
    lab.join_bridge("sink1").unwrap();
    sinks[1].wait_all_up().unwrap();
    assert!(sinks.iter().all(|sink| sink.stats().unwrap().tx_packets == 0));
    let fields = ["bfd.flags.m", "bfd.required_min_rx_interval", "bfd.your_discriminator"];
    let rows = tshark::decode(&tapped(&tap), "mpls", &[], &fields);
    assert!(
        rows.len() > 5
            && rows
                .iter()
                .all(|row| fields.map(|f| row[f].replace("True", "1")) == ["1", "0", "0x00000000"])
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_block_does_not_outlive_a_dead_daemon() {
    let lab = Lab::bridged().unwrap();
    let mut a = Vccvd::start(&lab, A, &mep(A, 0, "lsp", TIMERS)).unwrap();
    let _b =
        Vccvd::start(&lab, B, &mep(B, 0, "lsp", TIMERS).replace("lsp = 1", "lsp = 2")).unwrap();
    a.wait_for("mep0", |s| s.mep.as_ref().unwrap().blocking).unwrap();
    a.end(Signal::SIGKILL).unwrap();
    assert!(!passes(&lab, &[label(A, 0), 99]));
    wait::until("the block to end", || Ok(passes(&lab, &[label(A, 0), 99]))).unwrap();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_classifier_reports_misconnectivity_and_blocks_only_when_told() {
    let lo = "interface = 'lo'";
    let mut classifier = Classifier::new(
        &(mep(A, 0, "lsp", lo)
            + &mep(A, 1, "pseudowire", lo)
            + &mep(A, 2, "section", lo)
            + &pseudowires(A, 3..4, lo)),
    );
    let (cc, data) = (ach(0x22, &BFD), [0; 40]);
    // The outcome with nothing blocked, and with the LSP, the pseudowire or the section blocked.
    let blocked = Drop(Blocked);
    let table = [
        (mpls(&[1000, 13], &cc), [Oam(0), Oam(0), Oam(0), blocked]),
        (mpls(&[1000, 13], &ach(0x58, &[0x10, 1, 2, 1, 0])), [Oam(0), Oam(0), Oam(0), blocked]),
        (mpls(&[1000], &inner_bfd(1)), [Oam(0), Oam(0), Oam(0), blocked]),
        (mpls(&[1001], &ach(0x21, &inner_bfd(255))), [Oam(1), Oam(1), Oam(1), blocked]),
        (mpls(&[1001, 13], &ach(0x23, &BFD)), [Oam(1), Oam(1), Oam(1), blocked]),
        (mpls(&[13], &cc), [Oam(2); 4]),
        (mpls(&[1000, 1003], &ach(7, &BFD)), [Oam(3), blocked, Oam(3), blocked]),
        (mpls(&[1000, 1003], &data), [Pass, blocked, Pass, blocked]),
        (
            mpls(&[1000], &ip(B.ipv4(), "198.51.100.1", 17, 255, &udp(3784, &BFD))),
            [Pass, blocked, Pass, blocked],
        ),
        (mpls(&[1001], &data), [Pass, Pass, blocked, blocked]),
        // Other protocols on the G-ACh, and other routers' paths.
        (mpls(&[1000, 13], &ach(0x24, &data)), [Pass, Pass, Pass, blocked]),
        (mpls(&[13], &ach(0x0a, &data)), [Pass; 4]),
        (mpls(&[77, 13], &cc), [Pass, Pass, Pass, blocked]),
    ];
    for state in 0..4u32 {
        classifier.block(state.checked_sub(1));
        for (frame, outcomes) in &table {
            assert_eq!(classifier.run(frame), outcomes[state as usize], "{state} {frame:02x?}");
        }
    }
    classifier.block(Some(0));
    assert!(
        classifier.run_damaged(&table.map(|(frame, _)| frame)).iter().all(|&count| count > 1000)
    );
}

//! Customers' frames through the compiled program, byte for byte.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use crate::support::inspect::scrape;
use crate::support::pe::*;
use crate::support::*;

/// A pseudowire as RFC 4448 describes it, with none of the product's code.
#[derive(Clone, Copy, Debug)]
struct Model {
    index: u32,
    vlan: Option<u16>,
    is_tagged_mode: bool,
    keeps_vlan: bool,
    control_word: bool,
    /// `None` takes the priority.
    class: Option<u32>,
    /// A tag and two tunnel labels.
    has_long_path: bool,
}

impl Model {
    /// Every way to treat the tag, with and without each of the other options.
    fn all() -> Vec<Self> {
        let model = |index: u32| Self {
            index,
            vlan: (index % 5 < 3).then_some(100 + index as u16),
            is_tagged_mode: [2, 4].contains(&(index % 5)),
            keeps_vlan: index % 5 == 1,
            control_word: (index / 5) & 1 == 0,
            class: [Some(5), None][(index as usize / 10) & 1],
            has_long_path: (index / 5 + index / 10) & 1 == 1,
        };
        (0..20).map(model).collect()
    }

    /// The VLANs share port 0.
    fn port(self) -> usize {
        if self.vlan.is_some() { 0 } else { (self.index / 5 * 2 + self.index % 5 - 2) as usize }
    }

    fn config(self) -> String {
        let keys = [
            self.vlan.map(|id| format!("circuit_vlan = {id}\nkeep_vlan = {}", self.keeps_vlan)),
            self.is_tagged_mode.then(|| "pw_type = 'ethernet-vlan'".into()),
            Some(format!("control_word = {}", self.control_word)),
            Some(format!(
                "customer_class = {}",
                self.class.map_or("'priority'".into(), |c| c.to_string())
            )),
            self.has_long_path.then(|| "vlans = [9]\ntunnel_labels = [70, 80]".into()),
        ];
        unchecked(
            self.index,
            self.port(),
            &keys.into_iter().flatten().collect::<Vec<_>>().join("\n"),
        )
    }

    /// `frame` with the circuit's tag, if it has one.
    fn on_circuit(self, frame: &[u8], priority: u16) -> Vec<u8> {
        self.vlan.map_or(frame.to_vec(), |id| tagged(frame, priority << 13 | id))
    }

    /// What crosses. `vlan` is the tag of the sending end.
    fn payload(self, frame: &[u8], priority: u16, vlan: u16) -> Vec<u8> {
        let payload = match (self.vlan, self.is_tagged_mode) {
            (Some(_), true) => tagged(frame, priority << 13 | vlan),
            (None, true) => tagged(frame, 0),
            _ if self.keeps_vlan => self.on_circuit(frame, priority),
            _ => frame.to_vec(),
        };
        let length = if payload.len() < 38 { payload.len() as u8 + 4 } else { 0 };
        [if self.control_word { vec![0, length, 0, 0] } else { vec![] }, payload].concat()
    }

    fn to_core(self, frame: &[u8], priority: u16) -> Vec<u8> {
        let outer = self.on_circuit(frame, priority);
        let is_tagged = [[0x81, 0], [0x88, 0xa8]].contains(&[outer[12], outer[13]]);
        let class = self.class.unwrap_or(if is_tagged { u32::from(outer[14] >> 5) } else { 0 });
        let entry =
            |label: u32, bottom: u32| (label << 12 | class << 9 | bottom << 8 | 255).to_be_bytes();
        let mut bytes = unhex("020000000002 020000000001 8847");
        if self.has_long_path {
            bytes = [
                tagged(&bytes, (class as u16) << 13 | 9),
                entry(70, 0).into(),
                entry(80, 0).into(),
            ]
            .concat();
        }
        [
            bytes,
            entry(label(B, self.index), 1).into(),
            self.payload(frame, priority, self.vlan.unwrap_or(0)),
        ]
        .concat()
    }

    /// What a far PE with another VLAN sends, padded as a real link would; and what we deliver.
    fn with_far_pe(self, frame: &[u8], priority: u16) -> (Vec<u8>, Vec<u8>) {
        let entry = label(A, self.index) << 12 | u32::from(priority) << 9 | 0x100 | 200;
        let stack = [&entry.to_be_bytes()[..], &self.payload(frame, priority, 4000)].concat();
        let mut sent =
            frames::ethernet(if self.has_long_path { &[9] } else { &[] }, 0x8847, &stack);
        if self.control_word {
            sent.resize(sent.len().max(60), 0xee);
        }
        let has_priority = self.is_tagged_mode || self.keeps_vlan || self.class.is_none();
        (sent, self.on_circuit(frame, if has_priority { priority } else { 0 }))
    }
}

fn tagged(frame: &[u8], control: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &control.to_be_bytes(), &frame[12..]].concat()
}

fn any_frame() -> impl Strategy<Value = Vec<u8>> {
    let headers =
        ["0800", "86dd", "8100a0070800", "88a80005", "884700010140", "8809", "88cc", "0026424203"];
    let header = prop::sample::select(headers.to_vec()).prop_map(unhex);
    let len = prop_oneof![6..60usize, 6..1490usize];
    let body = len.prop_flat_map(|len| prop::collection::vec(any::<u8>(), len));
    (any::<[u8; 12]>(), header, body)
        .prop_map(|(macs, header, body)| [&macs[..], &header, &body].concat())
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_mode_agrees_with_a_plain_model_in_both_directions() {
    let models = Model::all();
    for mode in ["driver", "generic"] {
        let sessions: String = models.iter().map(|model| model.config()).collect();
        let pe = Pe::start(9, 1500, &format!("xdp_mode = '{mode}'\n{sessions}"));
        let cases = (any_frame(), 0..8u16);
        let result = TestRunner::deterministic().run(&cases, |(frame, priority)| {
            for model in &models {
                let sent = pe.encapsulate(model.port(), &model.on_circuit(&frame, priority));
                prop_assert_eq!(sent, model.to_core(&frame, priority), "{:?}", model);
                let (sent, delivered) = model.with_far_pe(&frame, priority);
                prop_assert_eq!(pe.decapsulate(model.port(), &sent), delivered, "{:?}", model);
            }
            Ok(())
        });
        result.unwrap();
        pe.assert_quiet();
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_port_is_a_wire_and_nothing_from_it_reaches_the_pe_or_another_customer() {
    let pe = Pe::start(2, 1500, &(unchecked(0, 0, "") + &unchecked(1, 1, "")));
    let kernel = RawSocket::open(pe.lab.side(A), "ac0").unwrap();
    let to = |destination: &str, header: &str| {
        [unhex(destination), customer_frame(header, 60)[6..].into()].concat()
    };
    let frames = [
        to("0180c2000000", "0026 424203"),
        to("0180c2000002", "8809 01"),
        to("0180c200000e", "88cc"),
        to("ffffffffffff", "0806"),
        customer_frame("88b5", 14),
        customer_frame("8100 0000 0800", 1518),
        // The customer's own BFD, and what looks like our OAM or another customer's data.
        frames::ethernet(
            &[],
            0x0800,
            &frames::ip("192.0.2.2", "192.0.2.1", 17, 255, &frames::udp(3784, &frames::BFD)),
        ),
        frames::mpls(&[label(A, 1)], &frames::ach(7, &frames::BFD)),
        from_far_pe(1, &customer_frame("0800", 60)),
    ];
    for frame in &frames {
        assert_eq!(pe.encapsulate(0, frame)[22..], *frame);
        assert_eq!(pe.decapsulate(0, &from_far_pe(0, frame)), *frame);
    }
    pe.assert_dropped(&pe.circuits[0], &to("0180c2000001", "8808 0001"), "pw0", "pause");
    pe.assert_quiet();
    assert_eq!(tapped(&kernel), []);
    let stats = pe.daemon.stats().unwrap();
    assert_eq!(
        [stats.passed_packets, stats.redirected_packets, stats.drops.values().sum()],
        [0; 3]
    );
    let (counts, bytes) = (forwarding(&pe.daemon, "pw0"), frames.concat().len() as u64);
    assert_eq!(
        [counts.tx_frames, counts.tx_bytes, counts.rx_frames, counts.rx_bytes],
        [9, bytes, 9, bytes]
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn other_vlans_go_to_the_kernel_where_no_label_counts() {
    let service = "circuit_vlan = 7\ncircuit_vlan_protocol = '802.1ad'\nkeep_vlan = true";
    let pe = Pe::start(1, 1500, &(unchecked(0, 0, "circuit_vlan = 7") + &unchecked(1, 0, service)));
    let kernel = RawSocket::open(pe.lab.side(A), "ac0").unwrap();
    let labelled = from_far_pe(0, &customer_frame("0800", 60));
    for frame in [customer_frame("0800", 60), customer_frame("8100 0008 0800", 64), labelled] {
        pe.circuits[0].send(&frame).unwrap();
        assert_eq!(kernel.expect(|_| true).unwrap(), frame);
    }
    for (index, header) in [(0, "8100 0007 0800"), (1, "88a8 0007 0800")] {
        assert_eq!(
            frames::top_label(&pe.encapsulate(0, &customer_frame(header, 64))),
            Some(label(B, index))
        );
    }
    pe.assert_dropped(&pe.circuits[0], &customer_frame("8100 0007 8808", 64), "pw0", "pause");
    for header in ["8100 0007 0800", "88a8 0008 0800", "0800"] {
        pe.assert_dropped(
            &pe.core,
            &from_far_pe(1, &customer_frame(header, 64)),
            "pw1",
            "wrong_vlan",
        );
    }
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn from_the_core_only_our_labels_with_a_data_header_reach_the_customer() {
    let pe =
        Pe::start(1, 1500, &("local_tunnel_labels = [30]\n".to_owned() + &unchecked(0, 0, "")));
    let (ours, frame) = (label(A, 0), customer_frame("0800", 60));
    let payload = [&[0, 0, 0x12, 0x34][..], &frame].concat();
    for stack in [&[30, ours][..], &[0, ours], &[7, 99, ours], &[ours, 777]] {
        assert_eq!(pe.decapsulate(0, &frames::mpls(stack, &payload)), frame, "{stack:?}");
    }
    let kernel = RawSocket::open(pe.lab.side(A), "eth0").unwrap();
    let mut for_another_router = from_far_pe(0, &frame);
    for_another_router[5] = 9;
    for passed in [
        frames::mpls(&[31, ours], &payload),
        frames::mpls(&[ours + 1], &payload),
        for_another_router,
    ] {
        pe.core.send(&passed).unwrap();
        assert_eq!(kernel.expect(|_| true).unwrap(), passed);
    }
    for malformed in [
        frames::mpls(&[ours], &frame[2..].iter().map(|b| b | 0x40).collect::<Vec<_>>()),
        from_far_pe(0, &frame[..13]),
        frames::mpls(&[ours, 777, 778], &payload),
    ] {
        pe.assert_dropped(&pe.core, &malformed, "pw0", "malformed");
    }
    pe.core.send(&frames::mpls(&[ours], &frames::ach(7, &frames::BFD))).unwrap();
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_flow_keeps_its_label_flows_differ_and_tshark_reads_them() {
    let pe = Pe::start(1, 1500, &unchecked(0, 0, "flow_label = true\ncustomer_class = 3"));
    let mut sent = Vec::new();
    for (port, (ethertype, source, destination)) in (5000..5050).flat_map(|port| {
        [(0x0800, "10.0.0.1", "10.0.0.2"), (0x86dd, "2001:db8::1", "2001:db8::2")]
            .map(|ends| (port, ends))
    }) {
        for (ttl, len) in [(64, 40), (63, 200)] {
            let packet =
                frames::ip(source, destination, 17, ttl, &frames::udp(port, &vec![0; len]));
            sent.push((
                Duration::ZERO,
                pe.encapsulate(0, &frames::ethernet(&[5], ethertype, &packet)),
            ));
        }
    }
    let flows: Vec<u32> =
        sent.iter().map(|(_, f)| u32::from_be_bytes(f[18..22].try_into().unwrap())).collect();
    assert!(flows.chunks(2).all(|pair| pair[0] == pair[1] && pair[0] >> 12 >= 16));
    assert!(flows.iter().collect::<BTreeSet<_>>().len() >= 98);
    let fields = ["mpls.exp", "mpls.bottom", "mpls.ttl", "vlan.id"];
    let rows =
        tshark::decode(&sent, "pwethcw && ip", &["-d", "mpls.label==16-1048575,pwethcw"], &fields);
    assert_eq!(rows.len(), 100);
    assert_each(&rows, |row| fields.map(|field| &*row[field]) == ["3,0", "0,1", "255,1", "5"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn jumbo_frames_cross_and_one_too_big_is_counted_and_explained() {
    let pe = Pe::start(1, 9000, &unchecked(0, 0, ""));
    for len in [3000, 4096, 9014] {
        let frame = customer_frame("0800", len);
        assert_eq!(pe.encapsulate(0, &frame)[22..], frame);
        assert_eq!(pe.decapsulate(0, &from_far_pe(0, &frame)), frame);
    }
    pe.assert_dropped(&pe.core, &from_far_pe(0, &customer_frame("0800", 9015)), "pw0", "too_big");
    // The far end counts too, and nothing announces a change there.
    pe.lab.side(B).ip("link set eth0 mtu 8000").unwrap();
    pe.daemon.wait_for("pw0", |s| s.forwarding.as_ref().unwrap().core_mtu == Some(8000)).unwrap();
    assert_eq!(pe.encapsulate(0, &customer_frame("0800", 7992)).len(), 8014);
    pe.assert_dropped(&pe.circuits[0], &customer_frame("0800", 7993), "pw0", "too_big");
    assert_contains(
        &pe.daemon.ctl("show pw0").unwrap(),
        &["2 too_big", "needs 9026, and has only 8000"],
    );
    pe.lab.side(A).ip("link set eth0 mtu 8000").unwrap();
    let mut doctor = pe.lab.side(A).command(binary("vccvctl"));
    let found = doctor.arg("doctor").arg(&pe.daemon.config).output().unwrap().stdout;
    assert_contains(
        &String::from_utf8(found).unwrap(),
        &["ac0 needs 9026 on eth0, which has 8000", "ip link set eth0 mtu 9026"],
    );
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn four_thousand_vlans_of_a_port_each_have_their_own_pseudowire() {
    let config: String =
        (1..=4000).map(|id| unchecked(id, 0, &format!("circuit_vlan = {id}"))).collect();
    let (pe, frame) = (Pe::start(1, 1500, &config), customer_frame("0800", 60));
    for id in 1..=4000 {
        let on_circuit = tagged(&frame, id as u16);
        let sent = pe.encapsulate(0, &on_circuit);
        assert_eq!((frames::top_label(&sent), &sent[22..]), (Some(label(B, id)), &frame[..]));
        assert_eq!(pe.decapsulate(0, &from_far_pe(id, &frame)), on_circuit);
    }
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_reload_that_exchanges_two_customers_circuits_or_labels_leaks_nothing() {
    let pe = Pe::start(2, 1500, &(unchecked(0, 0, "") + &unchecked(1, 1, "")));
    let frame = customer_frame("0800", 60);
    let exchanged = unchecked(0, 1, "") + &unchecked(1, 0, "");
    let renamed = exchanged.replace("pw0", "pwx").replace("pw1", "pw0").replace("pwx", "pw1");
    for (config, indices) in [
        (exchanged, [1, 0]),
        (renamed, [1, 0]),
        (unchecked(0, 0, "") + &unchecked(2, 1, ""), [0, 2]),
    ] {
        pe.daemon.rewrite(&config).unwrap();
        pe.daemon.ctl("reload").unwrap();
        for (port, index) in indices.into_iter().enumerate() {
            assert_eq!(frames::top_label(&pe.encapsulate(port, &frame)), Some(label(B, index)));
            assert_eq!(pe.decapsulate(port, &from_far_pe(index, &frame)), frame);
        }
        pe.assert_quiet();
    }
    // A new pseudowire starts from zero, and a disabled one drops in both directions.
    assert_eq!(forwarding(&pe.daemon, "pw2").tx_frames, 1);
    pe.daemon.ctl("disable pw2").unwrap();
    pe.assert_dropped(&pe.circuits[1], &frame, "pw2", "inactive");
    pe.assert_dropped(&pe.core, &from_far_pe(2, &frame), "pw2", "inactive");
    pe.core.send(&from_far_pe(1, &frame)).unwrap();
    pe.assert_quiet();
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn counters_are_in_show_the_metrics_and_bpftool_and_outlast_a_restart() {
    let config =
        "metrics = '127.0.0.1:9885'\nsession_metrics = true\n".to_owned() + &unchecked(0, 0, "");
    let (mut pe, frame) = (Pe::start(1, 1500, &config), customer_frame("0800", 100));
    (0..3).for_each(|_| drop(pe.encapsulate(0, &frame)));
    pe.assert_dropped(&pe.core, &from_far_pe(0, &frame[..5]), "pw0", "malformed");
    let dump = |map: &str| {
        let path = pe.daemon.pin_dir.join(map);
        output(
            std::process::Command::new("bpftool")
                .args(["map", "lookup", "pinned"])
                .arg(path)
                .args(["key", "0", "0", "0", "0"]),
        )
        .unwrap()
    };
    assert_contains(&dump("losses"), &["\"malformed\": 1"]);
    assert_contains(&dump("traffic"), &["\"tx_frames\""]);
    assert_contains(&dump("circuits"), &["\"sends\": 1", "\"remote_label\": 510000"]);
    pe.daemon.restart().unwrap();
    pe.decapsulate(0, &from_far_pe(0, &frame));
    let table = pe.daemon.ctl("show").unwrap();
    assert_contains(
        &table.split_whitespace().collect::<Vec<_>>().join(" "),
        &["ACTIVE SENT RECEIVED DROPPED", "yes 3 1 1"],
    );
    assert_contains(
        &scrape(&pe.lab),
        &[
            "vccv_forwarding_active{name=\"pw0\"} 1",
            "vccv_forwarding_bytes_total{direction=\"tx\",name=\"pw0\"} 300",
            "vccv_forwarding_frames_total{direction=\"rx\",name=\"pw0\"} 1",
            "vccv_forwarding_dropped_frames_total{name=\"pw0\",reason=\"malformed\"} 1",
        ],
    );
    pe.daemon.ctl("clear").unwrap();
    let counts = forwarding(&pe.daemon, "pw0");
    assert_eq!((counts.tx_bytes, counts.dropped["malformed"]), (0, 0));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_reload_changes_a_next_hop_and_its_tunnel_label_together() {
    let config = |hop: u32| {
        let others = pseudowires(A, 1..3000, "interface = 'absent'\ninterval = '1s'");
        others
            + &unchecked(
                0,
                0,
                &format!(
                    "next_hop_mac = '02:00:00:00:01:{hop}'\ntunnel_labels = [{}]",
                    hop / 10 * 16
                ),
            )
    };
    let pe = Pe::start(1, 1500, &config(10));
    let is_over = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let reloaded = pe.daemon.rewrite(&config(20)).and_then(|()| pe.daemon.ctl("reload"));
            is_over.store(true, std::sync::atomic::Ordering::Relaxed);
            reloaded.unwrap();
        });
        loop {
            let was_over = is_over.load(std::sync::atomic::Ordering::Relaxed);
            let sent = pe.encapsulate(0, &customer_frame("0800", 60));
            assert_eq!(frames::top_label(&sent), Some(sent[5].into()));
            if was_over {
                break assert_eq!(sent[5], 0x20);
            }
        }
    });
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn signalled_terms_outlast_a_crash_and_learned_labels_not_a_long_one() {
    let mut pe = Pe::start(1, 1500, &unchecked(0, 0, "circuit_vlan = 5"));
    let keys = "circuit_vlan = 6\npw_type = 'ethernet-vlan'\nadvertised = { cc = 0, cv = 0 }";
    let config =
        unchecked(0, 0, "circuit_vlan = 5") + &unchecked(1, 0, keys).replace("cv = 'none'", "");
    pe.daemon.rewrite(&config).unwrap();
    pe.daemon.ctl("reload").unwrap();
    pe.daemon.ctl("signal pw1 --received 0c040000 --remote-label 77").unwrap();
    pe.daemon.end(Signal::SIGKILL).unwrap();
    // As LDP would have stored it.
    let path = pe.lab.file("pe-a.sock.state");
    let state = std::fs::read_to_string(&path).unwrap();
    std::fs::write(
        &path,
        state.replace(r#""remote_label":77"#, r#""remote_label":77,"requested_vlan":300"#),
    )
    .unwrap();
    pe.daemon = Vccvd::start(&pe.lab, A, &config).unwrap();
    pe.daemon.end(Signal::SIGKILL).unwrap();
    let frame = customer_frame("0800", 60);
    let sent = pe.encapsulate(0, &tagged(&frame, 0xa006));
    assert_eq!(
        (frames::top_label(&sent), &sent[22..]),
        (Some(77), &tagged(&frame, 0xa000 | 300)[..])
    );

    // The engine was last alive when the machine started.
    let path = pe.daemon.pin_dir.join("engines");
    let data = aya::maps::MapData::from_pin(&path).unwrap();
    let zeros = vec!["0"; data.info().unwrap().value_size() as usize];
    let mut update = std::process::Command::new("bpftool");
    output(
        update
            .args(["map", "update", "pinned"])
            .arg(path)
            .args(["key", "0", "0", "0", "0", "value"])
            .args(zeros),
    )
    .unwrap();
    pe.circuits[0].send(&tagged(&frame, 6)).unwrap();
    assert_eq!(frames::top_label(&pe.encapsulate(0, &tagged(&frame, 5))), Some(label(B, 0)));
    pe.daemon = Vccvd::start(&pe.lab, A, &config).unwrap();
    assert_eq!(forwarding(&pe.daemon, "pw1").dropped["stale_labels"], 1);
    assert_eq!(frames::top_label(&pe.encapsulate(0, &tagged(&frame, 6))), Some(77));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn another_groups_multicast_with_our_label_reaches_no_customer() {
    let pe = Pe::start(1, 1500, &unchecked(0, 0, ""));
    let customer = customer_frame("0800", 100);
    let to = |mac: &str| [&unhex(mac), &from_far_pe(0, &customer)[6..]].concat();
    for mac in ["ffffffffffff", "01005e900000"] {
        assert_eq!(pe.decapsulate(0, &to(mac)), customer);
    }
    pe.core.send(&to("01005e800007")).unwrap();
    pe.assert_quiet();
}

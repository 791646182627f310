//! Other implementations' traffic, from the folder that `VCCV_CAPTURES` names.

use std::path::PathBuf;

use vccv_user::wire::bfd::Control;

use crate::support::xdp::{Classifier, Outcome};
use crate::support::*;

fn capture(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("VCCV_CAPTURES").expect("VCCV_CAPTURES is not set")).join(name)
}

/// The layers that `vccvctl decode` finds, by frame number.
fn decoded(path: &std::path::Path) -> std::collections::HashMap<u64, Vec<serde_json::Value>> {
    let text = std::process::Command::new(binary("vccvctl"))
        .args(["--json", "decode"])
        .arg(path)
        .output()
        .unwrap()
        .stdout;
    let frames = serde_json::Deserializer::from_slice(&text)
        .into_iter::<serde_json::Value>()
        .map(Result::unwrap);
    frames
        .map(|frame| {
            (frame["frame"].as_u64().unwrap(), frame["layers"].as_array().unwrap().clone())
        })
        .collect()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn decode_agrees_with_tshark() {
    let pairs = [
        ("bfd", "my_discriminator", "bfd.my_discriminator"),
        ("bfd", "diag", "bfd.diag"),
        ("bfd", "tx_us", "bfd.desired_min_tx_interval"),
        ("auth", "key_id", "bfd.auth.key"),
        ("lsp-ping", "sequence", "mpls_echo.sequence"),
        ("lsp-ping", "return_code", "mpls_echo.return_code"),
        ("ldp", "pseudowire", "ldp.msg.tlv.fec.pw.pwid"),
        ("ldp", "mtu", "ldp.msg.tlv.fec.vc.intparam.mtu"),
        ("ldp", "pw_type", "ldp.msg.tlv.fec.pw.pwtype"),
        ("ldp", "label", "ldp.msg.tlv.generic.label"),
        ("ldp", "hold_s", "ldp.msg.tlv.hello.hold"),
        ("ldp", "keepalive_s", "ldp.msg.tlv.sess.ka"),
        ("ldp", "max_pdu", "ldp.msg.tlv.sess.mxpdu"),
    ];
    let number = |text: &str| {
        text.strip_prefix("0x")
            .map_or_else(|| text.parse::<u64>(), |hex| u64::from_str_radix(hex, 16))
            .unwrap()
    };
    let mut compared = [0; 13];
    for entry in ["packetlife", "ryu", "tcpdump"]
        .into_iter()
        .flat_map(|dir| std::fs::read_dir(capture(dir)).unwrap())
    {
        let path = entry.unwrap().path();
        if !path.extension().unwrap_or_default().to_str().unwrap().contains("cap") {
            continue;
        }
        let ours = decoded(&path);
        let fields = [&["frame.number"][..], &pairs.map(|pair| pair.2)].concat();
        for row in tshark::read(
            &path,
            "(bfd || mpls-echo || ldp.msg.id) && !_ws.malformed && !icmp",
            &[],
            &fields,
        ) {
            let layers = ours
                .get(&number(&row["frame.number"]))
                .unwrap_or_else(|| panic!("{path:?} {row:?}"));
            for (count, (layer, key, field)) in compared.iter_mut().zip(pairs) {
                let values: Vec<u64> = layers
                    .iter()
                    .filter(|l| l["layer"] == layer)
                    .filter_map(|l| l[key].as_u64())
                    .collect();
                assert_eq!(
                    values,
                    row[field].split_terminator(',').map(number).collect::<Vec<_>>(),
                    "{path:?} {row:?}"
                );
                *count += values.len();
            }
        }
    }
    assert!(compared.iter().all(|&count| count > 0), "{compared:?}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn routers_vccv_parameters_parse_and_a_zero_length_one_is_an_error() {
    let path = capture("packetlife/EoMPLS.cap");
    let fields = [
        "frame.number",
        "ldp.msg.tlv.generic.label",
        "ldp.msg.tlv.fec.vc.intparam.vccv.cctype_cw",
        "ldp.msg.tlv.fec.vc.intparam.vccv.cvtype_lspping",
    ];
    let (ours, rows) =
        (decoded(&path), tshark::read(&path, fields[2], &["-E", "occurrence=l"], &fields));
    assert_eq!(rows.len(), 2);
    for row in rows {
        let mapping = ours[&row[fields[0]].parse().unwrap()]
            .iter()
            .find(|layer| layer["cc"].is_number())
            .unwrap();
        assert_eq!(
            (mapping["label"].to_string(), &mapping["cc"], &mapping["cv"]),
            (row[fields[1]].clone(), &3.into(), &2.into())
        );
        assert!(fields[2..].iter().all(|field| ["1", "True"].contains(&&*row[field])));
    }
    let damaged = decoded(&capture("packetlife/LDP_Ethernet_FrameRelay.pcap.cap"));
    assert!(damaged[&7].iter().any(|layer| layer["malformed"].is_string()));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn another_implementations_digests_verify() {
    use vccv_user::proto::auth::{AuthType, Authenticator, Key, Keys};
    let rows = tshark::read(
        &capture("ryu/bfd-vectors.pcap"),
        "bfd.auth.type",
        &[],
        &["udp.payload", "bfd.auth.type"],
    );
    assert_eq!(rows.len(), 3);
    for row in rows {
        let (packet, kind) = (
            unhex(&row["udp.payload"]),
            AuthType::ALL[row["bfd.auth.type"].parse::<usize>().unwrap() - 1],
        );
        for (secret, is_right) in [("secret", true), ("secres", false)] {
            let keys =
                Keys { kind, send: Key::new(kind, 2, secret.into()).unwrap(), others: Vec::new() };
            let verdict = Authenticator::new(keys.into(), 0).verify(
                Default::default(),
                &Control::parse(&packet).unwrap(),
                &packet,
            );
            assert_eq!(verdict.is_ok(), is_right, "{kind:?}");
        }
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn routers_lsp_pings_parse_as_tshark_reads_them() {
    use vccv_user::wire::lsp_ping::{Echo, parse_tlvs};
    let fields = [
        "udp.payload",
        "mpls_echo.msg_type",
        "mpls_echo.reply_mode",
        "mpls_echo.return_code",
        "mpls_echo.sequence",
        "mpls_echo.tlv.type",
    ];
    for name in ["tcpdump/lspping-fec-ldp.pcap", "tcpdump/lspping-fec-rsvp.pcap"] {
        let rows = tshark::read(&capture(name), "mpls-echo", &[], &fields);
        assert!(rows.len() >= 10);
        for row in rows {
            let payload = unhex(&row["udp.payload"]);
            let echo = Echo::parse(&payload).unwrap();
            let tlvs: Vec<String> =
                parse_tlvs(echo.tlvs).unwrap().iter().map(|tlv| tlv.0.to_string()).collect();
            let ours = format!(
                "{} {} {} {} {}",
                echo.kind,
                echo.reply_mode,
                echo.code,
                echo.sequence,
                tlvs.join(",")
            );
            assert_eq!(
                ours,
                fields[1..].iter().map(|f| row[f].clone()).collect::<Vec<_>>().join(" ")
            );
        }
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn routers_l2tp_traffic_passes_in_sessions_that_are_ours() {
    let mut data_frames = 0;
    for name in ["ICMP_over_L2TPv3_Pseudowire.pcap.cap", "arp_l2tpv3.cap", "icmp_in_l2tpv3.cap"] {
        let path = capture("packetlife").join(name);
        let rows = tshark::read(
            &path,
            "",
            &["-E", "occurrence=f"],
            &["ip.src", "ip.dst", "udp.srcport", "udp.dstport", "l2tp.sid"],
        );
        // Sessions are configured as ours, except one whose frames have the V bit's place set:
        // that one has no sublayer, and so cannot run VCCV.
        let frames = tshark::pcap_frames(&path);
        let mut tables = std::collections::BTreeMap::new();
        for (row, frame) in rows
            .iter()
            .zip(&frames)
            .filter(|(row, _)| !["", "0x00000000"].contains(&&*row["l2tp.sid"]))
        {
            let (transport, at) = match &*row["udp.dstport"] {
                port if frame[23] == 17 => {
                    (format!("local_port = {port}, remote_port = {}", row["udp.srcport"]), 50)
                }
                _ => ("transport = 'ip'".to_owned(), 38),
            };
            let has_sublayer = frame[at] & 0x80 == 0;
            let table = format!(
                "[[pseudowire]]\nname = '{0}'\ninterface = 'lo'\nlocal_address = '{1}'\nremote_address = '{2}'\n\
                 l2tpv3 = {{ {transport}, local_session_id = {0}, remote_session_id = 1 }}\n",
                row["l2tp.sid"], row["ip.dst"], row["ip.src"]
            );
            tables.entry(row["l2tp.sid"].clone()).or_insert((table, true)).1 &= has_sublayer;
            data_frames += 1;
        }
        let mut classifier =
            Classifier::new(&tables.into_values().filter(|t| t.1).map(|t| t.0).collect::<String>());
        frames.iter().for_each(|frame| assert_eq!(classifier.run(frame), Outcome::Pass, "{name}"));
    }
    assert!(data_frames > 40, "{data_frames}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bfd_packets_parse_as_tshark_reads_them() {
    let fields = [
        "udp.payload",
        "bfd.sta",
        "bfd.diag",
        "bfd.detect_time_multiplier",
        "bfd.my_discriminator",
        "bfd.your_discriminator",
        "bfd.desired_min_tx_interval",
        "bfd.required_min_rx_interval",
    ];
    for name in [
        "ryu/bfd-vectors.pcap",
        "tcpdump/bfd-multihop.pcap",
        "tcpdump/bfd-raw-auth-sha1.pcap",
        "tcpdump/bfd-lag.pcap",
    ] {
        let rows = tshark::read(&capture(name), "bfd", &[], &fields);
        assert!(!rows.is_empty(), "{name}");
        for row in rows {
            let c = Control::parse(&unhex(&row["udp.payload"])).unwrap();
            let ours = format!(
                "{:#04x} {:#04x} {} {:#010x} {:#010x} {} {}",
                c.state as u8,
                c.diag.code(),
                c.multiplier,
                c.my_discriminator,
                c.your_discriminator,
                c.desired_min_tx,
                c.required_min_rx
            );
            assert_eq!(
                ours,
                fields[1..].iter().map(|f| row[f].clone()).collect::<Vec<_>>().join(" ")
            );
        }
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn routers_pseudowire_traffic_passes_on_labels_that_are_ours() {
    let config = "[daemon]\nlocal_tunnel_labels = [18, 19]\n[[pseudowire]]\nname = 'x'\ninterface = 'lo'\n\
                  next_hop = '192.0.2.2'\nlocal_label = 16\nremote_label = 16";
    let mut classifier = Classifier::new(config);
    let mut on_our_label = 0;
    for name in
        ["EoMPLS.cap", "EoMPLS_802.1q.pcap.cap", "MPLS_encapsulation.cap", "LDP_adjacency.cap"]
    {
        for frame in tshark::pcap_frames(&capture("packetlife").join(name)) {
            assert_eq!(classifier.run(&frame), Outcome::Pass);
            if frames::is_mpls(&frame) && frame[18..21] == [0, 1, 1] {
                on_our_label += 1;
                // The same stack with VCCV beneath is ours, so the label was recognised.
                assert_eq!(
                    classifier.run(&[&frame[..22], &frames::ach(7, &frames::BFD)].concat()),
                    Outcome::Oam(0)
                );
            }
        }
    }
    assert!(on_our_label > 20, "{on_our_label}");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn routers_customer_frames_come_out_as_tshark_shows_them_and_ours_equal_theirs() {
    use crate::support::pe::*;
    for (file, count) in [("EoMPLS.cap", 30), ("EoMPLS_802.1q.pcap.cap", 10)] {
        let path = capture(&format!("packetlife/{file}"));
        let all = tshark::pcap_frames(&path);
        let inner = [
            "eth.src",
            "eth.dst",
            "vlan.id",
            "ip.checksum",
            "stp.root.hw",
            "cdp.checksum",
            "arp.src.proto_ipv4",
        ];
        let rows = tshark::read(
            &path,
            "pwethcw",
            &["-E", "occurrence=l"],
            &[&inner[..], &["frame.number"]].concat(),
        );
        assert_eq!(rows.len(), count);
        for tunnel in [18, 19] {
            let frame_of =
                |row: &tshark::Row| &all[row["frame.number"].parse::<usize>().unwrap() - 1];
            let rows: Vec<_> = rows
                .iter()
                .filter(|row| frames::top_label(frame_of(row)) == Some(tunnel))
                .collect();
            let mac = |at: usize| {
                frame_of(rows[0])[at..at + 6]
                    .iter()
                    .map(|b| format!("{b:02x}"))
                    .collect::<Vec<_>>()
                    .join(":")
            };
            let keys = format!("next_hop_mac = '{}'\ntunnel_labels = [{tunnel}]", mac(0));
            let config =
                unchecked(0, 0, &keys).replace("= 1000", "= 16").replace("= 510000", "= 16");
            let pe = Pe::start(1, 1500, &format!("local_tunnel_labels = [{tunnel}]\n{config}"));
            // The PE plays the sender, and has the receiver's address on another device.
            pe.lab
                .side(A)
                .ip(&format!(
                    "link add other address {} type bridge\nlink set eth0 address {}",
                    mac(0),
                    mac(6)
                ))
                .unwrap();
            let probe = customer_frame("0800", 60);
            wait::until("the addresses", || {
                Ok(pe.encapsulate(0, &probe)[..12] == frame_of(rows[0])[..12])
            })
            .unwrap();
            pe.daemon.stats().unwrap();
            let delivered: Vec<_> =
                rows.iter().map(|row| (Duration::ZERO, pe.decapsulate(0, frame_of(row)))).collect();
            let shown = tshark::decode(&delivered, "eth", &["-E", "occurrence=l"], &inner);
            assert_eq!(shown.len(), rows.len());
            for ((row, shown), (_, frame)) in rows.iter().zip(shown).zip(delivered) {
                assert_eq!(inner.map(|field| &shown[field]), inner.map(|field| &row[field]));
                let mut ours = pe.encapsulate(0, &frame);
                // Theirs were captured after one hop's worth of the tunnel's TTL.
                ours[17] -= 1;
                assert_eq!(ours, *frame_of(row));
            }
        }
    }
}

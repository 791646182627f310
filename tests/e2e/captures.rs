//! Other implementations' traffic, from the folder that `VCCV_CAPTURES` names.

use std::path::PathBuf;

use vccv_user::wire::bfd::Control;

use crate::support::xdp::{Classifier, Outcome};
use crate::support::*;

fn capture(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("VCCV_CAPTURES").expect("VCCV_CAPTURES is not set")).join(name)
}

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

root_tests! {
    fn bfd_packets_parse_as_tshark_reads_them() {
        let fields = [
            "udp.payload", "bfd.sta", "bfd.diag", "bfd.detect_time_multiplier", "bfd.my_discriminator",
            "bfd.your_discriminator", "bfd.desired_min_tx_interval", "bfd.required_min_rx_interval",
        ];
        for name in ["ryu/bfd-vectors.pcap", "tcpdump/bfd-multihop.pcap", "tcpdump/bfd-raw-auth-sha1.pcap", "tcpdump/bfd-lag.pcap"] {
            let rows = tshark::read(&capture(name), "bfd", &[], &fields);
            assert!(!rows.is_empty(), "{name}");
            for row in rows {
                let c = Control::parse(&unhex(&row["udp.payload"])).unwrap();
                let ours = format!(
                    "{:#04x} {:#04x} {} {:#010x} {:#010x} {} {}",
                    c.state as u8, c.diag.code(), c.multiplier, c.my_discriminator, c.your_discriminator,
                    c.desired_min_tx, c.required_min_rx
                );
                assert_eq!(ours, fields[1..].iter().map(|f| row[f].clone()).collect::<Vec<_>>().join(" "));
            }
        }
    }

    fn routers_pseudowire_traffic_passes_on_labels_that_are_ours() {
        let config = "[daemon]\nlocal_tunnel_labels = [18, 19]\n[[pseudowire]]\nname = 'x'\ninterface = 'lo'\n\
                      next_hop = '192.0.2.2'\nlocal_label = 16\nremote_label = 16";
        let mut classifier = Classifier::new(config);
        let mut on_our_label = 0;
        for name in ["EoMPLS.cap", "EoMPLS_802.1q.pcap.cap", "MPLS_encapsulation.cap", "LDP_adjacency.cap"] {
            for frame in tshark::pcap_frames(&capture("packetlife").join(name)) {
                assert_eq!(classifier.run(&frame), Outcome::Pass);
                if frames::is_mpls(&frame) && frame[18..21] == [0, 1, 1] {
                    on_our_label += 1;
                    // The same stack with VCCV beneath is ours, so the label was recognised.
                    assert_eq!(classifier.run(&[&frame[..22], &frames::ach(7, &frames::BFD)].concat()), Outcome::Oam(0));
                }
            }
        }
        assert!(on_our_label > 20, "{on_our_label}");
    }
}

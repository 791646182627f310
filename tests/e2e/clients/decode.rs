//! `vccvctl decode` on files as Wireshark's tools and a pipe deliver them.

use std::process::Command;

use vccv_user::wire::ldp::{Element, Kind, LdpId, Message, emit};

use crate::support::frames::*;
use crate::support::*;

fn pcap(link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link_type];
    let mut file: Vec<u8> = header.into_iter().flat_map(u32::to_le_bytes).collect();
    for (second, frame) in (0..).zip(frames) {
        file.extend(
            [second, 0, frame.len() as u32, frame.len() as u32]
                .into_iter()
                .flat_map(u32::to_le_bytes),
        );
        file.extend(frame);
    }
    file
}

/// Runs a script in a folder with `bfd.pcap`, `wifi.pcap` and `ldp.pcap`.
fn shell(script: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let bfd =
        mpls(&[1001], &ach(7, &unhex("20c00318 00000007 00000008 000f4240 000f4240 00000000")));
    let mapping = |id: u32| Message {
        fec: Some(Element::Prefixes(vec![2, 0, 1, 24, 10, 0, id as u8])),
        label: Some(100 + id),
        ..Message::new(Kind::Mapping)
    };
    let sender = LdpId { lsr: [192, 0, 2, 2].into(), space: 0 };
    let stream = emit(sender, &[mapping(1), mapping(2)], 4096);
    let segment = |range: std::ops::Range<usize>| {
        let header =
            unhex(&format!("9c40 0286 {:08x} 00000001 5018 1000 0000 0000", 1 + range.start));
        ethernet(&[], 0x0800, &ip(B.ipv4(), A.ipv4(), 6, 255, &[&header, &stream[range]].concat()))
    };
    let ldp = [segment(0..20), segment(0..20), segment(20..stream.len())];
    for (name, file) in [
        ("bfd", pcap(1, &[bfd.clone(), bfd])),
        ("wifi", pcap(105, &[vec![0; 40]])),
        ("ldp", pcap(1, &ldp)),
    ] {
        std::fs::write(dir.path().join(format!("{name}.pcap")), file).unwrap();
    }
    let script = script.replace("vccvctl", &binary("vccvctl").display().to_string());
    output(Command::new("sh").current_dir(&dir).args(["-ec", &script])).unwrap()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn gzip_and_standard_input_read_as_a_plain_file_does() {
    let plain = shell("vccvctl decode bfd.pcap");
    assert_contains(&plain, &["state up", "2 of 2 frames"]);
    for script in [
        "gzip bfd.pcap; vccvctl decode bfd.pcap.gz",
        "vccvctl decode - < bfd.pcap",
        "editcap -F pcapng bfd.pcap - | gzip | dd bs=1 status=none | vccvctl decode",
    ] {
        assert_eq!(shell(script), plain, "{script}");
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn what_cannot_be_read_is_said_and_the_rest_is_read() {
    let cut = shell("editcap -s 30 bfd.pcap - | vccvctl decode");
    assert_contains(
        &cut,
        &["labels [1001]", "cut-short  captured 30, length 46", "2 frames were cut short"],
    );
    assert!(!cut.contains("discriminator"), "{cut}");
    let mixed = shell("mergecap -a -w - wifi.pcap bfd.pcap | vccvctl decode");
    assert_contains(&mixed, &["2 of 3 frames", "1 frames were skipped: link type 105"]);
    let ended = shell("head -c 120 bfd.pcap | vccvctl decode 2>&1 || echo failed");
    assert_contains(&ended, &["1 of 1 frames", "ends in the middle of a frame", "failed"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn ldp_is_put_together_across_segments_as_tshark_does() {
    let theirs = shell(
        "tshark -r ldp.pcap -Y ldp -T fields -e frame.number -e ldp.msg.tlv.fec.pfval -e ldp.msg.tlv.generic.label",
    );
    assert_eq!(theirs, "3\t10.0.1.0,10.0.2.0\t101,102\n");
    let ours = shell("vccvctl decode ldp.pcap");
    assert_contains(
        &ours,
        &[
            "frame 3 ",
            "label 101, prefixes [10.0.1.0/24]",
            "label 102, prefixes [10.0.2.0/24]",
            "1 of 3 frames",
        ],
    );
    assert_contains(
        &shell("editcap ldp.pcap - 3 | vccvctl decode"),
        &["20 bytes of LDP over TCP make no whole message"],
    );
}

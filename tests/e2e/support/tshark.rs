//! tshark as the outside judge of our frames.

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use super::*;

/// Field names to values; a field that occurs several times has commas between.
pub type Row = HashMap<&'static str, String>;

pub fn read(file: &Path, filter: &str, options: &[&str], fields: &[&'static str]) -> Vec<Row> {
    let mut command = Command::new("tshark");
    command.args([
        "-n",
        "-o",
        "ip.check_checksum:TRUE",
        "-o",
        "udp.check_checksum:TRUE",
        "-T",
        "fields",
    ]);
    command
        .args(options)
        .args(["-Y", filter, "-r"])
        .arg(file)
        .args(fields.iter().flat_map(|field| ["-e", field]));
    let row = |line: &str| fields.iter().copied().zip(line.split('\t').map(String::from)).collect();
    output(&mut command).unwrap().lines().map(row).collect()
}

/// Decodes the frames that match `filter`, and fails on any mark of malformation or error.
pub fn decode(
    frames: &[(Duration, Vec<u8>)],
    filter: &str,
    options: &[&str],
    fields: &[&'static str],
) -> Vec<Row> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let mut bytes = [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for (time, frame) in frames {
        let len = frame.len() as u32;
        bytes.extend(
            [time.as_secs() as u32, time.subsec_micros(), len, len].map(u32::to_le_bytes).concat(),
        );
        bytes.extend(frame);
    }
    file.write_all(&bytes).unwrap();
    let marks = ["_ws.malformed", "_ws.expert.severity", "_ws.expert.message"];
    let rows = read(file.path(), filter, options, &[fields, &marks].concat());
    const WARNING: u32 = 0x0060_0000;
    for row in &rows {
        let severe = row[marks[1]]
            .split(',')
            .any(|level| level.parse().is_ok_and(|level: u32| level >= WARNING));
        // tshark warns so of every targeted hello, though RFC 6720 is for link hellos only.
        let is_targeted_hello = row[marks[2]]
            == "GTSM is not supported by the source, since basic discovery is not enabled";
        assert!(row[marks[0]].is_empty() && (!severe || is_targeted_hello), "{row:#?}");
    }
    rows
}

/// The Ethernet frames of a classic pcap file in either byte order; none for another link type.
pub fn pcap_frames(file: &Path) -> Vec<Vec<u8>> {
    let bytes = std::fs::read(file).unwrap();
    let read = if bytes[0] == 0xa1 { u32::from_be_bytes } else { u32::from_le_bytes };
    let word = |at: usize| read(bytes[at..at + 4].try_into().unwrap()) as usize;
    let (mut frames, mut at) = (Vec::new(), 24);
    while word(0) >> 16 == 0xa1b2 && word(20) & 0xffff == 1 && at < bytes.len() {
        frames.push(bytes[at + 16..][..word(at + 8)].to_vec());
        at += 16 + word(at + 8);
    }
    frames
}

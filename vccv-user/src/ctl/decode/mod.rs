//! `vccvctl decode`: explains the OAM frames in a capture file.

mod carriers;
mod messages;

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use carriers::dissect;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::{Map, Value, json};

/// One protocol's part of a frame: its name, and its fields in order.
pub type Layer = (&'static str, Vec<(&'static str, Value)>);

pub fn run(out: &mut dyn Write, path: &Path, json: bool) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (mut frames, mut explained, mut first): (u64, u64, Option<Duration>) = (0, 0, None);
    read(BufReader::new(file), |link_type, time, frame| {
        frames += 1;
        let since_first = time.saturating_sub(*first.get_or_insert(time)).as_secs_f64();
        ensure!(
            carriers::LINK_TYPES.contains(&link_type),
            "link type {link_type} is not Ethernet, Linux SLL, PPP or raw IP"
        );
        let Some(layers) = dissect(link_type, frame) else { return Ok(()) };
        explained += 1;
        if json {
            let object = |(name, fields): Layer| {
                Map::from_iter(
                    [("layer", name.into())]
                        .into_iter()
                        .chain(fields)
                        .map(|(k, v)| (k.to_owned(), v)),
                )
            };
            let layers: Vec<Map<String, Value>> = layers.into_iter().map(object).collect();
            return Ok(writeln!(
                out,
                "{}",
                json!({ "frame": frames, "time": time.as_secs_f64(), "layers": layers })
            )?);
        }
        writeln!(out, "frame {frames} at {since_first:.6} s")?;
        for (name, fields) in layers {
            let field = |(key, value): &(&str, Value)| {
                format!(
                    "{} {}",
                    key.replace('_', " "),
                    value.as_str().map_or(value.to_string(), Into::into)
                )
            };
            writeln!(
                out,
                "  {name:10} {}",
                fields
                    .iter()
                    .filter(|(_, value)| !value.is_null())
                    .map(field)
                    .collect::<Vec<String>>()
                    .join(", ")
            )?;
        }
        Ok(())
    })
    .with_context(|| format!("{}, after {frames} frames", path.display()))?;
    if !json {
        writeln!(out, "{explained} of {frames} frames are OAM or LDP")?;
    }
    Ok(())
}

/// Gives `each` every frame, with its link type and time.
pub fn read(
    mut input: impl BufRead,
    mut each: impl FnMut(u32, Duration, &[u8]) -> Result<()>,
) -> Result<()> {
    const UNREADABLE: &str = "not a pcap or pcapng file, or a damaged one";
    if !input.fill_buf()?.starts_with(&[0x0a, 0x0d, 0x0d, 0x0a]) {
        let mut reader = PcapReader::new(input).context(UNREADABLE)?;
        let header = reader.header();
        let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
        // Raw packets, because real captures break the rules that the others enforce.
        while let Some(packet) = reader.next_raw_packet().transpose().context(UNREADABLE)? {
            let time = Duration::from_secs(packet.ts_sec.into())
                + Duration::from_nanos(u64::from(packet.ts_frac) * unit);
            each(u32::from(header.datalink) & 0xffff, time, &packet.data)?;
        }
        return Ok(());
    }
    let (mut reader, mut link_types) = (PcapNgReader::new(input).context(UNREADABLE)?, Vec::new());
    while let Some((block, _)) = reader.next_block().transpose().context(UNREADABLE)? {
        let link_type = |index: u32| link_types.get(index as usize).copied().context(UNREADABLE);
        match block {
            Block::SectionHeader(_) => link_types.clear(),
            Block::InterfaceDescription(interface) => {
                link_types.push(u32::from(interface.linktype))
            }
            Block::EnhancedPacket(packet) => {
                each(link_type(packet.interface_id)?, packet.timestamp, &packet.data)?
            }
            Block::SimplePacket(packet) => each(link_type(0)?, Duration::ZERO, &packet.data)?,
            _ => {}
        }
    }
    Ok(())
}

//! Reads the frames of a pcap or pcapng file.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::time::Duration;

use anyhow::{Context, Result};
use flate2::bufread::MultiGzDecoder;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

const UNREADABLE: &str = "not a pcap or pcapng file";
const DAMAGED: &str = "the file is damaged, or ends in the middle of a frame";

pub struct Frame<'a> {
    pub link_type: u32,
    pub time: Duration,
    pub bytes: &'a [u8],
    /// On the wire. The capture may have kept less.
    pub len: usize,
}

/// Its first four bytes, and all of it again. A pipe may give less at a time.
fn peek(mut input: impl Read) -> Result<(Vec<u8>, impl BufRead)> {
    let mut magic: Vec<u8> = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), BufReader::new(Cursor::new(magic).chain(input))))
}

/// The input may be gzipped.
pub fn read(input: impl Read, each: impl FnMut(Frame<'_>) -> Result<()>) -> Result<()> {
    let (magic, input) = peek(input)?;
    let plain: Box<dyn Read> = if magic.starts_with(&[0x1f, 0x8b]) {
        Box::new(MultiGzDecoder::new(input))
    } else {
        Box::new(input)
    };
    let (magic, input) = peek(plain).context("it cannot be decompressed")?;
    if magic == [0x0a, 0x0d, 0x0d, 0x0a] { pcapng(input, each) } else { pcap(input, each) }
}

fn pcap(input: impl Read, mut each: impl FnMut(Frame<'_>) -> Result<()>) -> Result<()> {
    let mut reader = PcapReader::new(input).context(UNREADABLE)?;
    let header = reader.header();
    let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
    // Raw packets, because real captures break the rules that the others enforce.
    while let Some(packet) = reader.next_raw_packet().transpose().context(DAMAGED)? {
        let time = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * unit);
        let link_type = u32::from(header.datalink) & 0xffff;
        each(Frame { link_type, time, bytes: &packet.data, len: packet.orig_len as usize })?;
    }
    Ok(())
}

fn pcapng(input: impl Read, mut each: impl FnMut(Frame<'_>) -> Result<()>) -> Result<()> {
    let (mut reader, mut link_types) = (PcapNgReader::new(input).context(UNREADABLE)?, Vec::new());
    while let Some((block, _)) = reader.next_block().transpose().context(DAMAGED)? {
        let (interface, time, bytes, len) = match &block {
            Block::EnhancedPacket(p) => (p.interface_id, p.timestamp, &p.data, p.original_len),
            Block::SimplePacket(p) => (0, Duration::ZERO, &p.data, p.original_len),
            Block::SectionHeader(_) => {
                link_types.clear();
                continue;
            }
            Block::InterfaceDescription(interface) => {
                link_types.push(u32::from(interface.linktype));
                continue;
            }
            _ => continue,
        };
        let link_type = link_types.get(interface as usize).copied().context(DAMAGED)?;
        each(Frame { link_type, time, bytes, len: len as usize })?;
    }
    Ok(())
}

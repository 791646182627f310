//! `vccvctl capture`: writes sessions' frames as pcapng.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use super::Reply;
use crate::api::{Captured, Request};

#[derive(clap::Args)]
pub struct Options {
    /// The sessions to capture
    #[arg(required_unless_present = "near_misses", value_name = "NAME")]
    names: Vec<String>,
    /// Also capture the OAM that matches no session
    #[arg(long)]
    near_misses: bool,
    /// The file to write [default: standard output]
    #[arg(long, short = 'w', value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(long, short)]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

/// Each frame is written whole and at once, so the file is good whenever Ctrl-C comes.
pub fn run(out: &mut dyn Write, socket: &Path, options: Options) -> Result<()> {
    let path = options.output.filter(|path| path != Path::new("-"));
    ensure!(
        path.is_some() || !io::stdout().is_terminal(),
        "name a file with --output, or pipe this to `tshark -r -`"
    );
    let names = options.names.clone();
    let request = if options.near_misses {
        Request::CaptureNearMisses { names }
    } else {
        Request::Capture { names }
    };
    let mut reply = Reply::request(socket, &request)?;
    reply.next_line()?;
    let mut file = path
        .map(|path| File::create(&path).with_context(|| format!("cannot write {}", path.display())))
        .transpose()?;
    let mut writer = PcapNgWriter::new(io::BufWriter::new(file.as_mut().map_or(out, |file| file)))?;
    let mut interfaces: Vec<String> = Vec::new();
    for name in &options.names {
        interface_id(name.clone(), &mut interfaces, &mut writer)?;
    }
    let (end, mut written, mut lost) =
        (options.duration.and_then(|span| Instant::now().checked_add(span)), 0, 0);
    while writer.get_mut().flush().map(|()| options.count.is_none_or(|count| written < count))? {
        let left = end.map(|end| end.saturating_duration_since(Instant::now()));
        reply.set_patience(left.map(|left| left.max(Duration::from_millis(1))))?;
        let captured: Captured = match reply.parse() {
            _ if end.is_some_and(|end| end <= Instant::now() + Duration::from_millis(1)) => break,
            result => result?,
        };
        let data = hex::decode(&captured.frame)?;
        let name = if captured.near_miss {
            format!("near miss on {}", captured.name)
        } else {
            captured.name
        };
        let interface_id = interface_id(name, &mut interfaces, &mut writer)?;
        writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id,
            timestamp: Duration::from_nanos(captured.time_ns),
            original_len: data.len() as u32,
            data: data.into(),
            options: vec![EnhancedPacketOption::Flags(if captured.sent { 2 } else { 1 })],
        })?;
        written += 1;
        if captured.lost > 0 && std::mem::replace(&mut lost, captured.lost) == 0 {
            writeln!(
                io::stderr(),
                "vccvctl: frames come faster than they can be captured, and some are left out"
            )?;
        }
    }
    Ok(writeln!(io::stderr(), "{written} frames captured, {lost} left out")?)
}

/// The file has an interface for each name, so that tshark can show it.
fn interface_id(
    name: String,
    known: &mut Vec<String>,
    writer: &mut PcapNgWriter<impl Write>,
) -> Result<u32> {
    if let Some(index) = known.iter().position(|other| *other == name) {
        return Ok(index as u32);
    }
    let options = vec![InterfaceDescriptionOption::IfName(name.clone().into())];
    writer.write_pcapng_block(InterfaceDescriptionBlock {
        linktype: DataLink::ETHERNET,
        snaplen: 0,
        options,
    })?;
    known.push(name);
    Ok(known.len() as u32 - 1)
}

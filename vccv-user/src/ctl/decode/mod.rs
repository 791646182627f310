//! `vccvctl decode`: explains the OAM frames in a capture file.

mod carriers;
mod files;
mod messages;
mod streams;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use files::Frame;
use serde_json::{Value, json};
use streams::Streams;

/// One protocol's part of a frame: its name, and its fields in order.
pub type Layer = (&'static str, Vec<(&'static str, Value)>);

const LONGEST_FRAME: usize = 65_600;

#[derive(Default)]
struct Decoder {
    streams: Streams,
    first_time: Option<Duration>,
    frames: u64,
    explained: u64,
    cut_short: u64,
    /// Frames by link type.
    unknown: BTreeMap<u32, u64>,
}

/// `-` is standard input.
pub fn run(out: &mut dyn Write, path: &Path, json: bool) -> Result<()> {
    if path == Path::new("-") {
        ensure!(!io::stdin().is_terminal(), "name a capture file, or pipe one in");
        return explain(out, io::stdin().lock(), "standard input", json, true);
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    explain(out, file, &path.display().to_string(), json, false)
}

/// `is_live` has each frame written as it comes.
pub fn explain(
    out: &mut dyn Write,
    input: impl Read,
    name: &str,
    json: bool,
    is_live: bool,
) -> Result<()> {
    let mut decoder = Decoder::default();
    let result = files::read(input, |frame| {
        let since_first = frame.time.saturating_sub(*decoder.first_time.get_or_insert(frame.time));
        let Some(layers) = decoder.dissect(&frame) else { return Ok(()) };
        if json {
            write_json(out, decoder.frames, frame.time, layers)?;
        } else {
            write_text(out, decoder.frames, since_first, &layers)?;
        }
        Ok(if is_live { out.flush() } else { Ok(()) }?)
    });
    if json {
        decoder.remarks().try_for_each(|remark| writeln!(io::stderr(), "vccvctl: {remark}"))?;
    } else if result.is_ok() || decoder.frames > 0 {
        writeln!(out, "{} of {} frames are OAM or LDP", decoder.explained, decoder.frames)?;
        decoder.remarks().try_for_each(|remark| writeln!(out, "{remark}"))?;
    }
    result.with_context(|| format!("{name}, after {} frames", decoder.frames))
}

impl Decoder {
    fn dissect(&mut self, frame: &Frame<'_>) -> Option<Vec<Layer>> {
        self.frames += 1;
        if !carriers::LINK_TYPES.contains(&frame.link_type) {
            *self.unknown.entry(frame.link_type).or_default() += 1;
            return None;
        }
        let is_cut = frame.bytes.len() < frame.len;
        self.cut_short += u64::from(is_cut);
        let whole = carriers::dissect(frame.link_type, frame.bytes, &mut self.streams);
        let is_malformed = |layers: &Vec<Layer>| {
            layers.iter().any(|(_, fields)| fields.iter().any(|(key, _)| *key == "malformed"))
        };
        let layers = match whole {
            _ if is_cut && whole.as_ref().is_none_or(is_malformed) => what_was_kept(frame),
            whole => whole,
        };
        layers.inspect(|_| self.explained += 1)
    }

    /// What kept it from reading everything.
    fn remarks(&self) -> impl Iterator<Item = String> {
        let cut = (self.cut_short > 0).then(|| {
            format!(
                "{} frames were cut short by the capture, and may hide more; capture with `-s 0`",
                self.cut_short
            )
        });
        let unread = Some(self.streams.unread_bytes()).filter(|&bytes| bytes > 0).map(|bytes| {
            format!("{bytes} bytes of LDP over TCP make no whole message; segments are missing, or the stream is damaged")
        });
        let unknown = self.unknown.iter().map(|(link_type, count)| {
            format!("{count} frames were skipped: link type {link_type} is not Ethernet, Linux SLL, PPP or raw IP")
        });
        cut.into_iter().chain(unread).chain(unknown)
    }
}

/// The layers of a frame that was cut short. It is read with two different fillings
/// in place of its end, and a layer that comes out the same owes nothing to them.
fn what_was_kept(frame: &Frame<'_>) -> Option<Vec<Layer>> {
    let filled = |filling: u8| {
        let mut bytes = frame.bytes.to_vec();
        bytes.resize(frame.len.min(LONGEST_FRAME), filling);
        dissect(frame.link_type, &bytes)
    };
    let same = filled(0)?.into_iter().zip(filled(0xff)?).take_while(|(a, b)| a == b);
    let cut =
        ("cut-short", vec![("captured", frame.bytes.len().into()), ("length", frame.len.into())]);
    Some(same.map(|(layer, _)| layer).chain([cut]).collect())
}

fn write_json(
    out: &mut dyn Write,
    number: u64,
    time: Duration,
    layers: Vec<Layer>,
) -> io::Result<()> {
    let object = |(name, fields): Layer| {
        Value::from_iter([("layer", name.into())].into_iter().chain(fields))
    };
    let layers: Vec<Value> = layers.into_iter().map(object).collect();
    writeln!(out, "{}", json!({ "frame": number, "time": time.as_secs_f64(), "layers": layers }))
}

fn write_text(
    out: &mut dyn Write,
    number: u64,
    since_first: Duration,
    layers: &[Layer],
) -> io::Result<()> {
    writeln!(out, "frame {number} at {:.6} s", since_first.as_secs_f64())?;
    let field = |(key, value): &(&str, Value)| {
        let text = value.as_str().map_or_else(|| value.to_string().replace('"', ""), Into::into);
        (!value.is_null()).then(|| format!("{} {text}", key.replace('_', " ")))
    };
    layers.iter().try_for_each(|(name, fields)| {
        writeln!(
            out,
            "  {name:10} {}",
            fields.iter().filter_map(field).collect::<Vec<String>>().join(", ")
        )
    })
}

/// One frame by itself. `None` if it holds no OAM.
pub fn dissect(link_type: u32, frame: &[u8]) -> Option<Vec<Layer>> {
    carriers::dissect(link_type, frame, &mut Streams::default())
}

/// Gives `each` every frame, with its link type and time.
pub fn read(
    input: impl BufRead,
    mut each: impl FnMut(u32, Duration, &[u8]) -> Result<()>,
) -> Result<()> {
    files::read(input, |frame| each(frame.link_type, frame.time, frame.bytes))
}

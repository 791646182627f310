//! Puts LDP's PDUs together from TCP segments, which a capture may split, repeat, reorder or lack.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use crate::wire::ldp::{LdpId, Pdu};

const MAX_STREAMS: usize = 4096;
/// For each stream, of runs of bytes that wait and of runs that were seen.
const MAX_RUNS: usize = 16;
const MAX_RUN_BYTES: usize = 1 << 17;

pub struct Segment<'a> {
    pub ends: (SocketAddr, SocketAddr),
    pub sequence: u32,
    pub is_syn: bool,
    pub payload: &'a [u8],
}

#[derive(Default)]
pub struct Streams {
    by_ends: HashMap<(SocketAddr, SocketAddr), Stream>,
    /// Bytes given up on.
    abandoned: usize,
}

/// Positions are sequence numbers that do not wrap.
#[derive(Default)]
struct Stream {
    syn: Option<u32>,
    latest: i64,
    /// From the start of each run of bytes that has come, to its end.
    seen: BTreeMap<i64, i64>,
    /// Bytes that are no whole PDU yet, by their start.
    waiting: BTreeMap<i64, Vec<u8>>,
    sender: Option<LdpId>,
}

impl Streams {
    /// Returns the whole PDUs that the segment completes, one after another.
    pub fn add(&mut self, segment: &Segment<'_>) -> Vec<u8> {
        if self.by_ends.len() >= MAX_STREAMS && !self.by_ends.contains_key(&segment.ends) {
            *self = Self { abandoned: self.unread_bytes(), ..Self::default() };
        }
        let fresh = || Stream { latest: segment.sequence.into(), ..Stream::default() };
        let stream = self.by_ends.entry(segment.ends).or_insert_with(fresh);
        if segment.is_syn && stream.syn != Some(segment.sequence) {
            self.abandoned += stream.waiting_bytes();
            *stream = Stream { syn: Some(segment.sequence), ..fresh() };
        }
        stream.latest += i64::from(segment.sequence.wrapping_sub(stream.latest as u32) as i32);
        let (start, mut pdus) = (stream.latest + i64::from(segment.is_syn), Vec::new());
        for (from, to) in stream.mark_seen(start, start + segment.payload.len() as i64) {
            stream.insert(
                from,
                &segment.payload[(from - start) as usize..(to - start) as usize],
                &mut pdus,
            );
        }
        let before = stream.waiting_bytes();
        stream.waiting.retain(|_, run| run.len() <= MAX_RUN_BYTES);
        while stream.waiting.len() > MAX_RUNS {
            stream.waiting.pop_first();
        }
        self.abandoned += before - stream.waiting_bytes();
        pdus
    }

    /// Bytes that have made no PDU, because a segment is missing or they are not LDP.
    pub fn unread_bytes(&self) -> usize {
        self.abandoned + self.by_ends.values().map(Stream::waiting_bytes).sum::<usize>()
    }
}

impl Stream {
    fn waiting_bytes(&self) -> usize {
        self.waiting.values().map(Vec::len).sum()
    }

    /// Returns the parts of the range that are new.
    fn mark_seen(&mut self, start: i64, end: i64) -> Vec<(i64, i64)> {
        if start == end {
            return Vec::new();
        }
        let (mut new, mut next, mut merged) = (Vec::new(), start, (start, end));
        for (from, to) in self.seen.extract_if(..=end, |_, to| *to >= start) {
            new.extend((from > next).then_some((next, from)));
            next = next.max(to);
            merged = (merged.0.min(from), merged.1.max(to));
        }
        new.extend((next < end).then_some((next, end)));
        self.seen.insert(merged.0, merged.1);
        if self.seen.len() > MAX_RUNS {
            self.seen.pop_first();
        }
        new
    }

    fn insert(&mut self, mut start: i64, bytes: &[u8], pdus: &mut Vec<u8>) {
        let mut run = bytes.to_vec();
        run.extend(self.waiting.remove(&(start + bytes.len() as i64)).unwrap_or_default());
        let before = self.waiting.range(..start).next_back();
        // After a gap, reading starts again at the first segment that starts with a PDU.
        if let Some((&from, earlier)) = before
            && from + earlier.len() as i64 == start
            && (self.starts_pdu(earlier) || !self.starts_pdu(&run))
        {
            run.splice(..0, self.waiting.remove(&from).unwrap_or_default());
            start = from;
        }
        let mut rest = &run[..];
        while self.starts_pdu(rest)
            && let Ok(Some(pdu)) = Pdu::take(&mut rest)
        {
            self.sender = Some(pdu.sender);
        }
        let whole = run.len() - rest.len();
        pdus.extend(run.drain(..whole));
        if !run.is_empty() {
            self.waiting.insert(start + whole as i64, run);
        }
    }

    /// As far as can be told from these bytes.
    fn starts_pdu(&self, mut bytes: &[u8]) -> bool {
        let sender = bytes.get(4..).and_then(<[u8]>::first_chunk::<4>);
        let is_other =
            sender.zip(self.sender).is_some_and(|(lsr, known)| *lsr != known.lsr.octets());
        !is_other && Pdu::take(&mut bytes).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ldp::{Kind, Message, emit};

    fn pdus(count: u32) -> Vec<Vec<u8>> {
        let sender = LdpId { lsr: [192, 0, 2, 1].into(), space: 0 };
        let pdu = |id: u32| {
            emit(sender, &[Message { id: 0x100 + id, ..Message::new(Kind::KeepAlive) }], 4096)
        };
        (0..count).map(pdu).collect()
    }

    /// The stream starts just before its sequence numbers wrap.
    fn add(streams: &mut Streams, stream: &[u8], range: std::ops::Range<usize>) -> Vec<u8> {
        let end: SocketAddr = "192.0.2.1:646".parse().unwrap();
        let sequence = (u32::MAX - 40).wrapping_add(range.start as u32);
        streams.add(&Segment { ends: (end, end), sequence, is_syn: false, payload: &stream[range] })
    }

    #[test]
    fn every_pdu_comes_out_once_however_segments_are_cut_repeated_and_swapped() {
        let (expected, mut rng) = (pdus(12), fastrand::Rng::with_seed(1));
        let stream = expected.concat();
        for _ in 0..2000 {
            let (mut ranges, mut at) = (Vec::new(), 0);
            while at < stream.len() {
                let end = (at + rng.usize(10..60)).min(stream.len());
                ranges.push(at..end);
                ranges.extend(rng.bool().then(|| at.saturating_sub(rng.usize(..30))..end));
                at = end;
            }
            let swapped = rng.usize(1..ranges.len() - 1);
            ranges.swap(swapped, swapped + 1);
            let mut streams = Streams::default();
            let read: Vec<u8> =
                ranges.iter().flat_map(|range| add(&mut streams, &stream, range.clone())).collect();
            let mut read: Vec<&[u8]> = read.chunks(expected[0].len()).collect();
            read.sort();
            assert_eq!((read.concat(), streams.unread_bytes()), (stream.clone(), 0), "{ranges:?}");
        }
    }

    #[test]
    fn reading_goes_on_after_a_segment_that_was_not_captured() {
        let (all, mut streams) = (pdus(4), Streams::default());
        let stream = all.concat();
        let read = [0..25, 40..54, 54..72].map(|range| add(&mut streams, &stream, range));
        assert_eq!(read, [all[0].clone(), Vec::new(), all[3].clone()]);
        assert_eq!(streams.unread_bytes(), 7 + 14);
    }
}

//! A model of what the XDP program does with OAM, and of the ring that it puts frames on.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use vccv_common::codes::BFD_LEN;
use vccv_common::shared::MODE_ABSORB;
use vccv_common::tag::{Message, Tag};

use crate::engine::{Engine, Inbox, Shared};
use crate::proto::time::Instant;

#[derive(Default)]
pub struct Ring {
    pub now: Instant,
    pub frames: VecDeque<Vec<u8>>,
}

impl Inbox for Ring {
    fn receive(&mut self, mut deliver: impl FnMut(Instant, &[u8])) -> bool {
        self.frames.drain(..self.frames.len().min(512)).for_each(|frame| deliver(self.now, &frame));
        self.frames.is_empty()
    }
}

/// Returns the frame as the engine gets it, or `None` for a heartbeat that is absorbed.
pub fn redirect(
    engine: &Engine,
    shared: &Shared,
    now: Instant,
    tag: Tag,
    mut frame: Vec<u8>,
) -> Option<Vec<u8>> {
    if tag.message == Message::Bfd {
        let heartbeat = &shared.heartbeats[tag.session as usize];
        let expected = heartbeat.expected.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes());
        let packet = frame.iter().copied().skip(tag.payload_at).take(BFD_LEN);
        let absorbs = heartbeat.mode.load(Relaxed) & MODE_ABSORB != 0;
        if absorbs && heartbeat.expected[0].load(Relaxed) != 0 && expected.eq(packet) {
            shared.arrivals[tag.session as usize].store(now.0, Relaxed);
            heartbeat.absorbed.fetch_add(1, Relaxed);
            return None;
        }
        heartbeat.redirected_ns.store(now.0, Relaxed);
    }
    if tag.message == Message::Bfd && !engine.is_captured(tag.session) {
        frame[..2 * Tag::LEN].copy_from_slice(&tag.to_timed_bytes(now.0));
    } else {
        frame[..Tag::LEN].copy_from_slice(&tag.to_bytes());
    }
    Some(frame)
}

//! Works out how two ends disagree, from the OAM that arrives and that no session takes.

mod differences;
mod evidence;
pub mod hints;
mod sighting;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::Result;
pub use differences::Host;
pub use evidence::Evidence;
use sighting::Sighting;

use crate::api;
use crate::daemon::pe::Pe;
use crate::dataplane::{NearMissMaps, TappedFrame, readiness};
use crate::netlink::Tables;
use crate::proto::time::{Instant, MILLISECOND, Nanos, SECOND};

/// A peer that is Down sends about once a second, so an older near miss explains nothing.
const EXPLAINS_FOR: Nanos = 10 * SECOND;
const LISTED_FOR: Nanos = 60 * SECOND;
const MOST_LISTED: usize = 64;
/// Gathering evidence takes a pass over all sessions, so one `show` should do it about once.
const EVIDENCE_LIFETIME: Nanos = 500 * MILLISECOND;
const FRAMES_PER_ROUND: usize = 256;

pub struct NearMisses {
    maps: RefCell<NearMissMaps>,
    evidence: RefCell<Option<(Instant, Rc<Evidence>)>>,
    /// How many captures want them.
    taps: Cell<usize>,
}

impl NearMisses {
    pub fn new(maps: NearMissMaps) -> Self {
        Self { maps: RefCell::new(maps), evidence: RefCell::default(), taps: Cell::new(0) }
    }

    /// Returns them newest first.
    fn recent(&self, now: Instant, span: Nanos) -> Vec<Sighting> {
        let all = self.maps.borrow().read().into_iter().map(|(key, seen)| Sighting { key, seen });
        all.filter(|sighting| sighting.age(now) < span).collect()
    }

    pub fn evidence(&self, now: Instant, pe: &Pe) -> Rc<Evidence> {
        let mut cached = self.evidence.borrow_mut();
        cached.take_if(|(at, _)| now - *at > EVIDENCE_LIFETIME);
        let gather = || (now, Rc::new(Evidence::new(self.recent(now, EXPLAINS_FOR), pe)));
        cached.get_or_insert_with(gather).1.clone()
    }

    /// Returns the newest, and how many more there are.
    pub fn describe(&self, now: Instant, tables: &Tables) -> (Vec<api::NearMiss>, usize) {
        let all = self.recent(now, LISTED_FOR);
        let listed = all.iter().take(MOST_LISTED).map(|sighting| sighting.describe(now, tables));
        (listed.collect(), all.len().saturating_sub(MOST_LISTED))
    }

    pub fn clear(&self) -> Result<()> {
        self.evidence.take();
        self.maps.borrow_mut().clear()
    }

    /// Their frames are relayed until every call is matched by one of [`Self::stop_tap`].
    pub fn start_tap(&self) -> Result<()> {
        if self.taps.get() == 0 {
            self.maps.borrow_mut().set_tap(true)?;
        }
        self.taps.update(|taps| taps + 1);
        Ok(())
    }

    pub fn stop_tap(&self) -> Result<()> {
        self.taps.update(|taps| taps.saturating_sub(1));
        if self.taps.get() == 0 { self.maps.borrow_mut().set_tap(false) } else { Ok(()) }
    }

    /// `handle` gets some frames, and how many were lost since those before.
    pub async fn relay(&self, handle: impl Fn(Vec<TappedFrame>, u64)) -> Result<()> {
        let (ring, mut reported) = (readiness(self.maps.borrow().ring())?, 0);
        loop {
            let mut ready = ring.readable().await?;
            let next = || self.maps.borrow_mut().next_frame();
            let frames: Vec<TappedFrame> =
                std::iter::from_fn(next).take(FRAMES_PER_ROUND).collect();
            if frames.len() < FRAMES_PER_ROUND {
                ready.clear_ready();
            }
            let lost = self.maps.borrow().lost();
            handle(
                frames,
                lost.checked_sub(std::mem::replace(&mut reported, lost)).unwrap_or(lost),
            );
            tokio::task::yield_now().await;
        }
    }
}

//! Copies of sessions' frames, for `vccvctl capture`.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use tokio::sync::broadcast;

use super::Core;
use super::worker::Letter;
use crate::api::Captured;
use crate::dataplane::now;
use crate::engine::{Edit, Parcel};

const MAX_SESSIONS: usize = 256;

pub struct Captures {
    /// How many captures want each session.
    wanted: RefCell<HashMap<u32, usize>>,
    frames: broadcast::Sender<Rc<Captured>>,
    /// Frames that an engine had no room for.
    pub lost: Cell<u64>,
}

impl Default for Captures {
    fn default() -> Self {
        Self {
            wanted: RefCell::default(),
            frames: broadcast::Sender::new(8192),
            lost: Cell::new(0),
        }
    }
}

impl Captures {
    pub fn handle(&self, core: &Core, letter: &Letter) {
        let table = core.table.borrow();
        let Some(record) = table.get(letter.session) else { return };
        let mut frame = letter.frame.as_bytes().to_vec();
        // The XDP program wrote its tag over the destination, which was ours.
        if let Some(destination) =
            frame.first_chunk_mut().filter(|_| letter.why == Parcel::Received)
        {
            *destination = record.way_out.as_ref().map_or([0; 6], |(_, link)| link.source.0);
        }
        record.plan().keys.iter().for_each(|keys| keys.hide_passwords(&mut frame));
        let time_ns = (UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64)
            .saturating_sub(now() - letter.at);
        let (name, sent, lost) =
            (record.config.name.clone(), letter.why == Parcel::Sent, self.lost.get());
        self.frames
            .send(Rc::new(Captured { name, sent, time_ns, frame: hex::encode(frame), lost }))
            .ok();
    }

    pub fn is_wanted(&self, number: u32) -> bool {
        self.wanted.borrow().contains_key(&number)
    }
}

/// One client's capture. It must be ended with [`Self::stop`].
pub struct Capture {
    numbers: Vec<u32>,
    names: HashSet<String>,
    frames: broadcast::Receiver<Rc<Captured>>,
    lost_before: u64,
    lagged: u64,
}

impl Capture {
    pub async fn start(core: &Core, names: Vec<String>) -> Result<Self> {
        ensure!((1..=MAX_SESSIONS).contains(&names.len()), "name 1 to {MAX_SESSIONS} sessions");
        let numbers = names
            .iter()
            .map(|name| Ok(core.table.borrow().find(name)?.0))
            .collect::<Result<Vec<u32>>>()?;
        let captures = &core.captures;
        numbers
            .iter()
            .for_each(|&number| *captures.wanted.borrow_mut().entry(number).or_default() += 1);
        let frames = captures.frames.subscribe();
        core.engines.edit(numbers.iter().map(|&number| Edit::Capture(number, true))).await?;
        Ok(Self {
            numbers,
            names: names.into_iter().collect(),
            frames,
            lost_before: captures.lost.get(),
            lagged: 0,
        })
    }

    pub async fn next(&mut self) -> Captured {
        loop {
            match self.frames.recv().await {
                Ok(frame) if self.names.contains(&frame.name) => {
                    return Captured {
                        lost: frame.lost.saturating_sub(self.lost_before) + self.lagged,
                        ..(*frame).clone()
                    };
                }
                Err(broadcast::error::RecvError::Lagged(count)) => self.lagged += count,
                _ => {}
            }
        }
    }

    pub async fn stop(self, core: &Core) -> Result<()> {
        self.numbers
            .iter()
            .for_each(|&number| *core.captures.wanted.borrow_mut().entry(number).or_insert(1) -= 1);
        let ended: Vec<(u32, usize)> =
            core.captures.wanted.borrow_mut().extract_if(|_, count| *count == 0).collect();
        core.engines.edit(ended.into_iter().map(|(number, _)| Edit::Capture(number, false))).await
    }
}

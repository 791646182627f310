//! Copies of sessions' frames, for `vccvctl capture`.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use tokio::sync::broadcast;
use vccv_common::classify::describe_near_miss;
use vccv_common::near_miss::{NearMiss, NearMissKey};

use crate::api::Captured;
use crate::daemon::monitors::MonitorId;
use crate::daemon::monitors::engines::PuntedFrame;
use crate::daemon::pe::Pe;
use crate::dataplane::{TappedFrame, now};
use crate::engine::PuntReason;
use crate::netlink::Tables;
use crate::proto::auth::hide_any_password;
use crate::proto::time::Instant;

const MAX_SESSIONS: usize = 256;

pub struct Captures {
    /// How many captures want each session.
    wanted: RefCell<HashMap<MonitorId, usize>>,
    frames: broadcast::Sender<Rc<Captured>>,
    /// Frames that an engine had no room for.
    lost: Cell<u64>,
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
    pub fn handle_frame(&self, punted: &PuntedFrame, pe: &Pe) {
        // A frame of a session that is gone must not reach a capture of the next to have its number.
        let session =
            pe.monitors.at(punted.session).filter(|it| self.wanted.borrow().contains_key(&it.id()));
        let Some(session) = session else { return };
        let (mut frame, sent) =
            (punted.frame.as_bytes().to_vec(), punted.reason == PuntReason::Sent);
        // The XDP program wrote its tag over the destination, which was ours.
        if let Some(destination) = frame.first_chunk_mut().filter(|_| !sent) {
            *destination = session.next_hop(&pe.paths).map_or([0; 6], |hop| hop.link.source.0);
        }
        // The peer's password may not be ours.
        let mut seen = NearMiss { dropped: 1, ..NearMiss::default() };
        describe_near_miss(&&frame[..], 0, &mut NearMissKey::default(), &mut seen);
        hide_password(&mut frame, seen.bfd_at as usize);
        session.plan().keys.iter().for_each(|keys| keys.hide_passwords(&mut frame));
        self.frames
            .send(Rc::new(Captured {
                sent,
                ..self.captured(session.name().into(), punted.at, frame)
            }))
            .ok();
    }

    pub fn handle_near_miss(&self, mut tapped: TappedFrame, tables: &Tables) {
        hide_password(&mut tapped.bytes, tapped.bfd_at);
        let name = tables.link(tapped.ifindex).map(|link| link.name.clone()).unwrap_or_default();
        self.frames
            .send(Rc::new(Captured {
                near_miss: true,
                ..self.captured(name, tapped.at, tapped.bytes)
            }))
            .ok();
    }

    fn captured(&self, name: String, at: Instant, frame: Vec<u8>) -> Captured {
        let time_ns =
            (UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64).saturating_sub(now() - at);
        let (frame, lost) = (hex::encode(frame), self.lost.get());
        Captured { name, sent: false, time_ns, frame, lost, near_miss: false }
    }

    pub fn count_lost(&self, count: u64) {
        self.lost.update(|lost| lost + count);
    }

    pub fn start(&self, names: Vec<String>, near_misses: bool, pe: &mut Pe) -> Result<Capture> {
        let least = usize::from(!near_misses);
        ensure!(
            (least..=MAX_SESSIONS).contains(&names.len()),
            "name {least} to {MAX_SESSIONS} sessions"
        );
        let find = |name: &String| Ok(pe.monitors.find(name)?.id());
        let ids = names.iter().map(find).collect::<Result<Vec<MonitorId>>>()?;
        ids.iter().for_each(|&id| *self.wanted.borrow_mut().entry(id).or_default() += 1);
        let frames = self.frames.subscribe();
        ids.iter().for_each(|&id| pe.set_captured(id, true));
        let names = names.into_iter().collect();
        Ok(Capture { ids, names, near_misses, frames, lost_before: self.lost.get(), lagged: 0 })
    }

    pub fn stop(&self, capture: Capture, pe: &mut Pe) {
        let mut wanted = self.wanted.borrow_mut();
        capture.ids.iter().for_each(|&id| *wanted.entry(id).or_insert(1) -= 1);
        wanted.extract_if(|_, count| *count == 0).for_each(|(id, _)| pe.set_captured(id, false));
    }
}

/// `bfd_at` is zero in a frame that is not BFD.
fn hide_password(frame: &mut [u8], bfd_at: usize) {
    frame.get_mut(bfd_at..).filter(|_| bfd_at != 0).into_iter().for_each(hide_any_password);
}

/// One client's capture. It must be ended with [`Captures::stop`].
pub struct Capture {
    ids: Vec<MonitorId>,
    names: HashSet<String>,
    near_misses: bool,
    frames: broadcast::Receiver<Rc<Captured>>,
    lost_before: u64,
    lagged: u64,
}

impl Capture {
    fn wants(&self, frame: &Captured) -> bool {
        if frame.near_miss { self.near_misses } else { self.names.contains(&frame.name) }
    }

    pub async fn next(&mut self) -> Captured {
        loop {
            match self.frames.recv().await {
                Ok(frame) if self.wants(&frame) => {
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
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::simulation::{Network, pseudowires};

    #[test]
    fn a_session_is_captured_until_its_last_capture_ends() {
        let mut network = Network::pair(|side| pseudowires(side, 2, ""));
        let (captures, pe) = (Captures::default(), &mut network.hosts[0].daemon.pe);
        let mut start =
            |names: &[&str]| captures.start(names.iter().map(|&it| it.into()).collect(), false, pe);
        let (both, one) = (start(&["pw0", "pw1"]).unwrap(), start(&["pw1"]).unwrap());
        assert!(start(&["pw0", "absent"]).is_err());
        for (capture, expected) in [(both, [false, true]), (one, [false, false])] {
            network.hosts[0].daemon.change(|pe| captures.stop(capture, pe));
            network.run(1);
            assert_eq!([0, 1].map(|it| network.hosts[0].daemon.engine.is_captured(it)), expected);
        }
    }
}

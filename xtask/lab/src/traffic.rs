//! Paced streams of customer frames and junk OAM.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use vccv_common::codes::{CHANNEL_BFD, ETHERTYPE_MPLS};
use vccv_user::dataplane::PacketSocket;
use vccv_user::wire::ethernet::{Header, Mac};
use vccv_user::wire::mpls::{self, Label};

use crate::Namespace;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Customer,
    /// Random bytes on the BFD channel, which only the engine can reject.
    Junk,
}

/// A sample of frames, spread over the labels.
pub fn frames(kind: Kind, destination: Mac, labels: std::ops::Range<u32>) -> Result<Vec<Vec<u8>>> {
    let frame = |label: u32| {
        let mut frame: Vec<u8> = Vec::new();
        Header { destination, source: Mac([2, 0, 0, 0, 0, 0xff]), vlans: Vec::new() }
            .emit(ETHERTYPE_MPLS, &mut frame);
        mpls::emit_stack(
            &[mpls::Entry::new(Label::new(label).context("label out of range")?, 255)],
            &mut frame,
        );
        match kind {
            Kind::Customer => frame.extend([0; 4]),
            Kind::Junk => mpls::emit_ach(CHANNEL_BFD, &mut frame),
        }
        frame.extend(std::iter::repeat_with(|| fastrand::u8(..)).take(64));
        Ok(frame)
    };
    labels.cycle().take(4096).map(frame).collect()
}

/// Sends until it is dropped, or its time is up.
pub struct Stream {
    sent: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    pub fn start(
        namespace: &Namespace,
        interface: &str,
        frames: Vec<Vec<u8>>,
        rate: u32,
        limit: Duration,
    ) -> Result<Self> {
        let ifindex = namespace.ifindex(interface)?;
        let mut socket = namespace.enter(|| Ok(PacketSocket::bind(ifindex)?))?;
        let (sent, stop) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, stopped) = (sent.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let (start, mut frames) = (Instant::now(), frames.iter().cycle());
            while rate > 0 && !stopped.load(Relaxed) && start.elapsed() < limit {
                let due = (start.elapsed().as_secs_f64() * f64::from(rate)) as u64;
                let batch = due.saturating_sub(count.load(Relaxed)).min(1024);
                frames.by_ref().take(batch as usize).for_each(|frame| socket.send(frame));
                socket.flush();
                count.fetch_add(batch, Relaxed);
                if batch < 1024 {
                    thread::sleep(Duration::from_micros(500));
                }
            }
        });
        Ok(Self { sent, stop, thread: Some(thread) })
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

//! Passes frames between engine threads. The NIC picks the queue, so a frame may
//! reach a thread that does not run its session.

use crossbeam_channel::{Receiver, Sender, bounded};
use vccv_common::tag::Tag;

use super::channel::Waker;
use crate::dataplane::{self, MAX_FRAME};
use crate::proto::time::Instant;

const DEPTH: usize = 2048;
const BATCH: usize = 128;

/// A frame that can travel through a channel without an allocation.
pub struct Copied {
    len: usize,
    bytes: [u8; MAX_FRAME],
}

impl Copied {
    pub fn new(frame: &[u8]) -> Self {
        let mut copied = Self { len: frame.len().min(MAX_FRAME), bytes: [0; MAX_FRAME] };
        copied.bytes[..copied.len].copy_from_slice(&frame[..copied.len]);
        copied
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub struct Steering {
    index: usize,
    inbox: Receiver<Copied>,
    peers: Vec<(Sender<Copied>, Waker)>,
    /// One bit for each thread that has been sent a frame since it was last woken.
    unwoken: u64,
    pub overruns: u64,
}

impl Steering {
    /// One for each thread, given the wakers that wake them.
    pub fn connect(wakers: &[Waker]) -> Vec<Self> {
        let depth = if wakers.len() > 1 { DEPTH } else { 1 };
        let (senders, inboxes): (Vec<_>, Vec<_>) = wakers.iter().map(|_| bounded(depth)).unzip();
        let peers: Vec<(Sender<Copied>, Waker)> =
            senders.into_iter().zip(wakers.iter().cloned()).collect();
        let steering =
            |(index, inbox)| Self { index, inbox, peers: peers.clone(), unwoken: 0, overruns: 0 };
        inboxes.into_iter().enumerate().map(steering).collect()
    }

    /// False if the frame is this thread's own.
    #[inline]
    pub fn forward(&mut self, frame: &[u8]) -> bool {
        if self.peers.len() == 1 {
            return false;
        }
        let owner =
            Tag::read(frame).map_or(self.index, |tag| tag.session as usize % self.peers.len());
        if owner == self.index {
            return false;
        }
        self.overruns += u64::from(self.peers[owner].0.try_send(Copied::new(frame)).is_err());
        self.unwoken |= 1 << owner;
        true
    }

    #[inline]
    pub fn notify(&mut self) {
        while self.unwoken != 0 {
            self.peers[self.unwoken.trailing_zeros() as usize].1.wake();
            self.unwoken &= self.unwoken - 1;
        }
    }

    /// Delivers a batch of the frames that other threads sent. Returns its size.
    #[inline]
    pub fn collect(&mut self, deliver: &mut impl FnMut(Instant, &[u8])) -> usize {
        if self.peers.len() == 1 {
            return 0;
        }
        let frames = self.inbox.try_iter().take(BATCH);
        frames.map(|frame| deliver(dataplane::now(), frame.as_bytes())).count()
    }
}

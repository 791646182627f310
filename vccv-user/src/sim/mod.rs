//! Two endpoints joined by a faulty link, on a virtual clock. A run depends only
//! on its seed, and an hour of protocol takes well under a second.

mod node;
pub(crate) mod offload;
mod tables;

use std::collections::BTreeMap;

use anyhow::Result;
pub use node::Node;
pub use tables::HostTables;

use crate::proto::time::{Instant, MICROSECOND, Nanos, SECOND};

/// One direction of the link.
#[derive(Default)]
pub struct Direction {
    /// The share of frames that are lost, from 0 to 1.
    pub loss: f64,
    pub delay: Nanos,
    /// A random extra delay of up to this much, which reorders frames.
    pub jitter: Nanos,
    /// Every frame sent, lost or not, while this is `Some`.
    pub tap: Option<Vec<(Instant, Vec<u8>)>>,
}

pub struct Pair {
    pub now: Instant,
    pub nodes: [Node; 2],
    /// `from[i]` carries what `nodes[i]` sends.
    pub from: [Direction; 2],
    /// By arrival time and serial number, with the receiver.
    in_flight: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    serial: u64,
    rng: fastrand::Rng,
}

impl Pair {
    /// Takes the text of each end's configuration.
    pub fn new(a: &str, b: &str, seed: u64) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let now = Instant(1000 * SECOND);
        let direction = || Direction { delay: 50 * MICROSECOND, ..Direction::default() };
        Ok(Self {
            now,
            nodes: [Node::new(a, now, rng.u64(..))?, Node::new(b, now, rng.u64(..))?],
            from: [direction(), direction()],
            in_flight: BTreeMap::new(),
            serial: 0,
            rng,
        })
    }

    pub fn run(&mut self, span: Nanos) {
        let end = self.now + span;
        loop {
            let side = usize::from(self.nodes[1].next_turn() < self.nodes[0].next_turn());
            let turn = self.nodes[side].next_turn();
            match self.in_flight.first_entry().filter(|first| first.key().0 <= turn.min(end)) {
                Some(first) => {
                    let ((at, _), (receiver, frame)) = first.remove_entry();
                    self.nodes[receiver].arrive(at, frame);
                }
                None if turn <= end => {
                    self.nodes[side].turn(turn);
                    self.carry(side);
                }
                None => break,
            }
        }
        self.now = end;
        for node in &mut self.nodes {
            node.wire.now = node.wire.now.max(end);
        }
    }

    fn carry(&mut self, side: usize) {
        let direction = &mut self.from[side];
        for (at, frame) in self.nodes[side].wire.sent.drain(..) {
            if let Some(tap) = &mut direction.tap {
                tap.push((at, frame.clone()));
            }
            if self.rng.f64() >= direction.loss {
                self.serial += 1;
                let arrival = at + direction.delay + self.rng.u64(..=direction.jitter);
                self.in_flight.insert((arrival, self.serial), (1 - side, frame));
            }
        }
    }
}

/// Makes a property test repeatable.
#[cfg(test)]
pub(crate) fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(5885);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}

#[cfg(test)]
mod tests;

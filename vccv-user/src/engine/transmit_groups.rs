//! Lets sessions with neighbouring numbers send together.
//!
//! Their memory is adjacent, here and in the XDP program's maps, so serving them
//! in a row saves most cache misses. The first of a group to send draws the
//! jitter, and the others adopt its time if their own range allows. Each gap is
//! still random and within the range, and groups are independent of each other.

use crate::proto::time::Instant;

/// So that traffic stays smooth, sessions are never merged into fewer groups than this.
const FEWEST: usize = 128;
const LONGEST: usize = 32;

/// When each group next sends.
pub struct TransmitGroups(Vec<Instant>);

impl TransmitGroups {
    pub fn new(capacity: usize) -> Self {
        Self(vec![Instant(0); capacity.div_ceil(LONGEST).max(2 * FEWEST).next_power_of_two()])
    }

    /// For the session at `index` in an engine that runs `sessions`. `None` if it is in no group.
    #[inline]
    pub fn of(&mut self, index: u32, sessions: usize) -> Option<&mut Instant> {
        let shift = (sessions / FEWEST).clamp(1, LONGEST).ilog2();
        let place = (index as usize >> shift) & (self.0.len() - 1);
        (shift > 0).then(|| &mut self.0[place])
    }
}

//! The `next_hops` map. Pseudowires that leave the same way share an entry.

use std::collections::hash_map::{Entry, HashMap};

use anyhow::{Context, Result};
use vccv_common::forward::NextHop;

use crate::daemon::numbers::Numbers;
use crate::dataplane::ForwarderMaps;

pub struct NextHops {
    /// Each next hop has its number, and how many pseudowires use it.
    entries: HashMap<NextHop, (u32, usize)>,
    numbers: Numbers,
}

impl NextHops {
    pub fn new(maps: &dyn ForwarderMaps) -> Self {
        Self { entries: HashMap::new(), numbers: Numbers::new(1..maps.next_hop_capacity()) }
    }

    pub fn acquire(&mut self, hop: NextHop, maps: &mut dyn ForwarderMaps) -> Result<u32> {
        let (number, users) = match self.entries.entry(hop) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let number = self.numbers.take().context("the next_hops map is full")?;
                maps.set_next_hop(number, hop).inspect_err(|_| self.numbers.free(number))?;
                entry.insert((number, 0))
            }
        };
        *users += 1;
        Ok(*number)
    }

    pub fn release(&mut self, hop: NextHop) {
        let Entry::Occupied(mut entry) = self.entries.entry(hop) else { return };
        entry.get_mut().1 -= 1;
        if entry.get().1 == 0 {
            self.numbers.free(entry.remove().0);
        }
    }
}

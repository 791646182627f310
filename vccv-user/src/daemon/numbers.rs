//! Numbers for the entries of an array that the XDP program or an engine reads.

use std::collections::VecDeque;
use std::ops::Range;

/// A freed number is used last, because a frame that is on its way may still have it.
pub struct Numbers {
    unused: Range<u32>,
    freed: VecDeque<u32>,
}

impl Numbers {
    pub fn new(all: Range<u32>) -> Self {
        Self { unused: all, freed: VecDeque::new() }
    }

    pub fn take(&mut self) -> Option<u32> {
        self.unused.next().or_else(|| self.freed.pop_front())
    }

    pub fn free(&mut self, number: u32) {
        self.freed.push_back(number);
    }
}

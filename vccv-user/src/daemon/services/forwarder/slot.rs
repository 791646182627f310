//! A circuit's map entry has two slots for pseudowires. In the daemon, only this file knows that.

/// One of a circuit's slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub circuit: u32,
    pub index: usize,
}

/// One value for each slot of a circuit.
pub type Slots<T> = [T; COUNT];

const COUNT: usize = 2;

impl Slot {
    /// Takes a pseudowire's number in the counters' arrays.
    pub fn from_number(number: u32) -> Self {
        Self { circuit: number / COUNT as u32, index: number as usize % COUNT }
    }

    pub fn number(self) -> u32 {
        self.circuit * COUNT as u32 + self.index as u32
    }

    pub fn other(self) -> Self {
        Self { index: COUNT - 1 - self.index, ..self }
    }
}

//! How the daemon's parts name a session to each other.

/// A session's place in the session table, the engines and the XDP program's arrays.
/// It is given to another session once this one is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(u32);

impl SessionId {
    /// From an engine's report, or from the XDP program's tag.
    pub const fn new(number: u32) -> Self {
        Self(number)
    }

    /// As the engines and the maps take it.
    pub fn number(self) -> u32 {
        self.0
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

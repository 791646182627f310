//! The defect states of a session.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Defect {
    /// We do not hear the peer.
    Receive,
    /// The peer does not hear us.
    Transmit,
    /// The rest are MPLS-TP's.
    LossOfContinuity,
    Misconnectivity,
    UnexpectedPeriod,
    /// The peer reports a defect.
    Rdi,
}

const ALL: [(Defect, &str); 6] = [
    (Defect::Receive, "receive"),
    (Defect::Transmit, "transmit"),
    (Defect::LossOfContinuity, "loss-of-continuity"),
    (Defect::Misconnectivity, "misconnectivity"),
    (Defect::UnexpectedPeriod, "unexpected-period"),
    (Defect::Rdi, "rdi"),
];

impl fmt::Display for Defect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(ALL[*self as usize].1)
    }
}

/// A set of defects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Defects(u8);

impl Defects {
    pub fn with(self, defect: Defect, present: bool) -> Self {
        Self(self.0 | u8::from(present) << defect as u8)
    }

    pub fn has(self, defect: Defect) -> bool {
        self.0 & 1 << defect as u8 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn to_vec(self) -> Vec<Defect> {
        ALL.iter().map(|&(defect, _)| defect).filter(|&defect| self.has(defect)).collect()
    }
}

//! How the veth between the two sides hands frames to the receiver.

use anyhow::Result;
use serde::Serialize;

use crate::usage::CPUS;
use crate::{Lab, Side};

/// Short enough that a veth's ring of 256 frames does not fill meanwhile.
const MODERATION_NS: u32 = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Veth {
    /// A queue for each core, and one softirq for each frame or burst
    #[default]
    Plain,
    /// The same with one queue, which a core that stalls may hold for both
    OneQueue,
    /// Frames are received in batches, as on a NIC with interrupt moderation
    Moderated,
}

impl Veth {
    pub fn queues(self) -> u32 {
        if self == Self::OneQueue { 1 } else { CPUS.len() as u32 }
    }

    pub fn name(self) -> &'static str {
        ["plain", "one-queue", "moderated"][self as usize]
    }

    pub fn apply(self, lab: &Lab) -> Result<()> {
        if self != Self::Moderated {
            return Ok(());
        }
        for side in Side::BOTH {
            lab.side(side).set_on("eth0", "gro_flush_timeout", MODERATION_NS)?;
            lab.side(side).set_on("eth0", "napi_defer_hard_irqs", 1)?;
        }
        Ok(())
    }
}

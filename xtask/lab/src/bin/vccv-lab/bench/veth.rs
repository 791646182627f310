//! How the veth between the two sides hands frames to the receiver.

use anyhow::{Context, Result};
use serde::Serialize;
use vccv_lab::{Lab, Side, output};

/// Short enough that a veth's ring of 256 frames does not fill meanwhile.
const MODERATION_NS: u32 = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Veth {
    /// The kernel's default: one softirq for each frame
    #[default]
    Plain,
    /// Frames are received in batches, as on a NIC with interrupt moderation
    Moderated,
}

impl Veth {
    pub fn apply(self, lab: &Lab) -> Result<()> {
        if self == Self::Plain {
            return Ok(());
        }
        // sysfs shows the devices of the namespace that mounted it.
        let script = format!(
            "mount -t sysfs sysfs /sys && cd /sys/class/net/eth0 && \
             echo {MODERATION_NS} > gro_flush_timeout && echo 1 > napi_defer_hard_irqs"
        );
        for side in Side::BOTH {
            output(lab.side(side).command("unshare").args(["--mount", "sh", "-c", &script]))
                .context("cannot set moderation on the veth")?;
        }
        Ok(())
    }
}

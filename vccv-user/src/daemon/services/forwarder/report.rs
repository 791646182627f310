//! What the forwarder has done for a pseudowire, for `show`.

use std::sync::atomic::Ordering::Relaxed;

use vccv_common::counters::Loss;

use super::{Forwarder, entries};
use crate::api;
use crate::daemon::monitors::Monitor;
use crate::daemon::pseudowires::PseudowireId;

impl Forwarder {
    /// Returns `None` for a pseudowire that does not forward. `backup` is the name of its backup.
    pub fn describe(
        &self,
        id: PseudowireId,
        monitor: &Monitor,
        backup: Option<&str>,
    ) -> Option<api::Forwarding> {
        let ((circuit, slot), config) = (self.find(id)?, monitor.config());
        let (forward, labels) = (config.forward()?, monitor.encapsulation().labels()?);
        let totals = self.maps.counts(slot.number()).ok()?;
        let (hop, vlan) = (circuit.slots[slot.index].as_ref()?.hop, circuit.name.1);
        let needed = |hop_labels: u16| {
            let mtu = Some(circuit.entry.mtu.load(Relaxed)).filter(|&mtu| mtu != 0)?;
            let routed = usize::from(hop_labels).saturating_sub(labels.tunnel.len());
            Some(forward.core_mtu(mtu, vlan.is_some(), labels, routed))
        };
        Some(api::Forwarding {
            active: circuit.selection().get().active() == Some(slot.index),
            circuit: config.forwarded_port()?.into(),
            circuit_vlan: vlan.map(|vlan| vlan.id),
            backup_for: forward.backup_for.clone(),
            backup: backup.map(String::from),
            tx_frames: totals.traffic.tx_frames,
            tx_bytes: totals.traffic.tx_bytes,
            rx_frames: totals.traffic.rx_frames,
            rx_bytes: totals.traffic.rx_bytes,
            dropped: Loss::ALL
                .iter()
                .map(|&loss| (loss.name().into(), totals.losses.get(loss)))
                .collect(),
            core_mtu: hop.as_ref().map(entries::path_mtu),
            core_mtu_needed: needed(hop.map_or(0, |hop| hop.label_count)),
        })
    }
}

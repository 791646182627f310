//! The classifier's entries that belong to no one monitor: core ports, tunnel labels and the
//! host's MACs. Each table is cut to its map's size, so a write never fails for lack of room.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use itertools::Itertools;
use vccv_common::maps::Ingress;

use super::Classifier;
use crate::config;
use crate::daemon::interfaces::Interfaces;
use crate::dataplane::{MAX_LOCAL_MACS, MAX_TUNNEL_LABELS};
use crate::netlink::Tables;
use crate::proto::encap::ingress;

/// What the maps hold.
#[derive(Default)]
pub(super) struct SharedEntries {
    pub core_ports: BTreeSet<Ingress>,
    tunnel_labels: BTreeSet<u32>,
    local_macs: BTreeSet<[u8; 6]>,
    has_too_many_macs: bool,
}

impl Classifier {
    pub fn follow_core(&mut self, interfaces: &Interfaces) -> Result<()> {
        let ports = interfaces.core().map(|interface| interface.links().ingress());
        let wanted = ports.flat_map(|(devices, tags)| devices.iter().map(|&it| ingress(it, tags)));
        follow(&mut self.entries.core_ports, wanted.collect(), |port, present| {
            self.maps.set_core_port(port, present)
        })
    }

    /// `popped` are the labels that the kernel's MPLS table ends at this host.
    pub fn follow_settings(
        &mut self,
        settings: &config::Daemon,
        popped: &BTreeSet<u32>,
    ) -> Result<()> {
        let grace = settings.restart_grace.as_nanos() as u64;
        self.shared.settings.restart_grace_ns.store(grace, Relaxed);
        let listed = settings.local_tunnel_labels.iter().map(|label| label.value());
        let labels = listed.chain(popped.iter().copied()).take(MAX_TUNNEL_LABELS).collect();
        follow(&mut self.entries.tunnel_labels, labels, |label, present| {
            self.maps.set_tunnel_label(label, present)
        })
    }

    /// A bridge or a macvlan above a device has an address of its own, so any local one will do.
    /// Returns a notice when the host first has more than fit.
    pub fn follow_macs(
        &mut self,
        tables: &Tables,
        interfaces: &Interfaces,
    ) -> Result<Option<String>> {
        let in_use = interfaces.iter().filter(|interface| interface.carries_sessions());
        let ours = in_use.filter_map(|interface| Some(interface.links().port.as_ref().ok()?.mac.0));
        let others =
            tables.links().sorted_unstable_by_key(|link| link.index).map(|link| link.mac.0);
        let mut all = ours.chain(others).unique();
        let (wanted, has_too_many) =
            (all.by_ref().take(MAX_LOCAL_MACS).collect(), all.next().is_some());
        follow(&mut self.entries.local_macs, wanted, |mac, present| {
            self.maps.set_local_mac(mac, present)
        })?;
        let had_too_many = std::mem::replace(&mut self.entries.has_too_many_macs, has_too_many);
        Ok((has_too_many && !had_too_many).then(|| {
            format!(
                "the host has more than {MAX_LOCAL_MACS} MACs; on a promiscuous interface, frames to the newest devices' addresses are not taken as ours"
            )
        }))
    }
}

/// Makes a map that holds `held` hold `wanted`. Removals come first, to make room.
fn follow<T: Ord + Copy>(
    held: &mut BTreeSet<T>,
    wanted: BTreeSet<T>,
    mut set: impl FnMut(T, bool) -> Result<()>,
) -> Result<()> {
    for item in &*held - &wanted {
        set(item, false)?;
        held.remove(&item);
    }
    for item in &wanted - held {
        set(item, true)?;
        held.insert(item);
    }
    Ok(())
}

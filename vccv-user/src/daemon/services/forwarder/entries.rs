//! What the XDP program is told about a pseudowire and its next hop.

use std::collections::BTreeSet;

use vccv_common::forward::*;

use super::ports::Ports;
use crate::config::Forward;
use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::Monitor;
use crate::daemon::paths;
use crate::daemon::pseudowires::Pseudowire;
use crate::wire::ethernet::{HEADER_LEN, Vlan};

const TAG_LEN: u32 = 4;

pub fn flag(bit: u32, is_set: bool) -> u32 {
    if is_set { bit } else { 0 }
}

/// Returns a tag with its protocol, and priority 0.
pub fn tag(vlan: Vlan) -> u32 {
    u32::from(vlan.protocol()) << 16 | u32::from(vlan.id)
}

/// `vlan` is that of the pseudowire's circuit.
pub fn pseudowire_flags(
    pseudowire: &Pseudowire,
    monitor: &Monitor,
    forward: &Forward,
    vlan: Option<Vlan>,
) -> u32 {
    let tagging = match vlan {
        None => flag(PW_DUMMY_TAG, forward.is_tagged_mode),
        Some(_) if forward.keeps_vlan => PW_KEEP_TAG,
        Some(_) if forward.is_tagged_mode => PW_REWRITE_TAG,
        Some(_) => PW_STRIP_TAG,
    };
    let signalled = pseudowire.learned().signalled.as_deref();
    let requested =
        signalled.and_then(|round| round.requested_vlan).filter(|_| forward.is_tagged_mode);
    tagging
        | u32::from(requested.unwrap_or(0)) << PW_REQUESTED_VLAN_SHIFT
        | forward.class.map_or(PW_CLASS_FROM_PRIORITY, u32::from)
        | flag(PW_CONTROL_WORD, monitor.control_word() == Some(true))
        | flag(PW_FLOW_LABEL, monitor.encapsulation().labels().is_some_and(|l| l.flow.is_some()))
        | flag(PW_LEARNED, signalled.is_some_and(|round| round.remote_label.is_some()))
}

/// Returns the entry for the next hop that a monitor's OAM takes, or `None` while its link is
/// down or is a circuit that is about to close. An error says why customers' frames cannot go
/// that way.
pub fn next_hop(
    monitor: &Monitor,
    hop: &paths::NextHop,
    interfaces: &Interfaces,
    (ports, vacant): (&Ports, &BTreeSet<u32>),
) -> Result<Option<NextHop>, String> {
    let Some(interface) = interfaces.get(hop.interface) else { return Ok(None) };
    let refuse = |why: &str| format!("interface {}: {why}", interface.name());
    let Some((device, target)) = interface.target(monitor.bucket()).map_err(refuse)? else {
        return Ok(None);
    };
    // A route, or a second name for a device, can lead to a customer.
    match ports.circuit_at(device, hop.link.vlans.first().copied()) {
        Some(circuit) if vacant.contains(&circuit) => return Ok(None),
        Some(_) => return Err(refuse("the next hop is on a customer's circuit")),
        None => {}
    }
    let configured = monitor.encapsulation().labels().map_or(&[][..], |labels| &labels.tunnel);
    let (tags, label_count) = (hop.link.vlans.len() as u32, hop.labels.len() + configured.len());
    if label_count > MAX_TUNNEL_DEPTH {
        return Err(format!(
            "the path has more than the {MAX_TUNNEL_DEPTH} tunnel labels that can be pushed"
        ));
    }
    // The kernel allows a device one tag beyond its MTU.
    let longest = (interface.links().mtu + TAG_LEN * tags).min(target.mtu + TAG_LEN * tags.min(1));
    let ([a, b, c, d, e, f], [g, h, i, j, k, l]) = (hop.link.destination.0, hop.link.source.0);
    let mut entry = NextHop {
        device,
        longest_frame: longest + HEADER_LEN as u32,
        macs: [[a, b, c, d], [e, f, g, h], [i, j, k, l]].map(u32::from_ne_bytes),
        flags: flag(TAKES_FRAGMENTS, target.takes_fragments)
            | flag(NEXT_HOP_LEARNED, !hop.labels.is_empty()),
        tag_count: tags as u16,
        label_count: label_count as u16,
        ..NextHop::default()
    };
    entry.tags.iter_mut().zip(&hop.link.vlans).for_each(|(word, &vlan)| *word = tag(vlan));
    let labels = hop.labels.iter().chain(configured);
    entry.labels.iter_mut().zip(labels).for_each(|(word, label)| *word = label.value());
    Ok(Some(entry))
}

/// Returns the MTU that a next hop's interface has.
pub fn path_mtu(hop: &NextHop) -> u32 {
    hop.longest_frame.saturating_sub(HEADER_LEN as u32 + TAG_LEN * u32::from(hop.tag_count))
}

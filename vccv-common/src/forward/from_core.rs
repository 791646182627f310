//! From the core to an attachment circuit.

use super::*;
use crate::classify::link_header;
use crate::codes::*;
use crate::maps::{Channel, LabelKey, PATH_TP_LSP};

/// The label of one of our sessions.
#[derive(Clone, Copy)]
struct Arrival {
    channel: Channel,
    entry: u32,
    /// Just past the entry.
    at: usize,
    is_alerted: bool,
}

/// For a frame that the classifier passes. `None` if no pseudowire of ours forwards it; it is
/// then unchanged.
#[inline(always)]
pub fn from_core(
    frame: &mut impl Packet,
    ifindex: u32,
    tables: &impl Circuits,
) -> Option<Forwarded> {
    let arrival = find(frame, ifindex, tables)?;
    let number = tables.pseudowire_of(arrival.channel.session)?;
    let (circuit, place) = (tables.circuit(number / 2)?, number & 1);
    let pseudowire = &circuit.pseudowires[place as usize];
    if !is_for_us(frame, pseudowire, tables) {
        return None;
    }
    // The classifier may still have a label that the pseudowire has just given up.
    let is_active = u32::from(circuit.selection.receives) >> place & 1 != 0
        && arrival.entry >> 12 == pseudowire.local_label;
    let outcome = if is_active {
        deliver(frame, arrival, circuit, pseudowire.flags)
    } else {
        Err(Loss::Inactive)
    };
    Some(Forwarded { pseudowire: number, outcome })
}

/// By the classifier's rule: every label above must end here.
#[inline(always)]
fn find(frame: &impl Frame, ifindex: u32, tables: &impl Circuits) -> Option<Arrival> {
    let (ingress, ETHERTYPE_MPLS, mut at) = link_header(frame, ifindex)? else { return None };
    let (mut is_alerted, mut is_entropy) = (false, false);
    for _ in 0..MAX_LABELS {
        let entry = frame.u32_at(at)?;
        at += 4;
        match entry >> 12 {
            _ if is_entropy => is_entropy = false,
            LABEL_IPV4_NULL | LABEL_IPV6_NULL => {}
            LABEL_ROUTER_ALERT => is_alerted = true,
            LABEL_ENTROPY_INDICATOR => is_entropy = true,
            ..FIRST_UNRESERVED_LABEL => return None,
            label => match tables.label(&LabelKey { ingress, label }) {
                Some(channel) if channel.path != PATH_TP_LSP => {
                    return Some(Arrival { channel, entry, at: frame.blur(at), is_alerted });
                }
                None if !tables.is_local_tunnel(label) => return None,
                _ => {}
            },
        }
        if entry & BOTTOM_OF_STACK != 0 {
            break;
        }
    }
    None
}

/// A veth, or a promiscuous port, also gets frames for other routers, whose labels are their own.
#[inline(always)]
fn is_for_us(frame: &impl Packet, pseudowire: &Pseudowire, tables: &impl Circuits) -> bool {
    let is_our_source = |hop: &NextHop| {
        let [_, middle, last] = hop.macs;
        frame.u16_at(0) == Some(u32::from_be(middle) as u16) && frame.raw_at(2) == Some(last)
    };
    tables.next_hop(pseudowire.next_hop).is_some_and(is_our_source)
        || frame
            .bytes::<6>(0)
            .is_some_and(|mac| is_for_any_neighbour(frame) || tables.is_local_mac(&mac))
}

/// Broadcast, or the group that RFC 7213 gives a point-to-point link. Labels sent to any other
/// group are not ours to read.
#[inline(always)]
fn is_for_any_neighbour(frame: &impl Packet) -> bool {
    matches!(
        (frame.u32_at(0), frame.u16_at(4)),
        (Some(0xffff_ffff), Some(0xffff)) | (Some(0x0100_5e90), Some(0))
    )
}

/// Where the customer's frame starts, and how much padding follows it.
#[inline(always)]
fn payload(
    frame: &impl Packet,
    arrival: Arrival,
    flags: u32,
    size: usize,
) -> Option<(usize, usize)> {
    let mut at = arrival.at;
    if arrival.entry & BOTTOM_OF_STACK == 0 {
        frame
            .u32_at(at)
            .filter(|flow| flow & BOTTOM_OF_STACK != 0 && flow >> 12 >= FIRST_UNRESERVED_LABEL)?;
        at += 4;
    }
    if arrival.is_alerted {
        return None;
    }
    if flags & PW_CONTROL_WORD == 0 {
        return Some((at, 0));
    }
    let word = frame.u32_at(at).filter(|word| word >> 28 == 0)?;
    let (length, present) = ((word >> 16 & 0x3f) as usize, size - at);
    let is_padded = present <= UNPADDED_PAYLOAD && (4 + HEADER_LEN..present).contains(&length);
    Some((at + 4, if is_padded { present - length } else { 0 }))
}

#[inline(always)]
fn deliver(
    frame: &mut impl Packet,
    arrival: Arrival,
    circuit: &Circuit,
    flags: u32,
) -> Result<Sent, Loss> {
    let (device, size) = (circuit.device, frame.total_size());
    if device == 0 {
        return Err(Loss::NoCircuit);
    }
    let (at, padding) = payload(frame, arrival, flags, size).ok_or(Loss::Malformed)?;
    let ethertype = frame.u16_at(at + MACS_LEN).ok_or(Loss::Malformed)?;
    let carried = size - at - padding;
    let mut tag = circuit.tag;
    if flags & (PW_KEEP_TAG | PW_REWRITE_TAG | PW_DUMMY_TAG) != 0 {
        let found = frame.u32_at(at + MACS_LEN).unwrap_or(0);
        // Raw mode may not change a tag, and another VLAN is another customer's.
        let is_foreign = flags & PW_KEEP_TAG != 0 && found & !PRIORITY_BITS != tag;
        if !is_tag(ethertype) || is_foreign || carried < HEADER_LEN + TAG_LEN {
            return Err(Loss::WrongVlan);
        }
        tag |= found & PRIORITY_BITS;
    } else if flags & PW_CLASS_FROM_PRIORITY != 0 {
        tag |= (arrival.entry >> 9 & 7) << 13;
    }
    let (start, outer_type) = if flags & PW_STRIP_TAG != 0 {
        (at - TAG_LEN, ETHERTYPE_CTAG)
    } else if flags & PW_DUMMY_TAG != 0 {
        (at + TAG_LEN, frame.u16_at(at + MACS_LEN + TAG_LEN).ok_or(Loss::Malformed)?)
    } else {
        (at, ethertype)
    };
    if outer_type == ETHERTYPE_MAC_CONTROL {
        return Err(Loss::Pause);
    }
    // It would reach the switch as if our own bond had sent it.
    if outer_type == ETHERTYPE_SLOW && circuit.flags & CIRCUIT_RUNS_LACP != 0 {
        return Err(Loss::Malformed);
    }
    let bytes = size - start - padding;
    // The kernel allows for one tag, and no more.
    let longest = circuit.mtu as usize + HEADER_LEN + TAG_LEN * usize::from(is_tag(outer_type));
    if bytes > longest || !takes_buffers(frame, size, circuit.flags) {
        return Err(Loss::TooBig);
    }
    let tag = (flags & (PW_STRIP_TAG | PW_REWRITE_TAG) != 0).then_some(tag);
    unwrap(frame, (at, start), padding, tag).ok_or(Loss::Malformed)?;
    Ok(Sent { device, bytes })
}

/// The customer's addresses are at `at`, and the frame is to begin at `start`.
#[inline(always)]
fn unwrap(
    frame: &mut impl Packet,
    (at, start): (usize, usize),
    padding: usize,
    tag: Option<u32>,
) -> Option<()> {
    if padding != 0 {
        frame.trim_end(padding)?;
    }
    if start == at {
        frame.move_start(start as i32)?;
    } else {
        let macs = frame.macs_at(at)?;
        frame.move_start(start as i32)?;
        frame.put_macs(0, macs)?;
    }
    tag.map_or(Some(()), |tag| frame.put_u32(MACS_LEN, tag))
}

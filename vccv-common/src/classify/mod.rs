//! Decides whose a frame is. A pure function: the XDP program runs it on packet
//! memory and BPF maps, the simulator on slices and hash maps.
//!
//! A frame passes unless it is positively OAM for a configured session. So a
//! read beyond the end gives `Pass` before that point, and a drop after it.

mod ip;
mod l2tp;
mod mpls;
mod near_miss;
mod vccv;

pub use near_miss::describe as describe_near_miss;

use crate::codes::*;
pub use crate::compat::Verdict;
use crate::counters::Reason;
use crate::maps::{Channel, Ingress, L2tpKey, L2tpSession, LabelKey, PeerKey};
use crate::shared::FEATURE_CHECK_MAC;
use crate::tag::Tag;

/// Bounds-checked access to a frame.
pub trait Frame {
    fn size(&self) -> usize;
    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]>;

    /// Returns an offset below 256 unchanged. The XDP program hides its value from
    /// the verifier, which then checks what follows once and not for every offset.
    #[inline(always)]
    fn blur(&self, at: usize) -> usize {
        at
    }

    /// No session takes the frame, and it has a mark of OAM.
    #[inline(always)]
    fn note_near_miss(&self) {}

    #[inline(always)]
    fn u16_at(&self, at: usize) -> Option<u16> {
        self.bytes(at).map(u16::from_be_bytes)
    }

    #[inline(always)]
    fn u32_at(&self, at: usize) -> Option<u32> {
        self.bytes(at).map(u32::from_be_bytes)
    }

    /// Eight bytes in wire order, for comparing.
    #[inline(always)]
    fn word_at(&self, at: usize) -> Option<u64> {
        self.bytes(at).map(u64::from_ne_bytes)
    }
}

impl Frame for &[u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.get(at..)?.first_chunk().copied()
    }
}

/// The configured sessions.
pub trait Tables {
    fn label(&self, key: &LabelKey) -> Option<Channel>;
    fn is_local_tunnel(&self, label: u32) -> bool;
    fn ip_peer(&self, key: &PeerKey) -> Option<u32>;
    fn l2tp_session(&self, key: &L2tpKey) -> Option<&L2tpSession>;
    /// `FEATURE_*` bits.
    fn features(&self) -> u32;
    fn is_any_blocked(&self) -> bool;
    fn is_blocked(&self, session: u32) -> bool;
    fn is_local_mac(&self, mac: &[u8; 6]) -> bool;
    /// An L2TPv3 session's frame had something else where the sublayer should be.
    #[inline(always)]
    fn note_missing_sublayer(&self, _session: u32) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    /// Not ours: it goes on unchanged.
    Pass,
    /// Ours, and invalid.
    Drop { session: u32, reason: Reason },
    /// Ours, for the engine.
    Oam(Tag),
}

#[inline(always)]
pub fn classify(frame: &impl Frame, ifindex: u32, tables: &impl Tables) -> Disposition {
    match ethernet(frame, ifindex, tables) {
        Some(disposition) if !is_for_another(frame, tables) => disposition,
        Some(_) => {
            frame.note_near_miss();
            Disposition::Pass
        }
        None => Disposition::Pass,
    }
}

/// A promiscuous device also sees frames for other routers, whose labels are their own.
#[inline(always)]
fn is_for_another(frame: &impl Frame, tables: &impl Tables) -> bool {
    tables.features() & FEATURE_CHECK_MAC != 0
        && frame.bytes::<6>(0).is_some_and(|mac| mac[0] & 1 == 0 && !tables.is_local_mac(&mac))
}

/// The logical interface, the EtherType after the tags, and where its payload starts.
#[inline(always)]
pub(crate) fn link_header(frame: &impl Frame, ifindex: u32) -> Option<(Ingress, u16, usize)> {
    let mut ingress = Ingress { ifindex, ..Ingress::default() };
    let mut ethertype = frame.u16_at(12)?;
    let mut at = 14;
    for _ in 0..MAX_VLANS {
        if ethertype != ETHERTYPE_CTAG && ethertype != ETHERTYPE_STAG {
            break;
        }
        let tag = frame.u32_at(at)?;
        let vlan = (tag >> 16) as u16 & 0x0fff;
        // A priority tag has VLAN 0, so it leaves its place to the next tag.
        if ingress.outer_vlan == 0 {
            ingress.outer_vlan = vlan;
        } else {
            ingress.inner_vlan = vlan;
        }
        ethertype = tag as u16;
        at += 4;
    }
    Some((ingress, ethertype, frame.blur(at)))
}

/// Here and in the layers below, `None` means that the frame is not ours.
#[inline(always)]
fn ethernet(frame: &impl Frame, ifindex: u32, tables: &impl Tables) -> Option<Disposition> {
    let (ingress, ethertype, at) = link_header(frame, ifindex)?;
    match ethertype {
        ETHERTYPE_MPLS => mpls::classify(frame, at, ingress, tables),
        ETHERTYPE_IPV4 => ip::classify(frame, at, 4, ingress, tables),
        ETHERTYPE_IPV6 => ip::classify(frame, at, 6, ingress, tables),
        _ => None,
    }
}

#[inline(always)]
fn near_miss<T>(frame: &impl Frame) -> Option<T> {
    frame.note_near_miss();
    None
}

#[inline(always)]
fn disposition(session: u32, result: Result<Tag, Reason>) -> Disposition {
    match result {
        Ok(tag) => Disposition::Oam(tag),
        Err(reason) => Disposition::Drop { session, reason },
    }
}

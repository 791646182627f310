//! Finds the pseudowire label, and tells VCCV from customer data beneath it.

use super::ip::Header;
use super::{Frame, Tables, Verdict, vccv, verdict};
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::{Channel, Ingress, LabelKey};
use crate::tag::Tag;

#[derive(Clone, Copy)]
struct Entry(u32);

impl Entry {
    #[inline(always)]
    fn label(self) -> u32 {
        self.0 >> 12
    }

    #[inline(always)]
    fn is_bottom(self) -> bool {
        self.0 & 0x100 != 0
    }

    #[inline(always)]
    fn expires(self) -> bool {
        self.0 & 0xff == 1
    }
}

#[inline(always)]
pub(super) fn classify(
    frame: &impl Frame,
    mut at: usize,
    ingress: Ingress,
    tables: &impl Tables,
) -> Option<Verdict> {
    if !has_oam_mark(frame, at)? {
        return None;
    }
    let mut alerted = false;
    let mut is_entropy = false;
    for _ in 0..MAX_LABELS {
        let entry = Entry(frame.u32_at(at)?);
        let label = entry.label();
        at += 4;
        if is_entropy {
            is_entropy = false;
        } else {
            match label {
                LABEL_IPV4_NULL | LABEL_IPV6_NULL | LABEL_ROUTER_ALERT => {}
                LABEL_ENTROPY_INDICATOR => is_entropy = true,
                _ => {
                    if let Some(channel) = tables.label(&LabelKey { ingress, label }) {
                        let result = pseudowire(frame, at, entry, alerted, channel)?;
                        return Some(verdict(channel.session, result));
                    }
                    // Labels beneath another router's label are that router's.
                    if !tables.is_local_tunnel(label) {
                        return None;
                    }
                }
            }
            alerted = label == LABEL_ROUTER_ALERT;
        }
        if entry.is_bottom() {
            break;
        }
    }
    None
}

/// Whether any control channel type could apply. Nearly every customer frame
/// fails this, and so passes without a single map lookup.
#[inline(always)]
fn has_oam_mark(frame: &impl Frame, mut at: usize) -> Option<bool> {
    let mut marked = false;
    for _ in 0..MAX_LABELS {
        let entry = Entry(frame.u32_at(at)?);
        at += 4;
        marked |= entry.expires() | matches!(entry.label(), LABEL_ROUTER_ALERT | LABEL_GAL);
        if entry.is_bottom() {
            return Some(marked || starts_ach(frame, at));
        }
    }
    None
}

#[inline(always)]
fn starts_ach(frame: &impl Frame, at: usize) -> bool {
    frame.bytes(at).is_some_and(|[first]| first >> 4 == 1)
}

/// `at` is just past the pseudowire label. `None` is a customer's frame.
#[inline(always)]
fn pseudowire(
    frame: &impl Frame,
    mut at: usize,
    entry: Entry,
    alerted: bool,
    channel: Channel,
) -> Option<Result<Tag, Reason>> {
    let mut gal = false;
    if !entry.is_bottom() {
        // A flow label, or the GAL in its place (RFC 7708 §4).
        let next = Entry(frame.u32_at(at)?);
        gal = next.label() == LABEL_GAL;
        if !next.is_bottom() {
            return gal.then_some(Err(Reason::BadAch));
        }
        at += 4;
    }
    let control_word = channel.control_word != 0;
    let cc = if gal {
        CC_GAL
    } else if control_word && !starts_ach(frame, at) {
        return None;
    } else if alerted {
        CC_ROUTER_ALERT
    } else if entry.expires() && channel.cc == CC_TTL {
        CC_TTL
    } else if control_word {
        // Type 1 may come with any TTL, 1 included.
        CC_ACH
    } else if entry.expires() && Header::parse(frame, at)?.is_to_loopback(frame) {
        // Type 3 was not agreed, so TTL 1 alone does not prove that this is OAM.
        CC_TTL
    } else {
        return None;
    };
    if cc != channel.cc {
        return Some(Err(Reason::WrongCc));
    }
    let has_ach = gal || control_word;
    if has_ach && !starts_ach(frame, at) {
        return Some(Err(Reason::BadAch));
    }
    Some(vccv::message(frame, at, has_ach, channel))
}

//! Finds the label of one of our sessions, and tells OAM from customer data beneath it.

use super::ip::Header;
use super::{Disposition, Frame, Tables, disposition, near_miss, vccv};
use crate::codes::*;
use crate::counters::Reason;
use crate::maps::*;
use crate::shared::FEATURE_TP_LSP;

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
    at: usize,
    ingress: Ingress,
    tables: &impl Tables,
) -> Option<Disposition> {
    let (is_marked, first_byte) = oam_mark(frame, at, tables).unwrap_or_default();
    if tables.is_any_blocked() {
        let section = tables.label(&LabelKey { ingress, label: LABEL_GAL });
        if let Some(channel) = section.filter(|channel| tables.is_blocked(channel.session))
            && Entry(frame.u32_at(at)?).label() != LABEL_GAL
        {
            return Some(disposition(channel.session, Err(Reason::Blocked)));
        }
    } else if !is_marked {
        return None;
    }
    match find_session(frame, at, ingress, tables) {
        // A flow label has TTL 1, so a mark alone says little. These start an ACH or an IP header.
        None if matches!(first_byte, 0x10 | 0x45 | 0x46 | 0x60..=0x6f) => near_miss(frame),
        found => found,
    }
}

#[inline(always)]
fn find_session(
    frame: &impl Frame,
    mut at: usize,
    ingress: Ingress,
    tables: &impl Tables,
) -> Option<Disposition> {
    let mut alerted = false;
    let mut is_entropy = false;
    for depth in 0..MAX_LABELS {
        let entry = Entry(frame.u32_at(at)?);
        let label = entry.label();
        at += 4;
        if is_entropy {
            is_entropy = false;
        } else {
            match label {
                LABEL_IPV4_NULL | LABEL_IPV6_NULL | LABEL_ROUTER_ALERT => {}
                LABEL_ENTROPY_INDICATOR => is_entropy = true,
                // Beneath a tunnel label, the GAL is that tunnel's OAM and not the section's.
                LABEL_GAL if depth > 0 => return None,
                _ => match tables.label(&LabelKey { ingress, label }) {
                    Some(channel)
                        if channel.path != PATH_TP_LSP || !carries_more(frame, at, entry) =>
                    {
                        return end_of_path(frame, at, entry, alerted, channel, tables);
                    }
                    Some(lsp) if tables.is_blocked(lsp.session) => {
                        return Some(disposition(lsp.session, Err(Reason::Blocked)));
                    }
                    // Labels beneath another router's label are that router's.
                    None if !tables.is_local_tunnel(label) => return None,
                    _ => {}
                },
            }
            alerted = label == LABEL_ROUTER_ALERT;
        }
        if entry.is_bottom() {
            break;
        }
    }
    None
}

/// Whether the label is followed by another that is not the GAL.
#[inline(always)]
fn carries_more(frame: &impl Frame, at: usize, entry: Entry) -> bool {
    !entry.is_bottom() && frame.u32_at(at).is_some_and(|next| Entry(next).label() != LABEL_GAL)
}

/// Whether any kind of OAM could be in the frame, and the first byte after the labels. Nearly
/// every customer frame has no mark, and so passes without a single lookup.
#[inline(always)]
fn oam_mark(frame: &impl Frame, mut at: usize, tables: &impl Tables) -> Option<(bool, u8)> {
    let mut marked = false;
    for _ in 0..MAX_LABELS {
        let entry = Entry(frame.u32_at(at)?);
        at += 4;
        marked |= entry.expires() | matches!(entry.label(), LABEL_ROUTER_ALERT | LABEL_GAL);
        if entry.is_bottom() {
            let has_lsps = || tables.features() & FEATURE_TP_LSP != 0;
            let [first] = frame.bytes(at).unwrap_or([0]);
            let is_marked = marked || first >> 4 == 1 || (has_lsps() && is_ip_bfd(frame, at));
            return Some((is_marked, frame.blur(first.into()) as u8));
        }
    }
    None
}

/// BFD as RFC 5884 sends it on an LSP.
#[inline(always)]
fn is_ip_bfd(frame: &impl Frame, at: usize) -> bool {
    Header::parse(frame, at)
        .is_some_and(|ip| ip.is_to_loopback(frame) && ip.past_hop_by_hop(frame).is_bfd(frame))
}

/// `at` is just past the label of one of our sessions.
#[inline(always)]
fn end_of_path(
    frame: &impl Frame,
    at: usize,
    entry: Entry,
    alerted: bool,
    channel: Channel,
    tables: &impl Tables,
) -> Option<Disposition> {
    let at = frame.blur(at);
    let start = match channel.path {
        PATH_TP_LSP | PATH_TP_SECTION => transport(frame, at, entry, channel),
        _ => pseudowire(frame, at, entry, alerted, channel),
    };
    let result = match start {
        Some(Ok((at, has_ach))) => vccv::message(frame, at, has_ach, channel),
        Some(Err(reason)) => Err(reason),
        None if channel.path != PATH_VCCV && tables.is_blocked(channel.session) => {
            Err(Reason::Blocked)
        }
        None => return None,
    };
    // Other protocols share an LSP's or a section's G-ACh, and no customer is behind it.
    let is_shared = matches!(channel.path, PATH_TP_LSP | PATH_TP_SECTION);
    match result {
        Err(Reason::UnknownChannel | Reason::WrongCv) if is_shared => None,
        result => Some(disposition(channel.session, result)),
    }
}

/// Where an OAM message starts, and whether with an ACH. `None` is a customer's frame.
type Start = Option<Result<(usize, bool), Reason>>;

#[inline(always)]
fn transport(frame: &impl Frame, mut at: usize, mut entry: Entry, channel: Channel) -> Start {
    if channel.path == PATH_TP_LSP {
        if entry.is_bottom() {
            return is_ip_bfd(frame, at).then_some(Ok((at, false)));
        }
        entry = Entry(frame.u32_at(at)?);
        at += 4;
    }
    Some(if entry.is_bottom() && starts_ach(frame, at) {
        Ok((at, true))
    } else {
        Err(Reason::BadAch)
    })
}

#[inline(always)]
fn starts_ach(frame: &impl Frame, at: usize) -> bool {
    frame.bytes(at).is_some_and(|[first]| first >> 4 == 1)
}

/// An IP packet that no router would forward, or one of the `cv` types.
#[inline(always)]
fn is_ip_oam(frame: &impl Frame, at: usize, cv: u8) -> bool {
    Header::parse(frame, at).is_some_and(|ip| {
        ip.is_to_loopback(frame) || ip.past_hop_by_hop(frame).cv_types(frame) & cv != 0
    })
}

#[inline(always)]
fn pseudowire(
    frame: &impl Frame,
    mut at: usize,
    entry: Entry,
    alerted: bool,
    channel: Channel,
) -> Start {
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
    let takes_ttl = channel.cc & CC_TTL != 0;
    let cc = if gal {
        CC_GAL
    } else if control_word && !starts_ach(frame, at) {
        return None;
    } else if alerted {
        CC_ROUTER_ALERT
    } else if entry.expires() && (channel.cc == CC_TTL || (control_word && takes_ttl)) {
        CC_TTL
    } else if control_word {
        // Type 1 may come with any TTL, 1 included.
        CC_ACH
    } else if entry.expires()
        && is_ip_oam(frame, at, if takes_ttl { channel.cv | CV_ICMP } else { 0 })
    {
        // The peer may not be using type 3, so TTL 1 alone does not prove that this is OAM.
        CC_TTL
    } else {
        return None;
    };
    let has_ach = gal || control_word;
    // Status messages have a stack of their own (RFC 6478 §5.4), and an MPLS-TP
    // pseudowire may use the GAL or not (RFC 6428 §3.7).
    let is_status = channel.static_status != 0 && frame.u16_at(at + 2) == Some(CHANNEL_STATUS);
    let is_exempt = has_ach && (is_status || (channel.path != PATH_VCCV && !alerted));
    Some(if cc & channel.cc == 0 && !is_exempt {
        Err(Reason::WrongCc)
    } else if has_ach && !starts_ach(frame, at) {
        Err(Reason::BadAch)
    } else {
        Ok((at, has_ach))
    })
}

//! What the XDP program does for a session by itself: matching heartbeats,
//! policing, and standing in for a stopped engine.

use aya_ebpf::bindings::xdp_action::XDP_TX;
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_xdp_adjust_tail, bpf_xdp_store_bytes};
use aya_ebpf::programs::XdpContext;
use vccv_common::classify::Frame;
use vccv_common::shared::{CLASS_PING, STAND_IN_WORDS};
use vccv_common::tag::Tag;

use crate::maps::{self, Heartbeat, Settings, StandIn};
use crate::packet::{Packet, opaque};

/// Packets of one class that may come back to back.
const BURST: u64 = 32;
/// 500 a second. The responder has a lower limit of its own.
const PING_NS: u64 = 2_000_000;

#[inline(always)]
pub fn is_expected(packet: &Packet<'_>, tag: Tag, heartbeat: &Heartbeat) -> bool {
    let [a, b, c] = heartbeat.expected;
    let word = |offset: usize| packet.word_at(tag.payload_at + offset);
    a != 0 && word(0) == Some(a) && word(8) == Some(b) && word(16) == Some(c)
}

/// Version 1, state Up, a multiplier, no authentication, and no flag but Poll, Final or C.
#[inline(always)]
pub fn says_up(packet: &Packet<'_>, tag: Tag) -> bool {
    packet
        .u32_at(tag.payload_at)
        .is_some_and(|word| word & 0xe0c7_00ff == 0x20c0_0018 && word & 0xff00 != 0)
}

#[inline(always)]
pub fn record_gap(heartbeat: &mut Heartbeat, now: u64) {
    let last = core::mem::replace(&mut heartbeat.last_ns, now);
    if last == 0 || last > now {
        return;
    }
    let gap = now - last;
    let gap_us = (gap / 1000) as u32;
    heartbeat.min_gap_us = heartbeat.min_gap_us.min(gap_us);
    heartbeat.max_gap_us = heartbeat.max_gap_us.max(gap_us);
    let mean = heartbeat.mean_gap_ns;
    heartbeat.mean_gap_ns = if mean == 0 { gap } else { mean - mean / 16 + gap / 16 };
}

/// The session's policer. Each class has its own allowance, so a flood of one
/// cannot starve another.
#[inline(always)]
pub fn admit(heartbeat: &mut Heartbeat, class: usize, now: u64) -> bool {
    let cost =
        if class == CLASS_PING && heartbeat.police_ns != 0 { PING_NS } else { heartbeat.police_ns };
    let Some(until) = heartbeat.policed_until_ns.get_mut(opaque(class)) else { return true };
    let used = (*until).max(now);
    if cost != 0 && used - now > cost * BURST {
        return false;
    }
    *until = used + cost;
    true
}

/// The session's stand-in, if it has one and its engine stopped less than `restart_grace` ago.
/// An engine that is only behind gets no help with polls, which it must see to shed load.
#[inline(always)]
pub fn stand_in_for(
    ctx: &XdpContext,
    session: u32,
    settings: &Settings,
    is_in_poll: bool,
    now: u64,
) -> Option<&'static mut StandIn> {
    let pulse = maps::pulse(session, settings)?;
    let from = if is_in_poll { *pulse.stopped_after_ns() } else { pulse.alive_until_ns };
    if now <= from || now.saturating_sub(pulse.alive_until_ns) >= settings.restart_grace_ns {
        return None;
    }
    let device = match maps::stand_in_device(session) {
        0 => ctx.ingress_ifindex() as u32,
        device => device,
    };
    maps::stand_in(session)
        .filter(|stand_in| stand_in.frame_len != 0 && !maps::bars_stand_ins(device))
}

/// Whether our last heartbeat is long enough ago. That limit also ends the exchange between
/// two stand-ins after one round.
#[inline(always)]
pub fn is_due(stand_in: &StandIn, now: u64) -> bool {
    now >= stand_in.last_sent_ns + u64::from(stand_in.least_gap_us) * 1000
}

/// Turns the packet into our own last heartbeat.
#[inline(always)]
pub fn answer(ctx: &XdpContext, session: u32, stand_in: &mut StandIn, now: u64) -> Option<u32> {
    let len = opaque(stand_in.frame_len as usize);
    if len > STAND_IN_WORDS * 8 {
        return None;
    }
    // Checked apart, or the compiler makes one comparison that the verifier cannot follow.
    let len = opaque(len);
    if len < 14 {
        return None;
    }
    let growth = len as i32 - Packet(ctx).size() as i32;
    // SAFETY: both helpers check their arguments against the packet, and `len` fits the frame.
    let failed = unsafe {
        bpf_xdp_adjust_tail(ctx.ctx, growth) != 0
            || bpf_xdp_store_bytes(ctx.ctx, 0, stand_in.frame.as_mut_ptr().cast(), len as u32) != 0
    };
    if failed {
        return None;
    }
    stand_in.last_sent_ns = now;
    let device = maps::stand_in_device(session);
    if device == 0 || device == ctx.ingress_ifindex() as u32 {
        return Some(XDP_TX);
    }
    // SAFETY: the helper only notes the device; the kernel checks it afterwards.
    Some(unsafe { bpf_redirect(device, 0) } as u32)
}

//! The XDP program: a shell round the forwarder and the classifier. It carries customers'
//! frames, absorbs unchanged heartbeats, answers them for a stopped engine, and polices and
//! redirects the other OAM frames to the engines.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![allow(unsafe_code)]

mod burst;
mod forwarder;
mod heartbeat;
mod maps;
mod near_miss;
mod packet;
mod ring;
mod runtime;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use forwarder::NOT_FORWARDED;
use maps::{Heartbeat, Settings};
use packet::Packet;
use vccv_common::classify::{Disposition, Frame, classify};
use vccv_common::counters::{Counters, Reason};
use vccv_common::shared::*;
use vccv_common::tag::{Message, Tag};

const LOG_INTERVAL_NS: u64 = 10_000_000_000;

/// Marked for fragments, so that it attaches at any MTU. It reads only the first.
/// The macro wraps it in a caller, and every frame would pay for that call.
#[xdp(frags)]
#[inline(always)]
pub fn vccv(ctx: XdpContext) -> u32 {
    run(&ctx).unwrap_or(XDP_PASS)
}

/// For chaining to a program that is not marked for fragments: the kernel allows
/// a tail call only between programs that agree.
#[xdp]
#[inline(always)]
pub fn vccv_linear(ctx: XdpContext) -> u32 {
    run(&ctx).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn run(ctx: &XdpContext) -> Option<u32> {
    let (counters, settings) = (maps::this_cpu_counters()?, maps::daemon_settings()?);
    let (ifindex, tables) = (ctx.ingress_ifindex() as u32, maps::Sessions(settings));
    // First, so that nothing a customer sends is ever classified.
    if settings.features & FEATURE_FORWARD != 0
        && let action @ ..NOT_FORWARDED = forwarder::vccv_from_circuit(ctx.ctx)
    {
        return Some(action);
    }
    let (tag, heartbeat) = match classify(&Packet(ctx), ifindex, &tables) {
        Disposition::Pass => {
            if settings.features & FEATURE_FORWARD != 0
                && let action @ ..NOT_FORWARDED = forwarder::vccv_from_core(ctx.ctx)
            {
                return Some(action);
            }
            counters.passed += 1;
            maps::run_next_program(ctx);
            return None;
        }
        Disposition::Drop { session, reason } => {
            let heartbeat = maps::heartbeat(session)?;
            count_drop(counters, heartbeat, reason);
            if reason.is_wrong_type() {
                near_miss::vccv_near_miss(ctx.ctx, 1);
            }
            if heartbeat.mode & MODE_CAPTURE == 0 || reason == Reason::Blocked {
                return Some(XDP_DROP);
            }
            (Tag { session, message: Message::Dropped, ip_at: 0, payload_at: 0 }, heartbeat)
        }
        Disposition::Oam(tag) => (tag, maps::heartbeat(tag.session)?),
    };
    Some(deliver(ctx, tag, heartbeat, counters, settings))
}

#[inline(always)]
fn count_drop(counters: &mut Counters, heartbeat: &mut Heartbeat, reason: Reason) {
    let index = packet::opaque(reason as usize);
    if index < Reason::ALL.len() {
        // SAFETY: `Drops` is one u64 for each reason, in order.
        unsafe { *(&raw mut counters.dropped).cast::<u64>().add(index) += 1 };
    }
    if reason != Reason::Blocked {
        heartbeat.last_drop = index as u32 + 1;
        heartbeat.dropped += 1;
    }
}

#[inline(always)]
fn deliver(
    ctx: &XdpContext,
    tag: Tag,
    heartbeat: &mut Heartbeat,
    counters: &mut Counters,
    settings: &mut Settings,
) -> u32 {
    let now = maps::now();
    let is_expected =
        tag.message == Message::Bfd && heartbeat::is_expected(&Packet(ctx), tag, heartbeat);
    let is_session =
        !is_expected && Packet(ctx).word_at(tag.payload_at + 4) == Some(heartbeat.discriminators);
    let is_in_poll =
        is_session && tag.message == Message::Bfd && heartbeat::says_up(&Packet(ctx), tag);
    if is_expected {
        heartbeat::record_gap(heartbeat, now);
    }
    if is_expected || is_in_poll {
        let stand_in = heartbeat::stand_in_for(ctx, tag.session, settings, is_in_poll, now);
        let may_absorb = is_expected && (stand_in.is_some() || heartbeat.mode & MODE_ABSORB != 0);
        // The engine never sees a packet that is answered. The peer repeats what it says.
        let answering = stand_in.filter(|stand_in| heartbeat::is_due(stand_in, now));
        if may_absorb || answering.is_some() {
            maps::set_arrival(tag.session, now);
            heartbeat.absorbed += 1;
            counters.absorbed += 1;
            let action =
                answering.and_then(|stand_in| heartbeat::answer(ctx, tag.session, stand_in, now));
            counters.stood_in += u64::from(action.is_some());
            return action.unwrap_or(XDP_DROP);
        }
    }
    let class = match tag.message {
        _ if is_expected => CLASS_HEARTBEAT,
        Message::Ping | Message::Dropped => CLASS_PING,
        Message::Bfd | Message::Verification if is_session => CLASS_SESSION,
        _ => CLASS_OTHER,
    };
    if !heartbeat::admit(heartbeat, class, now) {
        count_drop(counters, heartbeat, Reason::Policed);
        return XDP_DROP;
    }
    if tag.message == Message::Bfd {
        heartbeat.redirected_ns = now;
    }
    if tag.message == Message::Bfd
        && heartbeat.mode & MODE_CAPTURE == 0
        && settings.features & FEATURE_ARRIVAL_TIME != 0
    {
        Packet(ctx).overwrite_start(tag.to_timed_bytes(now));
    } else {
        Packet(ctx).overwrite_start(tag.to_bytes());
    }
    let (ifindex, queue) = (ctx.ingress_ifindex() as u32, ctx.rx_queue_index());
    if let Some(action) = maps::redirect(ifindex, queue) {
        counters.redirected += 1;
        return action;
    }
    match ring::copy_to_engine(ctx, tag.session, settings) {
        Some(true) => counters.redirected += 1,
        Some(false) if now.wrapping_sub(settings.last_log_ns) > LOG_INTERVAL_NS => {
            settings.last_log_ns = now;
            warn!(
                ctx,
                "OAM dropped: a frame from interface {} did not fit its engine's ring", ifindex
            );
        }
        Some(false) => {}
        None => count_drop(counters, heartbeat, Reason::NoSocket),
    }
    XDP_DROP
}

/// The host build exists for `cargo clippy`.
#[cfg(not(target_arch = "bpf"))]
fn main() {}

//! The XDP program: a shell round the classifier that counts, absorbs unchanged
//! heartbeats and redirects the other OAM frames to AF_XDP.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![allow(unsafe_code)]

mod maps;
mod packet;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use vccv_common::classify::{Frame, Verdict, classify};
use vccv_common::codes::BFD_LEN;
use vccv_common::counters::{Counters, Reason};
use vccv_common::maps::Heartbeat;
use vccv_common::tag::{Message, Tag};

use packet::Packet;

const LOG_INTERVAL_NS: u64 = 10_000_000_000;

/// Marked for fragments, so that it attaches at any MTU. It reads only the first.
#[xdp(frags)]
pub fn vccv(ctx: XdpContext) -> u32 {
    let Some(counters) = maps::this_cpu_counters() else {
        return XDP_PASS;
    };
    match classify(&Packet(&ctx), ctx.ingress_ifindex() as u32, &maps::Sessions) {
        Verdict::Pass => {
            counters.passed += 1;
            XDP_PASS
        }
        Verdict::Drop { session, reason } => discard(counters, session, reason),
        Verdict::Oam(tag) => deliver(&ctx, counters, tag),
    }
}

#[inline(always)]
fn discard(counters: &mut Counters, session: u32, reason: Reason) -> u32 {
    let index = reason as usize;
    if index < Reason::ALL.len() {
        // SAFETY: `Drops` is one u64 for each reason, in order.
        unsafe { *(&raw mut counters.dropped).cast::<u64>().add(index) += 1 };
    }
    if let Some(heartbeat) = maps::heartbeat(session) {
        heartbeat.last_drop = index as u64 + 1;
        heartbeat.dropped += 1;
    }
    XDP_DROP
}

#[inline(always)]
fn deliver(ctx: &XdpContext, counters: &mut Counters, tag: Tag) -> u32 {
    let packet = Packet(ctx);
    // SAFETY: the helper takes no arguments and cannot fail.
    let now = unsafe { bpf_ktime_get_ns() };
    if tag.message == Message::Bfd
        && let Some(heartbeat) = maps::heartbeat(tag.session)
    {
        if is_expected(&packet, tag, heartbeat) {
            heartbeat.absorbed_ns = now;
            heartbeat.absorbed += 1;
            counters.absorbed += 1;
            return XDP_DROP;
        }
        heartbeat.redirected_ns = now;
    }
    packet.overwrite_start(tag.to_bytes());
    let (ifindex, queue) = (ctx.ingress_ifindex() as u32, ctx.rx_queue_index());
    if let Some(action) = maps::redirect(ifindex, queue) {
        counters.redirected += 1;
        return action;
    }
    if let Some(settings) = maps::daemon_settings()
        && now.wrapping_sub(settings.last_log_ns) > LOG_INTERVAL_NS
    {
        settings.last_log_ns = now;
        warn!(ctx, "OAM dropped: interface {} has no socket on queue {}", ifindex, queue);
    }
    discard(counters, tag.session, Reason::NoSocket)
}

#[inline(always)]
fn is_expected(packet: &Packet<'_>, tag: Tag, heartbeat: &Heartbeat<u64>) -> bool {
    let [a, b, c] = heartbeat.expected;
    let at = tag.payload_at;
    let word = |offset: usize| packet.word_at(at + offset);
    a != 0 && word(0) == Some(a) && word(8) == Some(b) && word(BFD_LEN - 8) == Some(c)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects this loop, so a program that could panic never loads.
    loop {}
}

/// The host build exists for `cargo clippy`.
#[cfg(not(target_arch = "bpf"))]
fn main() {}

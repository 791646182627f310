//! The forwarder's maps, and the shell round its decisions.
#![allow(non_upper_case_globals)]

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::btf_maps::{Array, PerCpuArray};
use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_redirect};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use vccv_common::counters::{Loss, Losses, Totals, Traffic};
use vccv_common::forward::*;

use crate::maps::{self, Mapped, Sessions, Table, value};
use crate::packet::opaque;

#[btf_map]
static port_kinds: Array<u32, PORT_KINDS_LEN> = Array::new();
#[btf_map]
static circuit_ports: Table<CircuitKey, u32> = Table::new();
#[btf_map]
static circuit_hints: Array<u32, CIRCUIT_HINTS_LEN> = Array::new();
#[btf_map]
static circuits: Mapped<Circuit> = Mapped::new();
/// By session: its pseudowire's number plus one, or zero if it does not forward.
#[btf_map]
static pseudowires: Array<u32, 1024> = Array::new();
#[btf_map]
static next_hops: Array<NextHop, 1024> = Array::new();
#[btf_map]
static traffic: PerCpuArray<Traffic, 1024> = PerCpuArray::new();
#[btf_map]
static losses: Array<Losses, 1024> = Array::new();
#[btf_map]
static traffic_base: Array<Totals, 1024> = Array::new();

impl Circuits for Sessions<'_> {
    #[inline(always)]
    fn port_kinds(&self, ifindex: u32) -> u32 {
        port_kinds.get(ifindex % PORT_KINDS_LEN as u32).map_or(0, |&kinds| kinds)
    }

    #[inline(always)]
    fn circuit_at(&self, key: &CircuitKey) -> Option<u32> {
        value(circuit_ports.get_ptr_mut(key)).copied()
    }

    #[inline(always)]
    fn circuit_hint(&self, index: u32) -> Option<u32> {
        circuit_hints.get(index).copied().inspect(|&circuit| fetch_traffic(2 * circuit))
    }

    #[inline(always)]
    fn circuit(&self, number: u32) -> Option<&Circuit> {
        circuits.get(number)
    }

    #[inline(always)]
    fn pseudowire_of(&self, session: u32) -> Option<u32> {
        pseudowires.get(session)?.checked_sub(1).inspect(|&number| fetch_traffic(number))
    }

    #[inline(always)]
    fn next_hop(&self, number: u32) -> Option<&NextHop> {
        next_hops.get(number)
    }

    #[inline(always)]
    fn now_ns(&self) -> u64 {
        // SAFETY: the helper takes no arguments and cannot fail.
        unsafe { bpf_ktime_get_coarse_ns() }
    }

    #[inline(always)]
    fn are_labels_stale(&self) -> bool {
        let lifetime = self.0.restart_grace_ns.max(LABEL_LIFETIME_NS);
        maps::pulse(0, self.0).is_some_and(|pulse| self.now_ns() > pulse.alive_until_ns + lifetime)
    }
}

/// In place of an action.
pub const NOT_FORWARDED: u32 = 0xff;

// The verifier checks a global function once, and not once for each way of reaching it.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn vccv_from_circuit(ctx: *mut xdp_md) -> u32 {
    let (ctx, Some(settings)) = (XdpContext::new(ctx), maps::daemon_settings()) else {
        return NOT_FORWARDED;
    };
    from_circuit(&mut crate::Packet(&ctx), ctx.ingress_ifindex() as u32, &Sessions(settings))
        .map_or(NOT_FORWARDED, |forwarded| finish(forwarded, true))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn vccv_from_core(ctx: *mut xdp_md) -> u32 {
    let (ctx, Some(settings)) = (XdpContext::new(ctx), maps::daemon_settings()) else {
        return NOT_FORWARDED;
    };
    from_core(&mut crate::Packet(&ctx), ctx.ingress_ifindex() as u32, &Sessions(settings))
        .map_or(NOT_FORWARDED, |forwarded| finish(forwarded, false))
}

/// Reads the counters early, so that their cache miss overlaps the circuit's.
#[inline(always)]
fn fetch_traffic(pseudowire: u32) {
    if let Some(counts) = value(traffic.get_ptr_mut(pseudowire)) {
        // SAFETY: it is a valid reference.
        unsafe { (&raw const counts.tx_frames).read_volatile() };
    }
}

/// Counts the frame, and returns its action.
#[inline(always)]
fn finish(Forwarded { pseudowire, outcome }: Forwarded, is_to_core: bool) -> u32 {
    let sent = match outcome {
        Ok(sent) => sent,
        Err(loss) => {
            count_loss(pseudowire, loss);
            return XDP_DROP;
        }
    };
    if let Some(counts) = value(traffic.get_ptr_mut(pseudowire)) {
        let (frames, bytes) = if is_to_core {
            (&mut counts.tx_frames, &mut counts.tx_bytes)
        } else {
            (&mut counts.rx_frames, &mut counts.rx_bytes)
        };
        *frames += 1;
        *bytes += sent.bytes as u64;
    }
    // SAFETY: the helper only notes the device; the kernel checks it afterwards.
    unsafe { bpf_redirect(sent.device, 0) as u32 }
}

/// These counters are shared between CPUs, because a copy for each would take much memory.
#[inline(always)]
fn count_loss(pseudowire: u32, loss: Loss) {
    let index = opaque(loss as usize);
    if let Some(counts) = losses.get_ptr_mut(pseudowire).filter(|_| index < Loss::ALL.len()) {
        // SAFETY: `Losses` is one u64 for each reason, in order.
        unsafe {
            let count = counts.cast::<u64>().add(index);
            #[cfg(target_arch = "bpf")]
            core::arch::asm!("lock *(u64 *)({} + 0) += {}", in(reg) count, in(reg) 1u64, options(nostack));
            #[cfg(not(target_arch = "bpf"))]
            count.write(count.read() + 1);
        }
    }
}

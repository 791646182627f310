//! Notes frames that look like OAM and that no session takes, and copies them for a capture.
#![allow(non_upper_case_globals)]

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::btf_maps::{Array, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use vccv_common::classify::describe_near_miss;
use vccv_common::near_miss::*;
use vccv_common::shared::MAX_FRAME;

use crate::maps::{self, value};
use crate::packet::Packet;

/// The program's stack has no room for these.
#[repr(C)]
struct Scratch {
    key: NearMissKey,
    seen: NearMiss,
    header: RecordHeader,
    frame: [u8; MAX_FRAME],
}

#[btf_map]
static near_misses: LruHashMap<NearMissKey, NearMiss, 1024> = LruHashMap::new();
#[btf_map]
static near_miss_tap: Array<Tap, 1> = Array::new();
#[btf_map]
static near_miss_ring: RingBuf<u8, { 1 << 18 }> = RingBuf::new();
#[btf_map]
static near_miss_work: PerCpuArray<Scratch, 1> = PerCpuArray::new();

/// Leaves the frame as it is. The verifier checks a global function once, and not once for
/// each way of reaching it. It must return a number.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn vccv_near_miss(ctx: *mut xdp_md, is_dropped: u32) -> u32 {
    note(&XdpContext::new(ctx), is_dropped).is_some().into()
}

#[inline(always)]
#[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would go on the stack")]
fn note(ctx: &XdpContext, is_dropped: u32) -> Option<()> {
    let scratch = value(near_miss_work.get_ptr_mut(0))?;
    for word in 0..core::mem::offset_of!(Scratch, header) / 8 {
        // SAFETY: `key` and `seen` are integers, and aligned. The compiler would clear them bytewise.
        unsafe { (&raw mut *scratch).cast::<u64>().add(word).write_volatile(0) };
    }
    let Scratch { key, seen, .. } = scratch;
    (seen.packets, seen.dropped) = (1, is_dropped);
    describe_near_miss(&Packet(ctx), ctx.ingress_ifindex() as u32, key, seen)?;
    seen.last_ns = maps::now();
    match value(near_misses.get_ptr_mut(&*key)) {
        Some(known) => {
            seen.packets += known.packets;
            let (to, from) = ((&raw mut *known).cast::<u64>(), (&raw const *seen).cast::<u64>());
            for word in 0..size_of::<NearMiss>() / 8 {
                // SAFETY: both are aligned, and all integers. The compiler would copy them bytewise.
                unsafe { to.add(word).write_volatile(from.add(word).read()) };
            }
        }
        None => drop(near_misses.insert(&*key, &*seen, 0)),
    }
    // A session's own capture has what is dropped.
    let tap =
        value(near_miss_tap.get_ptr_mut(0)).filter(|tap| tap.is_on != 0 && is_dropped == 0)?;
    if copy(ctx, scratch).is_none() {
        tap.lost += 1;
    }
    Some(())
}

#[inline(always)]
fn copy(ctx: &XdpContext, scratch: &mut Scratch) -> Option<()> {
    let len = Packet(ctx).copy_to(&mut scratch.frame)?;
    let Scratch { key, seen, .. } = scratch;
    scratch.header =
        RecordHeader { time_ns: seen.last_ns, ifindex: key.ingress.ifindex, bfd_at: seen.bfd_at };
    let start =
        (&raw const *scratch).cast::<u8>().wrapping_add(core::mem::offset_of!(Scratch, header));
    // SAFETY: the frame follows the header with no padding, and `len` bytes fit it.
    let record = unsafe { core::slice::from_raw_parts(start, size_of::<RecordHeader>() + len) };
    near_miss_ring.output_untyped::<[u8]>(record, 0).ok()
}

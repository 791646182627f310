//! The way to an engine for a frame whose receive queue has no AF_XDP socket.
#![allow(non_upper_case_globals)]

use aya_ebpf::btf_maps::{ArrayOfMaps, PerCpuArray, RingBuf};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use vccv_common::shared::{MAX_ENGINES, MAX_FRAME};

use crate::maps::{Settings, value};
use crate::packet::Packet;

/// One for each engine. The loader makes them, and gives them their size.
#[btf_map]
static rings: ArrayOfMaps<RingBuf<u8, 65536>, MAX_ENGINES> = ArrayOfMaps::new();
/// The helper that writes a record cannot read from a packet.
#[btf_map]
static ring_scratch: PerCpuArray<[u8; MAX_FRAME], 1> = PerCpuArray::new();
/// Frames that did not fit.
#[btf_map]
static ring_overruns: PerCpuArray<u64, 1> = PerCpuArray::new();

/// Copies the frame to the session's engine, and says whether it fitted. `None` if there is no ring.
#[inline(always)]
pub fn copy_to_engine(ctx: &XdpContext, session: u32, settings: &Settings) -> Option<bool> {
    let ring = rings.get(session.checked_rem(settings.engine_count)?)?;
    let has_fitted =
        copy_of(ctx).is_some_and(|frame| ring.output_untyped::<[u8]>(frame, 0).is_ok());
    if !has_fitted {
        *value(ring_overruns.get_ptr_mut(0))? += 1;
    }
    Some(has_fitted)
}

#[inline(always)]
fn copy_of(ctx: &XdpContext) -> Option<&'static [u8]> {
    let scratch = value(ring_scratch.get_ptr_mut(0))?;
    let len = Packet(ctx).copy_to(scratch)?;
    // SAFETY: that many bytes fit. A slice's own bounds check would hide that from the verifier.
    Some(unsafe { core::slice::from_raw_parts(scratch.as_ptr(), len) })
}

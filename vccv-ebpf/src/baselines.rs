//! The programs that the benchmark measures against, in an object of their own. The object has
//! the product's session maps too, so that the product's loader takes it.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![allow(unsafe_code)]

#[allow(dead_code)]
mod maps;
mod near_miss;
#[allow(dead_code)]
mod packet;
mod runtime;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use vccv_common::classify::Frame;
use vccv_common::codes::{ETHERTYPE_CTAG, ETHERTYPE_IPV4, ETHERTYPE_MPLS};
use vccv_common::forward::Packet as _;

use crate::packet::Packet;

/// The EtherType of the benchmark's customer frames, which is for local experiments.
const CUSTOMER: u16 = 0x88b5;
const PORT_VXLAN: u16 = 4789;

/// Shows what the measuring itself costs.
#[xdp(frags)]
pub fn vccv_empty(_: XdpContext) -> u32 {
    XDP_PASS
}

/// Joins two devices whose ifindexes differ only in the lowest bit.
#[xdp(frags)]
pub fn vccv_redirect(ctx: XdpContext) -> u32 {
    redirect(&ctx)
}

/// The same, with the least change to the frame that any forwarder makes.
#[xdp(frags)]
pub fn vccv_swap(ctx: XdpContext) -> u32 {
    swap_macs(&mut Packet(&ctx), 0).map_or(XDP_DROP, |()| redirect(&ctx))
}

#[inline(always)]
fn redirect(ctx: &XdpContext) -> u32 {
    // SAFETY: the helper only notes the device; the kernel checks it afterwards.
    unsafe { bpf_redirect(ctx.ingress_ifindex() as u32 ^ 1, 0) as u32 }
}

/// Sends customers' frames back where they came from, so that they circulate: bare, in MPLS
/// or in VXLAN.
#[xdp(frags)]
pub fn vccv_reflect(ctx: XdpContext) -> u32 {
    reflect(&mut Packet(&ctx)).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn reflect(frame: &mut Packet<'_>) -> Option<u32> {
    match frame.u16_at(12)? {
        CUSTOMER | ETHERTYPE_MPLS => {}
        // Each time round, it takes the next VLAN. Its payload starts with their number.
        ETHERTYPE_CTAG => {
            let (vlan, count) = (frame.u16_at(14)?, frame.u16_at(18)?);
            frame.put_u16(14, if vlan >= count { 1 } else { vlan + 1 })?;
        }
        ETHERTYPE_IPV4 if frame.u16_at(36)? == PORT_VXLAN => {
            let (source, destination) = (frame.u32_at(26)?, frame.u32_at(30)?);
            frame.put_u32(26, destination)?;
            frame.put_u32(30, source)?;
            swap_macs(frame, 50)?;
        }
        _ => return Some(XDP_PASS),
    }
    swap_macs(frame, 0).map(|()| XDP_TX)
}

#[inline(always)]
fn swap_macs(frame: &mut Packet<'_>, at: usize) -> Option<()> {
    let (destination, source) = (
        (frame.u32_at(at)?, frame.u16_at(at + 4)?),
        (frame.u32_at(at + 6)?, frame.u16_at(at + 10)?),
    );
    frame.put_u32(at, source.0)?;
    frame.put_u16(at + 4, source.1)?;
    frame.put_u32(at + 6, destination.0)?;
    frame.put_u16(at + 10, destination.1)
}

/// The host build exists for `cargo clippy`.
#[cfg(not(target_arch = "bpf"))]
fn main() {}

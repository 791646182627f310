//! Packet memory, accessed in a way that the verifier can follow.

use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use aya_ebpf::programs::XdpContext;
use vccv_common::classify::Frame;
use vccv_common::forward;
use vccv_common::shared::MAX_FRAME;

/// Hides what the compiler knows about a value, so that it keeps a bounds check
/// which the verifier needs to see.
#[inline(always)]
pub fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: it changes nothing. An empty block would give the kernel a repeated line record.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
        value
    };
    value
}

pub struct Packet<'a>(pub &'a XdpContext);

impl Packet<'_> {
    /// The verifier wants a check on the very pointer that is used. The volatile
    /// reads stop the compiler from folding one check into another.
    #[inline(always)]
    fn pointer<const N: usize>(&self, at: usize) -> Option<*mut [u8; N]> {
        let md = self.0.ctx;
        // SAFETY: the kernel passes a valid context.
        let (data, end) = unsafe {
            ((&raw const (*md).data).read_volatile(), (&raw const (*md).data_end).read_volatile())
        };
        let start = data as usize + at;
        // For one byte the compiler would test `start < end`, from which the verifier learns nothing.
        let past = if N == 1 { opaque(start + 1) } else { start + N };
        (past <= end as usize).then_some(start as *mut [u8; N])
    }

    /// Returns the frame's length, or `None` if it does not fit.
    #[inline(always)]
    pub fn copy_to(&self, buffer: &mut [u8; MAX_FRAME]) -> Option<usize> {
        let len = self.size();
        if len > MAX_FRAME {
            return None;
        }
        // Checked apart, or the compiler makes one comparison that the verifier cannot follow.
        let len = opaque(len);
        if len < 14 {
            return None;
        }
        // SAFETY: `len` bytes fit the buffer, and the helper checks them against the packet.
        let status =
            unsafe { bpf_xdp_load_bytes(self.0.ctx, 0, buffer.as_mut_ptr().cast(), len as u32) };
        (status == 0).then_some(len)
    }

    #[inline(always)]
    pub fn overwrite_start<const N: usize>(&self, bytes: [u8; N]) {
        if let Some(pointer) = self.pointer(0) {
            // SAFETY: `pointer` checked the bounds.
            unsafe { *pointer = bytes };
        }
    }
}

/// One load of any alignment. The kernel allows it, but the compiler would use one for each byte.
macro_rules! load {
    ($name:ident, $type:ty, $width:literal, $convert:path) => {
        #[inline(always)]
        fn $name(&self, at: usize) -> Option<$type> {
            let pointer = self.pointer::<{ size_of::<$type>() }>(at)?;
            #[cfg(not(target_arch = "bpf"))]
            // SAFETY: `pointer` checked the bounds.
            let value = unsafe { <$type>::from_ne_bytes(*pointer) };
            #[cfg(target_arch = "bpf")]
            let value: u64;
            #[cfg(target_arch = "bpf")]
            // SAFETY: `pointer` checked the bounds.
            unsafe {
                core::arch::asm!(
                    concat!("{} = *(", $width, " *)({} + 0)"),
                    lateout(reg) value,
                    in(reg) pointer,
                    options(nostack, readonly),
                );
            }
            Some($convert(value as $type))
        }
    };
}

/// The same for a store.
macro_rules! store {
    ($name:ident, $type:ty, $width:literal, $convert:path) => {
        #[inline(always)]
        fn $name(&mut self, at: usize, value: $type) -> Option<()> {
            let pointer = self.pointer::<{ size_of::<$type>() }>(at)?;
            // SAFETY: `pointer` checked the bounds.
            unsafe {
                #[cfg(not(target_arch = "bpf"))]
                pointer.write($convert(value).to_ne_bytes());
                #[cfg(target_arch = "bpf")]
                core::arch::asm!(
                    concat!("*(", $width, " *)({} + 0) = {}"),
                    in(reg) pointer,
                    in(reg) u64::from($convert(value)),
                    options(nostack),
                );
            }
            Some(())
        }
    };
}

impl Frame for Packet<'_> {
    #[inline(always)]
    fn size(&self) -> usize {
        opaque(self.0.data_end() - self.0.data())
    }

    #[inline(always)]
    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        // SAFETY: `pointer` checked the bounds.
        self.pointer(at).map(|pointer| unsafe { *pointer })
    }

    #[inline(always)]
    fn blur(&self, at: usize) -> usize {
        let unknown = self.0.ingress_ifindex();
        (opaque(at ^ unknown) ^ unknown) & 0xff
    }

    #[inline(always)]
    fn note_near_miss(&self) {
        crate::near_miss::vccv_near_miss(self.0.ctx, 0);
    }

    load!(u16_at, u16, "u16", u16::from_be);
    load!(u32_at, u32, "u32", u32::from_be);
    load!(word_at, u64, "u64", core::convert::identity);
}

impl forward::Packet for Packet<'_> {
    #[inline(always)]
    fn total_size(&self) -> usize {
        // SAFETY: the kernel passes a valid context.
        unsafe { bpf_xdp_get_buff_len(self.0.ctx) as usize }
    }

    #[inline(always)]
    fn move_start(&mut self, distance: i32) -> Option<()> {
        // SAFETY: the helper checks the distance, and no pointer into the packet is kept.
        (unsafe { bpf_xdp_adjust_head(self.0.ctx, distance) } == 0).then_some(())
    }

    #[inline(always)]
    fn trim_end(&mut self, bytes: usize) -> Option<()> {
        // SAFETY: as above.
        (unsafe { bpf_xdp_adjust_tail(self.0.ctx, -(bytes as i32)) } == 0).then_some(())
    }

    load!(raw_at, u32, "u32", core::convert::identity);
    store!(put_u16, u16, "u16", u16::to_be);
    store!(put_u32, u32, "u32", u32::to_be);

    #[inline(always)]
    fn macs_at(&self, at: usize) -> Option<[u32; 3]> {
        let pointer = self.pointer::<12>(at)?;
        #[cfg(not(target_arch = "bpf"))]
        // SAFETY: `pointer` checked the bounds.
        return Some(unsafe { pointer.cast::<[u32; 3]>().read_unaligned() });
        #[cfg(target_arch = "bpf")]
        // SAFETY: as above.
        unsafe {
            let (a, b, c): (u64, u64, u64);
            core::arch::asm!(
                "{a} = *(u32 *)({p} + 0)", "{b} = *(u32 *)({p} + 4)", "{c} = *(u32 *)({p} + 8)",
                a = out(reg) a, b = out(reg) b, c = lateout(reg) c, p = in(reg) pointer,
                options(nostack, readonly),
            );
            Some([a as u32, b as u32, c as u32])
        }
    }

    #[inline(always)]
    fn put_macs(&mut self, at: usize, macs: [u32; 3]) -> Option<()> {
        let pointer = self.pointer::<12>(at)?;
        // SAFETY: `pointer` checked the bounds.
        unsafe {
            #[cfg(not(target_arch = "bpf"))]
            pointer.cast::<[u32; 3]>().write_unaligned(macs);
            #[cfg(target_arch = "bpf")]
            core::arch::asm!(
                "*(u32 *)({p} + 0) = {a}", "*(u32 *)({p} + 4) = {b}", "*(u32 *)({p} + 8) = {c}",
                a = in(reg) u64::from(macs[0]), b = in(reg) u64::from(macs[1]), c = in(reg) u64::from(macs[2]),
                p = in(reg) pointer,
                options(nostack),
            );
        }
        Some(())
    }
}

//! Packet memory, accessed in a way that the verifier can follow.

use aya_ebpf::programs::XdpContext;
use vccv_common::classify::Frame;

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
        #[cfg(target_arch = "bpf")]
        #[inline(always)]
        fn $name(&self, at: usize) -> Option<$type> {
            let pointer = self.pointer::<{ size_of::<$type>() }>(at)?;
            let value: u64;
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

    load!(u16_at, u16, "u16", u16::from_be);
    load!(u32_at, u32, "u32", u32::from_be);
    load!(word_at, u64, "u64", core::convert::identity);
}

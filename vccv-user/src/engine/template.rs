//! A session's prebuilt frame. Sending an unchanged heartbeat is one copy.

use crate::proto::encap::Frame;
use crate::wire::ip;

/// Room for the longest encapsulation with the longest authentication section.
const CAPACITY: usize = 192;

#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Template {
    len: u8,
    bfd_at: u8,
    /// Zero if no UDP checksum covers the BFD packet.
    ip_at: u8,
    bytes: [u8; CAPACITY],
}

impl Template {
    /// `frame` ends with a BFD packet of `bfd_len` bytes.
    pub fn new(frame: &Frame, bfd_len: usize) -> Option<Self> {
        let mut bytes = [0; CAPACITY];
        let len = frame.bytes.len();
        bytes.get_mut(..len)?.copy_from_slice(&frame.bytes);
        let bfd_at = len.checked_sub(bfd_len)? as u8;
        Some(Self { len: len as u8, bfd_at, ip_at: frame.ip_at.unwrap_or(0) as u8, bytes })
    }

    #[inline]
    pub fn last_byte(&self) -> Option<u8> {
        self.bytes.get(usize::from(self.len).wrapping_sub(1)).copied()
    }

    /// The frame with `bfd` in it, which must have the length given to [`Self::new`].
    #[inline]
    pub fn fill(&mut self, bfd: &[u8]) -> &[u8] {
        let frame = &mut self.bytes[..usize::from(self.len)];
        let place = &mut frame[usize::from(self.bfd_at)..];
        if place != bfd && place.len() == bfd.len() {
            place.copy_from_slice(bfd);
            if self.ip_at != 0 {
                ip::seal_udp(&mut frame[usize::from(self.ip_at)..]);
            }
        }
        frame
    }
}

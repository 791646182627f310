//! What the classifier learned about a frame, carried to the engine in place of
//! the destination MAC. XDP metadata would be tidier, but not every driver has it.
//! A BFD frame that is not being captured also has its time of arrival, in place of the source MAC.

/// In the message's byte: a time follows the tag.
const TIMED: u8 = 0x80;
const TIME_BITS: u32 = 48;

/// The kind of message in an OAM frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Message {
    Bfd = 1,
    /// MPLS-TP connectivity verification.
    Verification,
    /// MPLS-TP fault management.
    Fault,
    /// BFD in IP on a path that expects it in the G-ACh.
    Misencapsulated,
    /// An ICMP or LSP ping, or the reply to one.
    Ping,
    /// Static pseudowire status.
    Status,
    /// A frame that was dropped, on a session that is being captured.
    Dropped,
}

/// Offsets are below 256. They are wide here so that the compiler does not pack a
/// `Result<Tag, _>` into one register, whose unused bits the verifier may take for a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    /// Below 2^24.
    pub session: u32,
    pub message: Message,
    /// The offset of the message's own IP header, or 0 if it has none.
    pub ip_at: usize,
    /// The offset of the message.
    pub payload_at: usize,
}

impl Tag {
    pub const LEN: usize = 6;

    #[inline(always)]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [a, b, c, _] = self.session.to_le_bytes();
        [a, b, c, self.message as u8, self.ip_at as u8, self.payload_at as u8]
    }

    /// With the frame's time of arrival, in nanoseconds.
    #[inline(always)]
    pub fn to_timed_bytes(self, arrival_ns: u64) -> [u8; 2 * Self::LEN] {
        let [a, b, c, message, ip_at, payload_at] = self.to_bytes();
        let [t0, t1, t2, t3, t4, t5, ..] = arrival_ns.to_le_bytes();
        [a, b, c, message | TIMED, ip_at, payload_at, t0, t1, t2, t3, t4, t5]
    }

    /// When a timed frame arrived. It has only the low bits, and `now_ns` gives the rest.
    #[inline]
    pub fn arrival_ns(frame: &[u8], now_ns: u64) -> Option<u64> {
        let &[_, _, _, message, _, _, t0, t1, t2, t3, t4, t5] = frame.first_chunk()?;
        let low = u64::from_le_bytes([t0, t1, t2, t3, t4, t5, 0, 0]);
        let ahead = (low.wrapping_sub(now_ns) << (64 - TIME_BITS)) as i64 >> (64 - TIME_BITS);
        (message & TIMED != 0).then_some(now_ns.wrapping_add_signed(ahead))
    }

    #[inline]
    pub fn read(frame: &[u8]) -> Option<Self> {
        let &[a, b, c, message, ip_at, payload_at] = frame.first_chunk()?;
        use Message::*;
        let all = [Bfd, Verification, Fault, Misencapsulated, Ping, Status, Dropped];
        let message = *all.get(usize::from(message & !TIMED).checked_sub(1)?)?;
        Some(Self {
            session: u32::from_le_bytes([a, b, c, 0]),
            message,
            ip_at: ip_at.into(),
            payload_at: payload_at.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_arrival_survives_the_wrap_of_its_low_bits() {
        let tag = Tag { session: 7, message: Message::Bfd, ip_at: 0, payload_at: 22 };
        let wrap = 5 << TIME_BITS;
        for (arrival, now) in [(wrap - 3, wrap + 9), (wrap + 1, wrap - 1), (40, 1_000_000_000)] {
            let bytes = tag.to_timed_bytes(arrival);
            assert_eq!(
                (Tag::read(&bytes), Tag::arrival_ns(&bytes, now)),
                (Some(tag), Some(arrival))
            );
        }
        let mut untimed = [0xff; 14];
        untimed[..Tag::LEN].copy_from_slice(&tag.to_bytes());
        assert_eq!(Tag::arrival_ns(&untimed, 9), None);
    }
}

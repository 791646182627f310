//! What the classifier learned about a frame, carried to the engine in place of
//! the destination MAC. XDP metadata would be tidier, but not every driver has it.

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

    #[inline]
    pub fn read(frame: &[u8]) -> Option<Self> {
        let &[a, b, c, message, ip_at, payload_at] = frame.first_chunk()?;
        use Message::*;
        let all = [Bfd, Verification, Fault, Misencapsulated, Ping, Status, Dropped];
        let message = *all.get(usize::from(message).checked_sub(1)?)?;
        Some(Self {
            session: u32::from_le_bytes([a, b, c, 0]),
            message,
            ip_at: ip_at.into(),
            payload_at: payload_at.into(),
        })
    }
}

//! What the classifier learned about a frame, carried to the engine in place of
//! the destination MAC. XDP metadata would be tidier, but not every driver has it.

/// The kind of message in an OAM frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Message {
    Bfd = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    /// Below 2^24.
    pub session: u32,
    pub message: Message,
    /// The offset of the message's own IP header, or 0 if it has none.
    pub ip_at: u8,
    /// The offset of the message.
    pub payload_at: u8,
}

impl Tag {
    pub const LEN: usize = 6;

    #[inline(always)]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [a, b, c, _] = self.session.to_le_bytes();
        [a, b, c, self.message as u8, self.ip_at, self.payload_at]
    }

    #[inline]
    pub fn read(frame: &[u8]) -> Option<Self> {
        let &[a, b, c, message, ip_at, payload_at] = frame.first_chunk()?;
        let message = match message {
            1 => Message::Bfd,
            _ => return None,
        };
        Some(Self { session: u32::from_le_bytes([a, b, c, 0]), message, ip_at, payload_at })
    }
}

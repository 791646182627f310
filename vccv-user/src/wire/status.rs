//! Pseudowire status bits (RFC 4446), and the message that carries them on a
//! static pseudowire (RFC 6478 §5).

use serde::{Deserialize, Serialize};
pub use vccv_common::codes::TLV_STATUS;

use super::{array, take, u16_be, u32_be};

const ACKNOWLEDGEMENT: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status(pub u32);

impl Status {
    pub const CLEAR: Self = Self(0);
    pub const NOT_FORWARDING: Self = Self(0x01);
    pub const AC_RECEIVE: Self = Self(0x02);
    pub const AC_TRANSMIT: Self = Self(0x04);
    pub const PSN_RECEIVE: Self = Self(0x08);
    /// RFC 6870's two bits, which report no fault.
    pub const STANDBY: Self = Self(0x20);
    pub const REQUEST_SWITCHOVER: Self = Self(0x40);

    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 != 0
    }

    /// These bits if `applies`, and otherwise none.
    pub(crate) fn when(self, applies: bool) -> Self {
        if applies { self } else { Self::CLEAR }
    }

    /// Without RFC 6870's bits. A bit that we do not know counts as a fault.
    pub fn faults(self) -> Self {
        Self(self.0 & !(Self::STANDBY | Self::REQUEST_SWITCHOVER).0)
    }

    /// Traffic from the sender is lost (RFC 6310 §6.1.1).
    pub fn is_forward_defect(self) -> bool {
        self.0 & 0x13 != 0
    }

    /// Traffic to the sender is lost.
    pub fn is_reverse_defect(self) -> bool {
        self.0 & 0x0c != 0
    }

    pub fn words(self) -> String {
        const NAMES: [&str; 7] = [
            "not forwarding",
            "circuit receive fault",
            "circuit transmit fault",
            "network receive fault",
            "network transmit fault",
            "standby",
            "switchover requested",
        ];
        let names: Vec<&str> = (0..)
            .zip(NAMES)
            .filter(|(bit, _)| self.0 >> bit & 1 != 0)
            .map(|(_, name)| name)
            .collect();
        match (self.0, &names[..]) {
            (0, _) => "no fault".into(),
            (bits, []) => format!("{bits:#x}"),
            _ => names.join(", "),
        }
    }
}

impl std::ops::BitOr for Status {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// Zero means never.
    pub refresh_seconds: u16,
    pub is_acknowledgement: bool,
    pub status: Status,
}

impl Message {
    /// Skips other TLVs. `None` if no whole status TLV is found.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let (refresh_seconds, [len, flags]) = (u16_be(&mut bytes)?, array(&mut bytes)?);
        let mut tlvs = take(&mut bytes, len.into())?;
        loop {
            let (kind, len) = (u16_be(&mut tlvs)? & 0x3fff, u16_be(&mut tlvs)?);
            let mut value = take(&mut tlvs, len.into())?;
            if kind == TLV_STATUS && len == 4 {
                let is_acknowledgement = flags & ACKNOWLEDGEMENT != 0;
                return Some(Self {
                    refresh_seconds,
                    is_acknowledgement,
                    status: Status(u32_be(&mut value)?),
                });
            }
        }
    }

    pub fn emit(&self) -> Vec<u8> {
        let flags = if self.is_acknowledgement { ACKNOWLEDGEMENT } else { 0 };
        let refresh = self.refresh_seconds.to_be_bytes();
        [
            &refresh[..],
            &[8, flags],
            &TLV_STATUS.to_be_bytes(),
            &[0, 4],
            &self.status.0.to_be_bytes(),
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receive_fault_on_the_wire() {
        let message =
            Message { refresh_seconds: 600, is_acknowledgement: false, status: Status::AC_RECEIVE };
        assert_eq!(message.emit(), [2, 0x58, 8, 0, 9, 0x6a, 0, 4, 0, 0, 0, 2]);
        let after_unknown = [2, 0x58, 13, 0, 0, 1, 0, 1, 9, 0xc9, 0x6a, 0, 4, 0, 0, 0, 2, 0xee];
        assert_eq!(Message::parse(&after_unknown), Some(message));
        assert!((0..12).all(|len| Message::parse(&message.emit()[..len]).is_none()));
    }
}

//! The BFD control packet (RFC 5880 §4.1).

use std::fmt;

use serde::{Deserialize, Serialize};
use vccv_common::codes::BFD_LEN;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    AdminDown = 0,
    #[default]
    Down = 1,
    Init = 2,
    Up = 3,
}

impl State {
    pub fn from_bits(bits: u8) -> Self {
        [Self::AdminDown, Self::Down, Self::Init, Self::Up][usize::from(bits & 3)]
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["admin-down", "down", "init", "up"][*self as usize])
    }
}

/// A five-bit diagnostic code. Unassigned values survive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diag(u8);

impl Diag {
    pub const NONE: Self = Self(0);
    pub const TIME_EXPIRED: Self = Self(1);
    pub const NEIGHBOR_DOWN: Self = Self(3);
    pub const PATH_DOWN: Self = Self(5);
    pub const FORWARD_DEFECT: Self = Self(6);
    pub const ADMIN_DOWN: Self = Self(7);
    pub const REVERSE_DEFECT: Self = Self(8);
    pub const MISCONNECTIVITY: Self = Self(9);

    pub fn from_bits(bits: u8) -> Self {
        Self(bits & 0x1f)
    }

    pub fn code(self) -> u8 {
        self.0
    }

    pub fn words(self) -> &'static str {
        match self.0 {
            0 => "none",
            1 => "detection time expired",
            2 => "echo failed",
            3 => "neighbor signaled down",
            4 => "forwarding plane reset",
            5 => "path down",
            6 => "concatenated path down",
            7 => "administratively down",
            8 => "reverse concatenated path down",
            9 => "mis-connectivity",
            _ => "unassigned",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Truncated,
    Version,
    Length,
}

/// The mandatory section. Intervals are in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Control {
    pub diag: Diag,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    pub control_plane_independent: bool,
    pub authenticated: bool,
    pub demand: bool,
    pub multipoint: bool,
    pub multiplier: u8,
    /// Of the whole packet, with its authentication section.
    pub length: u8,
    pub my_discriminator: u32,
    pub your_discriminator: u32,
    pub desired_min_tx: u32,
    pub required_min_rx: u32,
    pub required_min_echo_rx: u32,
}

impl Control {
    /// `payload` is all that the encapsulation carries, padding included.
    pub fn parse(payload: &[u8]) -> Result<Self, Error> {
        let b: &[u8; BFD_LEN] = payload.first_chunk().ok_or(Error::Truncated)?;
        if b[0] >> 5 != 1 {
            return Err(Error::Version);
        }
        let flag = |mask: u8| b[1] & mask != 0;
        let word = |at: usize| u32::from_be_bytes([b[at], b[at + 1], b[at + 2], b[at + 3]]);
        let least = if flag(0x04) { BFD_LEN + 2 } else { BFD_LEN };
        if !(least..=payload.len()).contains(&usize::from(b[3])) {
            return Err(Error::Length);
        }
        Ok(Self {
            diag: Diag::from_bits(b[0]),
            state: State::from_bits(b[1] >> 6),
            poll: flag(0x20),
            is_final: flag(0x10),
            control_plane_independent: flag(0x08),
            authenticated: flag(0x04),
            demand: flag(0x02),
            multipoint: flag(0x01),
            multiplier: b[2],
            length: b[3],
            my_discriminator: word(4),
            your_discriminator: word(8),
            desired_min_tx: word(12),
            required_min_rx: word(16),
            required_min_echo_rx: word(20),
        })
    }

    #[inline]
    pub fn emit(&self) -> [u8; BFD_LEN] {
        let flags = (self.state as u8) << 6
            | u8::from(self.poll) << 5
            | u8::from(self.is_final) << 4
            | u8::from(self.control_plane_independent) << 3
            | u8::from(self.authenticated) << 2
            | u8::from(self.demand) << 1
            | u8::from(self.multipoint);
        let mut b = [0; BFD_LEN];
        b[..4].copy_from_slice(&[1 << 5 | self.diag.0, flags, self.multiplier, self.length]);
        b[4..8].copy_from_slice(&self.my_discriminator.to_be_bytes());
        b[8..12].copy_from_slice(&self.your_discriminator.to_be_bytes());
        b[12..16].copy_from_slice(&self.desired_min_tx.to_be_bytes());
        b[16..20].copy_from_slice(&self.required_min_rx.to_be_bytes());
        b[20..].copy_from_slice(&self.required_min_echo_rx.to_be_bytes());
        b
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn fields_sit_where_the_rfc_draws_them() {
        let bytes = [
            0x23, 0xe0, 3, 24, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0x0c, 0xe4, 0, 0, 0x27, 0x10, 0, 0, 0,
            9,
        ];
        let expected = Control {
            diag: Diag::NEIGHBOR_DOWN,
            state: State::Up,
            poll: true,
            multiplier: 3,
            length: 24,
            my_discriminator: 1,
            your_discriminator: 2,
            desired_min_tx: 3300,
            required_min_rx: 10_000,
            required_min_echo_rx: 9,
            ..Control::default()
        };
        assert_eq!(Control::parse(&bytes), Ok(expected));
    }

    #[test]
    fn the_diagnostic_has_five_bits() {
        let control = Control { diag: Diag::from_bits(0xff), ..Control::default() };
        assert_eq!(control.emit()[0], 0x3f);
    }

    proptest! {
        #![proptest_config(crate::sim::seeded())]

        #[test]
        fn whatever_parses_is_emitted_unchanged(
            mut bytes in prop::collection::vec(any::<u8>(), 26..80),
            length in 26u8..80,
        ) {
            bytes[0] = bytes[0] & 0x1f | 0x20;
            bytes[3] = length;
            match Control::parse(&bytes) {
                Ok(control) => prop_assert_eq!(&control.emit()[..], &bytes[..24]),
                Err(error) => prop_assert!(error == Error::Length && usize::from(length) > bytes.len()),
            }
        }

        #[test]
        fn only_version_one_of_full_length_parses(bytes in prop::collection::vec(any::<u8>(), 0..260)) {
            if Control::parse(&bytes).is_ok() {
                prop_assert!(bytes[0] >> 5 == 1 && bytes[3] >= 24 && usize::from(bytes[3]) <= bytes.len());
            }
        }
    }
}

//! BFD authentication (RFC 5880 §6.7, with errata 7082 and 7083).

use std::fmt;
use std::sync::Arc;

use md5::{Digest, Md5};
use sha1::Sha1;
use subtle::ConstantTimeEq;
use vccv_common::codes::BFD_LEN;

use super::bfd::Discard;
use super::time::Instant;
use crate::wire::bfd::Control;

/// A packet with the longest authentication section.
pub const MAX_PACKET: usize = BFD_LEN + 28;
const DIGEST_AT: usize = BFD_LEN + 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuthType {
    Simple = 1,
    KeyedMd5,
    MeticulousMd5,
    KeyedSha1,
    MeticulousSha1,
}

impl AuthType {
    pub const ALL: [Self; 5] =
        [Self::Simple, Self::KeyedMd5, Self::MeticulousMd5, Self::KeyedSha1, Self::MeticulousSha1];

    pub fn name(self) -> &'static str {
        ["simple", "keyed-md5", "meticulous-md5", "keyed-sha1", "meticulous-sha1"]
            [self as usize - 1]
    }

    pub fn longest_key(self) -> usize {
        if matches!(self, Self::KeyedSha1 | Self::MeticulousSha1) { 20 } else { 16 }
    }

    fn is_meticulous(self) -> bool {
        matches!(self, Self::MeticulousMd5 | Self::MeticulousSha1)
    }
}

/// Blanks the password of a BFD packet whose keys we do not know.
pub(crate) fn hide_any_password(packet: &mut [u8]) {
    let Ok(control) = Control::parse(packet) else { return };
    if let Some([kind, _length, _key_id, password @ ..]) =
        packet.get_mut(BFD_LEN..control.length.into())
        && control.authenticated
        && *kind == AuthType::Simple as u8
    {
        password.fill(b'*');
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub id: u8,
    secret: Vec<u8>,
}

impl Key {
    /// `None` if the secret is empty, or too long for the type.
    pub fn new(kind: AuthType, id: u8, secret: Vec<u8>) -> Option<Self> {
        (1..=kind.longest_key()).contains(&secret.len()).then_some(Self { id, secret })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({})", self.id)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    pub kind: AuthType,
    pub send: Key,
    /// Also accepted, for a rollover.
    pub others: Vec<Key>,
}

impl Keys {
    pub fn packet_len(&self) -> usize {
        self.len_with(&self.send)
    }

    fn len_with(&self, key: &Key) -> usize {
        if self.kind == AuthType::Simple {
            BFD_LEN + 3 + key.secret.len()
        } else {
            DIGEST_AT + self.kind.longest_key()
        }
    }

    /// Overwrites each simple password of ours that stands in a frame.
    pub fn hide_passwords(&self, frame: &mut [u8]) {
        for key in self.others.iter().chain([&self.send]).filter(|_| self.kind == AuthType::Simple)
        {
            let len = key.secret.len();
            let is_section = |bytes: &[u8]| {
                bytes[..2] == [AuthType::Simple as u8, len as u8 + 3] && bytes[3..] == key.secret
            };
            if let Some(at) = frame.windows(len + 3).position(is_section) {
                frame[at + 3..][..len].fill(b'*');
            }
        }
    }

    /// Completes a packet with the password, or with the hash of the packet
    /// taken while the key stands in the hash's place. This is not an HMAC.
    fn complete(&self, key: &Key, packet: &mut [u8]) {
        if self.kind == AuthType::Simple {
            return packet[BFD_LEN + 3..].copy_from_slice(&key.secret);
        }
        packet[DIGEST_AT..].fill(0);
        packet[DIGEST_AT..][..key.secret.len()].copy_from_slice(&key.secret);
        if self.kind.longest_key() == 20 {
            let hash = Sha1::digest(&*packet);
            packet[DIGEST_AT..].copy_from_slice(&hash);
        } else {
            let hash = Md5::digest(&*packet);
            packet[DIGEST_AT..].copy_from_slice(&hash);
        }
    }
}

#[derive(Clone, Debug)]
pub struct Authenticator {
    pub keys: Arc<Keys>,
    /// Raised for every packet, which the keyed types allow too.
    pub next_sequence: u32,
    last_received: u32,
    /// Until then, `last_received` is known.
    pub known_until: Instant,
}

impl Authenticator {
    pub fn new(keys: Arc<Keys>, first_sequence: u32) -> Self {
        Self { keys, next_sequence: first_sequence, last_received: 0, known_until: Instant(0) }
    }

    /// The peer's latest sequence number, and until when it is known.
    #[inline]
    pub(crate) fn window(&self) -> (u32, Instant) {
        (self.last_received, self.known_until)
    }

    pub(crate) fn resume_window(&mut self, last_received: u32, known_until: Instant) {
        (self.last_received, self.known_until) = (last_received, known_until);
    }

    /// Reads what [`Self::sign`] will need, so that a batch's cache misses can overlap.
    #[inline]
    pub fn warm(&self) {
        std::hint::black_box(self.keys.send.secret.first().copied());
    }

    /// Writes the whole packet, and returns its length.
    pub fn sign(&mut self, control: &Control, out: &mut [u8; MAX_PACKET]) -> usize {
        let (keys, len) = (&self.keys, self.keys.packet_len());
        out[..BFD_LEN].copy_from_slice(
            &Control { authenticated: true, length: len as u8, ..*control }.emit(),
        );
        out[BFD_LEN..BFD_LEN + 4].copy_from_slice(&[
            keys.kind as u8,
            (len - BFD_LEN) as u8,
            keys.send.id,
            0,
        ]);
        out[BFD_LEN + 4..DIGEST_AT].copy_from_slice(&self.next_sequence.to_be_bytes());
        self.next_sequence = self.next_sequence.wrapping_add(1);
        keys.complete(&keys.send, &mut out[..len]);
        len
    }

    /// `packet` is as long as its Length field says. Only a good packet moves the window.
    pub fn verify(
        &mut self,
        now: Instant,
        control: &Control,
        packet: &[u8],
    ) -> Result<(), Discard> {
        let keys = &self.keys;
        let Some(&[kind, len, id]) = packet.get(BFD_LEN..BFD_LEN + 3) else {
            return Err(Discard::AuthFailed);
        };
        if kind != keys.kind as u8 {
            return Err(Discard::AuthType);
        }
        let key = std::iter::once(&keys.send)
            .chain(&keys.others)
            .find(|key| key.id == id)
            .ok_or(Discard::AuthKeyId)?;
        if packet.len() != keys.len_with(key) || usize::from(len) != packet.len() - BFD_LEN {
            return Err(Discard::AuthFailed);
        }
        let sequence = packet
            .get(BFD_LEN + 4..)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |&b| u32::from_be_bytes(b));
        let window = u32::from(keys.kind.is_meticulous())..=3 * u32::from(control.multiplier);
        if keys.kind != AuthType::Simple
            && now < self.known_until
            && !window.contains(&sequence.wrapping_sub(self.last_received))
        {
            return Err(Discard::AuthSequence);
        }
        let mut given = [0; MAX_PACKET];
        given[..packet.len()].copy_from_slice(packet);
        let mut expected = given;
        keys.complete(key, &mut expected[..packet.len()]);
        if !bool::from(secret_words(&expected).ct_eq(&secret_words(&given))) {
            return Err(Discard::AuthFailed);
        }
        self.last_received = sequence;
        Ok(())
    }
}

/// The end of a packet, which holds all of a password or digest. Constant time costs
/// the same for a word as for a byte.
fn secret_words(packet: &[u8; MAX_PACKET]) -> [u64; 4] {
    let words = packet.as_rchunks::<8>().1;
    std::array::from_fn(|index| u64::from_ne_bytes(words[words.len() - 1 - index]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn authenticator(kind: AuthType, secret: &[u8], sequence: u32) -> Authenticator {
        let keys =
            Keys { kind, send: Key::new(kind, 1, secret.into()).unwrap(), others: Vec::new() };
        Authenticator::new(keys.into(), sequence)
    }

    fn offer(receiver: &mut Authenticator, secret: &[u8], sequence: u32) -> Result<(), Discard> {
        let (control, mut packet) =
            (Control { multiplier: 3, ..Control::default() }, [0xee; MAX_PACKET]);
        let len = authenticator(receiver.keys.kind, secret, sequence).sign(&control, &mut packet);
        receiver.verify(Instant(5), &control, &packet[..len])?;
        receiver.known_until = Instant(10);
        Ok(())
    }

    #[test]
    fn the_window_has_exact_edges_and_wraps() {
        for kind in &AuthType::ALL[1..] {
            let mut receiver = authenticator(*kind, b"k", 0);
            assert_eq!(offer(&mut receiver, b"k", u32::MAX - 3), Ok(()));
            assert_eq!(
                offer(&mut receiver, b"k", u32::MAX - 3).is_ok(),
                !kind.is_meticulous(),
                "a replay"
            );
            assert_eq!(offer(&mut receiver, b"k", u32::MAX - 4), Err(Discard::AuthSequence));
            assert_eq!(offer(&mut receiver, b"k", 6), Err(Discard::AuthSequence));
            assert_eq!(offer(&mut receiver, b"k", 5), Ok(()));
            receiver.known_until = Instant(5);
            assert_eq!(offer(&mut receiver, b"k", 999), Ok(()), "after a long silence");
        }
    }

    #[test]
    fn a_bad_digest_never_moves_the_window() {
        let mut receiver = authenticator(AuthType::MeticulousSha1, b"k", 0);
        assert_eq!(offer(&mut receiver, b"x", 500), Err(Discard::AuthFailed));
        assert_eq!(offer(&mut receiver, b"k", 10), Ok(()));
        assert_eq!(offer(&mut receiver, b"x", 19), Err(Discard::AuthFailed));
        assert_eq!(offer(&mut receiver, b"k", 11), Ok(()));
    }

    #[test]
    fn keys_may_hold_zero_bytes_and_are_never_printed() {
        for kind in AuthType::ALL {
            let mut receiver = authenticator(kind, b"a\0b", 0);
            assert_eq!(offer(&mut receiver, b"a\0c", 1), Err(Discard::AuthFailed));
            assert_eq!(offer(&mut receiver, b"a", 1), Err(Discard::AuthFailed));
            assert_eq!(offer(&mut receiver, b"a\0b", 1), Ok(()));
            assert_eq!(format!("{:?}", receiver.keys.send), "Key(1)");
        }
    }

    #[test]
    fn every_bit_of_a_hashed_packet_is_covered() {
        let mut packet = [0; MAX_PACKET];
        let mut both = authenticator(AuthType::KeyedSha1, b"k", 7);
        both.sign(&Control::default(), &mut packet);
        for bit in 0..8 * MAX_PACKET {
            let mut damaged = packet;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(both.verify(Instant(1), &Control::default(), &damaged).is_err());
        }
    }
}

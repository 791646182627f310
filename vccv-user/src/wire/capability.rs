//! VCCV capabilities as LDP and L2TPv3 advertise them (RFC 5085 §5.3.1 and
//! §6.3.1, RFC 7189 §2.1).

use serde::{Deserialize, Serialize};

use super::{array, take, u16_be};

const LDP_VCCV: u8 = 0x0c;
const LDP_EXTENDED_CV: u8 = 0x19;
const AVP_VCCV: u16 = 96;
const AVP_HIDDEN: u16 = 0x4000;

/// Masks of CC and CV types. All zero is the same as no advertisement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Capabilities {
    pub cc: u8,
    pub cv: u8,
    /// The MPLS-TP CV types.
    #[serde(default)]
    pub extended_cv: u8,
}

/// Splits LDP interface parameters into types and values (RFC 8077 §6.4).
pub fn interface_parameters(mut bytes: &[u8]) -> Result<Vec<(u8, &[u8])>, &'static str> {
    let mut parameters: Vec<(u8, &[u8])> = Vec::new();
    while !bytes.is_empty() {
        let [kind, len] = array(&mut bytes).ok_or("an interface parameter is cut short")?;
        // The length counts the two bytes just read, so less would never move on.
        let len = len.checked_sub(2).ok_or("an interface parameter has a length below 2")?;
        parameters.push((
            kind,
            take(&mut bytes, len.into()).ok_or("an interface parameter is cut short")?,
        ));
    }
    Ok(parameters)
}

impl Capabilities {
    pub fn emit_ldp(self) -> Vec<u8> {
        let extended = [LDP_EXTENDED_CV, 4, self.extended_cv, 0];
        [LDP_VCCV, 4, self.cc, self.cv]
            .into_iter()
            .chain(extended.into_iter().filter(|_| self.extended_cv != 0))
            .collect()
    }

    /// Reads a list of interface parameters, and ignores those of other types.
    pub fn parse_ldp(bytes: &[u8]) -> Result<Self, &'static str> {
        let (mut found, mut extended_cv): (Option<Self>, u8) = (None, 0);
        for parameter in interface_parameters(bytes)? {
            match parameter {
                (LDP_VCCV, &[cc, cv]) => found = Some(Self { cc, cv, extended_cv: 0 }),
                (LDP_EXTENDED_CV, &[mask, _, ..]) => extended_cv = mask,
                (LDP_VCCV | LDP_EXTENDED_CV, _) => {
                    return Err("a VCCV parameter's length is not 4");
                }
                _ => {}
            }
        }
        Ok(found.map_or(Self::default(), |found| Self { extended_cv, ..found }))
    }

    pub fn emit_avp(self) -> [u8; 8] {
        [0, 8, 0, 0, 0, AVP_VCCV as u8, self.cc, self.cv]
    }

    /// Reads a list of AVPs, and ignores those of other types.
    pub fn parse_avps(mut bytes: &[u8]) -> Result<Self, &'static str> {
        const SHORT: &str = "an AVP is cut short";
        let mut found = Self::default();
        while !bytes.is_empty() {
            let bits = u16_be(&mut bytes).ok_or(SHORT)?;
            let len = usize::from(bits & 0x03ff).checked_sub(2).ok_or(SHORT)?;
            let mut avp = take(&mut bytes, len).ok_or(SHORT)?;
            match (u16_be(&mut avp).ok_or(SHORT)?, u16_be(&mut avp).ok_or(SHORT)?, avp) {
                (0, AVP_VCCV, _) if bits & AVP_HIDDEN != 0 => {
                    return Err("the VCCV AVP is hidden; unhide it first");
                }
                (0, AVP_VCCV, &[cc, cv]) => found = Self { cc, cv, extended_cv: 0 },
                (0, AVP_VCCV, _) => return Err("the VCCV AVP's length is not 8"),
                _ => {}
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_masks_round_trips_in_both_forms() {
        for [cc, cv] in (0..=u16::MAX).map(u16::to_be_bytes) {
            let plain = Capabilities { cc, cv, extended_cv: 0 };
            assert_eq!(
                (plain.emit_ldp(), plain.emit_avp()),
                (vec![0x0c, 4, cc, cv], [0, 8, 0, 0, 0, 0x60, cc, cv])
            );
            assert_eq!(Capabilities::parse_avps(&plain.emit_avp()), Ok(plain));
            let extended = Capabilities { extended_cv: cc ^ cv, ..plain };
            assert_eq!(
                Capabilities::parse_ldp(&[&[1, 4, 5, 0xdc], &extended.emit_ldp()[..]].concat()),
                Ok(extended)
            );
        }
    }

    #[test]
    fn bad_lengths_are_errors_and_a_lone_extension_is_ignored() {
        for bytes in [&[0x0c, 0][..], &[1, 1], &[0x0c, 4, 1], &[0x0c, 3, 1], &[0x0c]] {
            assert!(Capabilities::parse_ldp(bytes).is_err());
        }
        for bytes in [
            &[0, 0][..],
            &[0, 8, 0, 0, 0, 0x60, 1],
            &[0x40, 8, 0, 0, 0, 0x60, 1, 1],
            &[0, 7, 0, 0, 0, 0x60, 1],
        ] {
            assert!(Capabilities::parse_avps(bytes).is_err());
        }
        assert_eq!(Capabilities::parse_ldp(&[0x19, 4, 8, 0]), Ok(Capabilities::default()));
    }
}

//! The keys that name a pseudowire for LSP ping and for signalling.

use std::net::Ipv4Addr;

use toml::de::DeValue;

use super::error::Problem;
use super::fields::Fields;
use super::values::{choice, hex_bytes, integer, string};
use crate::wire::fec::{Attachment, Fec, PW_TYPE_ETHERNET, PW_TYPE_ETHERNET_VLAN, PwId};
use crate::wire::ip::Addresses;
use crate::wire::mep_id::MAX_AGI_LEN;

pub const KEYS: &[&str] = &["pw_id", "fec129", "l2vpn", "pw_type"];

/// `None` if the pseudowire has no name, or lacks the addresses that go with it.
pub(super) fn read(
    fields: &Fields<'_>,
    addresses: Option<Addresses>,
) -> Result<Option<Fec>, Problem> {
    fields.one_of(&KEYS[..3])?;
    let pw_type = fields.get("pw_type", pw_type)?.unwrap_or(PW_TYPE_ETHERNET);
    if let Some(table) =
        fields.table("l2vpn", r#"{ rd = "65001:1", local_ve_id = 1, remote_ve_id = 2 }"#)?
    {
        table.allow(&[&["rd", "local_ve_id", "remote_ve_id"]])?;
        let id = |key: &str| table.require(key, "1", integer(0..=65_535));
        let distinguisher = table.require("rd", "\"65001:1\"", distinguisher)?;
        let id =
            PwId::L2vpn { distinguisher, source: id("local_ve_id")?, target: id("remote_ve_id")? };
        return Ok(Some(Fec { addresses: None, pw_type, id }));
    }
    let id = match fields.table(
        "fec129",
        r#"{ local_aii = "65001:192.0.2.1:7", remote_aii = "65001:192.0.2.2:7" }"#,
    )? {
        Some(table) => {
            table.allow(&[&["agi", "agi_type", "local_aii", "remote_aii"]])?;
            let aii = |key: &str| table.require(key, "\"65001:192.0.2.1:7\"", individual);
            Some(PwId::Fec129 {
                group: group(&table)?,
                source: aii("local_aii")?,
                target: aii("remote_aii")?,
            })
        }
        None => fields.get("pw_id", integer(1..=u32::MAX))?.map(PwId::Fec128),
    };
    Ok(id.filter(|_| addresses.is_some()).map(|id| Fec { addresses, pw_type, id }))
}

/// A name, or a number from IANA's list of pseudowire types.
pub(super) fn pw_type(value: &DeValue<'_>) -> Result<u16, String> {
    if value.as_str().is_none_or(|text| text.trim().starts_with(|c: char| c.is_ascii_digit())) {
        return integer(1..=0x7fff)(value);
    }
    choice(&[("ethernet", PW_TYPE_ETHERNET), ("ethernet-vlan", PW_TYPE_ETHERNET_VLAN)])(value)
}

/// The `agi` and `agi_type` keys of a table.
pub(super) fn group(fields: &Fields<'_>) -> Result<Attachment, Problem> {
    let bytes = |value: &DeValue<'_>| {
        let bytes = distinguisher(value).map(Vec::from).or_else(|_| hex_bytes(value))?;
        if bytes.len() > MAX_AGI_LEN {
            Err(format!("too long; give at most {MAX_AGI_LEN} bytes"))
        } else {
            Ok(bytes)
        }
    };
    let value = fields.get("agi", bytes)?.unwrap_or_default();
    Ok(Attachment { kind: fields.get("agi_type", integer(0..=255))?.unwrap_or(1), value })
}

/// A route distinguisher, of the type that its first part needs.
fn distinguisher(value: &DeValue<'_>) -> Result<[u8; 8], String> {
    let text = string(value)?;
    let parse = || {
        let (first, second) = text.trim().split_once(':')?;
        let short = || second.parse::<u16>().ok().map(u64::from);
        match (first.parse::<u32>(), first.parse::<Ipv4Addr>()) {
            (Ok(asn @ ..=0xffff), _) => {
                Some(u64::from(asn) << 32 | u64::from(second.parse::<u32>().ok()?))
            }
            (Ok(asn), _) => Some(2 << 48 | u64::from(asn) << 16 | short()?),
            (_, address) => Some(1 << 48 | u64::from(address.ok()?.to_bits()) << 16 | short()?),
        }
    };
    parse().map(u64::to_be_bytes).ok_or_else(|| {
        format!("{text:?} is no route distinguisher; write it like \"65001:1\" or \"192.0.2.1:1\"")
    })
}

/// Type 1 is a number or an address; type 2 is a global ID, a prefix and a circuit.
fn individual(value: &DeValue<'_>) -> Result<Attachment, String> {
    let text =
        integer::<u32>(0..=u32::MAX)(value).map(|n| n.to_string()).or_else(|_| string(value))?;
    let word = |part: &str| {
        part.parse().ok().or_else(|| part.parse().ok().map(Ipv4Addr::to_bits)).map(u32::to_be_bytes)
    };
    match text.trim().split(':').map(word).collect::<Option<Vec<[u8; 4]>>>() {
        Some(words) if words.len() == 1 => Ok(Attachment { kind: 1, value: words.concat() }),
        Some(words) if words.len() == 3 => Ok(Attachment { kind: 2, value: words.concat() }),
        _ => Err(format!(
            "{text:?} is no attachment identifier; write a number, or \"65001:192.0.2.1:7\""
        )),
    }
}

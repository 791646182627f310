//! Values that are valid, and probably not what was meant. Earlier releases read them,
//! so they cannot be errors.

use toml::de::DeValue;

use super::characters::{Odd, explain_value};
use super::values::{mac, split_peer_suffix};
use crate::proto::vccv::CcType;
use crate::wire::ethernet::Mac;

const INTERFACE_KEYS: [&str; 5] =
    ["interface", "also_receive_on", "attachment_circuit", "core_interfaces", "prepared_veths"];

/// What is odd about a key's value, or about one item of its list.
pub(super) fn about(key: &str, value: &DeValue<'_>) -> Option<String> {
    match (key, value.as_str()) {
        ("description", _) => None,
        (_, Some(text)) if has_odd_character(text) => explain_value(text),
        ("cc", _) => hex_cc_type(value),
        ("next_hop_mac", _) if mac(value) == Ok(Mac::default()) => Some(
            "no device has the all-zero MAC, so a real link drops the frames; give the next hop's MAC, or its address as next_hop".into(),
        ),
        (_, Some(name)) if INTERFACE_KEYS.contains(&key) && split_peer_suffix(name).is_none() => {
            let (own, _) = name.split_once('@')?;
            Some(format!("`ip link` shows the parent after the @, which is no part of the name; write {own:?}"))
        }
        _ => None,
    }
}

fn has_odd_character(text: &str) -> bool {
    !text.is_ascii()
        && text.chars().enumerate().any(|(index, character)| match Odd::of(character) {
            Some(Odd::Invisible) => true,
            Some(Odd::CurlyQuote) => index == 0,
            _ => false,
        })
}

/// The RFCs give each type a number and a bit, and hex suggests that the bit was meant.
fn hex_cc_type(value: &DeValue<'_>) -> Option<String> {
    let quoted = || Some(value.as_str()?.trim().to_lowercase().strip_prefix("0x")?.to_owned());
    let bare = value.as_integer().filter(|n| n.radix() == 16).map(|n| n.as_str().to_owned());
    let number = u8::from_str_radix(&bare.or_else(quoted)?, 16).ok()?;
    let running = CcType::ALL.get(usize::from(number).checked_sub(1)?)?.name();
    let start = format!("{number:#04x} is read as type {number}, {running:?}, and not as a mask");
    Some(match CcType::ALL.iter().find(|&&cc| cc as u8 == number && cc.name() != running) {
        Some(meant) => format!("{start}; if you meant the mask, write {:?}", meant.name()),
        None => format!("{start}; write {running:?}"),
    })
}

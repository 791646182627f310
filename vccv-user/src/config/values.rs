//! Converters for single values. Each error says what to write instead.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use toml::de::DeValue;

use super::VERSION;
use super::fields::Convert;
use super::suggestions::suggest;
use crate::wire::ethernet::Mac;
use crate::wire::mpls::Label;

/// Never quotes the value, which could be a key.
pub fn string(value: &DeValue<'_>) -> Result<String, String> {
    let remedy = match value {
        DeValue::String(text) => return Ok(text.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => "give one value, with no brackets",
        _ => "put it in quotes",
    };
    Err(format!("expected text, found {}; {remedy}", value.type_str()))
}

/// What other configuration languages take for true and false.
pub fn truth(word: &str) -> Option<bool> {
    match word.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "enable" | "enabled" => Some(true),
        "false" | "no" | "off" | "disable" | "disabled" => Some(false),
        _ => None,
    }
}

pub fn boolean(value: &DeValue<'_>) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| {
        let meant = value.as_str().and_then(truth).or(number(value).map(|n| n != 0));
        let meant = meant.map_or("true or false".into(), |truth| truth.to_string());
        format!("expected a truth value; write {meant}, without quotes")
    })
}

fn number(value: &DeValue<'_>) -> Option<i128> {
    value.as_integer().and_then(|n| i128::from_str_radix(n.as_str(), n.radix()).ok())
}

pub fn integer<T: TryFrom<i128>>(range: RangeInclusive<u32>) -> impl Convert<T> {
    move |value: &DeValue<'_>| {
        let (least, most) = (*range.start(), *range.end());
        let wanted = || format!("use a whole number from {least} to {most}");
        let n =
            number(value).ok_or_else(|| match value.as_str().map(|text| text.trim().parse()) {
                Some(Ok(n)) if range.contains(&n) => {
                    format!("found text; write {n}, without quotes")
                }
                _ => format!("found {}; {}", value.type_str(), wanted()),
            })?;
        let fits = (i128::from(least)..=i128::from(most)).contains(&n);
        T::try_from(n)
            .ok()
            .filter(|_| fits)
            .ok_or_else(|| format!("{n} is out of range; {}", wanted()))
    }
}

pub fn version(value: &DeValue<'_>) -> Result<u32, String> {
    match integer(1..=u32::MAX)(value)? {
        version @ ..=VERSION => Ok(version),
        newer => {
            Err(format!("format {newer} is newer than this release's {VERSION}; upgrade vccv"))
        }
    }
}

pub fn list<T>(most: usize, item: impl Convert<T>) -> impl Convert<Vec<T>> {
    move |value: &DeValue<'_>| {
        let items = value.as_array().ok_or("expected a list; put the values in [ ]")?;
        if items.len() > most {
            return Err(format!("{} values are too many; give at most {most}", items.len()));
        }
        items.iter().map(|value| item(value.get_ref())).collect()
    }
}

/// One of some names, in any case.
pub fn choice<T: Copy>(options: &[(&'static str, T)]) -> impl Convert<T> {
    move |value: &DeValue<'_>| {
        let text = string(value)?;
        let found = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|&(_, option)| option).ok_or_else(|| {
            format!(
                "{text:?} is unknown; {}",
                suggest(&text, options.iter().map(|&(name, _)| name))
            )
        })
    }
}

/// One of some names, or its code, which the RFCs give in hex.
pub fn coded<T: Copy>(options: &[(&'static str, u8, T)]) -> impl Convert<T> {
    name_or_number(options, |code| format!("{code:#04x}"))
}

/// One of some names, or its number, which the RFCs give in decimal.
pub fn numbered<T: Copy>(options: &[(&'static str, u8, T)]) -> impl Convert<T> {
    name_or_number(options, |number| number.to_string())
}

fn name_or_number<T: Copy>(
    options: &[(&'static str, u8, T)],
    show: fn(u8) -> String,
) -> impl Convert<T> {
    move |value: &DeValue<'_>| {
        let quoted = || match value.as_str()?.trim().to_lowercase() {
            text if text.starts_with("0x") => i128::from_str_radix(&text[2..], 16).ok(),
            text => text.parse().ok(),
        };
        let Some(n) = number(value).or_else(quoted) else {
            let names: Vec<(&str, T)> =
                options.iter().map(|&(name, _, option)| (name, option)).collect();
            return choice(&names)(value);
        };
        options
            .iter()
            .find(|&&(_, code, _)| i128::from(code) == n)
            .map(|&(.., option)| option)
            .ok_or_else(|| {
                let known: Vec<String> = options
                    .iter()
                    .map(|(name, code, _)| format!("{name:?} ({})", show(*code)))
                    .collect();
                format!("{n} is unknown; use one of: {}", known.join(", "))
            })
    }
}

pub fn duration(value: &DeValue<'_>) -> Result<Duration, String> {
    let bare = value.as_integer().map(|n| n.as_str()).or(value.as_float().map(|n| n.as_str()));
    let text = bare.map_or_else(|| string(value), |n| Ok(n.to_owned()))?;
    if text.trim().parse::<f64>().is_ok() {
        return Err(format!("{0} needs a unit; write \"{0}ms\" or \"{0}s\"", text.trim()));
    }
    let plain = text.to_lowercase().replace(['µ', 'μ'], "u").replace('\u{a0}', " ");
    humantime::parse_duration(plain.trim()).map_err(|_| {
        format!("{text:?} is not a time; write it like \"3.3ms\", \"3300us\" or \"1s\"")
    })
}

pub fn duration_within(least: &'static str, most: &'static str) -> impl Convert<Duration> {
    move |value: &DeValue<'_>| {
        let [low, high] =
            [least, most].map(|text| humantime::parse_duration(text).unwrap_or_default());
        Some(duration(value)?)
            .filter(|span| (low..=high).contains(span))
            .ok_or_else(|| format!("out of range; use {least:?} to {most:?}"))
    }
}

/// Never quotes the value, which could be a key.
pub fn hex_bytes(value: &DeValue<'_>) -> Result<Vec<u8>, String> {
    crate::wire::unhex(&string(value)?)
        .ok_or_else(|| "write pairs of hex digits, like \"0a0b0c0d\"".into())
}

/// A BFD interval, in microseconds.
pub fn interval(value: &DeValue<'_>) -> Result<u32, String> {
    let micros = u32::try_from(duration(value)?.as_micros()).ok().filter(|&us| us >= 1000);
    micros.ok_or_else(|| "out of range; use \"1ms\" to \"4294s\"".into())
}

pub fn label(value: &DeValue<'_>) -> Result<Label, String> {
    let label = integer(16..=Label::MAX)(value)?;
    Label::unreserved(label).ok_or_else(|| format!("{label} is reserved"))
}

/// A label that may be pushed for a tunnel, which includes explicit null.
pub fn tunnel_label(value: &DeValue<'_>) -> Result<Label, String> {
    let null = number(value).filter(|n| matches!(n, 0 | 2)).and_then(|n| Label::new(n as u32));
    null.map_or_else(|| label(value).map_err(|e| format!("{e}, or 0 or 2 for explicit null")), Ok)
}

pub fn address(value: &DeValue<'_>) -> Result<IpAddr, String> {
    let text = string(value)?;
    let parse = |text: &str| {
        let address = text.trim().parse::<IpAddr>().ok()?.to_canonical();
        (!address.is_unspecified() && !address.is_multicast()).then_some(address)
    };
    let before = |mark: char| parse(text.split_once(mark)?.0);
    parse(&text).ok_or_else(|| match (before('/'), before('%')) {
        (_, Some(bare)) => {
            format!("{text:?} has a zone, and interface gives that; write \"{bare}\"")
        }
        (Some(bare), _) => format!("{text:?} has a prefix length; write \"{bare}\""),
        _ => format!(
            "{text:?} is not a unicast address; write it like \"192.0.2.1\" or \"2001:db8::1\""
        ),
    })
}

pub fn socket_address(value: &DeValue<'_>) -> Result<std::net::SocketAddr, String> {
    let text = string(value)?;
    text.trim().parse().map_err(|_| {
        format!("{text:?} is not an address and a port; write it like \"127.0.0.1:9885\"")
    })
}

pub fn mac(value: &DeValue<'_>) -> Result<Mac, String> {
    let text = string(value)?;
    text.parse()
        .map_err(|_| format!("{text:?} is not a MAC address; write it like \"02:00:00:00:00:02\""))
}

pub fn path(value: &DeValue<'_>) -> Result<PathBuf, String> {
    let text = string(value)?;
    if text.is_empty() || text.contains('\0') {
        return Err("expected a path".into());
    }
    Ok(text.into())
}

/// It goes to logs and terminals as it is, so it holds no control characters.
fn printable(value: &DeValue<'_>, lengths: RangeInclusive<usize>) -> Result<String, String> {
    let text = string(value)?.trim().to_owned();
    let is_hidden =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !lengths.contains(&text.len()) || text.contains(is_hidden) {
        return Err(format!(
            "use {} to {} bytes of printable text, on one line",
            lengths.start(),
            lengths.end()
        ));
    }
    Ok(text)
}

pub fn name(value: &DeValue<'_>) -> Result<String, String> {
    printable(value, 1..=128)
}

pub fn description(value: &DeValue<'_>) -> Result<String, String> {
    printable(value, 0..=255)
}

/// `ip link` shows a veth as `eth0@if2`. Returns the part that is its name.
pub fn split_peer_suffix(name: &str) -> Option<&str> {
    let (own, peer) = name.trim().trim_end_matches(':').rsplit_once("@if")?;
    (!own.is_empty() && peer.parse::<u32>().is_ok()).then_some(own)
}

pub fn interface(value: &DeValue<'_>) -> Result<String, String> {
    let text = name(value)?;
    let name = split_peer_suffix(&text).unwrap_or(&text);
    let is_valid = |name: &str| (1..=15).contains(&name.len()) && !name.contains([' ', '/']);
    match name.split_once('@') {
        _ if is_valid(name) => Ok(name.into()),
        Some((own, _)) if is_valid(own) => {
            Err(format!("{name:?} includes its parent; write {own:?}"))
        }
        _ => Err(format!("{name:?} is not an interface name; use one that `ip link` lists")),
    }
}

/// Whether a VLAN protocol is 802.1ad.
pub fn service_tag(value: &DeValue<'_>) -> Result<bool, String> {
    choice(&[("802.1q", false), ("802.1ad", true)])(value)
}

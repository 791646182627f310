//! The `[ldp]` table.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::Duration;

use toml::de::DeValue;

use super::auth;
use super::error::Problem;
use super::fields::Fields;
use super::values::{address, duration_within, interface};
use crate::proto::ldp::Settings;

const MAX_PASSWORD: usize = 80;

#[derive(Clone, PartialEq, Eq)]
pub struct Ldp {
    pub settings: Settings,
    /// For TCP MD5, by neighbour.
    pub passwords: BTreeMap<Ipv4Addr, Vec<u8>>,
    /// The VRF that its sockets are bound to.
    pub vrf: Option<String>,
}

impl std::fmt::Debug for Ldp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}

pub(super) fn ipv4(value: &DeValue<'_>) -> Result<Ipv4Addr, String> {
    match address(value)? {
        IpAddr::V4(address) => Ok(address),
        IpAddr::V6(_) => Err("LDP runs over IPv4 only; give an IPv4 address".into()),
    }
}

/// `None` for an empty table.
pub(super) fn read(fields: &Fields<'_>, dir: &Path) -> Result<Option<Ldp>, Problem> {
    fields.allow(&[&[
        "lsr_id",
        "transport_address",
        "hello_hold_time",
        "keepalive_time",
        "restart_hold",
        "neighbor",
        "vrf",
    ]])?;
    if fields.keys().next().is_none() {
        return Ok(None);
    }
    let lsr_id = fields.require("lsr_id", "\"192.0.2.1\"", ipv4)?;
    let seconds = |key: &str, default: u16| {
        Ok(fields
            .get(key, duration_within("3s", "65534s"))?
            .map_or(default, |span| span.as_secs() as u16))
    };
    let settings = Settings {
        lsr_id,
        transport: fields.get("transport_address", ipv4)?.unwrap_or(lsr_id),
        hello_hold_seconds: seconds("hello_hold_time", 45)?,
        keepalive_seconds: seconds("keepalive_time", 180)?,
        restart_hold: fields
            .get("restart_hold", duration_within("0s", "1h"))?
            .unwrap_or(Duration::from_secs(30))
            .as_nanos() as u64,
    };
    let mut passwords: BTreeMap<Ipv4Addr, Vec<u8>> = BTreeMap::new();
    for neighbor in fields.tables("neighbor", "[[ldp.neighbor]]")? {
        neighbor.allow(&[&["address"], &auth::SOURCES])?;
        let (source, password) = auth::secret(&neighbor, dir)?;
        if !(1..=MAX_PASSWORD).contains(&password.len()) {
            return Err(neighbor.problem(
                source,
                format!("{source}: a TCP MD5 key has 1 to {MAX_PASSWORD} bytes; change its length"),
            ));
        }
        if passwords.insert(neighbor.require("address", "\"192.0.2.2\"", ipv4)?, password).is_some()
        {
            return Err(neighbor.problem("address", "address is listed twice; remove one"));
        }
    }
    Ok(Some(Ldp { settings, passwords, vrf: fields.get("vrf", interface)? }))
}

//! A pseudowire's `l2tpv3` table.

use toml::de::DeValue;

use super::error::Problem;
use super::fields::Fields;
use super::values::{choice, hex_bytes, integer};
use crate::proto::encap::L2tp;
use crate::wire::ip::Addresses;
use crate::wire::l2tp::PORT;

const PORTS: [&str; 2] = ["local_port", "remote_port"];

pub(super) fn read(fields: &Fields<'_>, addresses: Addresses) -> Result<L2tp, Problem> {
    fields.allow(&[
        &["transport", "local_session_id", "remote_session_id", "local_cookie", "remote_cookie"],
        &PORTS,
    ])?;
    let over_udp =
        fields.get("transport", choice(&[("ip", false), ("udp", true)]))?.unwrap_or(true);
    if !over_udp {
        fields.refuse(&PORTS, "has no meaning over IP; remove it, or set transport = \"udp\"")?;
    }
    let port = |key: &str| Ok(fields.get(key, integer(1..=65_535))?.unwrap_or(PORT));
    let id = |key: &str| fields.require(key, "7", integer(1..=u32::MAX));
    let cookie = |key: &str| Ok(fields.get(key, cookie)?.unwrap_or_default());
    Ok(L2tp {
        addresses,
        ports: over_udp.then_some((port(PORTS[0])?, port(PORTS[1])?)),
        session_ids: (id("local_session_id")?, id("remote_session_id")?),
        cookies: (cookie("local_cookie")?, cookie("remote_cookie")?),
    })
}

fn cookie(value: &DeValue<'_>) -> Result<Vec<u8>, String> {
    let bytes = hex_bytes(value)?;
    if [0, 4, 8].contains(&bytes.len()) {
        Ok(bytes)
    } else {
        Err("a cookie has 0, 4 or 8 bytes; write 8 or 16 hex digits".into())
    }
}

//! What every kind of session has, and the `[[ip_peer]]` table.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use vccv_common::codes::MAX_VLANS;

use super::error::Problem;
use super::fields::Fields;
use super::profile::{self, Profiles};
use super::pseudowire;
use super::values::{address, choice, integer, interface, list, mac, name};
use crate::proto::bfd::Timers;
use crate::proto::encap::Encapsulation;
use crate::wire::ethernet::{Mac, Vlan};
use crate::wire::ip::Addresses;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Pseudowire,
    IpPeer,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Pseudowire, Self::IpPeer];

    pub fn name(self) -> &'static str {
        ["pseudowire", "ip-peer"][self as usize]
    }

    pub(super) fn table(self) -> &'static str {
        ["pseudowire", "ip_peer"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NextHop {
    /// Looked up in the kernel's neighbour table.
    Address(IpAddr),
    Mac(Mac),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub name: String,
    pub kind: Kind,
    pub interface: String,
    /// Other interfaces that the peer's packets may arrive on.
    pub also_receive_on: Vec<String>,
    pub next_hop: NextHop,
    pub vlans: Vec<Vlan>,
    pub timers: Timers,
    pub encapsulation: Encapsulation,
}

const KEYS: &[&str] =
    &["name", "profile", "interface", "next_hop", "next_hop_mac", "vlans", "outer_vlan_protocol"];
const IP_PEER_KEYS: &[&str] = &["local_address", "remote_address"];

impl Session {
    pub(super) fn read(
        kind: Kind,
        fields: &Fields<'_>,
        profiles: &Profiles,
    ) -> Result<Self, Problem> {
        let own_keys = match kind {
            Kind::Pseudowire => pseudowire::KEYS,
            Kind::IpPeer => IP_PEER_KEYS,
        };
        fields.allow(&[KEYS, profile::KEYS, own_keys])?;
        let name = fields.require("name", "\"acme-1\"", name)?;
        let main_interface = fields.require("interface", "\"eth0\"", interface)?;
        let profile = profile::for_session(fields, profiles)?;
        let encapsulation = match kind {
            Kind::Pseudowire => Encapsulation::Pseudowire(pseudowire::read(fields)?),
            Kind::IpPeer => Encapsulation::Ip(addresses(fields)?),
        };
        let mut also_receive_on =
            fields.get("also_receive_on", list(8, interface))?.unwrap_or_default();
        also_receive_on.retain(|other| *other != main_interface);
        also_receive_on.sort();
        also_receive_on.dedup();
        Ok(Self {
            name,
            kind,
            interface: main_interface,
            also_receive_on,
            next_hop: next_hop(fields, &encapsulation)?,
            vlans: vlans(fields)?,
            timers: profile.timers,
            encapsulation,
        })
    }

    /// Every interface that the session receives on. It sends on the first.
    pub fn interfaces(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.interface).chain(&self.also_receive_on).map(String::as_str)
    }
}

pub(super) fn addresses(fields: &Fields<'_>) -> Result<Addresses, Problem> {
    let local = fields.require("local_address", "\"192.0.2.1\"", address)?;
    let remote = fields.require("remote_address", "\"192.0.2.2\"", address)?;
    let problem = |message: &str| fields.problem("remote_address", message);
    if local == remote {
        return Err(problem("remote_address is the same as local_address; give the far end's"));
    }
    Addresses::new(local, remote).ok_or_else(|| {
        problem("remote_address and local_address differ in family; make both IPv4 or both IPv6")
    })
}

fn next_hop(fields: &Fields<'_>, encapsulation: &Encapsulation) -> Result<NextHop, Problem> {
    fields.not_both("next_hop", "next_hop_mac")?;
    match (fields.get("next_hop_mac", mac)?, encapsulation) {
        (Some(mac), _) => Ok(NextHop::Mac(mac)),
        (None, Encapsulation::Ip(addresses)) if !fields.has("next_hop") => {
            Ok(NextHop::Address(addresses.destination()))
        }
        (None, _) => fields
            .require("next_hop", "\"192.0.2.2\", or next_hop_mac", address)
            .map(NextHop::Address),
    }
}

fn vlans(fields: &Fields<'_>) -> Result<Vec<Vlan>, Problem> {
    let ids: Vec<u16> =
        fields.get("vlans", list(MAX_VLANS, integer(1..=4094)))?.unwrap_or_default();
    let service =
        fields.get("outer_vlan_protocol", choice(&[("802.1q", false), ("802.1ad", true)]))?;
    if service.is_some() && ids.is_empty() {
        return Err(
            fields.problem("outer_vlan_protocol", "outer_vlan_protocol needs a tag; add vlans")
        );
    }
    Ok(ids
        .iter()
        .enumerate()
        .map(|(i, &id)| Vlan { id, service: i == 0 && service == Some(true) })
        .collect())
}

//! What every kind of session has, and the `[[ip_peer]]` table.

use std::net::IpAddr;
use std::path::Path;

use serde::{Deserialize, Serialize};
use vccv_common::codes::MAX_VLANS;

use super::error::Problem;
use super::fields::Fields;
use super::values::{
    address, boolean, description, integer, interface, list, mac, name, service_tag, string,
};
use super::{Actions, Context, Forward, Vccv, actions, fec, forwarding, mep, profile, pseudowire};
use crate::proto::bfd::{Profile, Role};
use crate::proto::encap::{ControlChannel, Encapsulation, Labels, Transport};
use crate::proto::monitor::Plan;
use crate::wire::ethernet::{Mac, Vlan};
use crate::wire::ip::Addresses;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Pseudowire,
    IpPeer,
    Mep,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Pseudowire, Self::IpPeer, Self::Mep];

    pub fn name(self) -> &'static str {
        ["pseudowire", "ip-peer", "mep"][self as usize]
    }

    fn keys(self) -> [&'static [&'static str]; 7] {
        let [a, b, c, d]: [&[&str]; 4] = match self {
            Self::Pseudowire => {
                [pseudowire::KEYS, pseudowire::LABEL_KEYS, fec::KEYS, forwarding::KEYS]
            }
            Self::IpPeer => [IP_PEER_KEYS, &[], &[], &[]],
            Self::Mep => [mep::KEYS, pseudowire::LABEL_KEYS, &[], &[]],
        };
        [KEYS, profile::KEYS, actions::KEYS, a, b, c, d]
    }

    pub(super) fn table(self) -> &'static str {
        ["pseudowire", "ip_peer", "mep"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NextHop {
    /// Looked up in the kernel's neighbour table.
    Address(IpAddr),
    Mac(Mac),
}

/// What a pseudowire takes from the routing table, besides the next hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Routing {
    /// `None` leaves it to the interfaces.
    pub vrf: Option<Box<str>>,
    /// `tunnel_labels` is not set.
    pub takes_labels: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub name: String,
    pub kind: Kind,
    /// Empty if the route gives it.
    pub interface: String,
    /// Other interfaces that the peer's packets may arrive on.
    pub also_receive_on: Vec<String>,
    pub next_hop: NextHop,
    pub vlans: Vec<Vlan>,
    pub plan: Plan,
    pub encapsulation: Encapsulation,
    pub discriminator: Option<u32>,
    /// A pseudowire's VCCV settings.
    pub service: Option<Box<Vccv>>,
    pub actions: Option<Box<Actions>>,
    /// AdminDown, at either end, makes the path unusable.
    pub admin_down_fails: bool,
    /// Of OAM: the labels' traffic class, the VLAN priority and the IP precedence.
    pub traffic_class: u8,
    /// Present for a pseudowire that has no next hop but its `remote_address`.
    pub routing: Option<Routing>,
    /// For people.
    pub description: Option<Box<str>>,
}

const KEYS: &[&str] = &[
    "name",
    "description",
    "profile",
    "interface",
    "next_hop",
    "next_hop_mac",
    "vlans",
    "outer_vlan_protocol",
    "forwarding_key",
];
const IP_PEER_KEYS: &[&str] = &["local_address", "remote_address"];

impl Session {
    pub(super) fn is_key(word: &str) -> bool {
        Kind::ALL.into_iter().flat_map(Kind::keys).any(|keys| keys.contains(&word))
    }

    pub(super) fn read(
        kind: Kind,
        fields: &Fields<'_>,
        context: &Context,
        dir: &Path,
    ) -> Result<Self, Problem> {
        fields.allow(&kind.keys())?;
        let profile = profile::for_session(fields, &context.profiles, dir)?;
        let blocks = fields.get("block_on_misconnectivity", boolean)?.unwrap_or(true);
        let routing = routing(kind, fields)?;
        let mut session = Self {
            name: fields.require("name", "\"acme-1\"", name)?,
            kind,
            interface: match routing {
                Some(_) => fields.get("interface", interface)?.unwrap_or_default(),
                None => fields.require("interface", "\"eth0\"", interface)?,
            },
            routing,
            also_receive_on: fields.get("also_receive_on", list(8, interface))?.unwrap_or_default(),
            next_hop: NextHop::Mac(Mac::default()),
            vlans: vlans(fields)?,
            plan: Plan {
                profile: Profile::default(),
                timers: profile.timers,
                keys: profile.keys,
                carries_status: false,
                mep: None,
                blocks,
            },
            encapsulation: Encapsulation::Channel(ControlChannel::bare(Transport::Mpls(
                Labels::default(),
            ))),
            discriminator: None,
            service: None,
            actions: (profile.actions != Actions::default()).then(|| Box::new(profile.actions)),
            admin_down_fails: false,
            traffic_class: profile.traffic_class,
            description: fields
                .get("description", description)?
                .filter(|text| !text.is_empty())
                .map(Into::into),
        };
        session.also_receive_on.retain(|other| *other != session.interface);
        session.also_receive_on.sort();
        session.also_receive_on.dedup();
        match kind {
            Kind::Pseudowire => pseudowire::read(fields, &mut session, context.ldp.as_ref())?,
            Kind::IpPeer => session.encapsulation = Encapsulation::Ip(addresses(fields)?),
            Kind::Mep => mep::read(fields, &mut session)?,
        }
        // Nothing else would tell a static pseudowire that its peer no longer forwards.
        let is_static =
            session.negotiation().is_none_or(|signalling| signalling.received.is_some());
        session.admin_down_fails =
            profile.admin_down_fails.unwrap_or(is_static && session.forward().is_some());
        let has_circuit =
            session.service.as_ref().is_some_and(|service| service.attachment_circuit.is_some());
        if session.actions.as_ref().is_some_and(|actions| actions.drop_carrier) && !has_circuit {
            return Err(fields.problem("drop_carrier", "drop_carrier needs a pseudowire's attachment_circuit; add that, or set drop_carrier = false"));
        }
        if let Some(circuit) =
            session.service.as_ref().and_then(|service| service.attachment_circuit.as_deref())
            && session.actions.as_ref().is_some_and(|actions| actions.drop_carrier)
            && session
                .interfaces()
                .chain(context.daemon.core_interfaces.iter().map(String::as_str))
                .any(|name| name == circuit)
        {
            return Err(fields.problem("attachment_circuit", "attachment_circuit is the session's own interface or a core one, which drop_carrier would cut; name the customer's side"));
        }
        match next_hop(fields)? {
            Some(next_hop) => session.next_hop = next_hop,
            None if session.plan.profile.role == Role::Tail => {}
            None => {
                return Err(fields.problem(
                    "next_hop",
                    "next_hop is missing; add next_hop = \"192.0.2.2\", or next_hop_mac",
                ));
            }
        }
        Ok(session)
    }

    /// `None` unless it carries its circuit's frames.
    pub fn forward(&self) -> Option<&Forward> {
        self.service.as_ref()?.forward.as_ref()
    }

    /// The interface whose frames it carries.
    pub fn forwarded_port(&self) -> Option<&str> {
        self.forward().and(self.service.as_ref()?.attachment_circuit.as_deref())
    }

    /// The interfaces that the session names. It receives on each, and sends on the first.
    pub fn interfaces(&self) -> impl Iterator<Item = &str> {
        let own = Some(&self.interface).filter(|name| !name.is_empty());
        own.into_iter().chain(&self.also_receive_on).map(String::as_str)
    }

    /// Whether it receives on every core interface too. `core` is `core_interfaces`.
    pub(crate) fn receives_on_core(&self, core: &[String]) -> bool {
        self.routing.is_some()
            && self.vlans.is_empty()
            && (self.interface.is_empty() || !core.is_empty())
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

fn routing(kind: Kind, fields: &Fields<'_>) -> Result<Option<Routing>, Problem> {
    let has_next_hop = fields.has("next_hop") || fields.has("next_hop_mac");
    if kind != Kind::Pseudowire || has_next_hop || !fields.has("remote_address") {
        fields.refuse(&["vrf"], "is for a pseudowire that follows the route to remote_address; remove it, or remove the next hop")?;
        return Ok(None);
    }
    if !fields.has("interface") {
        fields.refuse(
            &["vlans", "also_receive_on"],
            "goes with interface; add that, or list the uplinks in core_interfaces",
        )?;
    }
    let vrf = fields.get("vrf", interface)?.map(Into::into);
    Ok(Some(Routing { vrf, takes_labels: !fields.has("tunnel_labels") }))
}

/// The far PE is the next hop, unless another is given.
fn next_hop(fields: &Fields<'_>) -> Result<Option<NextHop>, Problem> {
    let key = fields.one_of(&["next_hop", "next_hop_mac"])?.unwrap_or("remote_address");
    let read = match key {
        "next_hop_mac" => fields.get(key, mac).map(|mac| mac.map(NextHop::Mac)),
        _ => fields.get(key, address).map(|address| address.map(NextHop::Address)),
    };
    read.map_err(|problem| {
        let (what, other) = match key {
            "next_hop" if fields.get(key, mac).is_ok() => ("a MAC", "next_hop_mac"),
            "next_hop_mac" if fields.get(key, address).is_ok() => ("an IP address", "next_hop"),
            _ => return problem,
        };
        let text = fields.get(key, string).ok().flatten().unwrap_or_default();
        fields.problem(key, format!("{key}: that is {what}; write {other} = {text:?}"))
    })
}

fn vlans(fields: &Fields<'_>) -> Result<Vec<Vlan>, Problem> {
    let ids: Vec<u16> =
        fields.get("vlans", list(MAX_VLANS, integer(1..=4094)))?.unwrap_or_default();
    let service = fields.get("outer_vlan_protocol", service_tag)?;
    if service.is_some() && ids.is_empty() {
        return Err(fields.problem(
            "outer_vlan_protocol",
            "outer_vlan_protocol needs a tag; add vlans = [100], or remove this",
        ));
    }
    Ok(ids
        .iter()
        .enumerate()
        .map(|(i, &id)| Vlan { id, service: i == 0 && service == Some(true) })
        .collect())
}

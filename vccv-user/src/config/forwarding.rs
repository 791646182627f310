//! The keys of a pseudowire that carries its circuit's frames.

use toml::de::DeValue;

use super::error::Problem;
use super::fec::pw_type;
use super::fields::Fields;
use super::values::{boolean, choice, integer, interface, name, service_tag};
use crate::proto::encap::Labels;
use crate::wire::ethernet::{HEADER_LEN, Vlan};
use crate::wire::fec::{PW_TYPE_ETHERNET, PW_TYPE_ETHERNET_VLAN};

pub const KEYS: &[&str] = &[
    "forward",
    "circuit_vlan",
    "circuit_vlan_protocol",
    "keep_vlan",
    "customer_class",
    "backup_for",
    "revertive",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    /// `None` for the whole port. A backup has its primary's in any case.
    pub vlan: Option<Vlan>,
    /// Type 4, where every frame crosses with a service tag.
    pub is_tagged_mode: bool,
    pub keeps_vlan: bool,
    /// `None` takes it from each frame's priority.
    pub class: Option<u8>,
    pub backup_for: Option<String>,
    pub is_revertive: bool,
}

impl Forward {
    /// The MTU that the core needs for the circuit's longest frame, which has one tag beyond the
    /// circuit's MTU. `routed` is the number of labels that the route adds.
    pub(crate) fn core_mtu(
        &self,
        circuit_mtu: u32,
        has_vlan: bool,
        labels: &Labels,
        routed: usize,
    ) -> u32 {
        let tags = match (has_vlan, self.is_tagged_mode) {
            (true, false) => usize::from(self.keeps_vlan),
            (false, true) => 2,
            _ => 1,
        };
        let words = routed
            + labels.tunnel.len()
            + 1
            + usize::from(labels.flow.is_some())
            + usize::from(labels.control_word);
        circuit_mtu + (HEADER_LEN + 4 * (tags + words)) as u32
    }
}

pub(super) fn read(fields: &Fields<'_>) -> Result<Option<Forward>, Problem> {
    if fields.get("forward", boolean)? != Some(true) {
        let refused =
            fields.refuse(&KEYS[1..], "goes with forward = true; add that, or remove this");
        return refused.map(|()| None);
    }
    if fields.has("l2tpv3") {
        let message = "forward is for MPLS; remove it, and let the kernel carry L2TPv3 (`ip l2tp`)";
        return Err(fields.problem("forward", message));
    }
    fields.require("attachment_circuit", "\"eth2\"", interface)?;
    let kind = fields.get("pw_type", pw_type)?.unwrap_or(PW_TYPE_ETHERNET);
    if ![PW_TYPE_ETHERNET, PW_TYPE_ETHERNET_VLAN].contains(&kind) {
        let message =
            "pw_type: only Ethernet can be forwarded; use \"ethernet\" or \"ethernet-vlan\"";
        return Err(fields.problem("pw_type", message));
    }
    let id: Option<u16> = fields.get("circuit_vlan", integer(1..=4094))?;
    let backup_for = fields.get("backup_for", name)?;
    if id.is_none() {
        let keys = ["circuit_vlan_protocol", "keep_vlan"];
        let refused = if backup_for.is_some() { &keys[..1] } else { &keys };
        fields.refuse(refused, "goes with circuit_vlan; add that, or remove this")?;
    }
    if backup_for.is_some() && fields.get("standby", boolean)? == Some(true) {
        let message = "standby = true would keep the backup from ever taking over; remove it";
        return Err(fields.problem("standby", message));
    }
    let service = fields.get("circuit_vlan_protocol", service_tag)?.unwrap_or(false);
    Ok(Some(Forward {
        vlan: id.map(|id| Vlan { id, service }),
        is_tagged_mode: kind == PW_TYPE_ETHERNET_VLAN,
        keeps_vlan: fields.get("keep_vlan", boolean)?.unwrap_or(false),
        class: fields.get("customer_class", class)?.unwrap_or(Some(0)),
        backup_for,
        is_revertive: fields.get("revertive", boolean)?.unwrap_or(true),
    }))
}

fn class(value: &DeValue<'_>) -> Result<Option<u8>, String> {
    let from_priority = |_| choice(&[("priority", None)])(value);
    let class = integer(0..=7)(value).map(Some).or_else(from_priority);
    class.map_err(|_| "use a number from 0 to 7, or \"priority\"".into())
}

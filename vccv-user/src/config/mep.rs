//! The `[[mep]]` table.

use std::net::{IpAddr, Ipv4Addr};

use toml::de::DeValue;
use vccv_common::codes::{CHANNEL_BFD, CHANNEL_TP_CC};
use vccv_common::maps::{PATH_TP_LSP, PATH_TP_PSEUDOWIRE, PATH_TP_SECTION};

use super::error::Problem;
use super::fields::Fields;
use super::values::{address, boolean, choice, coded, integer};
use super::{Session, fec, pseudowire};
use crate::proto::bfd::{Profile, Role};
use crate::proto::encap::{ControlChannel, Encapsulation, Labels, TpPath, Transport};
use crate::proto::mep::Identifiers;
use crate::proto::vccv::CcType;
use crate::wire::mep_id::{MepId, Scope};
use crate::wire::mpls::Label;

pub const KEYS: &[&str] = &[
    "also_receive_on",
    "path",
    "mode",
    "role",
    "passive",
    "fixed_timers",
    "cc_channel",
    "local_id",
    "remote_id",
    "local_discriminator",
    "block_on_misconnectivity",
];

const PATHS: [(&str, u8); 3] =
    [("lsp", PATH_TP_LSP), ("pseudowire", PATH_TP_PSEUDOWIRE), ("section", PATH_TP_SECTION)];
const ROLES: [(&str, Role); 4] = [
    ("coordinated", Role::Peer),
    ("independent", Role::Sink),
    ("source", Role::Head),
    ("sink", Role::Tail),
];

/// Fills in the session's encapsulation, plan and discriminator.
pub(super) fn read(fields: &Fields<'_>, session: &mut Session) -> Result<(), Problem> {
    let path = fields.require("path", "\"lsp\"", choice(&PATHS))?;
    let role = fields.get("role", choice(&ROLES))?.unwrap_or_default();
    let (sends, receives) = (role != Role::Tail, role != Role::Head);
    let flag = |key: &str| fields.get(key, boolean).map(Option::unwrap_or_default);
    let profile = Profile {
        role,
        passive: flag("passive")?,
        transport: true,
        fixed_timers: flag("fixed_timers")?,
    };
    if profile.passive && role != Role::Peer {
        return Err(
            fields.problem("passive", "passive is for role = \"coordinated\"; remove one of them")
        );
    }
    let timers = session.plan.timers;
    if profile.fixed_timers && sends && receives && timers.tx != timers.rx {
        return Err(fields.problem(
            "fixed_timers",
            "fixed_timers needs one period for both directions; use interval",
        ));
    }
    let has_ids = fields.has("local_id") || fields.has("remote_id");
    let verifies =
        fields.get("mode", choice(&[("cc", false), ("cc-cv", true)]))?.unwrap_or(has_ids);
    let mut ids = identifiers(fields, path, verifies && sends, verifies && receives)?;
    ids.local = ids.local.filter(|_| verifies && sends);
    let channels =
        [("mpls-tp", CHANNEL_TP_CC as u8, CHANNEL_TP_CC), ("bfd", CHANNEL_BFD as u8, CHANNEL_BFD)];
    let cc_channel = fields.get("cc_channel", coded(&channels))?.unwrap_or(CHANNEL_TP_CC);

    let mut labels = if path == PATH_TP_SECTION {
        fields.refuse(
            pseudowire::LABEL_KEYS,
            "has no meaning on a section, which has only the GAL; remove it",
        )?;
        Labels { local: Some(Label::GAL), remote: Some(Label::GAL), ..Labels::default() }
    } else {
        pseudowire::labels(fields, receives, sends)?
    };
    if path == PATH_TP_LSP {
        fields.refuse(
            &["control_word", "flow_label"],
            "is for pseudowires; remove it, or change path",
        )?;
        labels.control_word = false;
    }
    (labels.local, labels.remote) =
        (labels.local.filter(|_| receives), labels.remote.filter(|_| sends));
    let cc = Some(if labels.control_word { CcType::Ach } else { CcType::Gal });
    let channel = ControlChannel {
        cc,
        tp: Some(TpPath { path, cc_channel }),
        ..ControlChannel::bare(Transport::Mpls(labels))
    };
    pseudowire::check_depth(fields, &channel)?;
    session.encapsulation = Encapsulation::Channel(channel);
    (session.plan.profile, session.plan.mep) = (profile, Some(Box::new(ids)));
    session.discriminator = fields.get("local_discriminator", integer(1..=u32::MAX))?;
    Ok(())
}

pub(super) fn identifiers(
    fields: &Fields<'_>,
    path: u8,
    needs_local: bool,
    needs_remote: bool,
) -> Result<Identifiers, Problem> {
    let read = |key: &str, needed: bool| match fields.table(key, &example(path))? {
        None if needed => Err(fields.problem(
            key,
            format!(
                "{key} is missing, and CV messages need it; add it, such as {key} = {}",
                example(path)
            ),
        )),
        table => table.map(|table| identifier(&table, path)).transpose(),
    };
    Ok(Identifiers {
        local: read("local_id", needs_local)?,
        remote: read("remote_id", needs_remote)?,
    })
}

fn example(path: u8) -> String {
    let rest = match path {
        PATH_TP_LSP => "tunnel = 7, lsp = 1",
        PATH_TP_SECTION => "if_num = 1",
        _ => "ac_id = 1",
    };
    format!("{{ global_id = 65001, node_id = \"192.0.2.1\", {rest} }}")
}

fn identifier(fields: &Fields<'_>, path: u8) -> Result<MepId, Problem> {
    let allow = |own: &[&str]| fields.allow(&[&["global_id", "node_id"], own]);
    let short = |key: &str| fields.require(key, "1", integer(0..=65_535));
    let scope = match path {
        PATH_TP_LSP => allow(&["tunnel", "lsp"])
            .and_then(|()| Ok(Scope::Lsp { tunnel: short("tunnel")?, lsp: short("lsp")? }))?,
        PATH_TP_SECTION => {
            allow(&["if_num"])?;
            Scope::Section { interface: fields.require("if_num", "1", integer(1..=u32::MAX))? }
        }
        _ => {
            allow(&["ac_id", "agi", "agi_type"])?;
            Scope::Pseudowire {
                circuit: fields.require("ac_id", "1", integer(0..=u32::MAX))?,
                group: fec::group(fields)?,
            }
        }
    };
    let global = fields.get("global_id", integer(0..=u32::MAX))?.unwrap_or(0);
    Ok(MepId::new(global, fields.require("node_id", "\"192.0.2.1\"", node)?, &scope))
}

fn node(value: &DeValue<'_>) -> Result<Ipv4Addr, String> {
    match integer(1..=u32::MAX)(value)
        .map(|bits| IpAddr::V4(Ipv4Addr::from_bits(bits)))
        .or_else(|_| address(value))
    {
        Ok(IpAddr::V4(node)) => Ok(node),
        _ => Err("write a node identifier like \"192.0.2.1\", or as a positive number".into()),
    }
}

//! The `[[pseudowire]]` table.

use std::time::Duration;

use vccv_common::codes::*;
use vccv_common::maps::PATH_TP_PSEUDOWIRE;

use super::error::Problem;
use super::fields::Fields;
use super::session::addresses;
use super::values::*;
use super::{Ldp, Negotiation, Session, Signalled, Vccv, fec, forwarding, l2tp, mep};
use crate::proto::bfd::Role;
use crate::proto::encap::{ControlChannel, Encapsulation, Labels, Transport};
use crate::proto::ping::PingType;
use crate::proto::selection::Carrier;
use crate::proto::static_status::DEFAULT_REFRESH;
use crate::proto::vccv::{CcType, CvType};
use crate::wire::capability::Capabilities;
use crate::wire::ip::Addresses;
use crate::wire::mpls::Label;

/// RFC 7189's CV type for coordinated mode without status.
const TP_COORDINATED: u8 = 0x04;

pub const LABEL_KEYS: &[&str] =
    &["local_label", "remote_label", "tunnel_labels", "flow_label", "control_word"];
pub const KEYS: &[&str] = &[
    "also_receive_on",
    "vrf",
    "l2tpv3",
    "cc",
    "cv",
    "signalling",
    "mtu",
    "ignore_mtu",
    "advertised",
    "received",
    "local_address",
    "remote_address",
    "ping",
    "ping_interval",
    "ping_limit",
    "attachment_circuit",
    "static_status",
    "status_refresh",
    "standby",
    "local_id",
    "remote_id",
    "block_on_misconnectivity",
];

/// Fills in the session's encapsulation, plan and service.
pub(super) fn read(
    fields: &Fields<'_>,
    session: &mut Session,
    ldp: Option<&Ldp>,
) -> Result<(), Problem> {
    let (mut local_address, remote_address) =
        (fields.get("local_address", address)?, fields.get("remote_address", address)?);
    let mut both = if local_address.is_some() && remote_address.is_some() {
        Some(addresses(fields)?)
    } else {
        None
    };
    if is_signalled(fields)? {
        let off = || {
            fields.problem(
                "signalling",
                "signalling = \"ldp\" needs LDP; add an [ldp] table with lsr_id = \"192.0.2.1\"",
            )
        };
        // A FEC names the ends of the LDP session (RFC 8029 §3.2.9).
        let ours = ldp.ok_or_else(off)?.settings.transport;
        both = Some(Addresses::V4(
            ours,
            fields.require("remote_address", "\"192.0.2.2\"", super::ldp::ipv4)?,
        ));
        local_address = local_address.or(Some(ours.into()));
        fields.refuse(&["remote_label", "received"], "is learned from the peer; remove it")?;
        fields.refuse(&["l2tpv3", "l2vpn", "static_status"], "does not go with LDP; remove it")?;
        if !fields.has("fec129") {
            fields.require::<u32>("pw_id", "100", integer(1..=u32::MAX))?;
        }
    } else {
        fields.refuse(
            &["mtu", "ignore_mtu"],
            "is for signalling = \"ldp\"; add that, or remove this",
        )?;
    }
    let mut channel = ControlChannel { local_address, ..ControlChannel::bare(transport(fields)?) };
    let forward = forwarding::read(fields)?;
    let mut service = Vccv {
        remote_address,
        fec: fec::read(fields, both)?.filter(|_| channel.labels().is_some()),
        attachment_circuit: fields.get("attachment_circuit", interface)?,
        status_refresh: status_refresh(fields, &channel, forward.is_some())?,
        forward,
        ping_interval: fields.get("ping_interval", duration_within("100ms", "1day"))?,
        requires_pings: fields.has("ping_interval")
            && (fields.has("ping") || fields.has("advertised")),
        standby: fields.get("standby", boolean)?.unwrap_or(false),
        ping_limit: fields.get("ping_limit", integer(1..=1_000_000))?,
        negotiation: negotiation(fields, channel.carrier())?,
    };
    if service.standby && !service.signals_status() {
        let message = match channel.labels() {
            Some(_) => {
                "standby must reach the peer; add static_status = true, or signalling = \"ldp\""
            }
            None => {
                "standby must reach the peer, which on L2TPv3 takes outside signalling; remove it"
            }
        };
        return Err(fields.problem("standby", message));
    }
    channel.static_status = service.status_refresh.is_some();
    if service.negotiation.is_none() {
        fields.refuse(
            &["received", "local_id", "remote_id"],
            "goes with advertised; add that, or remove this",
        )?;
        fixed_types(fields, &mut channel)?;
        channel.pings = pings(fields, &channel, &service, both)?;
    }
    if service.ping_interval.is_some() && service.negotiation.is_none() && channel.pings == 0 {
        return Err(fields.problem(
            "ping_interval",
            "ping_interval needs a type of ping; add ping = [\"icmp\"]",
        ));
    }
    check_depth(fields, &channel)?;
    session.plan.profile.role = if channel.cv.is_some() { Role::Peer } else { Role::Off };
    session.plan.carries_status = channel.cv.is_some_and(CvType::carries_status);
    session.encapsulation = Encapsulation::Channel(channel);
    let capabilities = service.negotiation.as_ref().map(|n| (n.advertised, n.received));
    session.service = (service != Vccv::default()).then(|| Box::new(std::mem::take(&mut service)));
    if let Some((advertised, received)) = capabilities {
        session
            .check_advertised(advertised)
            .map_err(|message| fields.problem("advertised", format!("advertised: {message}")))?;
        if let Some(received) = received {
            (session.encapsulation, session.plan, _) =
                session.negotiated(&Signalled { advertised, received, ..Signalled::default() });
        }
    }
    Ok(())
}

fn transport(fields: &Fields<'_>) -> Result<Transport, Problem> {
    let Some(table) = fields.table("l2tpv3", "{ local_session_id = 7, remote_session_id = 8 }")?
    else {
        // Signalling, ours or an outside daemon's, supplies the remote label.
        let is_learned =
            (fields.has("advertised") && !fields.has("received")) || is_signalled(fields)?;
        return labels(fields, true, !is_learned).map(Transport::Mpls);
    };
    fields.refuse(LABEL_KEYS, "is for MPLS; remove it, or remove l2tpv3")?;
    Ok(Transport::L2tp(Box::new(l2tp::read(&table, addresses(fields)?)?)))
}

pub(super) fn labels(
    fields: &Fields<'_>,
    needs_local: bool,
    needs_remote: bool,
) -> Result<Labels, Problem> {
    let read = |key: &str, needed: bool| {
        if needed { fields.require(key, "1001", label).map(Some) } else { fields.get(key, label) }
    };
    let local = read("local_label", needs_local)?;
    // With `true`, any label will do for OAM.
    let flow = |value: &toml::de::DeValue<'_>| match value.as_bool() {
        Some(is_on) => Ok(local.or(Label::unreserved(FIRST_UNRESERVED_LABEL)).filter(|_| is_on)),
        None => label(value).map(Some),
    };
    Ok(Labels {
        local,
        remote: read("remote_label", needs_remote)?,
        tunnel: fields
            .get("tunnel_labels", list(MAX_LABELS - 1, tunnel_label))?
            .unwrap_or_default(),
        flow: fields.get("flow_label", flow)?.flatten(),
        control_word: fields.get("control_word", boolean)?.unwrap_or(true),
    })
}

/// The far end reads no deeper a stack than we do.
pub(super) fn check_depth(fields: &Fields<'_>, channel: &ControlChannel) -> Result<(), Problem> {
    let Some(labels) = channel.labels() else { return Ok(()) };
    let has_gal = channel.cc == Some(CcType::Gal)
        || (!labels.control_word && (channel.cc.is_none() || channel.static_status));
    let has_alert = channel.cc.is_none_or(|cc| cc == CcType::RouterAlert);
    let depth = labels.tunnel.len()
        + 1
        + usize::from(has_alert)
        + usize::from(has_gal || labels.flow.is_some());
    if depth > MAX_LABELS {
        return Err(fields.problem("tunnel_labels", format!("tunnel_labels makes a stack of {depth} labels; at most {MAX_LABELS} fit, so remove some")));
    }
    Ok(())
}

fn is_signalled(fields: &Fields<'_>) -> Result<bool, Problem> {
    Ok(fields.get("signalling", choice(&[("static", false), ("ldp", true)]))?.unwrap_or(false))
}

/// `cc` and `cv`, where they are given. The inner `None` is `cv = "none"`.
fn named_types(fields: &Fields<'_>) -> Result<(Option<CcType>, Option<Option<CvType>>), Problem> {
    let cc_types = CcType::ALL.map(|cc| (cc.name(), (cc as u8).trailing_zeros() as u8 + 1, cc));
    let mut cv_types: Vec<(&str, u8, Option<CvType>)> =
        CvType::ALL.map(|cv| (cv.name(), cv as u8, Some(cv))).into();
    cv_types.push(("none", 0, None));
    Ok((fields.get("cc", numbered(&cc_types))?, fields.get("cv", coded(&cv_types))?))
}

fn fixed_types(fields: &Fields<'_>, channel: &mut ControlChannel) -> Result<(), Problem> {
    let control_word = channel.labels().is_none_or(|labels| labels.control_word);
    let (cc, cv) = named_types(fields)?;
    let default = if control_word {
        (CcType::Ach, CvType::BfdAch)
    } else {
        (CcType::RouterAlert, CvType::BfdUdp)
    };
    let cc = cc.unwrap_or(default.0);
    let cv = cv.unwrap_or(Some(default.1));
    let refuse_cc =
        |message: &str| Err(fields.problem("cc", format!("cc = {:?} {message}", cc.name())));
    match channel.carrier() {
        Carrier::L2tp if cc != CcType::Ach => {
            return refuse_cc("is for MPLS (RFC 5085 §6.1); use \"ach\"");
        }
        _ if cc.suits(control_word) => {}
        _ if control_word => {
            return refuse_cc(
                "is for pseudowires without a control word (RFC 7708 §3); use \"ach\", or set control_word = false",
            );
        }
        _ => {
            return refuse_cc(
                "needs a control word (RFC 5085 §5.1.1); use \"router-alert\", \"ttl\" or \"gal\"",
            );
        }
    }
    (channel.cc, channel.cv) = (Some(cc), cv);
    let Some(cv) = cv else { return Ok(()) };
    let message = if cv.is_raw() && !cc.has_ach(control_word) {
        let instead = if cv.carries_status() { CvType::BfdUdpStatus } else { CvType::BfdUdp };
        format!("needs a control word (RFC 5885 §3.3); use {:?}", instead.name())
    } else if !cv.is_raw() && channel.local_address.is_none() {
        "needs a source address (RFC 5885 §3.2); add a line such as local_address = \"192.0.2.1\""
            .into()
    } else if cv.carries_status() && channel.static_status {
        "carries status itself (RFC 6478 §4); remove static_status".into()
    } else {
        return Ok(());
    };
    Err(fields.problem("cv", format!("cv = {:?} {message}", cv.name())))
}

fn ping_bits(fields: &Fields<'_>) -> Result<u8, Problem> {
    let types = fields
        .get("ping", list(2, choice(&PingType::ALL.map(|kind| (kind.name(), kind as u8)))))?;
    Ok(types.into_iter().flatten().fold(0, |bits, bit| bits | bit))
}

fn pings(
    fields: &Fields<'_>,
    channel: &ControlChannel,
    service: &Vccv,
    both: Option<Addresses>,
) -> Result<u8, Problem> {
    let bits = ping_bits(fields)?;
    let message = if bits != 0 && both.is_none() {
        "ping needs the addresses of both PEs; add local_address and remote_address"
    } else if bits & CV_LSP_PING != 0 && channel.labels().is_none() {
        "ping: L2TPv3 has no LSP ping (RFC 5085 §6.2); use [\"icmp\"]"
    } else if bits & CV_LSP_PING != 0 && service.fec.is_none() {
        "ping: LSP ping needs the pseudowire's FEC; add pw_id, fec129 or l2vpn"
    } else {
        return Ok(bits);
    };
    Err(fields.problem("ping", message))
}

fn status_refresh(
    fields: &Fields<'_>,
    channel: &ControlChannel,
    forwards: bool,
) -> Result<Option<u16>, Problem> {
    // A peer that runs BFD over VCCV will not take a status message for a customer's frame.
    let is_usual = forwards
        && !is_signalled(fields)?
        && !fields.has("advertised")
        && named_types(fields)?.1.is_none_or(|cv| cv.is_some_and(|cv| !cv.carries_status()));
    if !fields.get("static_status", boolean)?.unwrap_or(is_usual) {
        return fields
            .refuse(&["status_refresh"], "goes with static_status = true; add that, or remove this")
            .map(|()| None);
    }
    if channel.labels().is_none() {
        return Err(fields
            .problem("static_status", "static_status is for MPLS, and on L2TPv3 the CV types that end in -status do its work; remove it"));
    }
    let refresh: Option<Duration> =
        fields.get("status_refresh", duration_within("1s", "65535s"))?;
    Ok(Some(refresh.map_or(DEFAULT_REFRESH, |refresh| refresh.as_secs() as u16)))
}

fn negotiation(fields: &Fields<'_>, carrier: Carrier) -> Result<Option<Negotiation>, Problem> {
    let ldp_mtu = is_signalled(fields)?
        .then(|| fields.get("mtu", integer(1..=65_535)))
        .transpose()?
        .map(|mtu| mtu.unwrap_or(1500));
    let advertised = match capabilities(fields, "advertised", carrier)? {
        Some(given) => fields
            .refuse(
                &["cc", "cv", "ping"],
                "is chosen from the capabilities; remove it, or remove advertised",
            )
            .map(|()| given)?,
        None if ldp_mtu.is_some() => {
            // LDP carries status, so the types that carry it too are left out (RFC 5885 §3.3).
            let (cc, cv) = named_types(fields)?;
            // Many routers offer LSP ping and nothing else.
            let pings = if fields.has("ping") { ping_bits(fields)? } else { CV_LSP_PING };
            let cv = cv.map_or(CV_BFD_UDP | CV_BFD_ACH, |cv| cv.map_or(0, |cv| cv as u8)) | pings;
            Capabilities {
                cc: cc.map_or(0x0f, |cc| cc as u8),
                cv,
                extended_cv: if fields.has("local_id") { TP_COORDINATED } else { 0 },
            }
        }
        None => return Ok(None),
    };
    let ids = if fields.has("local_id") || fields.has("remote_id") {
        Some(mep::identifiers(fields, PATH_TP_PSEUDOWIRE, true, true)?)
    } else {
        None
    };
    Ok(Some(Negotiation {
        advertised,
        received: capabilities(fields, "received", carrier)?,
        ids,
        ldp_mtu,
        ignore_mtu: fields.get("ignore_mtu", boolean)?.unwrap_or(false),
    }))
}

/// A table of masks, or the bytes of the LDP parameter or the L2TPv3 AVP in hex.
fn capabilities(
    fields: &Fields<'_>,
    key: &str,
    carrier: Carrier,
) -> Result<Option<Capabilities>, Problem> {
    if let Ok(Some(table)) = fields.table(key, "{ cc = 0x01, cv = 0x10 }") {
        table.allow(&[&["cc", "cv", "extended_cv"]])?;
        let mask = |key: &str| table.require(key, "0x01", integer(0..=255));
        return Ok(Some(Capabilities {
            cc: mask("cc")?,
            cv: mask("cv")?,
            extended_cv: table.get("extended_cv", integer(0..=255))?.unwrap_or(0),
        }));
    }
    fields.get(key, |value: &toml::de::DeValue<'_>| {
        let remedy = |message: &str| {
            format!("{message}; write it like {{ cc = 0x01, cv = 0x10 }} or \"0c040110\"")
        };
        carrier
            .parse_capabilities(&hex_bytes(value).map_err(|_| remedy("neither masks nor bytes"))?)
            .map_err(remedy)
    })
}

//! The OAM and LDP messages themselves.

use std::net::IpAddr;

use serde_json::Value;

use super::Layer;
use crate::proto::auth::AuthType;
use crate::wire::bfd::Control;
use crate::wire::fec::{Fec, PwId};
use crate::wire::ldp::{Element, LdpId, Message, Pdu, code};
use crate::wire::mep_id::MepId;
use crate::wire::{fault, icmp, lsp_ping, status};

fn malformed(name: &'static str, how: impl Into<String>) -> Layer {
    (name, vec![("malformed", how.into().into())])
}

/// A password is never shown.
pub fn bfd(bytes: &[u8], has_mep_id: bool) -> Vec<Layer> {
    let c = match Control::parse(bytes) {
        Ok(control) => control,
        Err(error) => return vec![malformed("bfd", format!("{error:?}").to_lowercase())],
    };
    let bits = [
        (c.poll, 'P'),
        (c.is_final, 'F'),
        (c.control_plane_independent, 'C'),
        (c.authenticated, 'A'),
        (c.demand, 'D'),
        (c.multipoint, 'M'),
    ];
    let flags: String = bits.iter().filter(|(set, _)| *set).map(|(_, letter)| letter).collect();
    let mut layers: Vec<Layer> = vec![(
        "bfd",
        vec![
            ("state", c.state.to_string().into()),
            ("diag", c.diag.code().into()),
            ("meaning", (c.diag.code() != 0).then(|| c.diag.words()).into()),
            ("flags", (!flags.is_empty()).then_some(flags).into()),
            ("multiplier", c.multiplier.into()),
            ("my_discriminator", c.my_discriminator.into()),
            ("your_discriminator", c.your_discriminator.into()),
            ("tx_us", c.desired_min_tx.into()),
            ("rx_us", c.required_min_rx.into()),
        ],
    )];
    let (packet, rest) = bytes.split_at(c.length.into());
    if let (true, &[kind, _, key_id, ref tail @ ..]) = (c.authenticated, &packet[24..]) {
        let name = AuthType::ALL
            .into_iter()
            .find(|&known| known as u8 == kind)
            .map_or(kind.to_string(), |known| known.name().into());
        let sequence = tail
            .get(1..)
            .and_then(<[u8]>::first_chunk)
            .filter(|_| (2..=5).contains(&kind))
            .map(|&b| u32::from_be_bytes(b));
        layers.push((
            "auth",
            vec![("type", name.into()), ("key_id", key_id.into()), ("sequence", sequence.into())],
        ));
    }
    if has_mep_id {
        layers.push(MepId::parse(rest).map_or(malformed("mep-id", "cut short"), |id| {
            ("mep-id", vec![("source", id.to_string().into())])
        }));
    }
    layers
}

pub fn icmp(echo: &icmp::Echo<'_>) -> Layer {
    let kind = if echo.is_reply { "reply" } else { "request" };
    (
        "icmp",
        vec![
            ("echo", kind.into()),
            ("identifier", echo.identifier.into()),
            ("sequence", echo.sequence.into()),
        ],
    )
}

fn name(id: &PwId) -> Value {
    match id {
        PwId::Fec128(id) => (*id).into(),
        other => other.to_string().into(),
    }
}

pub fn lsp_ping(bytes: &[u8], sender: IpAddr) -> Layer {
    let Some(echo) = lsp_ping::Echo::parse(bytes) else {
        return malformed("lsp-ping", "cut short");
    };
    let stack = lsp_ping::parse_tlvs(echo.tlvs)
        .into_iter()
        .flatten()
        .filter(|&(kind, _)| kind == lsp_ping::TLV_FEC_STACK);
    let fecs: Vec<(u16, &[u8])> =
        stack.filter_map(|(_, value)| lsp_ping::parse_tlvs(value)).flatten().collect();
    let pseudowire = fecs.iter().find_map(|&(kind, value)| Fec::parse(kind, value, sender));
    let is_reply = echo.kind == lsp_ping::REPLY;
    (
        "lsp-ping",
        vec![
            ("echo", if is_reply { "reply" } else { "request" }.into()),
            ("reply_mode", echo.reply_mode.into()),
            ("return_code", echo.code.into()),
            ("meaning", is_reply.then(|| lsp_ping::code_words(echo.code)).into()),
            ("handle", echo.handle.into()),
            ("sequence", echo.sequence.into()),
            (
                "fec_types",
                (!fecs.is_empty())
                    .then(|| fecs.iter().map(|fec| fec.0).collect::<Vec<u16>>())
                    .into(),
            ),
            ("pseudowire", pseudowire.map(|fec| name(&fec.id)).into()),
        ],
    )
}

pub fn status(bytes: &[u8]) -> Layer {
    let Some(m) = status::Message::parse(bytes) else {
        return malformed("pw-status", "no status TLV");
    };
    let fields = [
        ("bits", m.status.0.into()),
        ("meaning", m.status.words().into()),
        ("refresh_s", m.refresh_seconds.into()),
    ];
    (
        "pw-status",
        fields.into_iter().chain([("acknowledgement", m.is_acknowledgement.into())]).collect(),
    )
}

pub fn fault(bytes: &[u8]) -> Layer {
    let Some(m) = fault::Message::parse(bytes) else {
        return malformed("fault", "unknown or cut short");
    };
    let kind = format!("{:?}", m.kind).to_lowercase();
    (
        "fault",
        vec![
            ("type", kind.into()),
            ("link_down", m.link_down.into()),
            ("removed", m.removed.into()),
            ("refresh_s", m.refresh_seconds.into()),
        ],
    )
}

/// `None` if there is no whole PDU.
pub fn ldp(mut bytes: &[u8], layers: &mut Vec<Layer>) -> Option<()> {
    let before = layers.len();
    while let Ok(Some(pdu)) = Pdu::take(&mut bytes) {
        layers.extend(pdu.messages().iter().map(|message| match message {
            Ok(message) => ldp_message(message, pdu.sender),
            Err(status) => malformed("ldp", code::words(status.code)),
        }));
    }
    (layers.len() > before).then_some(())
}

/// The prefix elements of a FEC TLV (RFC 5036 §3.4.1), as far as they are well formed.
fn prefixes(mut bytes: &[u8]) -> Vec<String> {
    let next = || {
        let (&[2, 0, family, bits], rest) = bytes.split_first_chunk()? else { return None };
        let (prefix, rest) = rest.split_at_checked(usize::from(bits).div_ceil(8))?;
        let (mut v4, mut v6) = ([0; 4], [0; 16]);
        let address: IpAddr = match family {
            1 => v4
                .get_mut(..prefix.len())
                .map(|start| start.copy_from_slice(prefix))
                .map(|()| v4.into())?,
            2 => v6
                .get_mut(..prefix.len())
                .map(|start| start.copy_from_slice(prefix))
                .map(|()| v6.into())?,
            _ => return None,
        };
        bytes = rest;
        Some(format!("{address}/{bits}"))
    };
    std::iter::from_fn(next).collect()
}

fn ldp_message(m: &Message, sender: LdpId) -> Layer {
    let mut fields = vec![
        ("message", format!("{:?}", m.kind).to_lowercase().into()),
        ("from", sender.to_string().into()),
        ("label", m.label.into()),
    ];
    if let Some(hello) = m.hello {
        fields.extend([
            ("targeted", hello.targeted.into()),
            ("hold_s", hello.hold_seconds.into()),
            ("transport_address", m.transport.map(|address| address.to_string()).into()),
            ("configuration", m.configuration.into()),
        ]);
    }
    if let Some(session) = m.session {
        fields.extend([
            ("to", session.receiver.to_string().into()),
            ("version", session.version.into()),
            ("keepalive_s", session.keepalive_seconds.into()),
            ("max_pdu", session.max_pdu.into()),
        ]);
    }
    match &m.fec {
        Some(Element::Prefixes(bytes)) => fields.push(("prefixes", prefixes(bytes).into())),
        Some(Element::Wildcard) => fields.push(("wildcard", true.into())),
        _ => {}
    }
    if let Some(Element::Pseudowire(pw)) = &m.fec {
        let vccv = Some(pw.interface.capabilities).filter(|&masks| masks != Default::default());
        fields.extend([
            ("pseudowire", pw.id.as_ref().map(name).into()),
            ("pw_type", pw.pw_type.into()),
            ("control_word", pw.control_word.into()),
            ("mtu", pw.interface.mtu.into()),
            ("cc", vccv.map(|masks| masks.cc).into()),
            ("cv", vccv.map(|masks| masks.cv).into()),
        ]);
    }
    fields.extend([
        ("status", m.status.map(|status| code::words(status.code)).into()),
        ("pw_status", m.pw_status.map(|status| status.words()).into()),
    ]);
    ("ldp", fields)
}

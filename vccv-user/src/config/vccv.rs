//! A pseudowire's VCCV settings: what it has beyond its BFD session.

use std::net::IpAddr;
use std::time::Duration;

use vccv_common::codes::*;

use super::{Forward, Session};
use crate::proto::encap::Encapsulation;
use crate::proto::monitor::Plan;
use crate::proto::negotiation::{Negotiated, Negotiation, Signalled};
use crate::proto::selection::Refusal;
use crate::wire::capability::Capabilities;
use crate::wire::fec::Fec;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Vccv {
    pub remote_address: Option<IpAddr>,
    pub fec: Option<Fec>,
    pub attachment_circuit: Option<String>,
    pub forward: Option<Forward>,
    /// Seconds, if static status messages are on.
    pub status_refresh: Option<u16>,
    pub ping_interval: Option<Duration>,
    /// The file asks for periodic pings and names their type, so the peer must answer them.
    pub requires_pings: bool,
    /// Our end starts in standby (RFC 6870).
    pub standby: bool,
    /// Bytes a second that the responder may send, if not the default.
    pub ping_limit: Option<u32>,
    /// Present if the types come from capabilities.
    pub negotiation: Option<Negotiation>,
}

impl Vccv {
    /// Whether status bits have a way to the peer.
    pub(crate) fn signals_status(&self) -> bool {
        self.status_refresh.is_some() || self.negotiation.is_some()
    }
}

impl Session {
    /// `None` for a session that is no pseudowire, or has none of these settings.
    pub(crate) fn vccv(&self) -> Option<&Vccv> {
        self.service.as_deref()
    }

    pub(crate) fn fec(&self) -> Option<&Fec> {
        self.vccv()?.fec.as_ref()
    }

    /// The customer's port, whether or not we forward its frames.
    pub(crate) fn attachment_circuit(&self) -> Option<&str> {
        self.vccv()?.attachment_circuit.as_deref()
    }

    /// The name of the primary, if this is a backup.
    pub(crate) fn backup_for(&self) -> Option<&str> {
        self.forward()?.backup_for.as_deref()
    }

    /// The address that an IP peer sends from.
    pub(crate) fn local_address(&self) -> Option<IpAddr> {
        let Encapsulation::Ip(addresses) = self.encapsulation else { return None };
        Some(addresses.source())
    }

    pub fn negotiation(&self) -> Option<&Negotiation> {
        self.service.as_ref()?.negotiation.as_ref()
    }

    /// Refuses to advertise what the rest of the configuration cannot deliver.
    pub fn check_advertised(&self, advertised: Capabilities) -> Result<(), &'static str> {
        let channel = self.encapsulation.channel().ok_or("only a pseudowire has capabilities")?;
        let in_ip = CV_ICMP | CV_LSP_PING | CV_BFD_UDP | CV_BFD_UDP_STATUS;
        if advertised.cv & in_ip != 0 && channel.local_address.is_none() {
            Err("CV types 0x01 to 0x08 need a source address; add local_address")
        } else if advertised.cv & CV_LSP_PING != 0
            && self.service.as_ref().is_none_or(|service| service.fec.is_none())
        {
            Err(
                "LSP ping needs an MPLS pseudowire's FEC; add pw_id and remote_address, or clear CV bit 0x02",
            )
        } else if advertised.extended_cv != 0
            && self.negotiation().is_none_or(|negotiation| negotiation.ids.is_none())
        {
            Err("the MPLS-TP CV types need MEP identifiers; add local_id and remote_id")
        } else if channel.static_status
            && advertised.cv & (CV_BFD_UDP_STATUS | CV_BFD_ACH_STATUS) != 0
        {
            Err("static_status excludes CV types 0x08 and 0x20 (RFC 6478 §4); clear those bits")
        } else {
            Ok(())
        }
    }

    pub(crate) fn negotiate(&self, signalled: &Signalled) -> Negotiated {
        match (self.encapsulation.channel(), self.negotiation()) {
            (Some(channel), Some(negotiation)) => negotiation.apply(channel, &self.plan, signalled),
            _ => Negotiated {
                encapsulation: self.encapsulation.clone(),
                plan: self.plan.clone(),
                refusal: None,
            },
        }
    }

    /// The encapsulation and plan that a round of signalling gives, and why it gives no VCCV if so.
    pub fn negotiated(&self, signalled: &Signalled) -> (Encapsulation, Plan, Option<Refusal>) {
        let Negotiated { encapsulation, plan, refusal } = self.negotiate(signalled);
        (encapsulation, plan, refusal)
    }
}

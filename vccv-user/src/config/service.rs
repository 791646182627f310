//! What a pseudowire has beyond its BFD session, and how signalling fills in its types.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use vccv_common::codes::*;
use vccv_common::maps::PATH_TP_PSEUDOWIRE;

use super::Session;
use crate::proto::bfd::{Profile, Role};
use crate::proto::encap::{ControlChannel, Encapsulation, TpPath, Transport};
use crate::proto::mep::Identifiers;
use crate::proto::monitor::Plan;
use crate::proto::selection::{Refusal, Selection, select};
use crate::wire::capability::Capabilities;
use crate::wire::fec::Fec;
use crate::wire::mpls::Label;
use crate::wire::status::Status;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Service {
    pub remote_address: Option<IpAddr>,
    pub fec: Option<Fec>,
    pub attachment_circuit: Option<String>,
    /// Seconds, if static status messages are on.
    pub status_refresh: Option<u16>,
    pub ping_interval: Option<Duration>,
    /// Bytes a second that the responder may send, if not the default.
    pub ping_limit: Option<u32>,
    /// Present if the types come from capabilities.
    pub negotiation: Option<Negotiation>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Negotiation {
    pub advertised: Capabilities,
    /// From the file.
    pub received: Option<Capabilities>,
    /// For the MPLS-TP CV types.
    pub ids: Option<Identifiers>,
    /// Present if our own LDP signals the pseudowire.
    pub ldp_mtu: Option<u16>,
}

/// The outcome of signalling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signalled {
    pub advertised: Capabilities,
    pub received: Capabilities,
    /// These two replace the configured values.
    pub remote_label: Option<u32>,
    pub control_word: Option<bool>,
    /// The peer's.
    pub status: Status,
}

impl Session {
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

    /// The encapsulation and plan that a round of signalling gives, and why it gives no VCCV if so.
    pub fn negotiated(&self, signalled: &Signalled) -> (Encapsulation, Plan, Option<Refusal>) {
        let (Some(channel), Some(negotiation)) = (self.encapsulation.channel(), self.negotiation())
        else {
            return (self.encapsulation.clone(), self.plan.clone(), None);
        };
        let mut channel =
            ControlChannel { cc: None, cv: None, tp: None, pings: 0, ..channel.clone() };
        if let Transport::Mpls(labels) = &mut channel.transport {
            labels.remote = signalled.remote_label.and_then(Label::new).or(labels.remote);
            labels.control_word = signalled.control_word.unwrap_or(labels.control_word);
        }
        let mut plan = Plan {
            profile: Profile { role: Role::Off, ..Profile::default() },
            carries_status: false,
            mep: None,
            ..self.plan.clone()
        };
        let selection = select(signalled.advertised, signalled.received, channel.carrier());
        if let Ok(Selection { cc, bfd, tp, pings }) = selection {
            (channel.cc, channel.cv, channel.pings) = (Some(cc), bfd, pings);
            if let Some(cv) = bfd {
                (plan.profile.role, plan.carries_status) = (Role::Peer, cv.carries_status());
            }
            if let Some(tp) = tp {
                channel.tp = Some(TpPath { path: PATH_TP_PSEUDOWIRE, cc_channel: CHANNEL_TP_CC });
                plan.profile = Profile {
                    role: if tp.independent { Role::Sink } else { Role::Peer },
                    transport: true,
                    ..Profile::default()
                };
                (plan.carries_status, plan.mep) =
                    (tp.carries_status, negotiation.ids.clone().map(Box::new));
            }
        }
        (Encapsulation::Channel(channel), plan, selection.err())
    }
}

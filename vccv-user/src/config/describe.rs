//! A session as it was understood, with its defaults and its profile filled in, in words.

use std::time::Duration;

use humantime::format_duration;
use itertools::Itertools;

use super::{Forward, NextHop, Session, Vccv};
use crate::proto::bfd::Role;
use crate::proto::encap::{ControlChannel, Encapsulation, Transport};
use crate::proto::ping::PingType;
use crate::proto::time::Micros;
use crate::wire::capability::Capabilities;
use crate::wire::fec::PwId;

/// The topics whose change the peer, or the network between, must follow.
pub(crate) const SHARED_TOPICS: [&str; 5] =
    ["path", "encapsulation", "authentication", "signalling", "circuit"];

/// `None` if there are no parts.
fn join(parts: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    Some(parts.into_iter().flatten().collect::<Vec<String>>().join(", "))
        .filter(|text| !text.is_empty())
}

fn when(holds: bool, words: &str) -> Option<String> {
    holds.then(|| words.into())
}

impl Session {
    /// Each topic that applies to it, with its words. No secret is among them.
    pub(crate) fn describe(&self) -> Vec<(&'static str, String)> {
        let (timers, service) = (self.plan.timers, self.service.as_deref());
        let [tx, rx] = [timers.tx, timers.rx].map(|us| Micros(us.into()));
        let keys = self.plan.keys.as_ref().map(|keys| {
            let others: String =
                keys.others.iter().map(|key| format!(", also accepts key_id {}", key.id)).collect();
            format!("{}, sends key_id {}{others}", keys.kind.name(), keys.send.id)
        });
        let is_open = self.negotiation().is_some_and(|negotiation| negotiation.received.is_none());
        let encapsulation = self.describe_encapsulation(&self.encapsulation);
        let topics = [
            ("description", self.description.as_deref().map(Into::into)),
            ("path", self.describe_path()),
            (
                "encapsulation",
                Some(encapsulation + if is_open { ", until it is signalled" } else { "" }),
            ),
            ("timers", Some(format!("tx {tx}, rx {rx}, multiplier {}", timers.multiplier))),
            ("authentication", keys),
            ("mep", self.describe_mep()),
            ("signalling", service.and_then(signalling)),
            ("pings", service.and_then(|service| self.describe_pings(service))),
            ("circuit", service.and_then(circuit)),
            ("actions", self.describe_actions()),
        ];
        topics.into_iter().filter_map(|(topic, words)| Some((topic, words?))).collect()
    }

    fn describe_path(&self) -> Option<String> {
        let next_hop = match (&self.routing, self.next_hop) {
            _ if self.plan.profile.role == Role::Tail => "sends nothing".into(),
            (Some(_), NextHop::Address(address)) => format!("by the route to {address}"),
            (_, NextHop::Address(address)) => format!("by {address}"),
            (_, NextHop::Mac(mac)) => format!("by {mac}"),
        };
        let others = &self.also_receive_on;
        join([
            Some(next_hop),
            self.routing
                .as_ref()
                .and_then(|routing| Some(format!("in VRF {}", routing.vrf.as_ref()?))),
            (!self.interface.is_empty()).then(|| format!("on {}", self.interface)),
            (!others.is_empty()).then(|| format!("also receives on {}", others.join(" and "))),
            when(self.vlans.first().is_some_and(|tag| tag.service), "outer tag 802.1ad"),
            Some(format!("traffic class {}", self.traffic_class)),
        ])
    }

    fn describe_mep(&self) -> Option<String> {
        let (ids, profile) = (self.plan.mep.as_ref()?, self.plan.profile);
        join([
            Some(profile.role.mep_name().into()),
            when(profile.passive, "passive"),
            when(profile.fixed_timers, "fixed timers"),
            ids.local.map(|id| format!("sends CV as {id}")),
            ids.remote.map(|id| format!("expects {id}")),
            self.discriminator.map(|discriminator| format!("discriminator {discriminator}")),
            when(self.plan.blocks, "blocks traffic while mis-connected"),
        ])
    }

    fn describe_pings(&self, service: &Vccv) -> Option<String> {
        let bits = self.encapsulation.channel()?.pings;
        let kinds = PingType::ALL.map(|kind| when(bits & kind as u8 != 0, kind.name()));
        let every = service.ping_interval.map(|span| format!("every {}", format_duration(span)));
        let limit = service.ping_limit.map(|bytes| format!("answers up to {bytes} bytes a second"));
        join(kinds.into_iter().chain([every, limit]))
    }

    fn describe_actions(&self) -> Option<String> {
        let actions = self.actions.as_deref().cloned().unwrap_or_default();
        let span = |nanos: u64| format_duration(Duration::from_nanos(nanos));
        join([
            Some(format!("admin_down {}", if self.admin_down_fails { "fails" } else { "holds" })),
            (!actions.hook.is_empty()).then(|| format!("hook {:?}", actions.hook)),
            when(actions.drop_carrier, "drops the carrier"),
            actions.forwarding_key.map(|key| format!("forwarding_key {key}")),
            (actions.policy.hold_down != 0)
                .then(|| format!("hold-down {}", span(actions.policy.hold_down))),
            actions.policy.dampening.map(|d| {
                format!(
                    "dampens after {} flaps, with half-life {}, for up to {}",
                    d.flaps,
                    span(d.half_life),
                    span(d.longest)
                )
            }),
        ])
    }

    /// `encapsulation` is its own, or what signalling has made of that.
    pub(crate) fn describe_encapsulation(&self, encapsulation: &Encapsulation) -> String {
        let mut parts: Vec<String> =
            self.vlans.iter().map(|vlan| format!("VLAN {}", vlan.id)).collect();
        match encapsulation {
            Encapsulation::Ip(a) => {
                parts.push(format!("UDP from {} to {}", a.source(), a.destination()))
            }
            Encapsulation::Channel(channel) => {
                parts.push(transport(channel));
                parts.extend(
                    channel.tp.map(|tp| format!("MPLS-TP CC on channel {:#06x}", tp.cc_channel)),
                );
                if channel.tp.is_none() {
                    parts.push(format!(
                        "cc {}, cv {}",
                        channel.cc.map_or("none", |cc| cc.name()),
                        channel.cv.map_or("none", |cv| cv.name())
                    ));
                }
                parts.extend(channel.static_status.then(|| "static status".into()));
            }
        }
        parts.join(", ")
    }
}

fn signalling(service: &Vccv) -> Option<String> {
    let masks = |c: Capabilities| format!("cc mask {:#04x} and cv mask {:#04x}", c.cc, c.cv);
    let negotiation = service.negotiation.as_ref();
    let fec = service.fec.as_ref().map(|fec| {
        let name = match &fec.id {
            PwId::Fec128(_) => "pw_id",
            PwId::Fec129 { .. } => "fec129",
            PwId::L2vpn { .. } => "l2vpn",
        };
        format!("{name} {}, pw_type {}", fec.id, fec.pw_type)
    });
    join([
        negotiation
            .and_then(|n| n.ldp_mtu.zip(service.remote_address))
            .map(|(mtu, peer)| format!("LDP with {peer}, MTU {mtu}")),
        when(negotiation.is_some_and(|n| n.ignore_mtu), "any MTU at the peer"),
        fec,
        negotiation.map(|n| format!("advertises {}", masks(n.advertised))),
        negotiation.and_then(|n| Some(format!("the peer advertises {}", masks(n.received?)))),
        service.status_refresh.map(|seconds| format!("static status every {seconds}s")),
        when(service.standby, "starts in standby"),
    ])
}

fn circuit(service: &Vccv) -> Option<String> {
    let port = service.attachment_circuit.as_ref()?;
    let Some(Forward { vlan, is_tagged_mode, keeps_vlan, class, backup_for, is_revertive }) =
        &service.forward
    else {
        return Some(format!("follows the carrier of {port}, and forwards nothing"));
    };
    join([
        Some(match (vlan, backup_for) {
            (_, Some(primary)) => format!("forwards {port} as the backup for {primary}"),
            (Some(vlan), _) => format!(
                "forwards {}VLAN {} of {port}",
                if vlan.service { "802.1ad " } else { "" },
                vlan.id
            ),
            (None, _) => format!("forwards all of {port}"),
        }),
        Some(if *is_tagged_mode { "tagged mode" } else { "raw mode" }.into()),
        when(*keeps_vlan, "keeps the tag"),
        Some(
            class
                .map_or("class from the frame's priority".into(), |class| format!("class {class}")),
        ),
        when(!is_revertive, "not revertive"),
    ])
}

fn transport(channel: &ControlChannel) -> String {
    match &channel.transport {
        Transport::Mpls(labels) => {
            let stack = channel
                .cc
                .and_then(|cc| labels.stack(cc, false))
                .map(|stack| stack.iter().map(|entry| entry.label).collect());
            let out = stack.unwrap_or(Vec::from_iter(labels.remote));
            let or_none = |text: String| if text.is_empty() { "none".into() } else { text };
            let local = or_none(labels.local.map(|label| label.to_string()).unwrap_or_default());
            format!(
                "MPLS in {local} out {}, {}control word",
                or_none(out.iter().join("/")),
                if labels.control_word { "" } else { "no " }
            )
        }
        Transport::L2tp(l2tp) => {
            let over = l2tp
                .ports
                .map_or("IP".into(), |(local, remote)| format!("UDP {local} to {remote}"));
            format!(
                "L2TPv3 over {over} with {}, session in {} out {}",
                l2tp.addresses.destination(),
                l2tp.session_ids.0,
                l2tp.session_ids.1
            )
        }
    }
}

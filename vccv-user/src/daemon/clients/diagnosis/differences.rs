//! Holds a near miss against a session, and says what differs and which key to change.

use std::collections::HashSet;
use std::net::IpAddr;

use itertools::Itertools;
use vccv_common::codes::*;
use vccv_common::maps::{PATH_TP_LSP, PATH_TP_PSEUDOWIRE, PATH_TP_SECTION};

use super::sighting::{Content, Sighting};
use crate::daemon::clients::Session;
use crate::netlink::{Port, Tables};
use crate::proto::encap::{ControlChannel, Encapsulation, L2tp, Transport};
use crate::proto::vccv::CcType;
use crate::wire::ethernet::Mac;
use crate::wire::ip::Addresses;

/// What the classifier goes by on this host, besides the sessions.
pub struct Host<'a> {
    pub tables: &'a Tables,
    pub core_interfaces: &'a [String],
    pub port: &'a dyn Fn(&str) -> Option<Port>,
    pub is_local_tunnel: &'a dyn Fn(u32) -> bool,
}

pub struct Comparison<'a> {
    sighting: &'a Sighting,
    session: &'a Session<'a>,
    host: &'a Host<'a>,
    lsp_labels: &'a HashSet<u32>,
}

fn vlan_words(ids: &[u16]) -> String {
    if ids.is_empty() { "no VLAN tag".into() } else { format!("VLAN {}", ids.iter().join("/")) }
}

impl<'a> Comparison<'a> {
    pub fn new(
        sighting: &'a Sighting,
        session: &'a Session<'a>,
        host: &'a Host<'a>,
        lsp_labels: &'a HashSet<u32>,
    ) -> Self {
        Self { sighting, session, host, lsp_labels }
    }

    /// `None` if nothing differs, as after the fault has been mended.
    pub fn words(&self) -> Option<String> {
        let mut found: Vec<String> = Vec::from_iter(self.link());
        match (self.session.encapsulation(), self.sighting.addresses()) {
            (Encapsulation::Ip(ours), Some(theirs)) => {
                found.extend(self.plain_bfd().into_iter().chain(addresses(*ours, theirs)))
            }
            (Encapsulation::Channel(channel), theirs) => match (&channel.transport, theirs) {
                (Transport::Mpls(_), None) => {
                    found.extend(self.labels());
                    found.extend(self.channel(channel).or_else(|| self.content(channel)));
                }
                (Transport::L2tp(l2tp), Some(theirs)) => {
                    found.extend(
                        addresses(l2tp.addresses, theirs).into_iter().chain(self.l2tp(l2tp)),
                    );
                    found.extend(self.content(channel));
                }
                _ => return None,
            },
            (Encapsulation::Ip(_), None) => return None,
        }
        found.extend(self.destination_mac());
        let (what, device) = (self.sighting.names().1, self.sighting.device(self.host.tables));
        let (first, rest) = found.split_first()?;
        Some(rest.iter().fold(format!("{what} arrives on {device} {first}"), |text, next| {
            format!("{text}{} It also comes {next}", if text.ends_with('?') { "" } else { "." })
        }))
    }

    /// The tags that each of its interfaces on the frame's device adds.
    fn ports(&self) -> Vec<Vec<u16>> {
        let core = self.host.core_interfaces.iter().filter(|_| self.session.receives_on_core);
        let names = self.session.config().interfaces().chain(core.map(String::as_str));
        let ports = names.filter_map(self.host.port);
        let here = ports.filter(|port| port.devices.contains(&self.sighting.key.ingress.ifindex));
        here.map(|port| port.tags.iter().map(|tag| tag.id).collect()).collect()
    }

    fn expected_vlans(&self, port_tags: &[u16]) -> Vec<u16> {
        port_tags
            .iter()
            .copied()
            .chain(self.session.config().vlans.iter().map(|tag| tag.id))
            .collect()
    }

    pub fn is_on_its_link(&self) -> bool {
        self.ports().iter().any(|tags| self.expected_vlans(tags) == self.sighting.vlans())
    }

    /// It is addressed to us, and under no label that may be another router's.
    pub fn is_for_this_host(&self) -> bool {
        let first = self.open_labels().first().copied();
        let is_own = [self.session.local_label(), self.session.remote_label()].contains(&first);
        self.destination_mac().is_none() && (first.is_none() || is_own)
    }

    fn link(&self) -> Option<String> {
        if self.is_on_its_link() {
            return None;
        }
        let (theirs, is_routed) = (self.sighting.vlans(), self.session.receives_on_core);
        let Some(port_tags) = self.ports().into_iter().next() else {
            let remedy = match self.session.encapsulation() {
                _ if is_routed => "add that to core_interfaces",
                Encapsulation::Ip(_) => "change interface",
                Encapsulation::Channel(_) => "change interface, or add that to also_receive_on",
            };
            return Some(format!("instead of {}; {remedy}", self.session.interface()));
        };
        let remedy = match theirs.strip_prefix(&port_tags[..]) {
            _ if is_routed => "list the interface of that VLAN in core_interfaces".into(),
            None => "change interface to that of the VLAN".into(),
            Some([]) => "remove vlans".into(),
            Some(rest) => format!("set vlans = [{}]", rest.iter().join(", ")),
        };
        let (theirs, ours) = (vlan_words(&theirs), vlan_words(&self.expected_vlans(&port_tags)));
        Some(format!(
            "with {theirs}, and this session expects {ours}; {remedy}, or change the peer"
        ))
    }

    fn destination_mac(&self) -> Option<String> {
        let mac = Mac(self.sighting.seen.destination_mac);
        let is_ours = mac.0[0] & 1 == 1 || self.host.tables.links().any(|link| link.mac == mac);
        (!is_ours && !self.sighting.is_dropped()).then(|| {
            format!("addressed to {mac}, which is not this host's MAC; correct the peer's next hop")
        })
    }

    fn plain_bfd(&self) -> Option<String> {
        let port = self.sighting.key.destination_port;
        (port != PORT_BFD).then(|| {
            format!("for UDP port {port}, and vccv runs only single-hop BFD; make the peer's session single-hop")
        })
    }

    fn ends_here(&self, label: u32) -> bool {
        let is_anothers_lsp =
            self.lsp_labels.contains(&label) && Some(label) != self.session.local_label();
        is_anothers_lsp || (self.host.is_local_tunnel)(label)
    }

    /// Those that are not known as tunnel labels of ours.
    fn open_labels(&self) -> Vec<u32> {
        self.sighting.path_labels().filter(|&label| !self.ends_here(label)).collect()
    }

    fn labels(&self) -> Option<String> {
        let open = self.open_labels();
        let local = self.session.local_label()?;
        let above = match open.iter().position(|&label| label == local) {
            Some(depth) => &open[..depth],
            // `channel` says what is wrong with these.
            None if local == LABEL_GAL || open.is_empty() => return None,
            None => return Some(self.wrong_label(&open, local)),
        };
        let label = above.first()?;
        Some(format!(
            "under tunnel label {label}, which does not end here; have the hop before pop it, or, if it is this PE's own, add {} to local_tunnel_labels",
            above.iter().join(" and ")
        ))
    }

    fn wrong_label(&self, open: &[u32], local: u32) -> String {
        let own = if self.session.plan().mep.is_some() { "MEP" } else { "pseudowire" };
        if let Some(remote) = self.session.remote_label().filter(|remote| open.contains(remote)) {
            return format!(
                "with label {remote}, which is this {own}'s remote_label; are the labels swapped?"
            );
        }
        let (theirs, remedy) = match open {
            [label] => (format!("label {label}"), format!("set local_label = {label}, or have")),
            _ => (format!("labels {}", open.iter().join("/")), "have".into()),
        };
        format!("with {theirs}, and local_label is {local}; {remedy} the peer send {local}")
    }

    /// The kind of path, the control word and the CC type.
    fn channel(&self, channel: &ControlChannel) -> Option<String> {
        let (sighting, control_word) = (self.sighting, channel.labels()?.control_word);
        let is_on_section = sighting.path_labels().next().is_none();
        let has_gal = sighting.has_label(LABEL_GAL);
        let words = match channel.tp.map(|tp| tp.path) {
            Some(PATH_TP_SECTION) if is_on_section => return None,
            Some(PATH_TP_SECTION) => {
                "with a label above the GAL, and path is \"section\"; give both ends the same path"
            }
            _ if is_on_section => {
                "with the GAL alone, as on a section; give both ends the same path"
            }
            Some(PATH_TP_LSP) if has_gal => return None,
            Some(PATH_TP_LSP) => {
                "with no GAL, as on a pseudowire, and path is \"lsp\"; give both ends the same path"
            }
            Some(PATH_TP_PSEUDOWIRE) if has_gal => return None,
            _ if sighting.has_control_word() && !control_word => {
                "with a control word, and this session has none; set control_word = true, or turn it off at the peer"
            }
            _ if !sighting.has_control_word() && control_word => {
                "with no control word, and this session has one; set control_word = false, or turn it on at the peer"
            }
            Some(_) => return None,
            None => return self.cc_type(channel),
        };
        Some(words.into())
    }

    fn cc_type(&self, channel: &ControlChannel) -> Option<String> {
        let (sighting, ours) = (self.sighting, channel.cc?);
        let label = self.session.local_label().filter(|&label| sighting.has_label(label));
        let theirs = match label {
            _ if sighting.content() == Content::Status => return None,
            _ if sighting.has_label(LABEL_GAL) => CcType::Gal,
            _ if sighting.has_label(LABEL_ROUTER_ALERT) => CcType::RouterAlert,
            // Type 1 may come with any TTL.
            Some(label) if sighting.expires(label) && ours != CcType::Ach => CcType::Ttl,
            Some(_) if sighting.has_control_word() => CcType::Ach,
            _ => return None,
        };
        ((ours as u8 | channel.offered_cc) & theirs as u8 == 0).then(|| {
            let (theirs, ours) = (theirs.name(), ours.name());
            let remedy = self.remedy(&format!("set cc = {theirs:?}"));
            format!("as CC type {theirs:?}, and this session uses {ours:?}; {remedy}")
        })
    }

    /// `change` is what to do at this end, if the file sets the types.
    fn remedy(&self, change: &str) -> String {
        match self.session.config().negotiation() {
            Some(_) => "that was not agreed, so check what each end advertises".into(),
            None => format!("{change}, or change the peer"),
        }
    }

    fn content(&self, channel: &ControlChannel) -> Option<String> {
        let (key, content) = (&self.sighting.key, self.sighting.content());
        let accepted = channel.cv.map_or(0, |cv| cv as u8) | channel.offered_bfd | channel.pings;
        let lacks = |bits: u8| accepted & bits == 0;
        let cv = |theirs: &str| {
            let ours = channel.cv.map_or("none", |cv| cv.name());
            let status =
                if channel.cv.is_some_and(|cv| cv.carries_status()) { "-status" } else { "" };
            let remedy = self.remedy(&format!("set cv = \"{theirs}{status}\""));
            format!("as CV type {theirs:?}, and this session uses {ours:?}; {remedy}")
        };
        let ping = |kind: &str| {
            format!("and is not enabled; {}", self.remedy(&format!("add {kind:?} to ping")))
        };
        let is_v4 = channel.local_address.map(|address| address.is_ipv4());
        Some(match (content, channel.tp) {
            (Content::BfdAch | Content::TpCc, Some(tp)) if tp.cc_channel != key.channel_type => {
                let name = if content == Content::BfdAch { "bfd" } else { "mpls-tp" };
                format!(
                    "on channel {:#06x}, and this MEP uses {:#06x}; set cc_channel = {name:?}, or change the peer",
                    key.channel_type, tp.cc_channel
                )
            }
            (_, Some(_)) => return None,
            (Content::TpCc | Content::TpCv | Content::Fault, None) => {
                "and this session runs VCCV; make it a [[mep]], or change the peer".into()
            }
            (Content::BfdAch, _) if lacks(CV_BFD_ACH | CV_BFD_ACH_STATUS) => cv("bfd-ach"),
            (Content::BfdUdp, _) if lacks(CV_BFD_UDP | CV_BFD_UDP_STATUS) => cv("bfd-udp"),
            (Content::IcmpPing, _) if lacks(CV_ICMP) => ping("icmp"),
            (Content::LspPing, _) if lacks(CV_LSP_PING) => ping("lsp"),
            (Content::Status, _) if !channel.static_status => {
                "and is not enabled; set static_status = true, or turn it off at the peer".into()
            }
            (Content::Unknown, _) => {
                format!("on channel {:#06x}; turn that off at the peer", key.channel_type)
            }
            _ if key.ip_version != 0 && is_v4 == Some(key.ip_version != 4) => format!(
                "in IPv{0}, and local_address is not; give it an IPv{0} address, or change the peer",
                key.ip_version
            ),
            _ => return None,
        })
    }

    fn l2tp(&self, ours: &L2tp) -> Vec<String> {
        let (key, (local, remote)) = (&self.sighting.key, ours.session_ids);
        let id = match key.l2tp_session {
            id if id == local => None,
            id if id == remote => Some(format!(
                "with session ID {id}, which is this pseudowire's remote_session_id; are the IDs swapped?"
            )),
            id => Some(format!(
                "with session ID {id}, and local_session_id is {local}; set local_session_id = {id}, or have the peer send {local}"
            )),
        };
        let transport = match (ours.ports, key.destination_port) {
            (None, 0) => None,
            (None, _) => Some("over UDP, and this session runs over IP; set transport = \"udp\", or change the peer".into()),
            (Some(_), 0) => Some("directly over IP, and this session runs over UDP; set transport = \"ip\", or change the peer".into()),
            (Some((port, _)), theirs) => (port != theirs).then(|| {
                format!("for UDP port {theirs}, and local_port is {port}; set local_port = {theirs}, or change the peer")
            }),
        };
        let cookie = (usize::from(key.cookie_len) != ours.cookies.0.len()).then(|| {
            format!(
                "with a cookie of {} bytes, and local_cookie has {}; make it the cookie that the peer sends",
                key.cookie_len,
                ours.cookies.0.len()
            )
        });
        [id, transport, cookie].into_iter().flatten().collect()
    }
}

fn addresses(ours: Addresses, (source, destination): (IpAddr, IpAddr)) -> Option<String> {
    let (local, remote) = (ours.source(), ours.destination());
    Some(match (source == remote, destination == local) {
        (true, true) => return None,
        (false, true) => format!(
            "from {source}, and remote_address is {remote}; set remote_address = \"{source}\", or change the peer's source"
        ),
        (true, false) => format!(
            "for {destination}, and local_address is {local}; set local_address = \"{destination}\", or change the peer"
        ),
        (false, false) => format!(
            "from {source} for {destination}; make those remote_address and local_address, or change the peer"
        ),
    })
}

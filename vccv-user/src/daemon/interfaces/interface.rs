//! One interface: what the kernel says of it, and what the devices' thread has made of it.

use super::devices::{Purpose, Setup, Target};
use super::usage::{Usage, Use};
use crate::engine::PortId;
use crate::netlink::{Flag, Port, Tables};
use crate::proto::spread::Spread;
use crate::wire::ethernet::Vlan;

/// More sessions than this make no difference to how a device is set up.
const MANY_SESSIONS: isize = 4096;

/// The part of the kernel's tables that an interface's users depend on.
#[derive(Clone, Debug, PartialEq)]
pub struct Links {
    pub port: Result<Port, String>,
    /// The devices that frames leave on. There are none while the link is down.
    pub egress: Spread<u32>,
    /// The members of a bond that carry no traffic now.
    pub idle_members: Vec<u32>,
    pub exists: bool,
    pub is_enabled: bool,
    pub has_carrier: bool,
    pub mtu: u32,
    pub runs_lacp: bool,
    /// Why XDP cannot carry all of the interface's frames as a circuit.
    pub circuit_fault: Option<String>,
}

impl Links {
    /// A bucket stays on its device in `current` while that works.
    pub(super) fn read(name: &str, current: &Spread<u32>, tables: &Tables) -> Self {
        let (port, link) = (Port::resolve(name, tables), tables.find(name));
        let is_idle = |&device: &u32| tables.link(device).is_some_and(|link| link.is_standby);
        let devices = port.iter().flat_map(|port| &port.devices);
        Self {
            egress: port.as_ref().map(|port| port.egress(current, tables)).unwrap_or_default(),
            idle_members: devices.copied().filter(is_idle).collect(),
            exists: link.is_some(),
            is_enabled: link.is_some_and(|link| link.enabled),
            has_carrier: link.is_some_and(|link| link.running),
            mtu: link.map_or(0, |link| link.mtu),
            runs_lacp: link.is_some_and(|link| link.runs_lacp),
            circuit_fault: port.as_ref().ok().and_then(|port| port.circuit_fault(tables)),
            port,
        }
    }

    /// Keeps sessions off a bond's new members until those are set up, if any other works.
    pub(super) fn prefer_set_up(&mut self, current: &Spread<u32>, set_up: &[u32]) {
        let members = self.egress.members();
        let ready: Vec<(u32, u16)> =
            members.iter().filter(|it| set_up.contains(it)).map(|&it| (it, 1)).collect();
        if (1..members.len()).contains(&ready.len()) {
            self.egress = current.updated(&ready);
        }
    }

    /// The devices that frames arrive on, and the tags that they have there.
    pub fn ingress(&self) -> (&[u32], &[Vlan]) {
        self.port.as_ref().map_or((&[], &[]), |port| (&port.devices, &port.tags))
    }

    /// The kernel's links whose state concerns the interface.
    pub(super) fn ifindexes(&self, name: &str, tables: &Tables) -> Vec<u32> {
        let own = tables.find(name).map(|link| link.index);
        own.into_iter().chain(self.ingress().0.iter().copied()).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status<'a> {
    /// The devices' thread has not set it up yet.
    Pending,
    Ready,
    LinkDown,
    /// It is missing or unsuited, or setting it up failed. That is tried again.
    Refused(&'a str),
}

pub struct Interface {
    pub(super) name: String,
    pub(super) usage: Usage,
    /// The engines' number for it, once sessions may send on it.
    pub(super) port_id: Option<PortId>,
    pub(super) links: Links,
    pub(super) watched: Vec<u32>,
    /// What the devices' thread was last asked for.
    pub(super) purpose: Option<Purpose>,
    pub(super) setup: Option<Setup>,
}

impl Interface {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    pub fn port_id(&self) -> Option<PortId> {
        self.port_id
    }

    pub fn is_core(&self) -> bool {
        self.usage.has(Use::Core)
    }

    pub fn carries_sessions(&self) -> bool {
        self.is_core() || self.usage.sessions() > 0
    }

    pub fn status(&self) -> Status<'_> {
        match (&self.links.port, &self.setup) {
            (Err(why), _) | (_, Some(Setup { fault: Some(why), .. })) => Status::Refused(why),
            _ if self.is_down() => Status::LinkDown,
            (_, None) => Status::Pending,
            _ => Status::Ready,
        }
    }

    /// Says why the interface cannot carry sessions.
    pub fn fault(&self) -> Option<&str> {
        match self.status() {
            Status::Ready => None,
            Status::Pending => Some(BEING_SET_UP),
            Status::LinkDown => Some("the link is down"),
            Status::Refused(why) => Some(why),
        }
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.status(), Status::Refused(_))
    }

    pub fn is_down(&self) -> bool {
        self.links.egress.members().is_empty()
    }

    /// An interface with a fault may still send.
    pub fn can_send(&self) -> bool {
        self.setup.is_some() && !self.is_down()
    }

    /// Returns a device that the XDP program on any of ours may send on.
    pub fn stand_in_device(&self) -> Option<u32> {
        let device = self.links.egress.members().first().copied();
        device.filter(|_| self.setup.as_ref().is_some_and(|setup| setup.takes_redirects))
    }

    pub fn carries_stand_ins(&self) -> bool {
        let mut without = self.setup.iter().flat_map(|setup| &setup.without_stand_in);
        !without.any(|device| self.links.egress.members().contains(device))
    }

    /// Says why customers' frames cannot cross the interface, even while its link is up.
    pub fn refusal(&self) -> Option<&str> {
        if let Status::Refused(why) = self.status() {
            return Some(why);
        }
        let mut targets = self.setup.iter().flat_map(|setup| setup.targets.values());
        targets.find_map(|target| target.as_ref().err().map(String::as_str))
    }

    /// Returns the device that a bucket's customer frames leave by, or `None` while the link is
    /// down.
    pub fn target(&self, bucket: u8) -> Result<Option<(u32, Target)>, &str> {
        self.refusal().map_or(Ok(()), Err)?;
        let Some(&device) = self.links.egress.get(bucket) else { return Ok(None) };
        match self.setup.as_ref().and_then(|setup| setup.targets.get(&device)) {
            Some(Ok(target)) => Ok(Some((device, *target))),
            // A bond's new member is no worse than a link that is down for a moment.
            _ if self.setup.as_ref().is_some_and(|setup| !setup.targets.is_empty()) => Ok(None),
            _ => Err(BEING_SET_UP),
        }
    }

    /// Returns `None` if the interface needs nothing of its devices. `core` is what routed
    /// pseudowires need.
    pub(super) fn wanted_purpose(&self, core: &Usage) -> Option<Purpose> {
        let core = Some(core).filter(|_| self.is_core());
        let sessions = self.usage.sessions() + core.map_or(0, Usage::sessions);
        let purpose = Purpose {
            sessions: self.carries_sessions().then_some(sessions.clamp(0, MANY_SESSIONS) as usize),
            forwards: self.usage.has(Use::Forwards) || core.is_some_and(|c| c.has(Use::Forwards)),
            is_circuit: self.usage.has(Use::Circuit),
        };
        (purpose != Purpose::default()).then_some(purpose)
    }

    /// Only a VLAN device can add a VLAN to a NIC's filter, and one of ours would keep the
    /// operator from making theirs. Promiscuous mode opens the filter instead.
    pub(super) fn needs_open_filter(&self, tables: &Tables) -> bool {
        let Ok(port) = &self.links.port else { return false };
        let is_filtered = |(kind, _): (Use, isize)| matches!(kind, Use::Tagged { id, service } if !port.has_device_for(Vlan { id, service }, tables));
        self.setup.as_ref().is_some_and(|setup| setup.filters_vlans)
            && self.usage.iter().any(is_filtered)
    }

    pub(super) fn wants(&self, flag: Flag, tables: &Tables) -> bool {
        match flag {
            Flag::AllMulticast => self.links.port.is_ok() && self.usage.has(Use::Multicast),
            Flag::Promiscuous => {
                (self.usage.has(Use::Circuit) && self.setup.is_some() && self.refusal().is_none())
                    || self.needs_open_filter(tables)
            }
        }
    }
}

const BEING_SET_UP: &str = "it is being set up";

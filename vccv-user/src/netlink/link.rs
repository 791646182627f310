//! A network device, as netlink describes it.

use anyhow::{Context, Result};
use rtnetlink::packet_core::{Emitable, Parseable};
use rtnetlink::packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan,
    LacpState, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus,
    VlanProtocol, XdpAttached,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::requests::Requests;
use crate::wire::ethernet::{Mac, Vlan};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
    pub is_ethernet: bool,
    /// Administratively up.
    pub enabled: bool,
    pub has_xdp: bool,
    pub has_driver_xdp: bool,
    /// It is no software device, though its NIC may be a hypervisor's.
    pub is_physical: bool,
    /// Up, with carrier.
    pub running: bool,
    /// Allocated; the driver may use fewer.
    pub rx_queues: u32,
    pub master: Option<u32>,
    /// A bond member that carries no traffic now: a backup, or one that LACP has not brought in.
    pub is_standby: bool,
    /// A bond member that carries traffic, or could take over at once.
    pub serves_bond: bool,
    pub promiscuous: bool,
    /// It would be promiscuous even with no capture running and no bridge above it.
    pub has_promiscuous_flag: bool,
    pub has_all_multicast_flag: bool,
    /// Of a bond.
    pub runs_lacp: bool,
    /// Of a veth.
    pub far_end: Option<FarEnd>,
    pub kind: LinkKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FarEnd {
    pub index: u32,
    /// `None` for our own.
    pub namespace: Option<i32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum LinkKind {
    #[default]
    Plain,
    Vlan {
        parent: u32,
        tag: Vlan,
    },
    /// `active` is the member in use, in the modes that have one.
    Bond {
        active: Option<u32>,
        /// It is an LACP or XOR bond, whose members all carry traffic.
        spreads: bool,
    },
    Bridge,
    Vrf,
}

impl Link {
    /// Whether two reports describe the same device in the same place, whatever its state. A VLAN
    /// device's state opens its parent's filter, so there it counts as more.
    pub(super) fn differs_only_in_state(&self, other: &Self) -> bool {
        let is_vlan = matches!(self.kind, LinkKind::Vlan { .. });
        let place = |link: &Self| (link.mac, link.mtu, link.master, link.kind, link.is_ethernet);
        self.name == other.name
            && place(self) == place(other)
            && (!is_vlan || self.enabled == other.enabled)
    }

    /// As it is now, in the calling thread's namespace.
    pub(crate) fn read(index: u32) -> Result<Self> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        let mut payload = vec![0; request.buffer_len()];
        request.emit(&mut payload);
        let answer = Requests::open(NETLINK_ROUTE)?.ask_one(libc::RTM_GETLINK, &payload);
        Ok(Self::from(&LinkMessage::parse(&answer.context("it is gone")?[..])?))
    }
}

impl From<&LinkMessage> for Link {
    fn from(message: &LinkMessage) -> Self {
        let mut link = Link {
            index: message.header.index,
            is_ethernet: matches!(
                message.header.link_layer_type,
                LinkLayerType::Ether | LinkLayerType::Loopback
            ),
            enabled: message.header.flags.contains(LinkFlags::Up),
            running: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            has_promiscuous_flag: message.header.flags.contains(LinkFlags::Promisc),
            has_all_multicast_flag: message.header.flags.contains(LinkFlags::Allmulti),
            ..Link::default()
        };
        let (mut parent, mut infos): (u32, &[LinkInfo]) = (0, &[]);
        let mut namespace: Option<i32> = None;
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::Address(bytes) => {
                    link.mac = Mac(bytes[..].try_into().unwrap_or_default())
                }
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Xdp(items) => {
                    link.has_xdp = items.iter().any(
                        |item| matches!(item, LinkXdp::Attached(how) if *how != XdpAttached::None),
                    );
                    link.has_driver_xdp =
                        items.iter().any(|item| matches!(item, LinkXdp::DrvProgId(_)));
                }
                LinkAttribute::Promiscuity(count) => link.promiscuous = *count > 0,
                LinkAttribute::NumRxQueues(count) => link.rx_queues = *count,
                LinkAttribute::Controller(master) => link.master = Some(*master),
                LinkAttribute::Link(index) => parent = *index,
                LinkAttribute::LinkNetNsId(id) => namespace = Some(*id),
                LinkAttribute::LinkInfo(list) => infos = list,
                _ => {}
            }
        }
        link.is_physical = message.header.link_layer_type == LinkLayerType::Ether
            && !infos.iter().any(|info| matches!(info, LinkInfo::Kind(_)));
        for info in infos {
            if let LinkInfo::PortData(InfoPortData::BondPort(items)) = info {
                let is_in_use = |item: &InfoBondPort| match item {
                    InfoBondPort::BondPortState(state) => *state == BondPortState::Active,
                    InfoBondPort::MiiStatus(status) => *status == MiiStatus::Up,
                    _ => true,
                };
                link.is_standby = !items.iter().all(is_in_use);
                // Only under LACP is a member that is not active also unable to take over.
                let has_partner = |item: &InfoBondPort| match item {
                    InfoBondPort::AdActorOperPortState(state) => {
                        state.contains(LacpState::DISTRIBUTING)
                    }
                    _ => true,
                };
                link.serves_bond = link.running
                    && items.contains(&InfoBondPort::MiiStatus(MiiStatus::Up))
                    && items.iter().all(has_partner);
            }
            match info {
                LinkInfo::Kind(InfoKind::Veth) => {
                    link.far_end = Some(FarEnd { index: parent, namespace })
                }
                LinkInfo::Data(InfoData::Bond(items)) => {
                    link.runs_lacp = items.contains(&InfoBond::Mode(BondMode::Ieee8023Ad))
                }
                _ => {}
            }
            link.kind = match info {
                LinkInfo::Data(InfoData::Vlan(items)) => {
                    let id = items.iter().find_map(|item| {
                        if let InfoVlan::Id(id) = item { Some(*id) } else { None }
                    });
                    let service = items.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad));
                    // An index in another namespace would name some other device here.
                    let parent = if namespace.is_some() { 0 } else { parent };
                    LinkKind::Vlan { parent, tag: Vlan { id: id.unwrap_or(0), service } }
                }
                LinkInfo::Data(InfoData::Bond(items)) => LinkKind::Bond {
                    active: items.iter().find_map(|item| {
                        if let InfoBond::ActivePort(i) = item { Some(*i) } else { None }
                    }),
                    spreads: [BondMode::BalanceXor, BondMode::Ieee8023Ad]
                        .into_iter()
                        .any(|mode| items.contains(&InfoBond::Mode(mode))),
                },
                LinkInfo::Kind(InfoKind::Bridge) => LinkKind::Bridge,
                LinkInfo::Kind(InfoKind::Vrf) => LinkKind::Vrf,
                _ => link.kind,
            };
        }
        link
    }
}

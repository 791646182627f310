//! A host's links, neighbours and routes, in place of netlink.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use crate::daemon::interfaces::devices::{Report, Request, Setup, Target, Wanted};
use crate::netlink::{
    Destination, Flag, KernelChange, Link, Neighbour, Route, RouteHop, RouteSource, Tables, Update,
};
use crate::wire::ethernet::Mac;

/// Every host has these links, with indexes from 1. The first two are on the core's two segments.
pub const LINKS: [&str; 4] = ["eth0", "eth1", "ac0", "ac1"];
pub const SEGMENTS: u32 = 2;

pub fn ifindex(name: &str) -> u32 {
    LINKS.iter().position(|&link| link == name).unwrap() as u32 + 1
}

pub fn mac(host: usize, ifindex: u32) -> Mac {
    Mac([2, 0, 0, 0, ifindex as u8, host as u8 + 1])
}

/// A host's address on a segment is 10.0.IFINDEX.HOST, and its loopback's is 10.0.0.HOST.
pub fn address(host: usize, ifindex: u32) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, ifindex as u8, host as u8 + 1)
}

#[derive(Default)]
pub struct Routes(pub RefCell<BTreeMap<IpAddr, Route>>);

impl RouteSource for Routes {
    fn get(&self, destination: Destination) -> Route {
        self.0.borrow().get(&destination.address).cloned().unwrap_or(Route::None)
    }

    fn forget(&self, _: Destination) {}

    fn popped_labels(&self) -> BTreeSet<u32> {
        BTreeSet::new()
    }
}

pub struct Kernel {
    links: BTreeMap<u32, Link>,
    neighbours: Vec<Update>,
    unplugged: BTreeSet<u32>,
    pub routes: Rc<Routes>,
    /// The daemons have not been given these yet.
    pub updates: Vec<Update>,
    pub has_new_routes: bool,
}

impl Kernel {
    /// The host knows all its neighbours, and reaches their loopbacks by `eth0`.
    pub fn new(host: usize, hosts: usize) -> Self {
        let mut kernel = Self {
            links: BTreeMap::new(),
            neighbours: Vec::new(),
            unplugged: BTreeSet::new(),
            routes: Rc::default(),
            updates: Vec::new(),
            has_new_routes: false,
        };
        (1..).zip(LINKS).for_each(|(index, name)| kernel.add_link(index, name, mac(host, index)));
        for other in (0..hosts).filter(|&other| other != host) {
            kernel.neighbours.extend((1..=SEGMENTS).map(|index| {
                let neighbour = Neighbour { mac: Some(mac(other, index)), is_confirmed: true };
                Update::Neighbour((index, address(other, index).into()), Some(neighbour))
            }));
            kernel.set_route(other, Some("eth0"));
        }
        kernel
    }

    pub fn add_link(&mut self, index: u32, name: &str, mac: Mac) {
        let link = Link { index, name: name.into(), mac, mtu: 1600, ..Link::default() };
        self.links.insert(index, Link { is_ethernet: true, ..link });
        self.change(index, |link| link.enabled = true);
    }

    /// Routes another host's loopback by a segment, or takes the route away.
    pub fn set_route(&mut self, other: usize, segment: Option<&str>) {
        let route = segment.map(ifindex).map_or(Route::None, |ifindex| {
            let gateway = Some(address(other, ifindex).into());
            let hop = RouteHop { ifindex, gateway, weight: 1, ..RouteHop::default() };
            Route::Unicast { is_default: false, hops: vec![hop] }
        });
        self.routes.0.borrow_mut().insert(address(other, 0).into(), route);
        self.has_new_routes = true;
    }

    pub fn link(&self, name: &str) -> &Link {
        &self.links[&ifindex(name)]
    }

    pub fn is_running(&self, ifindex: u32) -> bool {
        self.links.get(&ifindex).is_some_and(|link| link.running)
    }

    pub fn set_plugged(&mut self, name: &str, is_plugged: bool) {
        self.unplugged.remove(&ifindex(name));
        self.unplugged.extend((!is_plugged).then_some(ifindex(name)));
        self.change(ifindex(name), |_| {});
    }

    fn change(&mut self, index: u32, change: impl FnOnce(&mut Link)) {
        let link = self.links.get_mut(&index).unwrap();
        change(link);
        link.running = link.enabled && !self.unplugged.contains(&index);
        self.updates.push(Update::Link(index, Some(link.clone())));
    }

    pub fn tables(&self) -> Tables {
        let links = self.links.values().map(|link| Update::Link(link.index, Some(link.clone())));
        let mut tables = Tables::default();
        tables.apply(Update::Everything(links.chain(self.neighbours.iter().cloned()).collect()));
        tables
    }

    pub fn carry_out(&mut self, change: &KernelChange) {
        match *change {
            KernelChange::Solicit(_) => {}
            KernelChange::SetLinkUp { ref name, is_up } => {
                self.change(ifindex(name), |link| link.enabled = is_up)
            }
            KernelChange::SetFlag { ref name, flag: Flag::Promiscuous, is_on } => self
                .change(ifindex(name), |it| {
                    (it.promiscuous, it.has_promiscuous_flag) = (is_on, is_on)
                }),
            KernelChange::SetFlag { ref name, flag: Flag::AllMulticast, is_on } => {
                self.change(ifindex(name), |link| link.has_all_multicast_flag = is_on)
            }
        }
    }
}

/// Answers as the devices' thread would, if every device took XDP and redirects.
pub fn set_up(request: Request) -> Report {
    let setup = |wanted: Wanted| {
        let target =
            |link: &Link| (link.index, Ok(Target { mtu: link.mtu, takes_fragments: true }));
        let targets = wanted.links.iter().flatten().filter(|_| wanted.purpose.forwards).map(target);
        Setup {
            targets: targets.collect(),
            devices: wanted.links.iter().flatten().map(|link| link.index).collect(),
            takes_redirects: true,
            fault: wanted.links.clone().err(),
            ..Setup::default()
        }
    };
    let setups = request.interfaces.into_iter().filter_map(|(name, it)| Some((name, setup(it?))));
    Report { request: request.number, setups: setups.collect(), notices: Vec::new() }
}

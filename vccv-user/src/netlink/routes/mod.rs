//! The routes to the destinations in use, and to no others. A notification only says which
//! of them to ask about again, so the size of the kernel's table costs nothing.

mod lookup;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use std::time::Duration;

use anyhow::{Context, Result};
pub use lookup::{Destination, Route, RouteHop};
use lookup::{Lookup, covered};
use rtnetlink::MulticastGroup as Group;
use rtnetlink::packet_core::Parseable;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::RouteMessage;
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use crate::dataplane::readiness;

/// Routes also change, with no notification of their own, when a link, an address, a rule or a
/// nexthop object does.
const GROUPS: [Group; 9] = [
    Group::Ipv4Route,
    Group::Ipv6Route,
    Group::MplsRoute,
    Group::Link,
    Group::Ipv4Ifaddr,
    Group::Ipv6Ifaddr,
    Group::Ipv4Rule,
    Group::Ipv6Rule,
    Group::Nexthop,
];
/// The kernel announces some removals before it makes them, so we ask again after each of these.
const RECHECKS: [Duration; 3] =
    [Duration::from_millis(1), Duration::from_millis(20), Duration::from_millis(500)];
const DATAGRAMS_PER_ROUND: usize = 256;
/// A routing daemon may change a route by deleting it and adding it again.
const TIME_TO_RETURN: Duration = Duration::from_millis(15);

/// What notifications may have changed.
#[derive(Default)]
struct Suspects {
    destinations: BTreeSet<Destination>,
    is_everything: bool,
}

#[derive(Clone, Copy, Default)]
pub struct RouteChanges {
    pub routes: bool,
    pub labels: bool,
}

/// Where paths get their routes: from the kernel, or from a simulation.
pub trait RouteSource {
    /// From now on the destination is followed, until [`Self::forget`] is called for it.
    fn get(&self, destination: Destination) -> Route;
    fn forget(&self, destination: Destination);
    /// The labels that the kernel's MPLS table pops for this host.
    fn popped_labels(&self) -> BTreeSet<u32>;
}

pub struct Routes {
    lookup: RefCell<Lookup>,
    notifications: Socket,
    known: RefCell<BTreeMap<Destination, Route>>,
    /// Since when each of those that may yet return has been gone.
    missing: RefCell<BTreeMap<Destination, Instant>>,
    popped_labels: RefCell<BTreeSet<u32>>,
}

impl RouteSource for Routes {
    fn get(&self, destination: Destination) -> Route {
        let ask = || {
            let answer = self.lookup.borrow_mut().route(destination);
            answer.unwrap_or_else(|error| Route::Unreadable(format!("{error:#}")))
        };
        self.known.borrow_mut().entry(destination).or_insert_with(ask).clone()
    }

    fn forget(&self, destination: Destination) {
        self.known.borrow_mut().remove(&destination);
        self.missing.borrow_mut().remove(&destination);
    }

    fn popped_labels(&self) -> BTreeSet<u32> {
        self.popped_labels.borrow().clone()
    }
}

impl Routes {
    pub fn open() -> Result<Self> {
        let mut notifications = Socket::new(NETLINK_ROUTE)?;
        notifications.bind_auto()?;
        notifications.set_non_blocking(true)?;
        GROUPS.into_iter().try_for_each(|group| notifications.add_membership(group as u32))?;
        let mut lookup = Lookup::open()?;
        let popped_labels = RefCell::new(lookup.popped_labels()?.into_iter().collect());
        Ok(Self {
            lookup: RefCell::new(lookup),
            notifications,
            known: RefCell::default(),
            missing: RefCell::default(),
            popped_labels,
        })
    }

    /// Runs for ever.
    pub async fn follow(&self, notify: impl Fn(RouteChanges)) -> Result<()> {
        let (ready, mut buffer) = (readiness(&self.notifications)?, Vec::with_capacity(1 << 16));
        let (mut suspects, mut rechecks) = (Suspects::default(), &RECHECKS[..0]);
        let mut asked_at = Instant::now();
        loop {
            let recheck = async {
                sleep_until(asked_at + *rechecks.first()?).await;
                Some(())
            };
            let (mut changed, mut notified) = (RouteChanges::default(), Suspects::default());
            tokio::select! {
                guard = ready.readable() => {
                    if self.read(&mut buffer, &mut notified, &mut changed)? {
                        guard?.clear_ready();
                    }
                }
                Some(()) = recheck => {
                    changed.routes = self.refresh(&suspects);
                    rechecks = &rechecks[1..];
                    if rechecks.is_empty() {
                        suspects = Suspects::default();
                    }
                }
            }
            if notified.is_everything || !notified.destinations.is_empty() {
                changed.routes |= self.refresh(&notified);
                // Never later than one that is waiting, or steady notifications would put it off for good.
                if rechecks.len() < RECHECKS.len() {
                    (rechecks, asked_at) = (&RECHECKS, Instant::now());
                }
                suspects.is_everything |= notified.is_everything;
                suspects.destinations.append(&mut notified.destinations);
            }
            notify(changed);
            tokio::task::yield_now().await;
        }
    }

    /// Reads a bounded number of notifications. True if none is left.
    fn read(
        &self,
        buffer: &mut Vec<u8>,
        suspects: &mut Suspects,
        changed: &mut RouteChanges,
    ) -> Result<bool> {
        let mut has_overrun = false;
        // After an overrun, what is still queued is older than what we will ask for.
        let mut rounds = 0..DATAGRAMS_PER_ROUND;
        let is_empty = loop {
            if rounds.next().is_none() && !has_overrun {
                break false;
            }
            buffer.clear();
            match self.notifications.recv(buffer, 0) {
                Ok(_) if has_overrun => {}
                Ok(_) => super::requests::messages(buffer)
                    .for_each(|(kind, _, payload)| self.handle(kind, payload, suspects, changed)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break true,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    if std::mem::replace(&mut has_overrun, true) {
                        break false;
                    }
                }
                Err(error) => return Err(error).context("cannot read route notifications"),
            }
        };
        if has_overrun {
            suspects.is_everything = true;
            match self.lookup.borrow_mut().popped_labels().map(BTreeSet::from_iter) {
                Ok(labels) => {
                    changed.labels |= self.popped_labels.replace(labels) != self.popped_labels()
                }
                Err(error) => warn!("cannot read the kernel's MPLS table: {error:#}"),
            }
        }
        Ok(is_empty)
    }

    fn handle(
        &self,
        kind: u16,
        payload: &[u8],
        suspects: &mut Suspects,
        changed: &mut RouteChanges,
    ) {
        let known = self.known.borrow();
        if known.is_empty() && payload.first() != Some(&u8::from(AddressFamily::Mpls)) {
            return;
        }
        let is_route = [libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&kind);
        let Some(route) = is_route.then(|| RouteMessage::parse(payload).ok()).flatten() else {
            return suspects.is_everything = true;
        };
        if let Some((label, is_popped)) = lookup::popped_label(&route) {
            let mut labels = self.popped_labels.borrow_mut();
            let is_present = is_popped && kind == libc::RTM_NEWROUTE;
            changed.labels |= if is_present { labels.insert(label) } else { labels.remove(&label) };
        } else if let Some((first, last)) = covered(&route) {
            let range = Destination { address: first, vrf: None }..=Destination {
                address: last,
                vrf: Some(u32::MAX),
            };
            suspects.destinations.extend(known.range(range).map(|(&destination, _)| destination));
        }
    }

    /// True if a route has changed. One that cannot be read now stays as it was.
    fn refresh(&self, suspects: &Suspects) -> bool {
        let (mut lookup, mut has_changed) = (self.lookup.borrow_mut(), false);
        for (destination, route) in self.known.borrow_mut().iter_mut() {
            if (suspects.is_everything || suspects.destinations.contains(destination))
                && let Ok(new) = lookup.route(*destination)
            {
                let is_specific =
                    |route: &Route| matches!(route, Route::Unicast { is_default: false, .. });
                let mut missing = self.missing.borrow_mut();
                if is_specific(route)
                    && !is_specific(&new)
                    && missing.entry(*destination).or_insert_with(Instant::now).elapsed()
                        < TIME_TO_RETURN
                {
                    continue;
                }
                missing.remove(destination);
                has_changed |= std::mem::replace(route, new) != *route;
            }
        }
        has_changed
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use rtnetlink::RouteMessageBuilder;

    use super::*;

    #[test]
    fn a_prefix_covers_its_range_and_a_default_route_its_family() {
        for (first, len, last) in [
            ("10.255.0.2", 32, "10.255.0.2"),
            ("10.254.0.0", 15, "10.255.255.255"),
            ("0.0.0.0", 0, "255.255.255.255"),
            ("2001:db8::", 112, "2001:db8::ffff"),
        ] {
            let [first, last] = [first, last].map(|text| text.parse::<IpAddr>().unwrap());
            let mut route = RouteMessageBuilder::<IpAddr>::new()
                .destination_prefix(first, len)
                .unwrap()
                .build();
            route.attributes.retain(|_| len != 0);
            assert_eq!(covered(&route), Some((first, last)));
        }
    }
}

//! Keeps the classifier's tables equal to what the monitors need, by writing only differences.
//!
//! A key has at most one holder. The configuration reader checks that by interface names, but two
//! names may share a device, and a plan may move a key between monitors in either order. So a
//! monitor whose key is taken has a fault, and gets the key when its holder lets go.

use std::sync::atomic::Ordering::Relaxed;

use vccv_common::codes::MAX_VLANS;
use vccv_common::maps::{Ingress, PATH_TP_LSP};
use vccv_common::shared::{
    FEATURE_ARRIVAL_TIME, FEATURE_CHECK_MAC, FEATURE_CORE, FEATURE_FORWARD, FEATURE_L2TP,
    FEATURE_TP_LSP,
};

use super::shared_entries::SharedEntries;
use super::{Monitor, MonitorId, Monitors};
use crate::daemon::index::{Index, fingerprint};
use crate::daemon::interfaces::Interfaces;
use crate::dataplane::{ClassifierMaps, Shared};
use crate::proto::encap::{Match, MatchTable, ingress};

/// The lookups that the XDP program makes only while some monitor needs them.
const FEATURES: [u32; 4] = [FEATURE_L2TP, FEATURE_TP_LSP, FEATURE_CORE, FEATURE_FORWARD];

/// A monitor's entries. They are in the maps unless it has a fault.
#[derive(Default)]
pub(super) struct Claim {
    entries: Box<[Match]>,
    #[expect(clippy::box_collection, reason = "few monitors have a fault, and all have the field")]
    fault: Option<Box<String>>,
    features: u8,
}

impl Claim {
    fn written(&self) -> &[Match] {
        if self.fault.is_none() { &self.entries } else { &[] }
    }
}

impl Monitor {
    /// Says why the classifier cannot give the monitor its packets.
    pub fn fault(&self) -> Option<&str> {
        self.claim.fault.as_deref().map(String::as_str)
    }
}

pub struct Classifier {
    pub maps: Box<dyn ClassifierMaps>,
    pub(super) shared: Shared,
    pub(super) entries: SharedEntries,
    /// The monitors that hold or want each key, on whichever interface.
    claimants: Index<u32>,
    /// How many entries each table has, and how many monitors need each feature.
    counts: [usize; MatchTable::ALL.len()],
    feature_users: [usize; FEATURES.len()],
}

fn key_of(entry: Match) -> u32 {
    fingerprint(entry.key())
}

impl Classifier {
    pub fn new(maps: Box<dyn ClassifierMaps>, shared: Shared) -> Self {
        shared.settings.features.fetch_or(FEATURE_ARRIVAL_TIME, Relaxed);
        let (entries, claimants, counts, feature_users) = Default::default();
        Self { maps, shared, entries, claimants, counts, feature_users }
    }

    pub fn count(&self, table: MatchTable) -> usize {
        self.counts[table as usize]
    }

    /// Gives a monitor the entries that it should have now. Returns the monitors that were
    /// waiting for a key which it has given up.
    pub fn follow(
        &mut self,
        id: MonitorId,
        monitors: &mut Monitors,
        interfaces: &Interfaces,
    ) -> Vec<MonitorId> {
        let Some(monitor) = monitors.get(id) else { return Vec::new() };
        let (entries, fault) = match wanted(monitor, interfaces) {
            Ok(entries) => {
                let fault = self.rival(monitor, &entries, monitors).map(|rival| {
                    format!(
                        "{:?} receives the same packets on the same device and VLAN",
                        rival.name()
                    )
                });
                (entries, fault)
            }
            Err(fault) => (Box::default(), Some(fault.into())),
        };
        let claim =
            Claim { features: features(monitor, &entries), entries, fault: fault.map(Box::new) };
        self.replace(id, claim, monitors)
    }

    /// Takes away the entries of a monitor that is about to be removed, and returns as above.
    pub fn forget(&mut self, id: MonitorId, monitors: &mut Monitors) -> Vec<MonitorId> {
        self.replace(id, Claim::default(), monitors)
    }

    /// Returns the monitor that has one of these keys. An entry for the core is one for every
    /// core port, which another monitor may name.
    fn rival<'a>(
        &self,
        monitor: &Monitor,
        entries: &[Match],
        monitors: &'a Monitors,
    ) -> Option<&'a Monitor> {
        let on = |port: Ingress| monitor.encapsulation().to_match(port, 0);
        let core_ports = self.entries.core_ports.iter().filter(|_| monitor.receives_on_core);
        let is_core = |entry: &Match| self.entries.core_ports.contains(&entry.ingress());
        let on_core = entries.iter().any(is_core).then(|| on(Ingress::CORE)).flatten();
        let keys = entries.iter().copied().chain(core_ports.filter_map(|&port| on(port)));
        keys.chain(on_core).find_map(|entry| {
            let others = self.claimants.get(key_of(entry)).filter_map(|number| monitors.at(number));
            others.filter(|other| other.id != monitor.id).find(|other| {
                other.claim.written().iter().any(|theirs| theirs.key() == entry.key())
            })
        })
    }

    fn replace(
        &mut self,
        id: MonitorId,
        mut new: Claim,
        monitors: &mut Monitors,
    ) -> Vec<MonitorId> {
        let Some(monitor) = monitors.get_mut(id) else { return Vec::new() };
        let old = std::mem::take(&mut monitor.claim);
        for (users, feature) in self.feature_users.iter_mut().zip(FEATURES) {
            let needs = |claim: &Claim| usize::from(u32::from(claim.features) & feature != 0);
            *users = *users + needs(&new) - needs(&old);
        }
        // A feature is turned off only by `publish_features`, when no plan is halfway.
        if new.features != old.features {
            self.shared.settings.features.fetch_or(new.features.into(), Relaxed);
        }
        let mut additions = new.written().iter().filter(|entry| !old.written().contains(entry));
        let mut tried: &[Match] = &[];
        if let Err(error) = additions.try_for_each(|&entry| self.maps.set_match(entry, true)) {
            (new.fault, tried) = (Some(Box::new(format!("{error:#}"))), &new.entries);
        }
        // Removals come last, so that a key whose value changes is never absent.
        let is_kept = |entry: &Match| new.written().iter().any(|kept| kept.key() == entry.key());
        let stale: Vec<Match> =
            old.written().iter().chain(tried).copied().filter(|it| !is_kept(it)).collect();
        stale.iter().for_each(|&entry| drop(self.maps.set_match(entry, false)));
        old.written().iter().for_each(|entry| self.counts[entry.table() as usize] -= 1);
        new.written().iter().for_each(|entry| self.counts[entry.table() as usize] += 1);
        old.entries.iter().for_each(|&entry| self.claimants.set(key_of(entry), id.number(), false));
        new.entries.iter().for_each(|&entry| self.claimants.set(key_of(entry), id.number(), true));
        monitor.claim = new;
        let waiting = stale.into_iter().flat_map(|entry| self.claimants.get(key_of(entry)));
        let waiting = waiting.filter_map(|number| monitors.at(number));
        waiting.filter(|other| other.id != id && other.fault().is_some()).map(Monitor::id).collect()
    }

    /// Turns off the lookups that no monitor needs.
    pub fn publish_features(&self) {
        let unused = FEATURES.into_iter().zip(self.feature_users).filter(|&(_, users)| users == 0);
        let unused = unused.fold(0, |bits, (feature, _)| bits | feature);
        self.shared.settings.features.fetch_and(!unused, Relaxed);
    }

    /// A promiscuous device also gets frames for other routers, which must be told from ours.
    pub fn set_checks_mac(&self, is_on: bool) {
        let features = &self.shared.settings.features;
        if (features.load(Relaxed) & FEATURE_CHECK_MAC != 0) != is_on {
            features.fetch_xor(FEATURE_CHECK_MAC, Relaxed);
        }
    }
}

fn wanted(monitor: &Monitor, interfaces: &Interfaces) -> Result<Box<[Match]>, &'static str> {
    let on = |port: Ingress| monitor.encapsulation().to_match(port, monitor.id.number());
    let mut entries: Vec<Match> = Vec::new();
    for interface in monitor.config().interfaces().filter_map(|name| interfaces.find(name)) {
        let (devices, own_tags) = interface.links().ingress();
        let tags = [own_tags, &monitor.config().vlans].concat();
        if tags.len() > MAX_VLANS {
            return Err("with the interface's own tags, it has more than two");
        }
        entries.reserve_exact(devices.len());
        for entry in devices.iter().filter_map(|&device| on(ingress(device, &tags))) {
            entries.extend(Some(entry).filter(|entry| !entries.contains(entry)));
        }
    }
    entries.reserve_exact(monitor.receives_on_core.into());
    entries.extend(on(Ingress::CORE).filter(|_| monitor.receives_on_core));
    Ok(entries.into())
}

fn features(monitor: &Monitor, entries: &[Match]) -> u8 {
    let of_entry = |entry: &Match| match entry {
        Match::L2tp(..) => FEATURE_L2TP,
        Match::Label(_, channel) if channel.path == PATH_TP_LSP => FEATURE_TP_LSP,
        _ => 0,
    };
    let core = monitor.receives_on_core.then_some(FEATURE_CORE);
    let own = core.into_iter().chain(monitor.config().forward().map(|_| FEATURE_FORWARD));
    entries.iter().map(of_entry).chain(own).fold(0, |bits, feature| bits | feature as u8)
}

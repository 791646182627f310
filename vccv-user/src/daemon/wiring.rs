//! Brings the dataplane in line with the sessions and the kernel's links: which
//! devices we run on, what the classifier matches, and where each session sends.
//! One pass serves start-up and every later change, so they cannot disagree.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use tracing::{info, warn};
use vccv_common::codes::MAX_VLANS;
use vccv_common::maps::PATH_TP_LSP;
use vccv_common::shared::{FEATURE_CHECK_MAC, FEATURE_L2TP, FEATURE_TP_LSP};

use super::Core;
use super::devices::Devices;
use super::port::{MISSING, Port};
use super::record::Record;
use super::topology::{Hop, Topology};
use crate::config::NextHop;
use crate::dataplane::{Attachment, Program};
use crate::engine::{Edit, PortId};
use crate::proto::encap::{Match, ingress};
use crate::wire::ethernet::{self, Vlan};

/// Sessions handled between two chances for other tasks to run.
const STRIDE: usize = 1024;

pub struct Interface {
    id: PortId,
    port: Option<Port>,
    /// Why it does not work.
    pub fault: Option<String>,
    sessions: usize,
}

pub struct Wiring {
    pub devices: Devices,
    pub interfaces: BTreeMap<String, Interface>,
    pub program: Program,
    /// What the maps of these names hold.
    tunnel_labels: BTreeSet<u32>,
    local_macs: BTreeSet<[u8; 6]>,
}

/// What one pass over the sessions gathers.
#[derive(Default)]
struct Pass {
    wanted: HashSet<Hop>,
    stale: Vec<Match>,
    written: HashSet<Match>,
    /// Only if two interfaces share a device, as `eth0` and `eth0.10` do: who has each key.
    owners: Option<HashMap<Match, String>>,
    features: u32,
}

impl Wiring {
    pub fn new(program: Program, links: Vec<(u32, Attachment)>) -> Self {
        Self {
            devices: Devices::inherit(links),
            interfaces: BTreeMap::new(),
            program,
            tunnel_labels: BTreeSet::new(),
            local_macs: BTreeSet::new(),
        }
    }

    /// An interface that is missing may yet appear; any other fault needs the operator.
    pub fn first_hard_fault(&self) -> Option<(&str, &str)> {
        let faults = self
            .interfaces
            .iter()
            .filter_map(|(name, interface)| Some((name.as_str(), interface.fault.as_deref()?)));
        faults.into_iter().find(|&(_, fault)| fault != MISSING)
    }

    /// Whether something may have changed that netlink does not announce.
    pub fn needs_attention(&self) -> bool {
        self.first_hard_fault().is_some() || self.devices.have_changed()
    }

    pub fn publish(&mut self, core: &Core) -> Result<()> {
        let Some(pins) = &core.pins else { return Ok(()) };
        pins.publish(&mut self.program)?;
        self.devices
            .0
            .iter()
            .try_for_each(|(&ifindex, device)| pins.pin_link(ifindex, &device.attachment))
    }

    pub fn withdraw(&mut self, core: &Core) {
        for (ifindex, device) in std::mem::take(&mut self.devices.0) {
            device.leave(ifindex, &self.program, core);
        }
        let is_in_use = self.program.forwarding_keys().is_ok_and(|keys| !keys.is_empty());
        if let Some(pins) = &core.pins {
            pins.withdraw(is_in_use);
        }
    }

    /// Works out what each configured interface is now, and starts on its devices.
    pub async fn update_interfaces(&mut self, core: &Core) -> Result<()> {
        self.list_interfaces(core)?;
        core.carriers.review(core);
        let mut used: BTreeSet<u32> = BTreeSet::new();
        for (name, interface) in &mut self.interfaces {
            let sender = interface.port.as_ref().and_then(|port| port.sender);
            let resolved = Port::resolve(name, sender, &core.monitor.topology.borrow());
            let mut fault = resolved.as_ref().err().cloned();
            let port = resolved.ok();
            for &ifindex in port.iter().flat_map(|port| &port.devices) {
                let Some(link) = core.monitor.topology.borrow().links.get(&ifindex).cloned() else {
                    continue;
                };
                used.insert(ifindex);
                if let Err(error) = self
                    .devices
                    .open(ifindex, &link, interface.sessions, &mut self.program, core)
                    .await
                {
                    fault = Some(format!("{error:#}"));
                }
            }
            match (&interface.fault, &fault) {
                (Some(_), None) => info!("interface {name:?} is ready"),
                (old, Some(new))
                    if old.as_ref() != Some(new) && (core.is_running() || new == MISSING) =>
                {
                    warn!("{}: {new}", core.describe_interface(name));
                }
                _ => {}
            }
            (interface.port, interface.fault) = (port, fault);
        }
        core.senders
            .set_interfaces(
                core,
                self.interfaces.iter().map(|(name, interface)| (name, interface.id)),
            )
            .await?;
        let faults = self.interfaces.iter().filter_map(|(name, interface)| {
            let is_down = interface.port.as_ref().is_some_and(|port| port.sender.is_none());
            Some((
                name.clone(),
                interface.fault.clone().or(is_down.then(|| "the link is down".into()))?,
            ))
        });
        *core.interface_faults.borrow_mut() = faults.collect();
        // Until we run, an attachment that we do not need is still another daemon's.
        if core.is_running() {
            self.devices.close_except(&used, &mut self.program, core).await?;
        }
        Ok(())
    }

    fn list_interfaces(&mut self, core: &Core) -> Result<()> {
        let table = core.table.borrow();
        let mut counts: HashMap<&str, usize> = HashMap::new();
        for name in table.iter().flat_map(|(_, record)| record.config.interfaces()) {
            *counts.entry(name).or_default() += 1;
        }
        // The numbers of interfaces that are going stay taken: sessions still send on them.
        let taken: HashSet<PortId> =
            self.interfaces.values().map(|interface| interface.id).collect();
        let mut free = (0..=PortId::MAX).filter(|id| !taken.contains(id));
        self.interfaces.retain(|name, _| counts.contains_key(name.as_str()));
        for (name, sessions) in counts {
            if let Some(interface) = self.interfaces.get_mut(name) {
                interface.sessions = sessions;
            } else {
                let id = free.next().context("too many interfaces")?;
                self.interfaces
                    .insert(name.to_owned(), Interface { id, port: None, fault: None, sessions });
            }
        }
        Ok(())
    }

    /// Updates every session's classifier entries and route, where they have changed.
    pub async fn update_sessions(&mut self, core: &Core) -> Result<()> {
        let devices: Vec<u32> = self
            .interfaces
            .values()
            .flat_map(|i| &i.port)
            .flat_map(|port| port.devices.clone())
            .collect();
        let is_shared = devices.iter().collect::<HashSet<_>>().len() < devices.len();
        let mut pass = Pass { owners: is_shared.then(HashMap::new), ..Pass::default() };
        let numbers = core.table.borrow().numbers();
        for chunk in numbers.chunks(STRIDE) {
            let mut edits: Vec<Edit> = Vec::new();
            for &number in chunk {
                let mut table = core.table.borrow_mut();
                let Some(record) = table.get_mut(number) else { continue };
                let fault = self
                    .update_matches(number, record, &mut pass)
                    .err()
                    .map(|error| format!("{error:#}"));
                let way_out = self
                    .way_out(record, &core.monitor.topology.borrow(), &mut pass.wanted)
                    .filter(|_| fault.is_none());
                record.fault = fault;
                let has_moved = way_out != record.way_out;
                if has_moved {
                    record.way_out = way_out;
                    core.save_soon();
                    edits.push(Edit::Route(number, record.route()));
                }
                if record
                    .service()
                    .is_some_and(|service| has_moved || service.attachment_circuit.is_some())
                {
                    core.agenda.touch(number);
                }
            }
            core.shared.settings.features.fetch_or(pass.features, Relaxed);
            core.engines.edit(edits).await?;
            tokio::task::yield_now().await;
        }
        // Removals come last, so that a key which changes hands is never absent.
        for entry in pass.stale.into_iter().filter(|entry| !pass.written.contains(&entry.key())) {
            self.program.set_match(entry, false)?;
        }
        self.update_globals(core, pass.features)?;
        if core.monitor.topology.borrow().wanted != pass.wanted {
            // A new next hop may have been resolved while this pass ran.
            core.monitor.topology.borrow_mut().wanted = pass.wanted;
            core.monitor.changed.notify_one();
        }
        core.monitor.solicit().await;
        Ok(())
    }

    fn update_globals(&mut self, core: &Core, features: u32) -> Result<()> {
        let (daemon, topology) = (&core.context.borrow().daemon, core.monitor.topology.borrow());
        let labels = daemon.local_tunnel_labels.iter().map(|label| label.value()).collect();
        follow(&mut self.tunnel_labels, labels, |label, present| {
            self.program.set_tunnel_label(label, present)
        })?;
        // A bridge or a macvlan above the device has an address of its own, so any local one will do.
        let is_promiscuous = self
            .devices
            .0
            .keys()
            .any(|ifindex| topology.links.get(ifindex).is_some_and(|link| link.promiscuous));
        let macs = topology.links.values().map(|link| link.mac.0).collect();
        follow(&mut self.local_macs, macs, |mac, present| {
            self.program.set_local_mac(mac, present)
        })?;
        let settings = core.shared.settings;
        settings
            .features
            .store(features | if is_promiscuous { FEATURE_CHECK_MAC } else { 0 }, Relaxed);
        settings.restart_grace_ns.store(daemon.restart_grace.as_nanos() as u64, Relaxed);
        Ok(())
    }

    fn port(&self, name: &str) -> Option<(PortId, &Port)> {
        let interface = self.interfaces.get(name)?;
        Some((interface.id, interface.port.as_ref()?))
    }

    /// After an error, the session has no entries.
    fn update_matches(&mut self, number: u32, record: &mut Record, pass: &mut Pass) -> Result<()> {
        let wanted = self.matches(number, record, pass);
        if wanted.as_ref().is_ok_and(|wanted| *wanted == record.matches) {
            return Ok(());
        }
        pass.stale.append(&mut record.matches);
        let wanted = wanted?;
        let written = wanted.iter().try_for_each(|&entry| self.program.set_match(entry, true));
        written.inspect_err(|_| pass.stale.extend(&wanted))?;
        pass.written.extend(wanted.iter().map(|entry| entry.key()));
        record.matches = wanted;
        Ok(())
    }

    fn matches(&self, number: u32, record: &Record, pass: &mut Pass) -> Result<Vec<Match>> {
        let mut matches: Vec<Match> = Vec::new();
        for (_, port) in record.config.interfaces().filter_map(|name| self.port(name)) {
            let tags = tags(port, record)
                .context("with the interface's own tags, it has more than two")?;
            matches.reserve_exact(port.devices.len());
            matches.extend(
                port.devices
                    .iter()
                    .filter_map(|&d| record.encapsulation().to_match(ingress(d, &tags), number)),
            );
        }
        for entry in &matches {
            pass.features |= match entry {
                Match::L2tp(..) => FEATURE_L2TP,
                Match::Label(_, channel) if channel.path == PATH_TP_LSP => FEATURE_TP_LSP,
                _ => 0,
            };
            if let Some(owners) = &mut pass.owners {
                let owner = owners.entry(entry.key()).or_insert_with(|| record.config.name.clone());
                anyhow::ensure!(
                    *owner == record.config.name,
                    "{owner:?} receives the same packets on the same device and VLAN"
                );
                pass.written.insert(entry.key());
            }
        }
        Ok(matches)
    }

    fn way_out(
        &self,
        record: &Record,
        topology: &Topology,
        wanted: &mut HashSet<Hop>,
    ) -> Option<(PortId, ethernet::Header)> {
        let (id, port) = self.port(&record.config.interface)?;
        let destination = match record.config.next_hop {
            NextHop::Mac(mac) => mac,
            NextHop::Address(address) => {
                let hop = port.hop(&record.config.vlans, address);
                wanted.insert(hop);
                topology.neighbour(hop)?
            }
        };
        Some((id, ethernet::Header { destination, source: port.mac, vlans: tags(port, record)? }))
    }
}

/// All of a session's tags on a port, if there are not too many.
fn tags(port: &Port, record: &Record) -> Option<Vec<Vlan>> {
    Some([&port.tags[..], &record.config.vlans].concat()).filter(|tags| tags.len() <= MAX_VLANS)
}

/// Makes a map that holds `held` hold `wanted`.
fn follow<T: Ord + Copy>(
    held: &mut BTreeSet<T>,
    wanted: BTreeSet<T>,
    mut set: impl FnMut(T, bool) -> Result<()>,
) -> Result<()> {
    wanted.symmetric_difference(held).try_for_each(|&item| set(item, wanted.contains(&item)))?;
    *held = wanted;
    Ok(())
}

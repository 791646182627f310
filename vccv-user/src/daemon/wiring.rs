//! Brings the dataplane in line with the sessions and the kernel's links: which
//! devices we run on, what the classifier matches, and where each session sends.
//! One pass serves start-up and every later change, so they cannot disagree.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};
use tracing::{info, warn};
use vccv_common::codes::MAX_VLANS;

use super::Core;
use super::devices::{Devices, Tools};
use super::port::Port;
use super::table::Record;
use super::topology::{Hop, Topology};
use super::worker::Command;
use crate::config::NextHop;
use crate::dataplane::Program;
use crate::engine::{Edit, PortId, Route};
use crate::proto::encap::{Match, ingress};
use crate::wire::ethernet::{self, Vlan};

/// Sessions handled between two chances for other tasks to run.
const STRIDE: usize = 1024;

pub struct Interface {
    id: PortId,
    pub port: Option<Port>,
    /// Why it does not work.
    pub fault: Option<String>,
    sessions: usize,
}

pub struct Wiring {
    pub devices: Devices,
    pub interfaces: BTreeMap<String, Interface>,
    pub program: Program,
}

impl Wiring {
    pub fn new(program: Program) -> Self {
        Self { devices: Devices::default(), interfaces: BTreeMap::new(), program }
    }

    /// Works out what each configured interface is now, and starts on its devices.
    pub async fn update_interfaces(&mut self, core: &Core) -> Result<()> {
        self.list_interfaces(core)?;
        let tools = &mut Tools {
            program: &mut self.program,
            engines: &core.engines,
            settings: &core.settings,
        };
        let mut used: BTreeSet<u32> = BTreeSet::new();
        for (name, interface) in &mut self.interfaces {
            let resolved = Port::resolve(name, &core.monitor.topology.borrow());
            let mut fault = resolved.as_ref().err().cloned();
            let port = resolved.ok();
            for &ifindex in port.iter().flat_map(|port| &port.devices) {
                let Some(link) = core.monitor.topology.borrow().links.get(&ifindex).cloned() else {
                    continue;
                };
                match self.devices.open(ifindex, &link, interface.sessions, tools).await {
                    Ok(()) => drop(used.insert(ifindex)),
                    Err(error) => {
                        core.engines.run_on_all(|_| Command::Device(ifindex, None)).await?;
                        fault = Some(format!("{error:#}"));
                    }
                }
            }
            let sender = port.as_ref().and_then(|port| port.sender);
            core.engines.run_on_all(|_| Command::Port(interface.id, sender)).await?;
            match (&interface.fault, &fault) {
                (Some(_), None) => info!("interface {name:?} is ready"),
                (old, Some(new)) if old.as_ref() != Some(new) && core.is_running() => {
                    warn!("interface {name:?}: {new}")
                }
                _ => {}
            }
            (interface.port, interface.fault) = (port, fault);
        }
        self.devices.close_except(&used, tools).await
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
        let numbers = core.table.borrow().numbers();
        let mut wanted: HashSet<Hop> = HashSet::new();
        let (mut stale, mut written): (Vec<Match>, HashSet<Match>) = Default::default();
        for chunk in numbers.chunks(STRIDE) {
            let mut edits: Vec<Edit> = Vec::new();
            for &number in chunk {
                let mut table = core.table.borrow_mut();
                let Some(record) = table.get_mut(number) else { continue };
                let matches = self.matches(number, record);
                if matches != record.matches {
                    for &entry in &matches {
                        self.program.set_match(entry, true)?;
                        written.insert(entry.key());
                    }
                    stale.extend(std::mem::replace(&mut record.matches, matches));
                }
                let way_out = self.way_out(record, &core.monitor.topology.borrow(), &mut wanted);
                if way_out != record.way_out {
                    record.way_out = way_out;
                    edits.push(Edit::Route(number, route(record)));
                }
            }
            core.engines.edit(edits).await?;
            tokio::task::yield_now().await;
        }
        // Removals come last, so that a key which changes hands is never absent.
        for entry in stale.into_iter().filter(|entry| !written.contains(&entry.key())) {
            self.program.set_match(entry, false)?;
        }
        let mut topology = core.monitor.topology.borrow_mut();
        if topology.wanted != wanted {
            // A new next hop may have been resolved while this pass ran.
            topology.wanted = wanted;
            core.monitor.changed.notify_one();
        }
        Ok(())
    }

    fn port(&self, name: &str) -> Option<(PortId, &Port)> {
        let interface = self.interfaces.get(name)?;
        Some((interface.id, interface.port.as_ref()?))
    }

    fn matches(&self, number: u32, record: &Record) -> Vec<Match> {
        let mut matches: Vec<Match> = Vec::new();
        for (_, port) in record.config.interfaces().filter_map(|name| self.port(name)) {
            let Some(tags) = tags(port, record) else { continue };
            matches.reserve_exact(port.devices.len());
            matches.extend(
                port.devices
                    .iter()
                    .map(|&d| record.config.encapsulation.to_match(ingress(d, &tags), number)),
            );
        }
        matches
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
pub fn tags(port: &Port, record: &Record) -> Option<Vec<Vlan>> {
    Some([&port.tags[..], &record.config.vlans].concat()).filter(|tags| tags.len() <= MAX_VLANS)
}

fn route(record: &Record) -> Option<Route> {
    let (port, link) = record.way_out.as_ref()?;
    Route::new(*port, &record.config.encapsulation, link, record.flow)
}

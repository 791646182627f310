//! Counts what sessions need of each interface. A plan carries the difference that it makes.

use std::collections::BTreeMap;

use crate::config::{Kind, NextHop, Session};
use crate::proto::encap::MatchTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Routed pseudowires may use the interface.
    Core,
    /// A session receives on it, through this table of the classifier.
    Receives(MatchTable),
    /// Customers' frames cross it.
    Forwards,
    /// The forwarder takes a circuit's frames from it.
    Circuit,
    /// A pseudowire follows its carrier.
    Carrier,
    Multicast,
    /// A session adds this outer tag.
    Tagged {
        id: u16,
        service: bool,
    },
}

/// How many users have each use. No count is zero, and in a difference one may be negative.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Usage(BTreeMap<Use, isize>);

impl Usage {
    pub fn add(&mut self, kind: Use, step: isize) {
        let count = self.count(kind) + step;
        if count == 0 {
            self.0.remove(&kind);
        } else {
            self.0.insert(kind, count);
        }
    }

    pub fn count(&self, kind: Use) -> isize {
        self.0.get(&kind).copied().unwrap_or(0)
    }

    pub fn has(&self, kind: Use) -> bool {
        self.count(kind) > 0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn sessions(&self) -> isize {
        MatchTable::ALL.into_iter().map(|table| self.count(Use::Receives(table))).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Use, isize)> {
        self.0.iter().map(|(&kind, &count)| (kind, count))
    }
}

/// The usage of several interfaces.
#[derive(Debug, Default, PartialEq)]
pub struct Usages {
    pub by_name: BTreeMap<String, Usage>,
    /// What routed pseudowires need of every core interface.
    pub core: Usage,
}

/// A MEP's peer may send to any group, and a sink's source does.
fn takes_multicast(config: &Session) -> bool {
    config.kind == Kind::Mep
        || matches!(config.next_hop, NextHop::Mac(mac) if mac.0[0] & 1 == 1 && mac.0 != [0xff; 6])
}

impl Usages {
    pub fn add(&mut self, name: &str, kind: Use, step: isize) {
        match self.by_name.get_mut(name) {
            Some(usage) => usage.add(kind, step),
            None => self.by_name.entry(name.into()).or_default().add(kind, step),
        }
    }

    /// Counts a session in, with 1, or out, with -1. `core` is `core_interfaces`.
    pub fn count(&mut self, config: &Session, core: &[String], step: isize) {
        let receives = Use::Receives(config.encapsulation.match_table());
        let forwards = config.forward().map(|_| Use::Forwards);
        let tagged =
            config.vlans.first().map(|tag| Use::Tagged { id: tag.id, service: tag.service });
        let multicast = takes_multicast(config).then_some(Use::Multicast);
        for name in config.interfaces() {
            for kind in [Some(receives), forwards, tagged, multicast].into_iter().flatten() {
                self.add(name, kind, step);
            }
        }
        if config.receives_on_core(core) {
            forwards.into_iter().chain([receives]).for_each(|kind| self.core.add(kind, step));
        }
        if let Some(port) = config.attachment_circuit() {
            for kind in [Some(Use::Carrier), forwards, forwards.and(Some(Use::Circuit))] {
                kind.into_iter().for_each(|kind| self.add(port, kind, step));
            }
        }
    }
}

//! Finds the running sessions that an added one could conflict with. The configuration reader
//! then checks it against those alone, so an addition costs the same beside any number of others.

use std::net::Ipv4Addr;

use vccv_common::maps::Ingress;

use crate::config::Session;
use crate::daemon::index::{Index, fingerprint};
use crate::daemon::monitors::{Monitor, Monitors};
use crate::daemon::pseudowires::ldp;
use crate::proto::bfd::Role;
use crate::proto::encap::Match;
use crate::proto::monitor::source_discriminator;
use crate::wire::ethernet::Vlan;
use crate::wire::fec::PwId;

/// Something that a rule between sessions is about.
#[derive(Clone, Copy, PartialEq, Hash)]
enum Claim<'a> {
    /// The packets that a session receives, on whichever interface.
    Packets(Match),
    ForwardingKey(u32),
    Signalled(Ipv4Addr, &'a PwId),
    Discriminator(u32),
    Circuit(&'a str, Option<Vlan>),
    AnyCircuit(&'a str),
    /// The session reaches the core by this outer VLAN of an interface.
    Tagged(&'a str, u16),
    BackupFor(&'a str),
}

fn claims(config: &Session) -> Vec<Claim<'_>> {
    let packets = config.encapsulation.to_match(Ingress::CORE, 0);
    let mut all = Vec::from_iter(packets.map(|entry| Claim::Packets(entry.key())));
    all.extend(config.actions.as_ref().and_then(|it| it.forwarding_key).map(Claim::ForwardingKey));
    all.extend(ldp::key(config).map(|(peer, id)| Claim::Signalled(peer, id)));
    let is_sink = config.plan.profile.role == Role::Sink;
    let second = config.discriminator.filter(|_| is_sink).map(source_discriminator);
    all.extend(config.discriminator.into_iter().chain(second).map(Claim::Discriminator));
    if let Some(outer) = config.vlans.first() {
        all.extend(config.interfaces().map(|name| Claim::Tagged(name, outer.id)));
    }
    match (config.backup_for(), config.forwarded_port().zip(config.forward())) {
        (Some(primary), _) => all.push(Claim::BackupFor(primary)),
        (None, Some((port, it))) => {
            all.extend([Claim::Circuit(port, it.vlan), Claim::AnyCircuit(port)])
        }
        (None, None) => {}
    }
    all
}

/// Returns the claims of others that would be in a session's way.
fn opposed(config: &Session) -> Vec<Claim<'_>> {
    let opposite = |claim| match (claim, config.forward().and_then(|forward| forward.vlan)) {
        (Claim::AnyCircuit(port), Some(vlan)) => {
            vec![Claim::Circuit(port, None), Claim::Tagged(port, vlan.id)]
        }
        (Claim::Tagged(name, id), _) => {
            [false, true].map(|service| Claim::Circuit(name, Some(Vlan { id, service }))).into()
        }
        _ => vec![claim],
    };
    let whole_ports = config.interfaces().map(|name| Claim::Circuit(name, None));
    claims(config).into_iter().flat_map(opposite).chain(whole_ports).collect()
}

#[derive(Default)]
pub struct Claims(Index<u32>);

impl Claims {
    pub fn set(&mut self, monitor: &Monitor, is_present: bool) {
        for claim in claims(monitor.config()) {
            self.0.set(fingerprint(claim), monitor.id().number(), is_present);
        }
    }

    /// `receiver_on` gives any one session that receives on an interface.
    pub fn rivals<'a>(
        &self,
        config: &Session,
        monitors: &'a Monitors,
        receiver_on: impl FnOnce(&str) -> Option<&'a Monitor>,
    ) -> Vec<&'a Monitor> {
        let named = [&config.name[..]].into_iter().chain(config.backup_for());
        let mut found: Vec<&Monitor> = named.filter_map(|name| monitors.named(name)).collect();
        let is_whole = config.forward().is_some_and(|forward| forward.vlan.is_none());
        found.extend(config.forwarded_port().filter(|_| is_whole).and_then(receiver_on));
        for claim in opposed(config) {
            let candidates =
                self.0.get(fingerprint(claim)).filter_map(|number| monitors.at(number));
            let holders = candidates.filter(|other| claims(other.config()).contains(&claim));
            // Many may receive the same packets on other interfaces. Any one holder of the rest will do.
            found.extend(holders.take(if matches!(claim, Claim::Packets(_)) {
                usize::MAX
            } else {
                1
            }));
        }
        found
    }
}

//! Keeps the classifier's maps equal to what the sessions need, by writing only differences.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use vccv_common::maps::{Ingress, PATH_TP_LSP};
use vccv_common::shared::{
    FEATURE_ARRIVAL_TIME, FEATURE_CHECK_MAC, FEATURE_CORE, FEATURE_FORWARD, FEATURE_L2TP,
    FEATURE_TP_LSP,
};

use super::interfaces::{Interfaces, tags};
use crate::config;
use crate::daemon::SessionId;
use crate::daemon::sessions::Session;
use crate::dataplane::{MAX_TUNNEL_LABELS, Program, Shared};
use crate::netlink::Netlink;
use crate::proto::encap::{Match, ingress};

/// The maps that hold sessions' entries.
pub trait MatchMaps {
    fn set_match(&mut self, entry: Match, present: bool) -> Result<()>;
}

impl MatchMaps for Program {
    fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
        Program::set_match(self, entry, present)
    }
}

/// What the maps hold.
#[derive(Default)]
pub struct ClassifierTables {
    /// By session.
    entries: Vec<Vec<Match>>,
    tunnel_labels: BTreeSet<u32>,
    core_ports: BTreeSet<Ingress>,
    local_macs: BTreeSet<[u8; 6]>,
}

/// One pass over all sessions.
pub struct Pass<'a> {
    entries: &'a mut Vec<Vec<Match>>,
    interfaces: &'a Interfaces,
    stale: Vec<Match>,
    core_ports: &'a BTreeSet<Ingress>,
    written: HashSet<Match>,
    /// Who has each key. Unless interfaces share a device, the configuration has checked that.
    claims: Option<HashMap<Match, String>>,
    features: u32,
}

impl ClassifierTables {
    pub fn start_pass<'a>(&'a mut self, interfaces: &'a Interfaces) -> Pass<'a> {
        Pass {
            entries: &mut self.entries,
            core_ports: &self.core_ports,
            interfaces,
            stale: Vec::new(),
            written: HashSet::new(),
            claims: interfaces.share_a_device().then(HashMap::new),
            features: 0,
        }
    }

    pub fn forget(&mut self, id: SessionId, maps: &mut impl MatchMaps) -> Result<()> {
        let entries = self.entries.get_mut(id.index()).map(std::mem::take);
        entries.into_iter().flatten().try_for_each(|entry| maps.set_match(entry, false))
    }

    pub fn update_core(
        &mut self,
        core: &[String],
        interfaces: &Interfaces,
        program: &mut Program,
    ) -> Result<()> {
        let ports = core.iter().filter_map(|name| interfaces.port(name));
        let wanted =
            ports.flat_map(|port| port.devices.iter().map(|&device| ingress(device, &port.tags)));
        follow(&mut self.core_ports, wanted.collect(), |port, present| {
            program.set_core_port(port, present)
        })
    }

    /// Writes what belongs to no one session. `features` are from a finished pass.
    pub fn update_globals(
        &mut self,
        features: u32,
        is_any_promiscuous: bool,
        settings: &config::Daemon,
        netlink: &Netlink,
        program: &mut Program,
    ) -> Result<()> {
        let (tables, popped) = (netlink.tables(), netlink.routes().popped_labels());
        let listed = settings.local_tunnel_labels.iter().map(|label| label.value());
        let labels = listed.chain(popped.iter().copied()).take(MAX_TUNNEL_LABELS).collect();
        follow(&mut self.tunnel_labels, labels, |label, present| {
            program.set_tunnel_label(label, present)
        })?;
        // A bridge or a macvlan above the device has an address of its own, so any local one will do.
        let macs = tables.links().map(|link| link.mac.0).collect();
        follow(&mut self.local_macs, macs, |mac, present| program.set_local_mac(mac, present))?;
        let shared = program.shared().settings;
        let check_mac = if is_any_promiscuous { FEATURE_CHECK_MAC } else { 0 };
        shared.features.store(features | check_mac | FEATURE_ARRIVAL_TIME, Relaxed);
        shared.restart_grace_ns.store(settings.restart_grace.as_nanos() as u64, Relaxed);
        Ok(())
    }
}

impl Pass<'_> {
    /// After an error, the session has no entries.
    pub fn update(
        &mut self,
        id: SessionId,
        session: &Session,
        maps: &mut impl MatchMaps,
    ) -> Result<()> {
        let wanted = self.wanted(id, session);
        self.entries.resize_with(self.entries.len().max(id.index() + 1), Vec::new);
        let held = &mut self.entries[id.index()];
        if wanted.as_ref().is_ok_and(|wanted| wanted == held) {
            return Ok(());
        }
        self.stale.append(held);
        let wanted = wanted?;
        let written = wanted.iter().try_for_each(|&entry| maps.set_match(entry, true));
        written.inspect_err(|_| self.stale.extend(&wanted))?;
        self.written.extend(wanted.iter().map(|entry| entry.key()));
        *held = wanted;
        Ok(())
    }

    fn wanted(&mut self, id: SessionId, session: &Session) -> Result<Vec<Match>> {
        let mut matches: Vec<Match> = Vec::new();
        if session.config().forward().is_some() {
            self.features |= FEATURE_FORWARD;
        }
        for port in session.config().interfaces().filter_map(|name| self.interfaces.port(name)) {
            let tags = tags(port, session)
                .context("with the interface's own tags, it has more than two")?;
            let to_match = |&device: &u32| {
                session.encapsulation().to_match(ingress(device, &tags), id.number())
            };
            matches.reserve_exact(port.devices.len());
            matches.extend(port.devices.iter().filter_map(to_match));
        }
        if session.receives_on_core() {
            self.features |= FEATURE_CORE;
            matches.extend(session.encapsulation().to_match(Ingress::CORE, id.number()));
        }
        for entry in &matches {
            self.features |= match entry {
                Match::L2tp(..) => FEATURE_L2TP,
                Match::Label(_, channel) if channel.path == PATH_TP_LSP => FEATURE_TP_LSP,
                _ => 0,
            };
        }
        let Some(claims) = &mut self.claims else { return Ok(matches) };
        let core_ports = self.core_ports.iter().filter(|_| session.receives_on_core());
        let on_core = core_ports.filter_map(|&port| session.encapsulation().to_match(port, 0));
        for entry in matches.iter().copied().chain(on_core) {
            let claimant = claims.entry(entry.key()).or_insert_with(|| session.name().into());
            ensure!(
                claimant == session.name(),
                "{claimant:?} receives the same packets on the same device and VLAN"
            );
        }
        self.written.extend(matches.iter().map(|entry| entry.key()));
        Ok(matches)
    }

    /// Lets the program make the lookups that the entries so far need.
    pub fn enable_features(&self, shared: Shared) {
        shared.settings.features.fetch_or(self.features, Relaxed);
    }

    /// Removals come last, so that a key which changes hands is never absent.
    /// Returns the `FEATURE_*` bits that the sessions need.
    pub fn finish(self, maps: &mut impl MatchMaps) -> Result<u32> {
        for entry in self.stale.into_iter().filter(|entry| !self.written.contains(&entry.key())) {
            maps.set_match(entry, false)?;
        }
        Ok(self.features)
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::sessions::{SessionTable, samples};
    use crate::netlink::Port;
    use crate::netlink::samples::tables;

    /// Each write, as the label, the session and whether the entry is present.
    type Writes = Vec<(u32, u32, bool)>;

    impl MatchMaps for Writes {
        fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
            let Match::Label(key, channel) = entry else { panic!("{entry:?}") };
            self.push((key.label, channel.session, present));
            Ok(())
        }
    }

    fn pass(classifier: &mut ClassifierTables, sessions: &SessionTable) -> (Writes, Vec<String>) {
        let (mut interfaces, mut writes) = (Interfaces::default(), Writes::new());
        for name in interfaces.list(sessions, &[]).unwrap().into_keys() {
            interfaces.set(&name, Port::resolve(&name, &tables()).ok(), None);
        }
        let mut pass = classifier.start_pass(&interfaces);
        let errors = sessions.iter().filter_map(|(id, s)| pass.update(id, s, &mut writes).err());
        let errors = errors.map(|error| error.to_string()).collect();
        pass.finish(&mut writes).unwrap();
        (writes, errors)
    }

    #[test]
    fn a_label_that_changes_hands_is_never_absent_and_nothing_is_written_twice() {
        let (mut classifier, mut sessions) =
            (ClassifierTables::default(), samples::table(&["", ""]));
        assert_eq!(pass(&mut classifier, &sessions).0, [(100, 0, true), (101, 1, true)]);
        assert_eq!(pass(&mut classifier, &sessions).0, []);
        sessions.set_config(SessionId::new(0), samples::config(1, ""));
        sessions.set_config(SessionId::new(1), samples::config(2, ""));
        let writes = pass(&mut classifier, &sessions).0;
        assert_eq!(writes, [(101, 0, true), (102, 1, true), (100, 0, false)]);
    }

    #[test]
    fn the_second_claim_on_a_device_and_vlan_is_refused() {
        let mut sessions = samples::table(&["vlans = [10]"]);
        let (name, interface) = ("second".into(), "eth0.10".into());
        let second = config::Session { name, interface, ..samples::config(0, "") };
        sessions.insert(Session::new(second, false, Default::default()));
        let (writes, errors) = pass(&mut ClassifierTables::default(), &sessions);
        assert_eq!(writes, [(100, 0, true)]);
        assert_eq!(errors, ["\"pw0\" receives the same packets on the same device and VLAN"]);
    }

    #[test]
    fn a_routed_pseudowire_claims_its_label_on_every_core_port() {
        let mut sessions = samples::table(&[""]);
        let (name, interface) = ("routed".into(), "eth0.10".into());
        let config = config::Session { name, interface, ..samples::config(0, "# routed") };
        let (interface, also_receive_on) = ("member0".into(), vec!["eth0".into()]);
        sessions.set_config(
            SessionId::new(0),
            config::Session { interface, also_receive_on, ..samples::config(0, "") },
        );
        let id = sessions.insert(Session::new(config, false, Default::default()));
        sessions.get_mut(id).unwrap().follow_core(&["member0".into()]);
        let mut classifier =
            ClassifierTables { core_ports: [ingress(4, &[])].into(), ..Default::default() };
        assert_eq!(pass(&mut classifier, &sessions).1.len(), 1);
    }
}

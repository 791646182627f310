//! Rules that hold between pseudowires that forward: a circuit has one primary and at most one
//! backup, and is no session's way to the core.

use std::collections::HashMap;

use super::conflicts::Conflict;
use super::{Daemon, Session};
use crate::wire::ethernet::Vlan;

/// Who uses an interface.
#[derive(Default)]
struct Users {
    /// The primaries' names. `None` is the whole port.
    circuits: HashMap<Option<Vlan>, String>,
    /// A session for each outer VLAN that it sends or receives on.
    sessions: HashMap<Option<u16>, String>,
}

#[derive(Default)]
pub struct Circuits {
    ports: HashMap<String, Users>,
    /// Each primary's circuit.
    primaries: HashMap<String, (String, Option<Vlan>)>,
    /// By the primary's name.
    backups: HashMap<String, String>,
}

fn drops_carrier(session: &Session) -> bool {
    session.actions.as_ref().is_some_and(|actions| actions.drop_carrier)
}

impl Circuits {
    pub fn admit(&mut self, session: &Session, daemon: &Daemon) -> Result<(), Conflict> {
        let vlan = session.vlans.first().map(|vlan| vlan.id);
        for name in session.interfaces() {
            let users = self.ports.entry(name.to_owned()).or_default();
            let tagged = |service: bool| vlan.map(|id| Vlan { id, service });
            let overlapping = [None, tagged(false), tagged(true)];
            if let Some(other) = overlapping.iter().find_map(|vlan| users.circuits.get(vlan)) {
                let message = format!(
                    "interface: {other:?} forwards these frames of {name} as its circuit; use a core interface"
                );
                return Err(("interface", message));
            }
            users.sessions.entry(vlan).or_insert_with(|| session.name.clone());
        }
        let Some((forward, port)) = session.forward().zip(session.forwarded_port()) else {
            return Ok(());
        };
        let has_status = session.service.as_ref().is_some_and(|s| s.status_refresh.is_some())
            || session.negotiation().is_some_and(|signalling| signalling.received.is_none());
        if !forward.is_revertive && !has_status {
            let message = "revertive: the two ends could stay on different pseudowires; add static_status = true, or remove this";
            return Err(("revertive", message.into()));
        }
        if forward.vlan.is_some() && drops_carrier(session) {
            return Err((
                "circuit_vlan",
                format!(
                    "circuit_vlan: drop_carrier would cut off the other VLANs of {port}; remove drop_carrier"
                ),
            ));
        }
        let Some(primary) = &forward.backup_for else {
            return self.claim(&session.name, port, forward.vlan, daemon);
        };
        match self.backups.insert(primary.clone(), session.name.clone()) {
            Some(other) => Err((
                "backup_for",
                format!(
                    "backup_for: {other:?} is already the backup of {primary:?}; a pseudowire has one"
                ),
            )),
            None => Ok(()),
        }
    }

    fn claim(
        &mut self,
        name: &str,
        port: &str,
        vlan: Option<Vlan>,
        daemon: &Daemon,
    ) -> Result<(), Conflict> {
        self.primaries.insert(name.to_owned(), (port.to_owned(), vlan));
        let users = self.ports.entry(port.to_owned()).or_default();
        let key = if vlan.is_some() { "circuit_vlan" } else { "attachment_circuit" };
        let (circuit, session) = match vlan {
            Some(vlan) => (users.circuits.get(&None), users.sessions.get(&Some(vlan.id))),
            None => (users.circuits.values().min(), users.sessions.values().min()),
        };
        let message = if let Some(other) = users.circuits.get(&vlan) {
            format!(
                "{other:?} already forwards this circuit; choose another, or add backup_for = {other:?}"
            )
        } else if let Some(other) = circuit {
            format!(
                "{other:?} forwards {port} too, and a whole port has room for no other; give each a circuit_vlan"
            )
        } else if let Some(other) = session {
            format!(
                "{other:?} reaches the core by these frames of {port}; name the customer's side"
            )
        } else if vlan.is_none() && daemon.core_interfaces.iter().any(|core| core == port) {
            format!("{port} is in core_interfaces; name the customer's side")
        } else {
            users.circuits.insert(vlan, name.to_owned());
            return Ok(());
        };
        Err((key, format!("{key}: {message}")))
    }

    /// For when every primary has been admitted.
    pub fn check_backup(&self, session: &Session) -> Result<(), String> {
        let Some((forward, port)) = session.forward().zip(session.forwarded_port()) else {
            return Ok(());
        };
        let Some(primary) = &forward.backup_for else { return Ok(()) };
        match self.primaries.get(primary) {
            None => Err(format!(
                "backup_for: {primary:?} is no pseudowire with forward = true, or is itself a backup; name the primary"
            )),
            Some((its_port, _)) if its_port != port => Err(format!(
                "backup_for: {primary:?} has another circuit; set attachment_circuit = {its_port:?}"
            )),
            Some((_, vlan)) if forward.vlan.is_some() && forward.vlan != *vlan => Err(format!(
                "backup_for: {primary:?} has another VLAN; remove the backup's circuit_vlan"
            )),
            Some((_, None)) if forward.keeps_vlan => Err(format!(
                "backup_for: {primary:?} has no circuit_vlan; remove the backup's keep_vlan"
            )),
            Some((_, Some(_))) if drops_carrier(session) => Err(format!(
                "backup_for: {primary:?} has a circuit_vlan, so drop_carrier would cut off the other VLANs of {port}; remove that"
            )),
            Some(_) => Ok(()),
        }
    }
}

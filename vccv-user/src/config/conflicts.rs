//! Rules that hold between sessions: each has its own name, and its own packets.

use std::collections::{HashMap, HashSet};

use super::{Daemon, Session};
use crate::proto::encap::Encapsulation;
use crate::wire::ip::Addresses;
use crate::wire::mpls::Label;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Claim {
    Label(Label),
    Peer(Addresses),
}

#[derive(Default)]
pub struct Conflicts {
    names: HashSet<String>,
    /// By interface and VLANs, to the claimant's name.
    claims: HashMap<(String, Vec<u16>), HashMap<Claim, String>>,
}

impl Conflicts {
    /// Records a session, or returns the key at fault and a message.
    pub fn admit(
        &mut self,
        session: &Session,
        daemon: &Daemon,
    ) -> Result<(), (&'static str, String)> {
        if !self.names.insert(session.name.clone()) {
            return Err(("name", "name is used by another session; give each its own".into()));
        }
        let (key, claim) = match &session.encapsulation {
            Encapsulation::Ip(addresses) => ("remote_address", Claim::Peer(*addresses)),
            Encapsulation::Pseudowire(pw) => ("local_label", Claim::Label(pw.labels.local)),
        };
        if let Claim::Label(label) = claim
            && daemon.local_tunnel_labels.contains(&label)
        {
            return Err((
                key,
                format!("{key} {label} is also in local_tunnel_labels; change one of them"),
            ));
        }
        for interface in session.interfaces() {
            let place = (interface.to_owned(), session.vlans.iter().map(|vlan| vlan.id).collect());
            if let Some(other) =
                self.claims.entry(place).or_default().insert(claim, session.name.clone())
            {
                return Err((
                    key,
                    format!(
                        "{key} is already used by {other:?} on {interface}; give each session its own"
                    ),
                ));
            }
        }
        Ok(())
    }
}

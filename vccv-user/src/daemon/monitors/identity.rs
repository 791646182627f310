//! The hash by which a new process finds a session in the pinned maps.
//!
//! It covers all that makes this one BFD session rather than another; timers, keys and
//! the next hop may change beneath it. It is stored, so its input must stay the same from
//! release to release: every number in it is a wire code, or is written out here.

use sha1::{Digest, Sha1};

use crate::config;
use crate::proto::bfd::Role;
use crate::proto::encap::{Encapsulation, Transport};
use crate::proto::monitor::Plan;

/// `encapsulation` and `plan` are those in use, after any signalling. Never zero.
pub fn identity(config: &config::Session, encapsulation: &Encapsulation, plan: &Plan) -> u64 {
    let flags = [
        role_code(plan.profile.role),
        plan.profile.passive.into(),
        plan.profile.fixed_timers.into(),
        plan.carries_status.into(),
    ];
    let mut hash = Sha1::new()
        .chain_update(format!("{}\n{}\n", config.name, path(encapsulation)))
        .chain_update(flags)
        .chain_update(config.discriminator.unwrap_or(0).to_be_bytes());
    for id in plan.mep.iter().flat_map(|ids| [ids.local, ids.remote]) {
        hash.update(id.as_ref().map_or(&[0][..], |id| id.as_bytes()));
    }
    finish(hash)
}

/// The next daemon finds a pseudowire's counters and its slot in a pair by this. It is never zero.
pub fn name_identity(name: &str) -> u64 {
    finish(Sha1::new_with_prefix(name))
}

fn finish(hash: Sha1) -> u64 {
    hash.finalize().iter().take(8).fold(0, |bits, &byte| bits << 8 | u64::from(byte)) | 1
}

fn role_code(role: Role) -> u8 {
    match role {
        Role::Peer => 0,
        Role::Source => 1,
        Role::Sink => 2,
        Role::Head => 3,
        Role::Tail => 4,
        Role::Off => 5,
    }
}

fn path(encapsulation: &Encapsulation) -> String {
    let channel = match encapsulation {
        Encapsulation::Ip(a) => return format!("ip {} {}", a.source(), a.destination()),
        Encapsulation::Channel(channel) => channel,
    };
    let types = [
        channel.cc.map(|cc| cc as u16),
        channel.cv.map(|cv| cv as u16),
        channel.tp.map(|tp| tp.path.into()),
        channel.tp.map(|tp| tp.cc_channel),
    ];
    let ends = match &channel.transport {
        Transport::Mpls(labels) => [
            labels.local.map_or(0, |label| label.value()),
            labels.remote.map_or(0, |label| label.value()),
            labels.control_word.into(),
        ],
        Transport::L2tp(l2tp) => [l2tp.session_ids.0, l2tp.session_ids.1, 2],
    };
    let numbers = types.map(|n| u32::from(n.unwrap_or(0))).into_iter().chain(ends);
    numbers.map(|number| format!("{number} ")).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use std::sync::Arc;

    use crate::config::Config;
    use crate::daemon::monitors::Terms;
    use crate::proto::negotiation::Signalled;
    use crate::wire::capability::Capabilities;

    #[test]
    fn identities_are_those_that_the_release_stored() {
        let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released");
        let mut lines = String::new();
        for config in Config::load(&released.join("every-key.toml")).unwrap().sessions {
            let signalled = config.negotiation().map(|negotiation| Signalled {
                advertised: negotiation.advertised,
                received: Capabilities { cc: 0x03, cv: 0x16, extended_cv: 0x04 },
                remote_label: Some(99),
                control_word: Some(true),
                ..Signalled::default()
            });
            let configured = config.negotiation().and_then(|negotiation| negotiation.configured());
            let [unsignalled, signalled] = [configured, signalled].map(|round| {
                let agreed = round.map(|round| Box::new(config.negotiate(&round)));
                Terms { config: Arc::new(config.clone()), agreed }.identity()
            });
            lines += &format!("{unsignalled:016x} {signalled:016x} {}\n", config.name);
        }
        assert_eq!(lines, std::fs::read_to_string(released.join("identities")).unwrap());
    }
}

//! The guests' timers and NICs.

use vccv_lab::Namespace;

use crate::support::*;

/// The guest's NICs are joined in pairs. Moves one end of a pair into a namespace.
pub fn take_nic(pair: usize, end: usize, namespace: &Namespace, name: &str) {
    let (guest, mac) = (Namespace::current().unwrap(), format!("02:76:63:00:{pair:02x}:{end:02x}"));
    // An earlier test's namespace gives it back only some time after its end.
    let find = || {
        let links = guest.run("ip -oneline link").unwrap();
        let line = links.lines().find(|line| line.contains(&mac))?;
        Some(line.split(": ").nth(1)?.to_owned())
    };
    wait::until("a NIC of `cargo xtask test --vm`", || Ok(find().is_some())).unwrap();
    let nic = find().unwrap();
    guest.ip(&format!("link set {nic} netns {} name {name}", namespace.path())).unwrap();
}

/// An emulated CPU is slow.
pub const SLOW: &str = "interval = '300ms'\nmultiplier = 10\n";

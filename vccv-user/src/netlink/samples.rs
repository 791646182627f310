//! Links for unit tests.

use super::{Changed, Link, LinkKind, Tables, Update};
use crate::wire::ethernet::Vlan;

/// `eth0`, with `eth0.10` on it, and `bond0` of `member0` and `member1`. All are running.
pub fn tables() -> Tables {
    let vlan = LinkKind::Vlan { parent: 1, tag: Vlan { id: 10, service: false } };
    let mut tables = Tables::default();
    for (index, name, kind, master) in [
        (1, "eth0", LinkKind::Plain, None),
        (2, "eth0.10", vlan, None),
        (3, "bond0", LinkKind::Bond { active: None, spreads: false }, None),
        (4, "member0", LinkKind::Plain, Some(3)),
        (5, "member1", LinkKind::Plain, Some(3)),
    ] {
        let link = Link { index, name: name.into(), kind, master, ..Link::default() };
        let link = Link { is_ethernet: true, enabled: true, running: true, mtu: 1500, ..link };
        tables.apply(Update::Link(index, Some(link)));
    }
    tables
}

pub fn set_running(tables: &mut Tables, name: &str, running: bool) {
    change(tables, name, |link| link.running = running);
}

pub fn change(tables: &mut Tables, name: &str, change: impl FnOnce(&mut Link)) -> Changed {
    let mut link = tables.find(name).unwrap().clone();
    change(&mut link);
    tables.apply(Update::Link(link.index, Some(link)))
}

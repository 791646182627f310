use super::*;
use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::tests::Rig;
use crate::daemon::samples::config;
use crate::netlink::samples::tables;
use crate::proto::encap::MatchTable;

const PORT: &str = "attachment_circuit = 'bond0'\nforward = true\n";

fn parse(text: &str) -> Config {
    Config::parse(text, "f.toml".as_ref()).unwrap()
}

/// Plans the change from one pseudowire for each text of `old` to one for each of `new`.
fn between(old: &[&str], new: &[&str]) -> Plan {
    let running = Rig::new(old).monitors.iter().map(|it| (it.id(), it.config().clone())).collect();
    let sessions = (0..).zip(new).map(|(index, keys)| (*config(index, keys)).clone()).collect();
    Plan::between(&Context::default(), running, Config { sessions, ..Config::default() })
}

#[test]
fn a_plan_holds_only_the_difference() {
    let plan = between(&["", "", PORT], &["", "interval = '1s'"]);
    assert_eq!((plan.added.len(), plan.changed.len(), plan.removed.len()), (0, 1, 1));
    assert_eq!((&plan.changes.changed[..], plan.changes.unchanged), (&["pw1".to_owned()][..], 1));
    let usages = &plan.usages.by_name;
    assert_eq!(
        (usages["eth0"].sessions(), usages["bond0"].count(Use::Circuit), plan.circuits),
        (-1, -1, -1)
    );
    let same = between(&[PORT], &[PORT]);
    assert_eq!((same.usages, same.changed.len()), (Usages::default(), 0));
}

#[test]
fn only_a_plan_that_adds_to_what_is_full_is_refused() {
    let (interfaces, tables) = (Interfaces::default(), tables());
    let (full, free) = (Room { used: 2, capacity: 2 }, Room { used: 0, capacity: 2 });
    let check = |(sessions, circuits, entries): (Room, Room, Room), plan: &Plan| {
        let (entries, interfaces, tables) =
            (MatchTable::ALL.map(|_| entries), &interfaces, &tables);
        let limits = Limits { sessions, circuits, forwarding_keys: 0, entries, interfaces, tables };
        limits.check(plan).map_err(|error| error.to_string())
    };
    let (adding, on_bond) = (between(&[], &[PORT]), between(&[""], &["interface = 'bond0'"]));
    for (rooms, plan, cause) in [
        ((full, free, free), &adding, "3 sessions do not fit"),
        ((free, full, free), &adding, "3 circuits do not fit"),
        ((free, free, full), &on_bond, "need 3 entries"),
    ] {
        assert!(check(rooms, plan).unwrap_err().contains(cause), "{cause}");
        assert_eq!(check((free, free, free), plan), Ok(()));
        assert_eq!(check(rooms, &between(&[PORT], &["cc = 'ttl'"])), Ok(()));
    }
}

#[test]
fn a_refused_reload_names_what_would_apply_the_change() {
    let (context, locations, additions) = Default::default();
    let settings = Settings { path: "f.toml".into(), context, locations, additions };
    let remedy =
        |text: &str| settings.check_reloadable(&parse(text).context).map_err(|it| it.to_string());
    assert_eq!(remedy("daemon.max_hooks = 1"), Ok(()));
    for text in ["daemon.cpus = [1]", "ldp.lsr_id = '192.0.2.1'"] {
        assert!(remedy(text).unwrap_err().contains("`vccvctl restart`"), "{text}");
    }
    for (key, value) in [("socket", "/s"), ("pin_dir", "/p"), ("xdp_mode", "generic")] {
        let error = remedy(&format!("[daemon]\ncpus = [1]\n{key} = '{value}'")).unwrap_err();
        assert!(error.contains(&format!("{key} cannot change in a reload; stop")), "{error}");
    }
}

#[test]
fn an_addition_ends_with_its_last_name() {
    let mut additions = Additions::default();
    additions.insert(0, Text { path: "x".into(), text: String::new() }.into());
    ["a", "b"].into_iter().for_each(|name| additions.insert_name(0, name.into()));
    assert_eq!(additions.ending_with(&["a", "b", "c"].map(Into::into)), [0]);
    for (name, ended, left) in [("a", vec![], 1), ("b", vec![0], 0)] {
        assert_eq!(additions.ending_with(&[name.into()]), ended);
        additions.remove_name(name);
        assert_eq!((additions.has(name), additions.iter().count()), (false, left));
    }
}

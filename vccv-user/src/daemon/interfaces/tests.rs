use super::interface::Status;
use super::*;
use crate::daemon::samples::config;
use crate::daemon::simulation::set_up;
use crate::netlink::LinkKind;
use crate::netlink::samples::{change, set_running, tables};

/// Polls until every interface is set up.
pub fn settle(interfaces: &mut Interfaces, tables: &Tables) {
    while interfaces.has_work() {
        let request = interfaces.poll(tables, str::to_owned).request;
        request.into_iter().for_each(|it| interfaces.handle_report(set_up(it)));
    }
}

/// Returns core interfaces that are set up.
pub fn core(names: &[&str], tables: &Tables) -> Interfaces {
    let mut interfaces = Interfaces::default();
    names.iter().for_each(|name| interfaces.add_use(name, Use::Core, 1, tables));
    settle(&mut interfaces, tables);
    interfaces
}

fn members(interfaces: &mut Interfaces, tables: &Tables) -> Vec<u32> {
    interfaces.handle_links();
    settle(interfaces, tables);
    let egress = &interfaces.find("bond0").unwrap().links().egress;
    BTreeSet::from_iter((0..=255).filter_map(|it| egress.get(it).copied())).into_iter().collect()
}

#[test]
fn an_interface_is_pending_until_its_devices_are_set_up_or_refused() {
    let (tables, mut interfaces) = (tables(), Interfaces::default());
    ["eth0", "bond0", "absent"]
        .into_iter()
        .for_each(|it| interfaces.add_use(it, Use::Core, 1, &tables));
    let mut report = set_up(interfaces.poll(&tables, str::to_owned).request.unwrap());
    assert_eq!(interfaces.find("eth0").unwrap().status(), Status::Pending);
    assert!(!interfaces.is_settled() && interfaces.find("absent").unwrap().is_refused());
    report.setups[1].1.fault = Some("it takes no XDP".into());
    interfaces.handle_report(report);
    settle(&mut interfaces, &tables);
    let statuses = ["eth0", "bond0"].map(|name| interfaces.find(name).unwrap().status());
    assert_eq!(statuses, [Status::Ready, Status::Refused("it takes no XDP")]);
    assert!(interfaces.is_settled());
}

#[test]
fn a_bond_keeps_its_member_while_that_works_and_is_down_with_the_last() {
    let mut tables = tables();
    let interfaces = &mut core(&["bond0"], &tables);
    for (name, is_running, expected) in [
        ("member1", true, &[4][..]),
        ("member0", false, &[5]),
        ("member0", true, &[5]),
        ("member1", false, &[4]),
        ("member0", false, &[]),
    ] {
        set_running(&mut tables, name, is_running);
        assert_eq!(members(interfaces, &tables), expected);
    }
    assert_eq!(interfaces.find("bond0").unwrap().status(), Status::LinkDown);
}

#[test]
fn a_member_that_returns_to_an_lacp_bond_is_used_after_a_rebalance() {
    let mut tables = tables();
    change(&mut tables, "bond0", |link| link.kind = LinkKind::Bond { active: None, spreads: true });
    set_running(&mut tables, "member0", false);
    let interfaces = &mut core(&["bond0"], &tables);
    set_running(&mut tables, "member0", true);
    assert_eq!(members(interfaces, &tables), [5]);
    interfaces.rebalance();
    assert_eq!(members(interfaces, &tables), [4, 5]);
}

#[test]
fn a_new_interface_does_not_take_the_port_number_of_one_that_has_gone() {
    let tables = tables();
    let mut interfaces = core(&["eth0"], &tables);
    for (name, step) in [("eth0", -1), ("bond0", 1)] {
        interfaces.add_use(name, Use::Core, step, &tables);
        settle(&mut interfaces, &tables);
    }
    assert_eq!(Vec::from_iter(interfaces.iter().map(Interface::port_id)), [Some(1)]);
}

#[test]
fn only_a_flag_that_we_have_set_is_cleared_when_its_last_user_goes() {
    for was_on in [false, true] {
        let (mut tables, mut usages) = (tables(), Usages::default());
        let mut interfaces = Interfaces { owns_flags: true, ..Interfaces::default() };
        change(&mut tables, "bond0", |link| link.has_promiscuous_flag = was_on);
        usages.count(&config(0, "attachment_circuit = 'bond0'\nforward = true"), &[], 1);
        interfaces.count(&usages, 1, &tables);
        let request = interfaces.poll(&tables, str::to_owned).request.unwrap();
        interfaces.handle_report(set_up(request));
        let mut changes = interfaces.poll(&tables, str::to_owned).flags;
        usages.count(&config(0, "attachment_circuit = 'bond0'\nforward = true"), &[], -2);
        interfaces.count(&usages, -1, &tables);
        changes.extend(interfaces.poll(&tables, str::to_owned).flags);
        let set =
            |is_on| KernelChange::SetFlag { name: "bond0".into(), flag: Flag::Promiscuous, is_on };
        assert_eq!(changes, if was_on { vec![] } else { vec![set(true), set(false)] });
        assert_eq!(interfaces.iter().count(), 0);
    }
}

#[test]
fn a_device_that_joins_a_bond_gets_no_sessions_until_it_is_set_up() {
    let mut tables = tables();
    change(&mut tables, "bond0", |link| link.kind = LinkKind::Bond { active: None, spreads: true });
    change(&mut tables, "member1", |link| link.master = None);
    let interfaces = &mut core(&["bond0"], &tables);
    change(&mut tables, "member1", |link| link.master = Some(3));
    interfaces.handle_links();
    let request = interfaces.poll(&tables, str::to_owned).request.unwrap();
    assert_eq!(interfaces.find("bond0").unwrap().links().egress.members(), [4]);
    interfaces.handle_report(set_up(request));
    settle(interfaces, &tables);
    assert_eq!(interfaces.find("bond0").unwrap().links().egress.members(), [4, 5]);
}

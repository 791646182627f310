//! A service's one status, as every client gives it.

use serde_json::Value;
use vccv_lab::Process;

use crate::support::customers::{FORWARD, customers};
use crate::support::inspect::scrape;
use crate::support::*;

fn set_plugged(customer: &Customer, is_plugged: bool) {
    customer.host.ip(if is_plugged { "link set eth0 up" } else { "link set eth0 down" }).unwrap();
}

fn statuses(service: &Value) -> Vec<&str> {
    let history = service["history"].as_array().unwrap().iter();
    history.map(|change| change["status"].as_str().unwrap()).collect()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_dead_customer_port_is_a_service_down_in_every_client() {
    let lab = Lab::direct(1).unwrap();
    let [customer, _far] = customers(&lab);
    let daemon = "metrics = '127.0.0.1:9885'\nsession_metrics = true\n";
    let config = |side| daemon.to_owned() + &pseudowires(side, 0..1, &format!("{TIMERS}{FORWARD}"));
    let [a, b] = Vccvd::pair(&lab, config).unwrap();
    wait_service(&a, "pw0", "up");
    let watch = Process::spawn(&mut a.ctl_command("watch --services"), &lab.file("watch")).unwrap();
    wait::until("the watcher", || {
        ["redundancy pw0 standby", "redundancy pw0 active"]
            .iter()
            .try_for_each(|it| a.ctl(it).map(drop))?;
        Ok(watch.log().contains("service pw0"))
    })
    .unwrap();
    wait_service(&b, "pw0", "up");
    set_plugged(&customer, false);
    let why = "port eth2 has no carrier";
    assert_eq!(wait_service(&a, "pw0", "down")["reason"], why);
    assert_contains(
        wait_service(&b, "pw0", "down")["reason"].as_str().unwrap(),
        &["the peer", "reports"],
    );
    assert_eq!(a.session("pw0").unwrap().state, State::Up);
    assert_contains(&a.ctl("services --status down").unwrap(), &["pw0", why]);
    assert_contains(a.ctl("show").unwrap().lines().last().unwrap(), &["1 service is down"]);
    assert_contains(&a.ctl("stats").unwrap(), &["0 up of 1", "1 down"]);
    let series = ["vccv_services{status=\"down\"} 1", "vccv_service_outages_total{name=\"pw0\"} 1"];
    assert_contains(&scrape(&lab), &series);
    wait::until("the event", || Ok(watch.log().contains(&format!("up -> down: {why}")))).unwrap();
    let is_logged = |line: &str| [why, "pw0", "from=up to=down"].iter().all(|it| line.contains(it));
    wait::until("the log", || Ok(a.process.log().lines().any(is_logged))).unwrap();
    assert!(!a.process.log().contains("from=up to=up"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_outages_of_a_pseudowire_without_bfd_outlast_a_restart_and_a_crash() {
    let lab = Lab::direct(1).unwrap();
    let customer = Customer::attach(lab.side(A), "eth2").unwrap();
    let config =
        pseudowires(A, 0..1, &format!("{FORWARD}cv = 'none'\nnext_hop_mac = '{}'", B.mac()));
    let mut a = Vccvd::start(&lab, A, &config).unwrap();
    for (is_plugged, status) in [(true, "up"), (false, "down"), (true, "up"), (false, "down")] {
        set_plugged(&customer, is_plugged);
        wait_service(&a, "pw0", status);
    }
    let before = wait_service(&a, "pw0", "down");
    assert_eq!(
        (statuses(&before), &before["outages"]),
        (vec!["up", "down", "up", "down"], &2.into())
    );
    a.restart().unwrap();
    a.end(Signal::SIGKILL).unwrap();
    let a = Vccvd::start(&lab, A, &config).unwrap();
    let after = wait_service(&a, "pw0", "down");
    assert_eq!((&after["history"], &after["outages"]), (&before["history"], &before["outages"]));
    assert!(after["unavailable_ms"].as_u64() > before["unavailable_ms"].as_u64());
    a.ctl("clear pw0").unwrap();
    assert_eq!(wait_service(&a, "pw0", "down")["outages"], 0);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn one_log_line_gives_the_cause_and_the_count_of_a_large_outage() {
    let lab = Lab::direct(1).unwrap();
    let customer = Customer::attach(lab.side(A), "eth2").unwrap();
    let keys = |vlan: u32| {
        format!("{FORWARD}circuit_vlan = {vlan}\ncv = 'none'\nnext_hop_mac = '{}'", B.mac())
    };
    let config: String =
        (1..=201).map(|vlan| pseudowires(A, vlan..vlan + 1, &keys(vlan))).collect();
    let a = Vccvd::start(&lab, A, &config).unwrap();
    wait::until("the first line", || Ok(a.process.log().contains("services are up"))).unwrap();
    set_plugged(&customer, false);
    let line = "201 services are down: port eth2 has no carrier";
    wait::until("the line", || Ok(a.process.log().contains(line))).unwrap();
    assert_eq!(a.process.log().matches("to=down").count(), 1);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_service_whose_carrier_was_dropped_is_down_until_the_customer_is_back() {
    let lab = Lab::bridged().unwrap();
    let [customer, _far] = customers(&lab);
    let keys = |side| format!("{TIMERS}{FORWARD}drop_carrier = {}", side == A);
    let [a, _b] = Vccvd::pair(&lab, |side| pseudowires(side, 0..1, &keys(side))).unwrap();
    wait_service(&a, "pw0", "up");
    lab.cut(B, "").unwrap();
    wait::until("the drop", || Ok(a.process.log().contains("taken down"))).unwrap();
    set_plugged(&customer, false);
    lab.mend().unwrap();
    wait::until("the raising", || Ok(a.process.log().contains("brought back up"))).unwrap();
    assert_contains(wait_service(&a, "pw0", "down")["reason"].as_str().unwrap(), &["port eth2"]);
    set_plugged(&customer, true);
    assert_eq!(statuses(&wait_service(&a, "pw0", "up")), ["up", "down", "up"]);
}

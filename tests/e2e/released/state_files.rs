//! A state file of each earlier version, as a daemon of its time wrote it, still has its effect.

use serde_json::{Value, json};
use test_case::test_case;

use super::network::{Level, Network};
use super::socket::session;
use crate::support::*;

/// What the files say: the first level that does, a session, a place in its `show`, and the value.
fn stored_facts() -> Vec<(Level, &'static str, &'static str, Value)> {
    use Level::*;
    vec![
        (Monitoring, "pw0", "/detail/next_hop_mac", json!(B.mac())),
        (Monitoring, "pw4", "/pseudowire/remote_label", json!(label(B, 4))),
        (Monitoring, "pw5", "/pseudowire/circuit", json!("rx-fault")),
        (Monitoring, "pw5", "/pseudowire/peer_status", json!(4)),
        (Monitoring, "pw6", "/pseudowire/local_label", json!(label(A, 6))),
        (Monitoring, "pw7", "/state", json!("admin-down")),
        (Standby, "pw8", "/pseudowire/local_status", json!(0x20)),
        (Standby, "pw9", "/in_service", json!(true)),
        (Forwarding, "pw11", "/pseudowire/peer_status", json!(0x20)),
    ]
}

/// Each fact of the network's level, and whether the daemon shows it.
fn facts_shown(network: &Network, daemon: &Vccvd) -> Vec<(String, bool)> {
    let check = |(_, name, place, value): (Level, &str, &str, Value)| {
        let session = session(daemon, name);
        let shown = session.pointer(place);
        (format!("{name}{place} is {shown:?}, and was stored as {value}"), shown == Some(&value))
    };
    stored_facts().into_iter().filter(|fact| fact.0 <= network.level).map(check).collect()
}

fn wait_for_facts(network: &Network, daemon: &Vccvd) {
    let all_shown = || Ok(facts_shown(network, daemon).iter().all(|fact| fact.1));
    wait::until("the stored state", all_shown)
        .unwrap_or_else(|error| panic!("{error}: {:#?}", facts_shown(network, daemon)));
}

#[test_case("vccvd.sock.state", Level::Monitoring; "version 1")]
#[test_case("state/version-2.state", Level::Standby; "version 2")]
#[test_case("state/version-3.state", Level::Forwarding; "version 3")]
#[test_case("state/version-4.state", Level::NearMisses; "version 4")]
#[ignore = "needs root; run `cargo xtask test`"]
fn it_takes_effect_and_is_passed_on(file: &str, level: Level) {
    let network = &Network::new(level, binary(""));
    let lab = &network.lab;
    // Side B runs no daemon and answers no ARP, so only the file can tell side A anything.
    lab.side(B).ip("addr flush dev eth0").unwrap();
    // A daemon heeds what its sessions were told only if it finds a predecessor's maps.
    let mut a = network.start(A).ready().unwrap();
    assert_each(&facts_shown(network, &a), |fact| !fact.1);
    a.end(Signal::SIGKILL).unwrap();
    std::fs::copy(source(&format!("tests/released/{file}")), lab.file("pe-a.sock.state")).unwrap();
    if level >= Level::Standby {
        lab.side(A).ip("link set eth3 down").unwrap();
    }
    a = network.start(A).ready().unwrap();
    wait_for_facts(network, &a);

    network.store_state(&a);
    a.end(Signal::SIGKILL).unwrap();
    a = network.start(A).ready().unwrap();
    wait_for_facts(network, &a);

    // A stop undoes only those changes to devices that the file says were a daemon's.
    let changes = || {
        let held = !network.has_flag("eth3", "UP");
        [held, network.has_flag("eth2", "PROMISC"), network.has_flag("eth1", "ALLMULTI")]
    };
    let since = [Level::Standby, Level::Forwarding, Level::NearMisses];
    assert_eq!(changes(), since.map(|first| level >= first));
    a.stop().unwrap();
    assert_eq!(changes(), [false; 3]);
}

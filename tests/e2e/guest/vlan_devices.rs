//! 802.1Q devices, in the core and beside circuits.

use crate::support::guest::SLOW;
use crate::support::inspect::says;
use crate::support::pe::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_vlan_device_meets_a_session_that_tags_for_itself() {
    let lab = Lab::bridged().unwrap();
    for side in Side::BOTH {
        let host = side as u8 + 1;
        lab.side(side).run("ethtool -K eth0 txvlan off").unwrap();
        lab.side(side).ip(&format!("link add link eth0 name eth0.7 up type vlan id 7\naddr add 198.51.100.{host}/24 dev eth0.7")).unwrap();
    }
    let keys = [
        "interface = 'eth0.7'\nnext_hop = '198.51.100.2'",
        "vlans = [7]\nnext_hop = '198.51.100.1'",
    ];
    let pair = Vccvd::pair(&lab, |side| {
        pseudowires(side, 0..1, &format!("{SLOW}{}", keys[side as usize]))
    })
    .unwrap();
    lab.side(A).run("ping -c 1 -W 5 198.51.100.2").unwrap();
    assert_no_downs(&pair);

    // Its parent's index there is that of another device here.
    Side::BOTH.iter().for_each(|&side| {
        drop(lab.side(side).ip("link add parent index 77 type veth peer name unused").unwrap())
    });
    lab.side(B)
        .ip(&format!("link add link parent name moved netns {} type vlan id 9", lab.side(A).path()))
        .unwrap();
    let doctor = format!("{} doctor --interface moved", binary("vccvctl").display());
    let said = lab.side(A).command("sh").args(["-c", &doctor]).output().unwrap().stdout;
    assert_contains(&String::from_utf8_lossy(&said), &["its parent is in another namespace"]);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_circuit_may_share_its_port_with_a_vlan_device_and_may_not_be_one() {
    let pe = Pe::start(2, 1500, &unchecked(0, 0, "circuit_vlan = 7"));
    pe.lab.side(A).ip("link add link ac0 name own up type vlan id 8\naddr add 203.0.113.2/24 dev own\nlink add link ac1 name ac9 up type vlan id 9").unwrap();
    pe.lab.side(A).run("ethtool -K ac0 txvlan off").unwrap();
    let host = &pe.customers[0].host;
    host.ip("link add link eth0 name v8 up type vlan id 8\naddr add 203.0.113.1/24 dev v8")
        .unwrap();
    host.run("ping -c 1 -W 5 203.0.113.2").unwrap();
    assert_eq!(tapped(&pe.core), []);
    pe.daemon.rewrite(&unchecked(0, 9, "")).unwrap();
    pe.daemon.ctl("reload").unwrap();
    says(&pe.daemon, "pw0", "use attachment_circuit = \"ac1\" with circuit_vlan = 9");
}

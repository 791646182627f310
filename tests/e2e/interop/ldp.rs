//! Our LDP against FRR's ldpd.

use std::path::PathBuf;

use serde_json::Value;
use test_case::test_case;
use vccv_lab::Process;
use vccv_lab::peers::{frr_daemon, shared_dir, vtysh};

use crate::support::inspect::says;
use crate::support::signalling::{ldp, peer_status, signalled};
use crate::support::*;

/// With pseudowire 100 towards the other side.
struct Frr {
    dir: PathBuf,
    neighbor: &'static str,
    _daemons: [Process; 2],
}

impl Frr {
    /// The lines go under `mpls ldp`, and under the pseudowire.
    fn start(lab: &Lab, side: Side, ldp_line: &str, pseudowire_line: &str) -> Self {
        lab.side(side).ip("link add mpw0 up type veth peer name ac0\nlink set ac0 up").unwrap();
        let dir = shared_dir(lab, "frr").unwrap();
        let (own, neighbor) = (side.ipv4(), side.other().ipv4());
        let config = format!(
            "mpls ldp\n router-id {own}\n {ldp_line}\n address-family ipv4\n  discovery transport-address {own}\n exit-address-family\nexit\n\
             l2vpn x type vpls\n member pseudowire mpw0\n  neighbor lsr-id {neighbor}\n  pw-id 100\n  {pseudowire_line}\n exit\nexit\n"
        );
        let _daemons = [("zebra", ""), ("ldpd", &config)]
            .map(|(name, config)| frr_daemon(lab.side(side), &dir, name, config, &[]).unwrap());
        Self { dir, neighbor, _daemons }
    }

    fn show(&self, what: &str) -> Value {
        serde_json::from_str(&vtysh(&self.dir, &[&format!("show {what} json")]).unwrap()).unwrap()
    }

    fn wait_for_binding(&self, holds: impl Fn(&Value) -> bool) -> Value {
        let binding = || self.show("l2vpn atom binding")[format!("{}: 100", self.neighbor)].clone();
        wait::until("FRR's binding", || Ok(holds(&binding())))
            .unwrap_or_else(|_| panic!("{}", binding()));
        binding()
    }

    fn wait_for_our_fault(&self, is_expected: bool) {
        let is_ours = |why: &str| why.contains("remote not forwarding");
        self.wait_for_binding(|b| {
            b["lastFailureReason"].as_str().is_some_and(is_ours) == is_expected
        });
    }

    fn wait_for_agreement(&self, daemon: &Vccvd, control_word: bool) {
        self.wait_for_binding(|b| b["remoteControlWord"] == u8::from(control_word));
        // FRR sends its status after any release, so that has been read too.
        daemon
            .wait_for("pw0", |s| {
                let pw = s.pseudowire.as_ref().unwrap();
                (pw.control_word, pw.peer_status.0) == (Some(control_word), 1)
            })
            .unwrap();
    }

    fn configure(&self, line: &str) {
        vtysh(&self.dir, &["configure", "l2vpn x type vpls", "member pseudowire mpw0", line])
            .unwrap();
    }

    /// The ports of its connection, and how many label and address messages it has had on it.
    fn session(&self) -> Value {
        let neighbor = &self.show("mpls ldp neighbor detail")[self.neighbor];
        assert_eq!(neighbor["state"], "OPERATIONAL", "{neighbor}");
        let count = |kind: &str| {
            let mut counts = neighbor["receivedMessages"].as_array().unwrap().iter();
            counts.find_map(|entry| entry[kind].as_u64()).unwrap()
        };
        serde_json::json!({
            "ports": [neighbor["tcpLocalPort"].as_u64().unwrap(), neighbor["tcpRemotePort"].as_u64().unwrap()],
            "address": count("address"),
            "mappings": count("labelMapping"),
            "withdrawals": count("labelWithdraw"),
            "releases": count("labelRelease"),
        })
    }
}

fn start(lab: &Lab, side: Side, keys: &str) -> Vccvd {
    Vccvd::start(lab, side, &(ldp(side, "") + &signalled(side, 0, keys))).unwrap()
}

#[test_case(A; "passive")]
#[test_case(B; "active")]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_exchanges_labels_and_status_and_gets_no_vccv(ours: Side) {
    let lab = Lab::bridged().unwrap();
    let frr = Frr::start(&lab, ours.other(), "", "");
    let tap = RawSocket::open(&lab.wire, ours.name()).unwrap();
    let daemon = start(&lab, ours, "flow_label = 77");
    let binding = frr.wait_for_binding(|b| b["remoteLabel"] == label(ours, 0));
    says(&daemon, "pw0", "advertises no VCCV");
    let pw = daemon.session("pw0").unwrap().pseudowire.unwrap();
    assert_eq!(binding["localLabel"], pw.remote_label.unwrap());
    assert_eq!((pw.flow_label, frr.session()["address"].as_u64()), (None, Some(1)));
    // With no data plane to install it in, FRR reports that it does not forward.
    peer_status(&daemon, "pw0", 1);
    daemon.ctl("ac pw0 down").unwrap();
    frr.wait_for_our_fault(true);
    assert!(!tapped(&tap).iter().any(|(_, frame)| frames::is_mpls(frame)));

    frr.configure("pw-id 101");
    says(&daemon, "pw0", "no label out");
    frr.configure("pw-id 100");
    says(&daemon, "pw0", "advertises no VCCV");
    daemon.rewrite(&(ldp(ours, "") + &signalled(ours, 1, ""))).unwrap();
    daemon.ctl("reload").unwrap();
    frr.wait_for_binding(|b| b["remoteLabel"] == "unassigned");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_without_a_control_word_and_with_another_mtu_is_agreed_with() {
    let lab = Lab::bridged().unwrap();
    let frr = Frr::start(&lab, B, "", "control-word exclude");
    let daemon = start(&lab, A, "pw_type = 'ethernet'");
    frr.wait_for_agreement(&daemon, false);
    assert_eq!(frr.session()["withdrawals"], 1);
    frr.configure("control-word include");
    frr.wait_for_agreement(&daemon, true);

    for (keys, words) in
        [("mtu = 9000", "MTU is 1500"), ("mtu = 9000\nignore_mtu = true", "no VCCV")]
    {
        daemon.rewrite(&(ldp(A, "") + &signalled(A, 0, keys))).unwrap();
        daemon.ctl("reload").unwrap();
        says(&daemon, "pw0", words);
    }
}

#[test_case(A, false; "passive")]
#[test_case(A, true; "passive_with_md5")]
#[test_case(B, true; "active_with_md5")]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_sees_no_new_session_and_no_withdrawal_in_a_restart(ours: Side, md5: bool) {
    let lab = Lab::bridged().unwrap();
    let password = format!("neighbor {} password secret", ours.ipv4());
    let key = format!("neighbor = [{{ address = '{}', key = 'secret' }}]", ours.other().ipv4());
    let (password, key) = if md5 { (&password[..], &key[..]) } else { ("", "") };
    let frr = Frr::start(&lab, ours.other(), password, "");
    let config = |index| ldp(ours, key) + &signalled(ours, index, "");
    let mut daemon = Vccvd::start(&lab, ours, &config(0)).unwrap();
    peer_status(&daemon, "pw0", 1);
    let before = frr.session();
    for (circuit, is_faulty) in [("down", true), ("up", false)] {
        daemon.restart().unwrap();
        // It follows whatever the restart made us send.
        daemon.ctl(&format!("ac pw0 {circuit}")).unwrap();
        frr.wait_for_our_fault(is_faulty);
        assert_eq!(frr.session(), before);
        assert!(!daemon.process.log().contains("not signalled"), "{}", daemon.process.log());
    }
    // The successor withdraws what its file no longer has, and hears the peer.
    daemon.rewrite(&config(1)).unwrap();
    daemon.restart().unwrap();
    frr.wait_for_binding(|b| b["remoteLabel"] == "unassigned");
    assert_eq!(frr.session()["ports"], before["ports"]);
    frr.configure("pw-id 101");
    says(&daemon, "pw1", "advertises no VCCV");
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_goes_without_a_control_word_for_our_sake() {
    let lab = Lab::bridged().unwrap();
    let frr = Frr::start(&lab, B, "", "");
    let daemon = start(&lab, A, "control_word = false");
    // It does not take one up again within a session, but the pseudowire must come back.
    for (count, control_word) in (1..).zip([false, true, false]) {
        let keys = format!("control_word = {control_word}");
        daemon.rewrite(&(ldp(A, "") + &signalled(A, 0, &keys))).unwrap();
        daemon.ctl("reload").unwrap();
        wait::until("a new agreement", || {
            Ok(daemon.process.log().matches("signalled: MPLS").count() >= count)
        })
        .unwrap();
        frr.wait_for_agreement(&daemon, false);
    }
}

//! From each released daemon to today's, with BIRD and a released daemon as witnesses.

use std::path::PathBuf;

use serde_json::{Value, json};
use test_case::test_case;

use super::network::{Level, NO_TRANSMIT, Network, SWITCHED_OVER, VLANS};
use super::socket::{ldp_neighbour, session, sessions};
use crate::support::customers::assert_lossless_in;
use crate::support::inspect::dump;
use crate::support::signalling::{ldp, signalled};
use crate::support::*;

/// The folder of a release's programs.
fn released(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("VCCV_RELEASED").unwrap()).join(name).join("bin")
}

#[derive(Clone, Copy)]
enum Replace {
    ByRestart,
    AfterAKill,
}

impl Replace {
    /// Puts side A's installed `vccvd` in the place of its running one.
    fn apply(self, network: &Network, a: &mut Vccvd) {
        match self {
            Self::ByRestart => a.restart().unwrap(),
            Self::AfterAKill => {
                a.end(Signal::SIGKILL).unwrap();
                *a = network.start(A);
            }
        }
    }
}

/// What an upgrade must keep of each session.
fn kept(network: &Network, daemon: &Vccvd) -> Vec<Value> {
    let keep = |listed: &Value| {
        let name = listed["name"].as_str().unwrap();
        let s = session(daemon, name);
        let (pw, detail) = (&s["pseudowire"], &s["detail"]);
        let mut kept = vec![
            json!([name, s["state"], s["in_service"], s["defects"], s["down_count"]]),
            json!([s["auth"], s["mep"], s["local_discriminator"], s["tx_interval_us"]]),
            json!([detail["owner"], detail["usable"], pw["remote_label"], pw["cc"], pw["cv"]]),
            json!([pw["circuit"], pw["peer_status"]]),
        ];
        if network.level >= Level::Forwarding {
            let active = &s["forwarding"]["active"];
            kept.push(json!([active, s["path"], pw["local_status"], pw["flow_label"]]));
        }
        Value::from(kept)
    };
    sessions(daemon).iter().map(keep).collect()
}

/// Every session's counts of packets and of customers' frames.
fn counters(daemon: &Vccvd) -> Vec<u64> {
    let places = ["/rx_packets", "/forwarding/tx_frames", "/forwarding/rx_frames"];
    let of = |s: &Value| places.map(|place| s.pointer(place).map_or(0, |n| n.as_u64().unwrap()));
    sessions(daemon).iter().flat_map(of).collect()
}

/// Runs `work` under numbered frames on every service, if the release could carry them.
fn under_customers_frames(network: &Network, work: impl FnOnce()) {
    if network.level >= Level::Forwarding {
        assert_lossless_in(&VLANS, &network.customers, work)
    } else {
        work()
    }
}

#[test_case("first", Level::Monitoring, Replace::ByRestart; "from the first release by restart")]
#[test_case("first", Level::Monitoring, Replace::AfterAKill; "from the first release after a kill")]
#[test_case("second", Level::NearMisses, Replace::ByRestart; "from the second release by restart")]
#[test_case("second", Level::NearMisses, Replace::AfterAKill; "from the second release after a kill")]
#[ignore = "needs root; run `cargo xtask test --builds`"]
fn nothing_flaps_and_nothing_is_lost(release: &str, level: Level, replace: Replace) {
    let network = &Network::new(level, released(release));
    let lab = &network.lab;
    let (mut pair, bird) = network.bring_up();
    network.store_state(&pair[0]);
    let state = |pair: &[Vccvd; 2]| pair.each_ref().map(|daemon| kept(network, daemon));
    let (before, forwarding) = (state(&pair), dump(&pair[0], "forwarding"));
    let ldp_age = |b: &Vccvd| ldp_neighbour(b)["state_for_s"].as_u64();
    let replace_and_compare = |pair: &mut [Vccvd; 2], replace: Replace| {
        let counted = counters(&pair[0]);
        replace.apply(network, &mut pair[0]);
        let running = std::fs::read(format!("/proc/{}/exe", pair[0].pid())).unwrap();
        assert!(running == std::fs::read(binary("vccvd")).unwrap());
        let counts: Vec<_> = counted.into_iter().zip(counters(&pair[0])).collect();
        assert_each(&counts, |(earlier, later)| later >= earlier);
        network.wait_until_settled(pair);
        outlast_detection(&pair[0], "pw0");
        outlast_detection(&pair[0], "pw1");
        for (now, before) in state(pair).iter().zip(&before) {
            now.iter().zip(before).for_each(|(now, before)| assert_eq!(now, before));
            assert_eq!(now.len(), before.len());
        }
    };

    install(&binary("vccvd"), &lab.file("pe-a.vccvd")).unwrap();
    under_customers_frames(network, || {
        let (age, start) = (ldp_age(&pair[1]).unwrap(), std::time::Instant::now());
        replace_and_compare(&mut pair, replace);
        // The first release cannot hand its LDP sessions over, and a killed daemon never can.
        if level > Level::Monitoring && matches!(replace, Replace::ByRestart) {
            let least = age + start.elapsed().as_secs();
            assert!(ldp_age(&pair[1]).unwrap() >= least, "the LDP session started again");
        }
        // Today's daemon must pass on all that it inherited, in its own formats.
        network.store_state(&pair[0]);
        replace_and_compare(&mut pair, Replace::AfterAKill);
        if level >= Level::Forwarding {
            let primary = format!("pw{}", SWITCHED_OVER.primary);
            let said = network.ctl(&pair[0], &format!("switchover {primary}"));
            assert_eq!(said, format!("{primary} has taken over\n"));
        }
    });
    let [a, b] = &pair;
    assert_eq!((bird.up().unwrap(), bird.downs().unwrap()), (1, 0));
    assert_eq!(dump(a, "forwarding"), forwarding);
    assert_eq!(std::fs::read_to_string(lab.file("pe-a.calls")).unwrap(), "up\n");
    assert_eq!(session(b, "pw1")["discarded_packets"], 0);
    assert_eq!(network.has_flag("eth3", "UP"), level < Level::Standby);
    assert_released_vccvctl_works(network, a);
}

fn assert_released_vccvctl_works(network: &Network, daemon: &Vccvd) {
    let count = sessions(daemon).len();
    let prints = |line: &str, words: &str| assert_contains(&network.ctl(daemon, line), &[words]);
    prints("show", "mep3");
    prints("show pw2", "MPLS in 1002 out 510002");
    prints("stats", "eth0");
    prints("ldp", "operational");
    prints("reload", &format!("{count} unchanged"));
    if network.level == Level::NearMisses {
        prints("reload --dry-run", &format!("{count} unchanged"));
        prints("show pw12", "eth2");
        prints("redundancy pw8 active", "pw8 is up");
        prints("ping pw9 --count 1", "1 sent");
        prints("rebalance", "Rebalanced");
    }
    prints("enable pw7", "pw7 is");
    prints("ac pw5 up", "pw5 is up");
    prints("signal pw4", "not signalled");
    prints("remove pw6", "1 removed");
    prints("clear", &format!("Sessions cleared: {}", count - 1));
}

#[test]
#[ignore = "needs root; run `cargo xtask test --builds`"]
fn a_signalled_pseudowire_without_bfd_gains_pings_and_does_not_flap() {
    let lab = Lab::bridged().unwrap();
    let log = lab.file("calls");
    let hook = format!("hook = ['/bin/sh', '-c', 'echo $VCCV_STATE >> $0', {log:?}]");
    let [mut a, _b] = [(A, &hook[..]), (B, "cv = 'none'\nping = ['lsp']")].map(|(side, keys)| {
        install(&released("first").join("vccvd"), &lab.file(&format!("{}.vccvd", side.name())))
            .unwrap();
        Vccvd::start(
            &lab,
            side,
            &(NO_TRANSMIT.to_owned() + &ldp(side, "") + &signalled(side, 0, keys)),
        )
        .unwrap()
    });
    wait::until("the hook", || Ok(log.exists())).unwrap();
    install(&binary("vccvd"), &lab.file("pe-a.vccvd")).unwrap();
    a.restart().unwrap();
    a.wait_for("pw0", |s| s.monitored && s.in_service).unwrap();
    assert_eq!(std::fs::read_to_string(&log).unwrap(), "up\n");
}

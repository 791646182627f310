use super::*;
use crate::proto::drops::OamDrop;

const PINGS: &str = "cv = 'none'\nping = ['icmp']\nping_interval = '1s'\n";

#[test]
fn periodic_pings_decide_a_service_that_has_no_bfd() {
    let mut network = Network::of(1, PINGS);
    network.set_cut("eth0", true);
    assert!((2000..=4100).contains(&network.time_to(0, Down)));
    assert!(
        network.hosts[0].status("pw0").ends_with("pings to the peer 10.0.0.2 get no good reply")
    );
    network.set_cut("eth0", false);
    assert!(network.time_to(0, Up) <= 1100);
}

#[test]
fn requests_beyond_the_limit_are_dropped_and_counted() {
    let keys = [PINGS.replace("'1s'", "'100ms'"), format!("{PINGS}ping_limit = 100")];
    let mut network = Network::pair(|side| pseudowires(side, 1, &keys[side]));
    network.run(10_000);
    let drops = [0, 1].map(|side| network.hosts[side].daemon.pe.drops(OamDrop::PingRateLimited));
    assert!(drops[0] == 0 && (60..110).contains(&drops[1]), "{drops:?}");
}

//! BIRD and FRR as the far end.

use test_case::test_case;
use vccv_lab::peers::{Make, Neighbour, Options, Peer};

use crate::support::peers::neighbour;
use crate::support::relay::Relay;
use crate::support::*;

const KEYS: &str = "interval = '300ms'\n";

fn comes_up_detects_and_is_detected(
    lab: &Lab,
    make: Make,
    config: &str,
    neighbours: &[Neighbour],
    silence: impl Fn(bool),
) {
    let mut ours = Vccvd::start(lab, A, config).unwrap();
    let peer = Peer::start(
        make,
        lab,
        B,
        neighbours,
        &Options { interval_us: 300_000, ..Options::default() },
    )
    .unwrap();
    let everywhere = |what, check: &dyn Fn(&vccv_user::api::Session) -> bool| {
        wait::until(what, || Ok(ours.sessions()?.iter().all(check))).unwrap();
    };
    let both_up = || {
        everywhere("negotiated timers", &|s| {
            s.state == State::Up && s.tx_interval_us == 300_000 && s.detection_time_us == 900_000
        });
        wait::until("the peer to be Up", || Ok(peer.up()? == neighbours.len())).unwrap();
    };
    both_up();
    wait::pause(Duration::from_millis(1500)).unwrap();
    assert_eq!((peer.downs().unwrap(), ours.stats().unwrap().down_count), (0, 0));

    silence(true);
    everywhere("the peer to miss us", &|s| s.remote_diag == 1 && s.defects == [Defect::Transmit]);
    assert_eq!((peer.up().unwrap(), peer.downs().unwrap()), (0, neighbours.len() as u64));
    silence(false);
    both_up();

    peer.process.signal(Signal::SIGSTOP).unwrap();
    everywhere("us to miss the peer", &|s| s.local_diag == 1 && s.defects == [Defect::Receive]);
    peer.process.signal(Signal::SIGCONT).unwrap();
    both_up();

    assert!(ours.stop().unwrap().success());
    wait::until("the peer to hear AdminDown", || Ok(peer.up()? == 0)).unwrap();
}

fn plain(make: Make, offload: &str) {
    let lab = Lab::bridged().unwrap();
    let config = offload.to_owned()
        + &ip_peer("v4", A.ipv4(), B.ipv4(), KEYS)
        + &ip_peer("v6", A.ipv6(), B.ipv6(), KEYS);
    comes_up_detects_and_is_detected(
        &lab,
        make,
        &config,
        &[neighbour(B.ipv4(), A.ipv4()), neighbour(B.ipv6(), A.ipv6())],
        |cut| if cut { lab.cut(A, "udp dport 3784") } else { lab.mend() }.unwrap(),
    );
}

fn relayed(make: Make, offload: &str) {
    let lab = Lab::empty().unwrap();
    let relay = Relay::start(&lab);
    let config =
        offload.to_owned() + &pseudowires(A, 0..1, &format!("{KEYS}next_hop_mac = '{}'", B.mac()));
    comes_up_detects_and_is_detected(
        &lab,
        make,
        &config,
        &[neighbour(B.ipv4(), A.ipv4())],
        |cut| relay.cut_from_a(cut),
    );
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn bird_on_plain_bfd(offload: &str) {
    plain(Make::Bird, offload)
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_on_plain_bfd(offload: &str) {
    plain(Make::Frr, offload)
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn bird_on_a_pseudowire(offload: &str) {
    relayed(Make::Bird, offload)
}

#[test_case(OFFLOAD_ON; "offload_on")]
#[test_case(OFFLOAD_OFF; "offload_off")]
#[ignore = "needs root; run `cargo xtask test`"]
fn frr_on_a_pseudowire(offload: &str) {
    relayed(Make::Frr, offload)
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bird_runs_its_own_sessions_beside_ours() {
    let lab = Lab::bridged().unwrap();
    let config = |side: Side| ip_peer("v6", side.ipv6(), side.other().ipv6(), TIMERS);
    let ours = Vccvd::pair(&lab, config).unwrap();
    let options = Options { interval_us: 300_000, ..Options::default() };
    let birds = Side::BOTH.map(|s| {
        Peer::start(Make::Bird, &lab, s, &[neighbour(s.ipv4(), s.other().ipv4())], &options)
            .unwrap()
    });
    wait::until("BIRD to be Up", || Ok(birds[0].up()? + birds[1].up()? == 2)).unwrap();
    assert_no_downs(&ours);
}

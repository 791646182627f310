//! Sessions under a flood of OAM.

use crate::support::frames::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_flood_is_policed_and_starves_not_even_its_own_session() {
    let lab = Lab::bridged().unwrap();
    let pair = simple_pair(&lab, "heartbeat_offload = false\n", 2);
    let (sender, junk) =
        (RawSocket::open(&lab.wire, A.name()).unwrap(), mpls(&[label(A, 0)], &ach(7, &[0xff; 24])));
    for _ in 0..1500 {
        (0..30).for_each(|_| drop(sender.send(&junk)));
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_no_downs(&pair);
    assert!(
        drops(&pair[0], "policed") > 20 * drops(&pair[0], "bad_version")
            && drops(&pair[0], "ring_overrun") == 0
    );
    assert!(pair[0].process.log().lines().count() < 30);
}

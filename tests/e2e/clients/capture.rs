//! `vccvctl capture`.

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_capture_has_both_directions_of_the_chosen_sessions_and_no_password() {
    let lab = Lab::bridged().unwrap();
    let auth = format!("{TIMERS}auth = {{ type = 'simple', key_id = 1, key = 'hunter2' }}");
    let pair =
        Vccvd::pair(&lab, |side| pseudowires(side, 0..2, TIMERS) + &pseudowires(side, 2..3, &auth))
            .unwrap();
    let file = lab.file("oam.pcapng");
    pair[0].ctl(&format!("capture pw0 pw2 --count 40 --output {}", file.display())).unwrap();
    let fields = ["frame.interface_name", "mpls.label", "eth.dst", "bfd.sta"];
    let rows = tshark::read(&file, "!_ws.malformed", &[], &fields);
    let kinds: std::collections::BTreeSet<String> =
        rows.iter().map(|row| fields.map(|field| &*row[field]).join(" ")).collect();
    let expected = [(0, A), (0, B), (2, A), (2, B)]
        .map(|(index, to)| format!("pw{index} {} {} 0x03", label(to, index), to.mac()));
    assert_eq!((rows.len(), kinds), (40, expected.into()));
    assert!(!std::fs::read(&file).unwrap().windows(7).any(|bytes| bytes == b"hunter2"));
    assert_contains(
        &pair[0].ctl(&format!("decode {}", file.display())).unwrap(),
        &["state up", "40 of 40 frames"],
    );
    pair[0].wait_for("pw0", |s| s.offloaded).unwrap();
    assert_no_downs(&pair);
}

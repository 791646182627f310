//! The pinned maps, and the folder that holds them.

use crate::support::frames::*;
use crate::support::inspect::dump;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn bpftool_shows_named_fields() {
    let lab = Lab::bridged().unwrap();
    let a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "vlans = [100]")).unwrap();
    let frame = ethernet(&[100], 0x8847, &stack(&[1, label(A, 0)], &ach(7, &BFD)));
    RawSocket::open(&lab.wire, A.name()).unwrap().send(&frame).unwrap();
    a.wait_for("pw0", |s| s.discarded_packets == 1).unwrap();
    let entry = &dump(&a, "labels")[0];
    assert_eq!(
        [&entry["key"]["label"], &entry["key"]["ingress"]["outer_vlan"], &entry["value"]["cv"]],
        [1000, 100, 16]
    );
    let counters = dump(&a, "counters");
    let per_cpu = counters[0]["values"].as_array().unwrap().iter();
    assert_eq!(
        per_cpu.map(|cpu| cpu["value"]["dropped"]["wrong_cc_type"].as_u64().unwrap()).sum::<u64>(),
        1
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_pin_folder_that_cannot_be_a_bpffs_gives_a_warning() {
    let lab = Lab::bridged().unwrap();
    std::fs::create_dir(lab.file("pe-a.pins")).unwrap();
    std::fs::write(lab.file("pe-a.pins/keep"), "mine").unwrap();
    let [a, b] = simple_pair(&lab, "", 1);
    assert!(a.stats().unwrap().pin_dir.is_none() && b.stats().unwrap().pin_dir.is_some());
    assert_contains(&a.process.log(), &["running with unpinned maps"]);
    assert!(lab.file("pe-a.pins/keep").exists());
}

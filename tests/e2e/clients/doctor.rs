//! `vccvctl doctor`.

use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_doctor_names_each_fault_with_its_remedy() {
    let lab = Lab::bridged().unwrap();
    let doctor =
        format!("{} --socket /nonexistent doctor --interface", binary("vccvctl").display());
    assert_contains(
        &lab.side(A).run(&format!("{doctor} eth0")).unwrap(),
        &["the kernel accepts it", "veth has XDP", "ethtool -K eth0 rxvlan off"],
    );
    let mut a = Vccvd::start(&lab, A, &pseudowires(A, 0..1, "")).unwrap();
    let running = lab.side(A).run(&format!("{doctor} eth0")).unwrap();
    assert_contains(&running, &[&format!("a running vccvd has it, process {}", a.pid())]);
    assert!(!running.contains("cleanup"), "{running}");
    a.end(Signal::SIGKILL).unwrap();
    assert_contains(&lab.side(A).run(&format!("{doctor} eth0")).unwrap(), &["vccvctl cleanup"]);
    let failed = lab
        .side(A)
        .command("setpriv")
        .args(["--bounding-set=-bpf"])
        .args(doctor.split(' '))
        .arg("eth9")
        .output()
        .unwrap();
    assert_eq!(failed.status.code(), Some(1));
    assert_contains(
        &String::from_utf8_lossy(&failed.stdout),
        &["lacks CAP_BPF", "no such interface"],
    );
}

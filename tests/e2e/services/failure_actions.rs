//! What the daemon does about a failure, when it is asked to.

use vccv_lab::failover::Failover;

use crate::support::*;

fn with_actions(lab: &Lab, daemon: &str, count: u32, keys: &str) -> [Vccvd; 2] {
    Vccvd::pair(lab, |side| match side {
        A => daemon.to_owned() + &pseudowires(A, 0..count, &format!("{TIMERS}{keys}")),
        B => pseudowires(B, 0..count, TIMERS),
    })
    .unwrap()
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_hook_example_switches_and_switches_back() {
    let failover = Failover::hook_example("300ms").unwrap();
    for _ in 0..2 {
        // Frames came through again, and not before the failure could be known.
        assert!(failover.cut_primary().unwrap() > Duration::from_millis(500));
    }
    assert!(
        failover.daemons.iter().all(|daemon| daemon.session("backup").unwrap().down_count == 0)
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn a_hook_gets_its_values_as_they_are_and_is_not_run_again_by_a_restart() {
    let (lab, name) = (Lab::bridged().unwrap(), "a;$(false)'*");
    let log = lab.file("calls");
    let hook = format!(
        "{TIMERS}hook = ['/bin/sh', '-c', 'echo \"$VCCV_NAME $VCCV_STATE $VCCV_DIAG $VCCV_DEFECTS\" >> $0', {log:?}]"
    );
    let [mut a, _b] = Vccvd::pair(&lab, |side| {
        pseudowires(side, 0..1, if side == A { &hook } else { TIMERS }).replace("pw0", name)
    })
    .unwrap();
    let calls = |count: usize| {
        wait::until("the hook", || Ok(std::fs::read_to_string(&log)?.lines().count() >= count))
            .unwrap()
    };
    calls(1);
    a.restart().unwrap();
    lab.cut(B, "").unwrap();
    calls(2);
    assert_eq!(
        std::fs::read_to_string(&log).unwrap(),
        format!("{name} up 0 \n{name} down 1 receive\n")
    );
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn hooks_are_bounded_in_number_and_time() {
    let lab = Lab::bridged().unwrap();
    let pair = with_actions(
        &lab,
        "max_hooks = 2\nhook_timeout = '500ms'\n",
        6,
        "hook = ['/bin/sleep', '60']",
    );
    let pid = pair[0].pid();
    wait::until("six kills", || {
        let children = output(
            std::process::Command::new("sh")
                .arg("-c")
                .arg(format!("grep -ls '^PPid:.{pid}$' /proc/[0-9]*/status; true")),
        )?;
        assert!(
            children.lines().count() <= 3,
            "two, and one that replaced another during the scan"
        );
        Ok(pair[0].stats()?.hook_failures == 6)
    })
    .unwrap();
    assert_contains(&pair[0].process.log(), &["killed after 500ms"]);
    assert_no_downs(&pair);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_carrier_follows_a_defect_and_is_no_circuit_fault() {
    let lab = Lab::bridged().unwrap();
    lab.cable(A, "ac0", "customer").unwrap();
    let [mut a, _b] = with_actions(&lab, "", 1, "attachment_circuit = 'ac0'\ndrop_carrier = true");
    let carrier = |wanted: bool| {
        wait::until("the carrier", || {
            Ok(lab.wire.run("ip link show customer")?.contains("LOWER_UP") == wanted)
        })
        .unwrap()
    };
    lab.cut(B, "").unwrap();
    carrier(false);
    a.restart().unwrap();
    assert_eq!(json_of(&a, "show pw0")["sessions"][0]["pseudowire"]["circuit"], "up");
    lab.mend().unwrap();
    carrier(true);
    a.wait_for("pw0", |s| s.in_service).unwrap();
    lab.cut(B, "").unwrap();
    carrier(false);
    a.stop().unwrap();
    carrier(true);
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_forwarding_map_follows_after_the_hold_down_and_keeps_its_identity() {
    let lab = Lab::bridged().unwrap();
    let [mut a, _b] = with_actions(&lab, "", 1, "forwarding_key = 7\nhold_down = '3s'");
    let pin = a.pin_dir.join("forwarding");
    let bpftool =
        |verb: &str| lab.side(A).run(&format!("bpftool map {verb} pinned {}", pin.display()));
    let up = |wanted: u8| {
        wait::until("the map", || Ok(bpftool("dump")?.contains(&format!("\"up\": {wanted}"))))
            .unwrap()
    };
    let id = || bpftool("show").unwrap().split(':').next().unwrap().to_owned();
    up(1);
    assert_contains(&bpftool("dump").unwrap(), &["\"key\": 7", "\"remote_label\": 510000"]);
    let before = id();
    a.restart().unwrap();
    assert_eq!(id(), before);
    lab.cut(B, "").unwrap();
    up(0);
    lab.mend().unwrap();
    up(1);
    assert!(a.session("pw0").unwrap().state_for_ms >= 3000);
}

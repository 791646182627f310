//! Another XDP program on the daemon's interface.

use std::process::Command;

use crate::support::frames::*;
use crate::support::*;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn another_xdp_program_is_chained_and_left_running() {
    use aya::programs::Xdp;
    // Copies of our own program, with empty tables, play the forwarder and count what they see.
    for entry in ["vccv", "vccv_linear"] {
        let lab = Lab::bridged().unwrap();
        let (dir, mut forwarder) = (
            lab.file("forwarder"),
            aya::EbpfLoader::new().btf(None).load(vccv_user::dataplane::OBJECT).unwrap(),
        );
        std::fs::create_dir(&dir).unwrap();
        output(Command::new("mount").args(["-t", "bpf", "bpf"]).arg(&dir)).unwrap();
        let program: &mut Xdp = forwarder.program_mut(entry).unwrap().try_into().unwrap();
        program.load().unwrap();
        program.pin(dir.join("program")).unwrap();
        const WORDS: usize = size_of::<vccv_common::counters::Counters>() / 8;
        let counters: aya::maps::PerCpuArray<_, [u64; WORDS]> =
            forwarder.map("counters").unwrap().try_into().unwrap();
        let seen = || counters.get(&0, 0).unwrap().iter().map(|cpu| cpu[0]).sum::<u64>();
        let forwards = || {
            let (before, sender) = (seen(), RawSocket::open(&lab.wire, A.name()).unwrap());
            (0..100).for_each(|_| sender.send(&mpls(&[label(A, 0)], &[0; 50])).unwrap());
            wait::until("the forwarder", || Ok(seen() >= before + 100)).unwrap();
        };
        let config =
            format!("next_program = {:?}\n", dir.join("program")) + &pseudowires(A, 0..1, TIMERS);
        let (mut a, _b) = (
            Vccvd::start(&lab, A, &config).unwrap(),
            Vccvd::start(&lab, B, &pseudowires(B, 0..1, TIMERS)).unwrap(),
        );
        a.wait_all_up().unwrap();
        a.restart().unwrap();
        forwards();
        // With the second entry, this takes a dispatcher of the other kind, and then back.
        for config in [&pseudowires(A, 0..1, TIMERS), &config] {
            a.rewrite(config).unwrap();
            a.restart().unwrap();
            outlast_detection(&a, "pw0");
        }
        assert_no_downs([&a]);
        forwards();
        a.end(Signal::SIGTERM).unwrap();
        forwards();
        Vccvd::start(&lab, A, &config).unwrap().wait_all_up().unwrap();
        forwards();
    }
}

//! The lab's wire, on a kernel that puts off its network work when it is busy.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::support::*;

const FRAMES: u32 = 2000;

fn move_to(cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

fn frame(ethertype: &str, number: u32) -> Vec<u8> {
    let header = format!("{}{}{ethertype}", B.mac(), A.mac()).replace(':', "");
    [&unhex(&header)[..], &number.to_be_bytes(), &[0; 42]].concat()
}

/// A BFD Down that arrives after the Init which followed it takes a session down (RFC 5880
/// §6.8.6), so a wire that reordered a socket's frames would fail any test that counts downs.
#[test]
#[ignore = "needs a guest; run `cargo xtask test --vm`"]
fn frames_that_a_thread_sends_from_two_busy_cpus_cross_in_order() {
    let lab = Lab::bridged().unwrap();
    let [sender, noise] = [(); 2].map(|()| RawSocket::open(lab.side(A), "eth0").unwrap());
    let (receiver, is_done) =
        (RawSocket::open(&lab.wire, A.name()).unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for cpu in [0, 1] {
            let (noise, is_done) = (&noise, &is_done);
            scope.spawn(move || {
                move_to(cpu);
                let frame = frame("88b6", 0);
                for _ in (0..100_000).take_while(|_| !is_done.load(Relaxed)) {
                    noise.send(&frame).ok();
                }
            });
        }
        scope.spawn(|| {
            vccv_user::dataplane::thread::set_realtime(10).unwrap();
            for number in 0..FRAMES {
                move_to(number as usize % 2);
                sender.send(&frame("88b5", number)).ok();
                if number % 2 == 1 {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
            is_done.store(true, Relaxed);
        });
    });
    let frames = tapped(&receiver);
    let numbered = frames.iter().filter(|(_, frame)| frame[12..14] == [0x88, 0xb5]);
    let numbers: Vec<u32> =
        numbered.map(|(_, frame)| u32::from_be_bytes(frame[14..18].try_into().unwrap())).collect();
    let overtaken = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
    assert!(numbers.len() > FRAMES as usize / 2, "only {} frames arrived", numbers.len());
    assert_eq!(overtaken, 0, "of {} frames", numbers.len());
}

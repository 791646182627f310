//! The Debian package, from its installation to its purge.

use std::path::Path;
use std::process::Command;

use nix::sched::{CloneFlags, unshare};
use vccv_lab::Process;

use crate::support::*;

fn shell(script: &str, arguments: &[&Path]) -> String {
    output(Command::new("sh").args(["-ec", script, "sh"]).args(arguments)).unwrap()
}

fn package_life(lab: &Lab) {
    let deb = lab.file("vccv.deb");
    output(Command::new(binary("vccv-lab")).args(["package", "--out"]).arg(&deb)).unwrap();
    shell("lintian --allow-root --fail-on error,warning $1 >&2", &[&deb]);
    // From here on, this thread and its children see a throwaway copy of the system.
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let overlay = "mount --make-rprivate /; mkdir $1; mount -t tmpfs none $1; mount -t tmpfs none /run; mount -t bpf none /sys/fs/bpf
        for dir in usr etc var/lib var/log var/cache $(test -L /lib || echo lib); do
            mkdir -p $1/$dir/u $1/$dir/w; mount -t overlay -o lowerdir=/$dir,upperdir=$1/$dir/u,workdir=$1/$dir/w none /$dir
        done";
    shell(overlay, &[&lab.file("layers")]);
    let install = || lab.side(A).run(&format!("dpkg -i {}", deb.display())).unwrap();
    install();
    assert_eq!(
        shell("systemd-analyze verify --man=no /lib/systemd/system/vccvd.service 2>&1", &[]),
        ""
    );
    assert_contains(
        &shell("dpkg -L vccv", &[]),
        &["man8/vccvctl-show.8.gz", "completions/vccvctl"],
    );

    let config =
        std::fs::read_to_string("/etc/vccv/vccvd.toml").unwrap() + &pseudowires(A, 0..1, TIMERS);
    std::fs::write("/etc/vccv/vccvd.toml", config).unwrap();
    let first = Process::spawn(
        lab.side(A).command("/usr/sbin/vccvd").args(["--config", "/etc/vccv/vccvd.toml"]),
        &lab.file("log"),
    )
    .unwrap();
    let b = Vccvd::start(lab, B, &pseudowires(B, 0..1, TIMERS)).unwrap();
    b.wait_all_up().unwrap();
    let upgrade = install();
    let successor = Guard(
        upgrade.split("runs as process ").nth(1).unwrap().lines().next().unwrap().parse().unwrap(),
    );
    assert_ne!(successor.0 as u32, first.pid());
    outlast_detection(&b, "pw0");
    assert_no_downs([&b]);
    lab.side(A).run("dpkg --purge vccv").unwrap();
    assert!(!Path::new("/etc/vccv").exists());
}

struct Guard(i32);

impl Drop for Guard {
    fn drop(&mut self) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.0), Signal::SIGKILL).ok();
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test --builds`"]
fn the_package_is_clean_brings_a_pseudowire_up_and_upgrades_without_a_flap() {
    let lab = Lab::bridged().unwrap();
    std::thread::scope(|scope| drop(scope.spawn(|| package_life(&lab))));
}

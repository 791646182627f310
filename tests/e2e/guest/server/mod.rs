//! The package under its own unit, on a Debian 12 server with emulated NICs.
//! `cargo xtask test --vm` runs these, one at a time.

mod drivers;
mod systemd;

use std::fs;
use std::process::Command;
use std::sync::Once;

use vccv_lab::Process;

use crate::support::guest::take_nic;
use crate::support::*;

/// The guest's pairs of NICs. There is a second pair of igb after the first.
const VIRTIO: usize = 0;
const E1000E: usize = 1;
const IGB: usize = 2;

/// A daemon takes seconds to start here.
const GRACE: &str = "restart_grace = '30s'\n";
const DROP_INS: &str = "/etc/systemd/system/vccvd.service.d";

fn shell(script: &str) -> String {
    output(Command::new("sh").args(["-ec", script])).unwrap()
}

fn install_package() -> String {
    shell("dpkg -i $VCCV_PACKAGE")
}

fn property(name: &str) -> String {
    shell(&format!("systemctl show --value --property {name} vccvd")).trim().to_owned()
}

fn link(lab: &Lab, side: Side, name: &str) -> serde_json::Value {
    let text = lab.side(side).run(&format!("ip -j -d -s -s link show {name}")).unwrap();
    serde_json::from_str::<serde_json::Value>(&text).unwrap()[0].take()
}

fn carrier_changes(lab: &Lab, name: &str) -> u64 {
    link(lab, A, name)["stats64"]["tx"]["carrier_changes"].as_u64().unwrap()
}

/// Each side's `eth0` is one end of a pair of NICs.
fn lab_on(pair: usize, mtu: u32) -> Lab {
    let lab = Lab::empty().unwrap();
    for side in Side::BOTH {
        take_nic(pair, side as usize, lab.side(side), "eth0");
        lab.side(side).ip(&format!("link set eth0 mtu {mtu}")).unwrap();
        lab.configure(side).unwrap();
    }
    lab
}

/// The service, in side A's network namespace.
struct Service(Vccvd);

impl Service {
    /// `config` continues the `[daemon]` table.
    fn configure(lab: &Lab, config: &str) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| drop(install_package()));
        fs::create_dir_all(DROP_INS).unwrap();
        Self::add_drop_in("lab", &format!("NetworkNamespacePath={}", lab.side(A).path()));
        let mut journal = Command::new("journalctl");
        journal.args(["--follow", "--lines=0", "--output=cat", "--unit=vccvd"]);
        let daemon = Vccvd::of_service(Process::spawn(&mut journal, &lab.file("journal")).unwrap());
        fs::write(&daemon.config, format!("[daemon]\n{config}")).unwrap();
        Self(daemon)
    }

    fn add_drop_in(name: &str, settings: &str) {
        fs::write(format!("{DROP_INS}/{name}.conf"), format!("[Service]\n{settings}\n")).unwrap();
        shell("systemctl daemon-reload");
    }

    /// With a daemon of the lab's on side B, and every session Up.
    fn with_peer(lab: &Lab, config: impl Fn(Side) -> String) -> (Self, Vccvd) {
        let peer = Vccvd::spawn(lab, lab.side(B), B.name(), &config(B), &[]).unwrap();
        let service = Self::configure(lab, &config(A));
        shell("systemctl start vccvd");
        let peer = peer.ready().unwrap();
        [&service.0, &peer].iter().for_each(|daemon| daemon.wait_all_up().unwrap());
        (service, peer)
    }

    /// Returns once systemd has started another.
    fn replace(&self, end: impl FnOnce(u32)) {
        let old = self.0.stats().unwrap().pid;
        end(old);
        let is_new = || Ok(self.0.stats()?.pid != old);
        wait::within(Duration::from_secs(60), "another daemon", is_new).unwrap();
    }

    fn crash(&self) {
        self.replace(|pid| drop(shell(&format!("kill -KILL {pid}"))));
    }

    /// The peer must be told, and the program detached, by the time that systemd is done.
    fn assert_stops_cleanly(&self, lab: &Lab, peer: &Vccvd) {
        shell("systemctl stop vccvd");
        assert!(!has_xdp(lab, A, "eth0") && !self.0.socket.exists());
        assert_eq!(peer.session("pw0").unwrap().remote_state, State::AdminDown);
        assert_eq!(property("Result"), "success");
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let script = format!(
            "systemctl stop vccvd; systemctl reset-failed vccvd; vccvctl cleanup; rm -rf {DROP_INS} /run/vccv/*"
        );
        Command::new("sh").args(["-c", &script]).output().ok();
    }
}

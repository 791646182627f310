//! Two PEs with a session of each kind that an earlier version could run, and with all that an
//! operator could have told them. The stored state files were written in this network, so its
//! names, labels and order of devices must stay as they are.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use vccv_lab::peers::{Make, Options, Peer};
use vccv_lab::routed::{self, route};

use super::socket::{ask, ldp_neighbour, session, sessions};
use crate::support::peers::neighbour;
use crate::support::restarts::GRACE;
use crate::support::signalling::{ldp, signalled};
use crate::support::*;

/// XDP cannot stand in for an authenticated session, so its detection time must outlast a crash.
const AUTHENTICATED: &str = "interval = '100ms'\nmultiplier = 150\n\
                             auth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }";

/// The lab sets a key that the first release lacks, unless a configuration mentions it.
pub const NO_TRANSMIT: &str = "# No transmit key.\n";

/// A protected service, which is on its backup for one of three reasons.
pub struct Protected {
    pub vlan: u16,
    pub primary: u32,
    pub backup: u32,
}

pub const SWITCHED_OVER: Protected = Protected { vlan: 100, primary: 11, backup: 12 };
const PRIMARY_CUT: Protected = Protected { vlan: 101, primary: 13, backup: 14 };
const NOT_REVERTIVE: Protected = Protected { vlan: 102, primary: 15, backup: 16 };
const PROTECTED: [Protected; 3] = [SWITCHED_OVER, PRIMARY_CUT, NOT_REVERTIVE];
const STANDBY: u32 = 0x20;
const LDP_VLAN: u16 = 200;
const ROUTED_VLAN: u16 = 300;
/// The VLANs of the customers' services.
pub const VLANS: [u16; 5] =
    [SWITCHED_OVER.vlan, PRIMARY_CUT.vlan, NOT_REVERTIVE.vlan, LDP_VLAN, ROUTED_VLAN];

/// What a version can do. Each level adds to the one before, and is numbered as the state file
/// of its time.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Level {
    /// The first release.
    Monitoring = 1,
    Standby,
    Forwarding,
    /// The second release.
    NearMisses,
}

pub struct Network {
    pub level: Level,
    /// Each is on its side's `eth2`.
    pub customers: [Customer; 2],
    /// The folder of the `vccvd` that is installed at first, and of the `vccvctl` that is used.
    programs: PathBuf,
    pub lab: Lab,
}

impl Network {
    /// `eth0` crosses the wire. The backups' `eth1` and the routed `up0` are direct.
    pub fn new(level: Level, programs: PathBuf) -> Self {
        let lab = Lab::bridged().unwrap();
        for link in ["eth1", "up0"] {
            let far = lab.side(B).path();
            lab.side(A).ip(&format!("link add {link} type veth peer {link} netns {far}")).unwrap();
        }
        let customers = Side::BOTH.map(|side| {
            let (host, uplink) = (side as u8 + 1, routed::address(side, 0, false));
            let script = format!(
                "link set eth1 up\naddr add 198.51.100.{host}/24 dev eth1\n\
                 link set up0 up\naddr add {uplink}/24 dev up0\naddr add {} dev lo\n\
                 link add eth3 up type veth peer cpe3\nlink set cpe3 up",
                routed::loopback(side, false)
            );
            lab.side(side).ip(&script).unwrap();
            // As a router, it does not answer for its loopback on a link.
            lab.side(side).set("ipv4/conf/all/arp_ignore", 1).unwrap();
            route(&lab, side, false, &[0]).unwrap();
            install(&programs.join("vccvd"), &lab.file(&format!("{}.vccvd", side.name()))).unwrap();
            Customer::attach(lab.side(side), "eth2").unwrap()
        });
        Self { level, customers, programs, lab }
    }

    pub fn config(&self, side: Side) -> String {
        let log = self.lab.file(&format!("{}.calls", side.name()));
        let script = "echo $VCCV_STATE >> $0; env > $0.env";
        let hook = format!("hook = ['/bin/sh', '-c', '{script}', {log:?}]");
        let levels = [monitors(side, &hook), standby(side), services(side), near_misses(side)];
        let daemon = "metrics = '127.0.0.1:9885'\nsession_metrics = true\n";
        [GRACE, NO_TRANSMIT, daemon, &ldp(side, "")].concat()
            + &levels[..self.level as usize].concat()
    }

    pub fn vccvctl(&self) -> Command {
        Command::new(self.programs.join("vccvctl"))
    }

    /// Runs `vccvctl` to success.
    pub fn ctl(&self, daemon: &Vccvd, line: &str) -> String {
        let mut command = self.vccvctl();
        output(command.arg("--socket").arg(&daemon.socket).args(line.split_whitespace())).unwrap()
    }

    /// Starts whichever `vccvd` is installed on that side.
    pub fn start(&self, side: Side) -> Vccvd {
        let (lab, config) = (&self.lab, self.config(side));
        let daemon = Vccvd::spawn(lab, lab.side(side), side.name(), &config, &[]).unwrap();
        let answers = || Ok(UnixStream::connect(&daemon.socket).is_ok());
        wait::within(Duration::from_secs(60), "vccvd to start", answers).unwrap();
        daemon
    }

    /// Starts both daemons and BIRD, gives every command, and waits until all has settled.
    pub fn bring_up(&self) -> ([Vccvd; 2], Peer) {
        let pair = Side::BOTH.map(|side| self.start(side));
        let [a, b] = &pair;
        for (daemon, side) in [(a, A), (b, B)] {
            let remote = label(side.other(), 4);
            self.ctl(daemon, &format!("signal pw4 --received 1,0x10 --remote-label {remote}"));
            self.ctl(daemon, "disable pw7");
        }
        let options =
            Options { interval_us: 300_000, bird: "multiplier 10;", ..Options::default() };
        let neighbours = [neighbour(B.ipv4(), A.ipv4())];
        let bird = Peer::start(Make::Bird, &self.lab, B, &neighbours, &options).unwrap();
        let text = pseudowires(A, 6..7, TIMERS);
        let add = json!({ "command": "add", "path": "/etc/vccv/more.toml", "text": text });
        assert_eq!(ask(a, &add)["added"], json!(["pw6"]));
        self.ctl(a, "ac pw5 rx-fault");
        self.ctl(b, "ac pw5 tx-fault");
        pair.iter().for_each(|daemon| wait_until_up(daemon, &["pw7", "pw19"]));
        if self.level >= Level::Forwarding {
            // A switchover is refused until both ends have agreed on the primary.
            for daemon in &pair {
                peer_says(daemon, SWITCHED_OVER.backup, STANDBY);
                peer_says(daemon, SWITCHED_OVER.primary, 0);
            }
            self.ctl(a, &format!("switchover pw{}", SWITCHED_OVER.primary));
            self.cut(NOT_REVERTIVE.primary);
            wait_for_backup(&pair, &NOT_REVERTIVE);
            self.lab.mend().unwrap();
            self.cut(PRIMARY_CUT.primary);
        }
        if self.level >= Level::Standby {
            self.ctl(a, "redundancy pw8 standby");
            self.cut(10);
            wait::until("eth3 to be taken down", || Ok(!self.has_flag("eth3", "UP"))).unwrap();
        }
        self.wait_until_settled(&pair);
        (pair, bird)
    }

    /// Makes a daemon store all that it knows, as it must before it answers an `add` or a
    /// `remove`. A released daemon otherwise takes up to a second over it.
    pub fn store_state(&self, daemon: &Vccvd) {
        let path = self.lab.file("passing.toml");
        std::fs::write(&path, pw(A, 99, TIMERS)).unwrap();
        self.ctl(daemon, &format!("add {}", path.display()));
        self.ctl(daemon, "remove pw99");
    }

    /// Whether `ip link` shows a flag on a device of side A.
    pub fn has_flag(&self, device: &str, flag: &str) -> bool {
        let links = self.lab.side(A).run(&format!("ip -j link show {device}")).unwrap();
        let links: Value = serde_json::from_str(&links).unwrap();
        links[0]["flags"].as_array().unwrap().contains(&flag.into())
    }

    /// Cuts a pseudowire on `eth0`, both ways.
    fn cut(&self, index: u32) {
        for side in Side::BOTH {
            let label = label(side.other(), index);
            self.lab.cut_labels(side, label, label).unwrap();
        }
    }

    /// Waits until the commands and cuts of [`Self::bring_up`] have had their whole effect.
    pub fn wait_until_settled(&self, pair: &[Vccvd; 2]) {
        let is_cut = |s: &Value| s["defects"] == json!(["receive"]);
        for (daemon, fault) in pair.iter().zip([4, 2]) {
            wait_until_up(daemon, &["pw7", "pw10", "pw13", "pw19"]);
            peer_says(daemon, 5, fault);
            if self.level >= Level::Standby {
                wait_for(daemon, 10, is_cut);
            }
            if self.level >= Level::Forwarding {
                wait_for(daemon, PRIMARY_CUT.primary, is_cut);
                peer_says(daemon, SWITCHED_OVER.primary, STANDBY);
                peer_says(daemon, NOT_REVERTIVE.primary, STANDBY);
                PROTECTED.iter().for_each(|service| peer_says(daemon, service.backup, 0));
            }
        }
        if self.level >= Level::Standby {
            peer_says(&pair[1], 8, STANDBY);
        }
        if self.level >= Level::Forwarding {
            PROTECTED.iter().for_each(|service| wait_for_backup(pair, service));
        }
        if self.level >= Level::NearMisses {
            wait_for(&pair[1], 19, is_cut);
        }
    }
}

fn wait_for(daemon: &Vccvd, index: u32, holds: impl Fn(&Value) -> bool) {
    let (name, mut latest) = (format!("pw{index}"), Value::Null);
    let look = || {
        latest = session(daemon, &name);
        Ok(holds(&latest))
    };
    wait::until(&name, look).unwrap_or_else(|error| panic!("{error}: {latest:#}"));
}

fn peer_says(daemon: &Vccvd, index: u32, status: u32) {
    wait_for(daemon, index, |s| s["pseudowire"]["peer_status"] == status);
}

fn wait_for_backup(pair: &[Vccvd; 2], service: &Protected) {
    for daemon in pair {
        wait_for(daemon, service.backup, |s| s["forwarding"]["active"] == true);
    }
}

/// Waits until every session but `excepted` is at its full rate, with a stand-in if it can
/// have one.
fn wait_until_up(daemon: &Vccvd, excepted: &[&str]) {
    let is_ready = |s: &Value| match s["name"].as_str().unwrap() {
        name if excepted.contains(&name) => true,
        "pw9" => s["in_service"] == true,
        name => {
            s["state"] == "up"
                && s["tx_interval_us"].as_u64() <= Some(300_000)
                && s["rx_interval_us"].as_u64() <= Some(300_000)
                && (s["stand_in"] == true || name == "pw1")
        }
    };
    let mut unready: Vec<Value> = Vec::new();
    let look = || {
        unready = sessions(daemon).into_iter().filter(|s| !is_ready(s)).collect();
        let neighbour = ldp_neighbour(daemon);
        Ok(unready.is_empty() && neighbour["signalled"] == neighbour["pseudowires"])
    };
    wait::until("every session, and LDP", look)
        .unwrap_or_else(|error| panic!("{error}: {}", json!(unready)));
}

fn pw(side: Side, index: u32, keys: &str) -> String {
    pseudowires(side, index..index + 1, keys)
}

/// `pw6` is missing on side A, where a controller adds it.
fn monitors(side: Side, hook: &str) -> String {
    let told = format!("local_label = {}\nadvertised = {{ cc = 1, cv = 0x10 }}\n", label(side, 4));
    [
        pw(side, 0, &format!("{TIMERS}forwarding_key = 7\n{hook}")),
        pw(side, 1, AUTHENTICATED),
        signalled(side, 2, ""),
        mep(side, 3, "lsp", TIMERS),
        table("pseudowire", "pw4", side, &told, TIMERS),
        pw(side, 5, &format!("{TIMERS}static_status = true")),
        pw(side, 7, TIMERS),
        match side {
            A => ip_peer("bird", A.ipv4(), B.ipv4(), "interval = '300ms'\nmultiplier = 10"),
            B => pw(side, 6, TIMERS),
        },
    ]
    .concat()
}

/// `pw8` is put in standby, `pw9` has only pings, and `pw10` is cut and drops its carrier.
fn standby(side: Side) -> String {
    let pings = "cv = 'none'\nping = ['lsp']\npw_id = 9\nping_interval = '300ms'\nmultiplier = 100";
    [
        pw(side, 8, &format!("{TIMERS}static_status = true")),
        pw(side, 9, &(addresses(side, false) + pings)),
        pw(side, 10, &format!("{TIMERS}attachment_circuit = 'eth3'\ndrop_carrier = true")),
    ]
    .concat()
}

/// The customers' services: three with a backup, `pw17` by LDP, and the routed `pw18`.
fn services(side: Side) -> String {
    let circuit = "forward = true\nattachment_circuit = 'eth2'\n";
    let on_vlan = |vlan: u16| format!("{circuit}circuit_vlan = {vlan}\n");
    let protected = |Protected { vlan, primary, backup }| {
        let both = format!("{TIMERS}revertive = {}\n", vlan != NOT_REVERTIVE.vlan);
        let path =
            format!("interface = 'eth1'\nnext_hop = '198.51.100.{}'", side.other() as u8 + 1);
        pw(side, primary, &(both.clone() + &on_vlan(vlan)))
            + &pw(side, backup, &format!("{both}{circuit}backup_for = 'pw{primary}'\n{path}"))
    };
    PROTECTED.map(protected).concat()
        + &signalled(side, 17, &(on_vlan(LDP_VLAN) + "flow_label = true"))
        + &routed::pseudowire(side, 18, false, &(on_vlan(ROUTED_VLAN) + TIMERS))
}

/// Only side B has `pw19`, so side A sees near misses. `mep20` receives by multicast.
fn near_misses(side: Side) -> String {
    let keys = format!("{TIMERS}description = 'a section'\ninterface = 'eth1'\n");
    let section = mep(side, 20, "section", &(keys + "next_hop_mac = '01:00:5e:90:00:00'"));
    if side == B { section + &pw(side, 19, "") } else { section }
}

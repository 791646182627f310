//! Checks that a machine and its interfaces suit the daemon. It attaches nothing,
//! because attaching can reset a link.

mod holders;
mod hooks;
pub(super) mod services;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::path::Path;

use anyhow::Result;
use holders::Holder;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use serde::Serialize;

use crate::api::Stats;
#[allow(deprecated)]
pub use crate::compat::examine;
use crate::config::{self, Config};
use crate::dataplane::{self, LoadOptions, Mode, OBJECT, Program, drivers};
use crate::netlink::{FarPe, Link, Port, RouteSource, Routes, Subscription, Tables};

/// No frame of a larger MTU fits one page, with XDP's headroom.
const ONE_PAGE_MTU: u32 = 3498;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Grade {
    Ok,
    Warning,
    Failed,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: String,
    pub grade: Grade,
    pub found: String,
    pub remedy: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    /// `fault` is how bad it is, and the remedy.
    fn add(&mut self, check: &str, found: impl Into<String>, fault: Option<(Grade, &str)>) {
        let (grade, remedy) =
            fault.map_or((Grade::Ok, None), |(grade, remedy)| (grade, Some(remedy.into())));
        self.0.push(Finding { check: check.into(), grade, found: found.into(), remedy });
    }

    fn host(&mut self, pin_dir: &Path) {
        let is_old = drivers::kernel_version() < [6, 1];
        let fault = is_old.then_some((Grade::Failed, "upgrade to Linux 6.1 or later"));
        self.add("kernel", drivers::kernel_release(), fault);

        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let held = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
            .unwrap_or(0);
        let needed = [
            (39, "CAP_BPF"),
            (38, "CAP_PERFMON"),
            (12, "CAP_NET_ADMIN"),
            (13, "CAP_NET_RAW"),
            (14, "CAP_IPC_LOCK"),
        ];
        let lacking: Vec<&str> =
            needed.iter().filter(|(bit, _)| held >> bit & 1 == 0).map(|&(_, name)| name).collect();
        let fault = match (lacking.is_empty(), held >> 23 & 1 == 1) {
            (false, _) => (
                format!("lacks {}", lacking.join(", ")),
                Some((Grade::Failed, "run as root, or grant these capabilities")),
            ),
            (true, false) => (
                "lacks CAP_SYS_NICE".into(),
                Some((Grade::Warning, "grant it, so that the engine gets real-time priority")),
            ),
            (true, true) => ("all present".into(), None),
        };
        self.add("privileges", fault.0, fault.1);
        if lacking.is_empty() {
            match Program::load(OBJECT, 1, LoadOptions::default()) {
                Ok(_) => self.add("XDP program", "the kernel accepts it", None),
                Err(error) => self.add(
                    "XDP program",
                    format!("{error:#}"),
                    Some((Grade::Failed, "use a kernel with BPF and XDP")),
                ),
            }
            let has_sockets = xdp::socket::XdpSocketBuilder::new().is_ok();
            let fault = (!has_sockets)
                .then_some((Grade::Failed, "use a kernel built with CONFIG_XDP_SOCKETS"));
            self.add("AF_XDP", if has_sockets { "available" } else { "missing" }, fault);
        }

        let is_bpffs = pin_dir
            .ancestors()
            .find_map(|path| statfs(path).ok())
            .is_some_and(|fs| fs.filesystem_type() == BPF_FS_MAGIC);
        let fault = (
            Grade::Warning,
            "run `mount -t bpf bpf /sys/fs/bpf`; vccvd does that itself only as root",
        );
        self.add(
            "bpffs",
            format!("{} is {}on one", pin_dir.display(), if is_bpffs { "" } else { "not " }),
            (!is_bpffs).then_some(fault),
        );
    }

    /// A route may yet come, so its lack does not keep the daemon from running.
    fn route(&mut self, far_pe: &FarPe, listed: &[String], tables: &Tables, routes: &Routes) {
        let check = format!("route to {}", far_pe.address);
        let answers = |ifindex: u32| tables.neighbour((ifindex, far_pe.address)).is_some();
        if let Some(uplink) = far_pe.on_link(tables).filter(|uplink| answers(uplink.hop.ifindex)) {
            return self.add(&check, format!("it answers on {}", uplink.interface), None);
        }
        let core = Port::resolve_all(listed, tables);
        let uplinks = match far_pe.next_hops(core.as_deref(), tables, |to| routes.get(to)) {
            Ok(uplinks) => uplinks,
            Err(why) => {
                return self.add(
                    &check,
                    why,
                    Some((Grade::Warning, "its pseudowires are down until that is mended")),
                );
            }
        };
        for uplink in uplinks {
            let (next_hop, labels) =
                (uplink.hop.gateway.unwrap_or(far_pe.address), &uplink.hop.labels);
            let labels: String = labels.iter().map(|label| format!(", label {label}")).collect();
            let fault = uplink.note.as_deref().map(|note| (Grade::Warning, note));
            self.add(&check, format!("by {next_hop} on {}{labels}", uplink.interface), fault);
        }
    }

    /// One finding for each circuit port and core interface, with the most that any pseudowire needs.
    fn core_mtus(&mut self, config: &Config, tables: &Tables, routes: &Routes) {
        let core = Port::resolve_all(&config.context.daemon.core_interfaces, tables);
        let has_vlan: HashSet<&str> = (config.sessions.iter())
            .filter(|session| session.forward().is_some_and(|forward| forward.vlan.is_some()))
            .filter_map(|session| session.forwarded_port())
            .collect();
        let mut mismatched: HashSet<&str> = HashSet::new();
        let mut needs: BTreeMap<(&str, String), u32> = BTreeMap::new();
        for session in &config.sessions {
            let circuit =
                session.forwarded_port().and_then(|name| Some((name, tables.find(name)?.mtu)));
            let (Some(forward), Some((port, mtu)), Some(labels)) =
                (session.forward(), circuit, session.encapsulation.labels())
            else {
                continue;
            };
            let signalled = session.negotiation().and_then(|negotiation| negotiation.ldp_mtu);
            if let Some(signalled) =
                signalled.filter(|&s| u32::from(s) != mtu && mismatched.insert(port))
            {
                let remedy = format!("set mtu = {mtu}, so that the peer can check it");
                let found = format!("{:?} signals {signalled}, and {port} has {mtu}", session.name);
                self.add("circuit MTU", found, Some((Grade::Warning, &remedy)));
            }
            let uplinks = FarPe::of(session).and_then(|far_pe| {
                far_pe.next_hops(core.as_deref(), tables, |to| routes.get(to)).ok()
            });
            let routed =
                uplinks.into_iter().flatten().map(|up| (up.interface, up.hop.labels.len()));
            for (interface, depth) in routed.chain([(session.interface.clone(), 0)]) {
                let most = needs.entry((port, interface)).or_default();
                *most = forward.core_mtu(mtu, has_vlan.contains(port), labels, depth).max(*most);
            }
        }
        for ((port, interface), needed) in needs {
            let Some(Link { mtu, .. }) = tables.find(&interface) else { continue };
            let remedy = format!(
                "long frames are dropped; run `ip link set {interface} mtu {needed}`, and do so on every link to the far PE"
            );
            let found = format!("{port} needs {needed} on {interface}, which has {mtu}");
            self.add("core MTU", found, (*mtu < needed).then_some((Grade::Warning, &remedy)));
        }
    }

    /// For a program that no daemon which answers us has reported.
    fn xdp_program(&mut self, check: &str, ifindex: u32) {
        let (found, remedy): (String, Option<&str>) = match holders::of_xdp_program(ifindex) {
            Holder::Vccvd(pid) => (format!("a running vccvd has it, process {pid}"), None),
            Holder::Other(pid, name) => (
                format!("another program is attached, by process {pid} ({name})"),
                Some("detach it, and chain it with next_program"),
            ),
            Holder::Unknown => (
                "a program is attached, and a vccvd is running".into(),
                Some("run this as root to learn whether it is that daemon's"),
            ),
            Holder::Nobody => (
                "another program is attached, and no process holds it".into(),
                Some(
                    "run `vccvctl cleanup` if a dead vccvd left it; otherwise detach it, and chain it with next_program",
                ),
            ),
        };
        self.add(check, found, remedy.map(|remedy| (Grade::Warning, remedy)));
    }

    fn device(&mut self, link: &Link, settings: &config::Daemon, running: Option<&Stats>) {
        let (name, driver) =
            (&link.name, dataplane::driver(&link.name).unwrap_or("unknown".into()));
        let check = |what: &str| format!("{name}: {what}");
        let attached = running
            .and_then(|stats| stats.interfaces.iter().find(|i| i.name == *name)?.attach_mode);
        let (found, is_native) = match attached {
            Some(mode) => (format!("vccvd runs in {} mode", mode.name()), mode == Mode::Driver),
            None if drivers::has_xdp(&driver) => (format!("{driver} has XDP"), true),
            None => (format!("{driver} is not known to have XDP"), false),
        };
        let slow = (
            Grade::Warning,
            "generic mode works, but slows every frame; prefer a NIC whose driver has XDP",
        );
        self.add(&check("driver mode"), found, (!is_native).then_some(slow));
        if link.has_xdp && attached.is_none() {
            self.xdp_program(&check("XDP"), link.index);
        }
        let queues = dataplane::channels(name).map_or(link.rx_queues, |channels| channels.rx);
        let many = format!(
            "with zero_copy or busy_poll each has a socket, which takes memory and slows the exit after a crash; use fewer, with `ethtool -L {name} combined 16`"
        );
        let needed = settings.transmit_queue.map(|first| first + settings.cpus.len().max(1) as u32);
        let few = format!("transmit_queue needs {}; lower it, or add queues", needed.unwrap_or(0));
        let remedy = match needed {
            Some(needed) if needed > queues => Some(few),
            _ => ((settings.zero_copy || settings.busy_poll) && queues > 16).then_some(many),
        };
        let fault = remedy.as_deref().map(|remedy| (Grade::Warning, remedy));
        self.add(&check("queues"), format!("{queues} for receive"), fault);
        let strips = dataplane::is_stripping_tags(name);
        let remedy = format!(
            "vccvd turns this off when it starts, which can reset the link; do it beforehand with `ethtool -K {name} rxvlan off`"
        );
        self.add(
            &check("offloads"),
            if strips { "VLAN tags are hidden from XDP" } else { "none hides packets" },
            strips.then_some((Grade::Warning, &remedy)),
        );
        let remedy = match drivers::largest_mtu(&driver) {
            Some(most) if link.mtu > most => Some(format!(
                "{driver} runs XDP only up to MTU {most} on this kernel, so vccvd uses generic mode; lower it for driver mode"
            )),
            None if link.mtu > ONE_PAGE_MTU && drivers::has_xdp(&driver) && link.is_physical => Some(
                "driver mode needs multi-buffer XDP at this MTU; if `vccvctl stats` says generic, try 3000".into(),
            ),
            _ => None,
        };
        let remedy = remedy.filter(|_| attached != Some(Mode::Driver));
        let fault = remedy.as_deref().map(|remedy| (Grade::Warning, remedy));
        self.add(&check("MTU"), link.mtu.to_string(), fault);
    }
}

/// With no interfaces named, it looks at every Ethernet device. `running` is from the daemon, if one answers.
/// It also checks the configuration's routes and circuits.
pub(crate) fn examine_with(
    config: &Config,
    pin_dir: &Path,
    interfaces: &[String],
    running: Option<&Stats>,
) -> Result<Vec<Finding>> {
    let mut findings = Findings::default();
    findings.host(pin_dir);
    let (_, tables) = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(Subscription::start())?;
    let routes = Routes::open()?;
    let mut devices: Vec<u32> = Vec::new();
    for name in interfaces {
        match Port::resolve(name, &tables) {
            Ok(port) => devices.extend(port.devices),
            Err(fault) => findings.add(
                name,
                fault,
                Some((Grade::Failed, "name an Ethernet interface that `ip link` lists")),
            ),
        }
    }
    if interfaces.is_empty() {
        devices.extend(
            tables
                .links()
                .filter(|link| link.name != "lo")
                .flat_map(|link| Port::resolve(&link.name, &tables))
                .flat_map(|port| port.devices),
        );
    }
    devices.sort_unstable();
    devices.dedup();
    devices
        .iter()
        .filter_map(|ifindex| tables.link(*ifindex))
        .for_each(|link| findings.device(link, &config.context.daemon, running));
    let mut seen: HashSet<FarPe> = HashSet::new();
    for far_pe in
        config.sessions.iter().filter_map(FarPe::of).filter(|far_pe| seen.insert(far_pe.clone()))
    {
        findings.route(&far_pe, &config.context.daemon.core_interfaces, &tables, &routes);
    }
    let circuits: BTreeSet<&str> =
        config.sessions.iter().filter_map(|s| s.forwarded_port()).collect();
    for name in circuits {
        if let Some(fault) =
            Port::resolve(name, &tables).ok().and_then(|port| port.circuit_fault(&tables))
        {
            findings.add(name, "it cannot be a circuit", Some((Grade::Failed, &fault)));
        }
    }
    findings.core_mtus(config, &tables, &routes);
    findings.hooks(config);
    Ok(findings.0)
}

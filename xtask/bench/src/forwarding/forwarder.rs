//! The forwarders that are compared. Each joins `ac` and `core` in side A, on the first core.
//! The reflectors are in side B, on the second.

use std::any::Any;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use vccv_lab::configs::table;
use vccv_lab::usage::{self, CPUS};
use vccv_lab::{Lab, Process, Side, Vccvd, output, wait};
use vccv_user::dataplane::Attachment;

use super::circulation::{Baselines, attach, receive_on, reflected, seed};
use crate::builds::Build;

/// Just fewer than a veth's ring holds.
const FRAMES: u16 = 240;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Forwarder {
    Redirect,
    /// It swaps the addresses first.
    Swap,
    /// With this many VLANs, or for a whole port with none.
    Vccv(u16),
    Vxlan,
    OpenVswitch,
    OpenVswitchXdp,
}

impl Forwarder {
    pub fn name(self) -> String {
        match self {
            Self::Redirect => "Bare XDP redirect".into(),
            Self::Swap => "The same, swapping addresses".into(),
            Self::Vccv(0) => "vccv, a whole port".into(),
            Self::Vccv(1) => "vccv, 1 VLAN".into(),
            Self::Vccv(vlans) => {
                format!("vccv, {} VLANs", crate::report::grouped(vlans.into()))
            }
            Self::Vxlan => "Kernel bridge and VXLAN".into(),
            Self::OpenVswitch => "Open vSwitch, packet sockets".into(),
            Self::OpenVswitchXdp => "Open vSwitch, AF_XDP".into(),
        }
    }
}

pub struct Running<'a> {
    pub forwarder: Forwarder,
    _parts: Box<dyn Any>,
    reflectors: [Attachment; 2],
    baselines: &'a Baselines,
    lab: Lab,
}

impl<'a> Running<'a> {
    pub fn start(forwarder: Forwarder, build: &Build, baselines: &'a Baselines) -> Result<Self> {
        let lab = Lab::empty()?;
        let (near, far) = (lab.side(Side::A), lab.side(Side::B));
        for namespace in [near, far] {
            namespace.set("ipv6/conf/default/disable_ipv6", 1)?;
        }
        for (name, index, mtu) in [("ac", 10, 1500), ("core", 11, 1600)] {
            near.ip(&format!("link add {name} index {index} up mtu {mtu} type veth peer name {name} mtu {mtu} netns {}", far.path()))?;
            far.ip(&format!("link set {name} up"))?;
            near.run(&format!("ethtool -K {name} gro on tx off"))?;
        }
        near.ip(&format!("link set core address {}", Side::A.mac()))?;
        let reflectors =
            [attach(&baselines.reflect, far, "ac")?, attach(&baselines.reflect, far, "core")?];
        let on_both =
            |program| anyhow::Ok([attach(program, near, "ac")?, attach(program, near, "core")?]);
        let parts: Box<dyn Any> = match forwarder {
            Forwarder::Redirect => Box::new(on_both(&baselines.redirect)?),
            Forwarder::Swap => Box::new(on_both(&baselines.swap)?),
            Forwarder::Vccv(vlans) => Box::new(vccv(&lab, build, vlans)?),
            Forwarder::Vxlan => Box::new(vxlan(&lab)?),
            Forwarder::OpenVswitch => Box::new(open_vswitch(&lab, "system")?),
            Forwarder::OpenVswitchXdp => Box::new(open_vswitch(&lab, "afxdp")?),
        };
        // Its polling thread never sleeps, so it is let off the kernel's share of the work.
        let own_cpu = CPUS[usize::from(forwarder == Forwarder::OpenVswitchXdp)];
        for device in ["ac", "core"] {
            receive_on(own_cpu, near, device)?;
            receive_on(CPUS[1], far, device)?;
        }
        Ok(Self { forwarder, _parts: parts, reflectors, baselines, lab })
    }

    /// Frames, of both directions together, for each second that the first core is busy.
    pub fn rate(&self, len: usize, span: Duration) -> Result<f64> {
        let far = self.lab.side(Side::B);
        let vlans = if let Forwarder::Vccv(vlans) = self.forwarder { vlans } else { 0 };
        let read = || {
            anyhow::Ok((reflected(far, "ac")?, Instant::now(), usage::idle_seconds_of(CPUS[0])?))
        };
        self.reflectors[0].switch_to(&self.baselines.reflect)?;
        seed(far, "ac", FRAMES, len, vlans)?;
        let before = read()?;
        wait::pause(span)?;
        let after = read()?;
        self.reflectors[0].switch_to(&self.baselines.empty)?;
        wait::pause(Duration::from_millis(50))?;
        let rounds = (after.0 - before.0) as f64;
        ensure!(rounds > 10.0 * f64::from(FRAMES), "{}: the frames stopped", self.forwarder.name());
        Ok(2.0 * rounds / ((after.1 - before.1).as_secs_f64() - (after.2 - before.2)))
    }
}

/// Each pseudowire has one label for both directions, so that it takes its own frames back.
fn vccv(lab: &Lab, build: &Build, vlans: u16) -> Result<Vccvd> {
    let pseudowire = |vlan: u16| {
        let labels = format!("local_label = {0}\nremote_label = {0}\n", 1000 + vlan);
        let circuit = if vlan == 0 { String::new() } else { format!("circuit_vlan = {vlan}") };
        let keys = format!(
            "interface = 'core'\nnext_hop_mac = '{}'\ncv = 'none'\nforward = true\nattachment_circuit = 'ac'\n{circuit}",
            Side::B.mac()
        );
        table("pseudowire", &format!("pw{vlan}"), Side::A, &labels, &keys)
    };
    build.start(lab, Side::A, &(vlans.min(1)..=vlans).map(pseudowire).collect::<String>())
}

fn vxlan(lab: &Lab) -> Result<()> {
    let (own, far, mac) = (Side::A.ipv4(), Side::B.ipv4(), Side::B.mac());
    let script = format!(
        "addr add {own}/24 dev core\nneigh add {far} lladdr {mac} dev core\nlink add br0 up type bridge mcast_snooping 0\n\
         link add vx0 up mtu 1500 master br0 type vxlan id 1 local {own} remote {far} dstport 4789 noudpcsum nolearning\nlink set ac master br0"
    );
    // Where br_netfilter is loaded, it would slow the bridge.
    for filter in ["arptables", "iptables", "ip6tables"] {
        lab.side(Side::A).set(&format!("bridge/bridge-nf-call-{filter}"), 0).ok();
    }
    lab.side(Side::A).ip(&script).map(drop)
}

/// Its userspace datapath, pushing and popping one label and no control word.
fn open_vswitch(lab: &Lab, port_type: &str) -> Result<[Process; 2]> {
    let dir = lab.file("ovs");
    std::fs::create_dir(&dir)?;
    let command = |line: &str| {
        let mut command = lab.side(Side::A).command("taskset");
        command.args(["-c", &CPUS[0].to_string()]).args(line.split_whitespace());
        command.envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"].map(|name| (name, &dir)));
        command.env("LIBXDP_SKIP_DISPATCHER", "1").current_dir(&dir);
        command
    };
    output(&mut command("ovsdb-tool create conf.db"))?;
    let database = Process::spawn(
        &mut command("ovsdb-server conf.db --remote=punix:db.sock"),
        &dir.join("log"),
    )?;
    wait::until("Open vSwitch's database", || {
        output(&mut command("ovs-vsctl --no-wait init")).map(|_| true)
    })?;
    let switch = Process::spawn(&mut command("ovs-vswitchd --disable-system"), &dir.join("log"))?;
    let port =
        |name: &str| format!("-- add-port br0 {name} -- set interface {name} type={port_type}");
    output(&mut command(&format!(
        "ovs-vsctl --timeout=20 set Open_vSwitch . other_config:pmd-cpu-mask={:x} -- add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure {} {}",
        1 << CPUS[0],
        port("ac"),
        port("core")
    )))?;
    let (own, far) = (Side::A.mac(), Side::B.mac());
    for flow in [
        format!("in_port=ac,actions=encap(mpls),set_mpls_label:1000,encap(ethernet),set_field:{own}->eth_src,set_field:{far}->eth_dst,output:core"),
        "in_port=core,dl_type=0x8847,mpls_label=1000,actions=decap(),decap(packet_type(ns=0,type=0)),output:ac".into(),
    ] {
        output(command("ovs-ofctl -O OpenFlow13 add-flow br0").arg(flow)).map_err(|error| error.context(switch.log()))?;
    }
    Ok([switch, database])
}

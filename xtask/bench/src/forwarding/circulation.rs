//! Frames that go round and round between two reflectors. No generator takes a core, and none
//! is lost, because fewer are on their way than a veth's ring holds.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use vccv_lab::customer::ETHERTYPE;
use vccv_lab::usage;
use vccv_lab::{Namespace, RawSocket, wait};
use vccv_user::dataplane::{Attachment, Program, XdpMode};

/// The programs that stand at the ends of the path, and in it.
pub struct Baselines {
    pub reflect: Program,
    pub redirect: Program,
    pub swap: Program,
    pub empty: Program,
}

impl Baselines {
    pub fn load() -> Result<Self> {
        let [reflect, redirect, swap, empty] =
            ["vccv_reflect", "vccv_redirect", "vccv_swap", "vccv_empty"]
                .map(vccv_lab::baselines::load);
        Ok(Self { reflect: reflect?, redirect: redirect?, swap: swap?, empty: empty? })
    }
}

pub fn attach(program: &Program, namespace: &Namespace, device: &str) -> Result<Attachment> {
    let ifindex = namespace.ifindex(device)?;
    namespace.enter(|| Attachment::new(program, ifindex, XdpMode::Driver))
}

/// Has a kernel thread on this core do all of a device's receiving.
pub fn receive_on(cpu: usize, namespace: &Namespace, device: &str) -> Result<()> {
    let threads = || {
        let is_napi = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/comm"))
                .is_ok_and(|name| name.starts_with(&format!("napi/{device}-")))
        };
        let pids =
            fs::read_dir("/proc")?.flatten().filter_map(|e| e.file_name().to_str()?.parse().ok());
        anyhow::Ok(pids.filter(is_napi).collect::<HashSet<u32>>())
    };
    let before = threads()?;
    namespace.set_on(device, "threaded", 1)?;
    wait::until("a device's kernel thread", || Ok(!threads()?.is_subset(&before)))?;
    threads()?.difference(&before).try_for_each(|&thread| usage::move_thread(thread, cpu))
}

/// `len` includes the tag, if there are VLANs. The reflector gives it each of them in turn.
pub fn frame(len: usize, vlan: u16, vlans: u16) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 0xc2, 2, 0, 0, 0, 0, 0xc1];
    if vlans > 0 {
        frame.extend([[0x81, 0], vlan.to_be_bytes()].concat());
    }
    frame.extend([ETHERTYPE, vlans.to_be_bytes()].concat());
    frame.resize(len, 0);
    frame
}

/// Sends this many frames, spread over the VLANs.
pub fn seed(namespace: &Namespace, device: &str, count: u16, len: usize, vlans: u16) -> Result<()> {
    let socket = RawSocket::open(namespace, device)?;
    let vlan = |index: u16| 1 + (u32::from(index) * u32::from(vlans) / u32::from(count)) as u16;
    (0..count).try_for_each(|index| socket.send(&frame(len, vlan(index), vlans)))?;
    drop(socket);
    wait::pause(Duration::from_millis(100))
}

/// Frames that a reflector has sent back.
pub fn reflected(namespace: &Namespace, device: &str) -> Result<u64> {
    let text = namespace.run(&format!("ethtool -S {device}"))?;
    let count =
        text.lines().find_map(|line| line.trim().strip_prefix("rx_queue_0_xdp_tx: ")?.parse().ok());
    count.context("no count of reflected frames")
}

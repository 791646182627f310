//! Whole PEs on the virtual clock, without root. Each has the real control plane, engine,
//! classifier and forwarder, over a kernel, maps and a disk that are only memory.
//!
//! All hosts share two core segments, on `eth0` and `eth1`. Customers are on `ac0` and `ac1`.

mod daemon;
mod disk;
mod host;
mod kernel;
mod ldp;
mod maps;
mod packet;
mod restarts;
mod tests;

use std::collections::VecDeque;
use std::rc::Rc;

use daemon::VirtualClock;
use host::Host;
use kernel::{Kernel, SEGMENTS, address, ifindex, mac};
pub use kernel::{Routes, set_up};
pub use maps::Maps;

use crate::proto::time::{Instant, MILLISECOND, SECOND};

/// A frame that has reached a customer, with the host and the port that it left by.
pub type Delivery = (usize, u32, Vec<u8>);

pub struct Network {
    pub hosts: Vec<Host>,
    clock: VirtualClock,
    /// Frames that these hosts send on these devices are lost, while the links stay up.
    pub cuts: Vec<(usize, u32)>,
    delivered: Vec<Delivery>,
}

/// Returns a file with small maps, LDP on, and these tables.
pub fn file(side: usize, tables: &str) -> String {
    let lsr_id = address(side, 0);
    format!(
        "daemon = {{ max_sessions = 4096, max_circuits = 512 }}\nldp.lsr_id = '{lsr_id}'\n{tables}"
    )
}

/// Returns `pw{index}` from one host to another, by a fixed next hop on `eth0` unless `keys` name
/// an interface or say `# routed`. The keys may use `INDEX`, and `VLAN`, which is one more.
pub fn pseudowire((side, far): (usize, usize), index: usize, keys: &str) -> String {
    let keys = keys.replace("INDEX", &index.to_string()).replace("VLAN", &(index + 1).to_string());
    let segment = if keys.contains("'eth1'") { "eth1" } else { "eth0" };
    let label = |host: usize| 10_000 * (host + 1) + index;
    let unless = |words: &[&str], line: String| {
        if words.iter().any(|word| keys.contains(word)) { String::new() } else { line + "\n" }
    };
    [
        format!("[[pseudowire]]\nname = 'pw{index}'\nlocal_label = {}\n", label(side)),
        format!("local_address = '{}'\nremote_address = '{}'\n", address(side, 0), address(far, 0)),
        unless(&["signalling"], format!("remote_label = {}", label(far))),
        unless(&["# routed", "interface"], "interface = 'eth0'".into()),
        unless(&["# routed"], format!("next_hop = '{}'", address(far, ifindex(segment)))),
        unless(&["interval", "cv = 'none'"], "interval = '100ms'".into()),
        keys.clone() + "\n",
    ]
    .concat()
}

/// Returns the file of one of two hosts, with this many pseudowires to the other.
pub fn pseudowires(side: usize, count: usize, keys: &str) -> String {
    let tables = (0..count).map(|index| pseudowire((side, 1 - side), index, keys));
    file(side, &tables.collect::<String>())
}

impl Network {
    /// Starts a daemon on each host, with the file that `text` gives it.
    pub fn new(count: usize, text: impl Fn(usize) -> String) -> Self {
        fastrand::seed(5885);
        let clock = VirtualClock(Rc::new(Instant(1000 * SECOND).into()));
        let host = |side: usize| Host::new(text(side), Kernel::new(side, count), clock.clone());
        let hosts = (0..count).map(host).collect();
        let mut network = Self { hosts, clock, cuts: Vec::new(), delivered: Vec::new() };
        network.run_until(|network| network.hosts.iter().all(|it| it.daemon.pe.is_settled()));
        network.hosts.iter_mut().for_each(|host| host.daemon.run(None));
        network
    }

    pub fn pair(text: impl Fn(usize) -> String) -> Self {
        Self::new(2, text)
    }

    pub fn now(&self) -> Instant {
        self.clock.0.get()
    }

    pub fn run(&mut self, milliseconds: u64) {
        let end = self.now() + milliseconds * MILLISECOND;
        while self.step(end) {}
    }

    /// Returns how many milliseconds that took. It must take less than a minute.
    pub fn run_until(&mut self, holds: impl Fn(&Self) -> bool) -> u64 {
        let start = self.now();
        while !holds(self) {
            assert!(self.step(start + 60 * SECOND), "the condition did not come to hold");
        }
        (self.now() - start) / MILLISECOND
    }

    /// Does the next thing that is due. Returns false, at `end`, if nothing is due by then.
    fn step(&mut self, end: Instant) -> bool {
        let due = self.hosts.iter().map(Host::deadline).fold(Instant::NEVER, Instant::min);
        self.clock.0.set(due.clamp(self.now(), end));
        for side in (0..self.hosts.len()).filter(|_| due <= end) {
            let sent = self.hosts[side].step().into_iter();
            self.carry(sent.map(|(device, frame)| (side, device, frame)).collect());
            for (to, segment) in std::mem::take(&mut self.hosts[side].daemon.ldp.sent) {
                let far = (0..self.hosts.len()).find(|&far| address(far, 0) == to).unwrap();
                self.hosts[far].daemon.ldp.receive(address(side, 0), segment);
            }
        }
        due <= end
    }

    fn carry(&mut self, mut frames: VecDeque<Delivery>) {
        while let Some((side, device, frame)) = frames.pop_front() {
            let to = (0..self.hosts.len()).find(|&far| frame.starts_with(&mac(far, device).0));
            if self.cuts.contains(&(side, device)) || !self.hosts[side].kernel.is_running(device) {
                continue;
            } else if device > SEGMENTS {
                self.delivered.push((side, device, frame));
            } else if let Some(far) = to {
                frames.extend(self.hosts[far].arrive(device, frame).map(|(on, it)| (far, on, it)));
            }
        }
    }

    /// Loses, or carries again, all that any host sends on a segment.
    pub fn set_cut(&mut self, segment: &str, is_cut: bool) {
        self.cuts.retain(|&(_, device)| device != ifindex(segment));
        self.cuts.extend((0..self.hosts.len()).filter(|_| is_cut).map(|it| (it, ifindex(segment))));
    }

    /// Sends a customer's frame into `ac0` of a host. Returns each host whose customer gets it,
    /// and checks that it comes out of `ac0` unchanged.
    pub fn probe(&mut self, side: usize, vlan: Option<u16>) -> Vec<usize> {
        let tag = vlan.map_or(Vec::new(), |id| [[0x81, 0], id.to_be_bytes()].concat());
        let frame = [&[6; 12][..], &tag, &[0x88, 0xb5], &[7; 50]].concat();
        let sent = self.hosts[side].arrive(ifindex("ac0"), frame.clone());
        self.carry(sent.map(|(device, frame)| (side, device, frame)).into_iter().collect());
        let check = |(host, port, delivered): Delivery| {
            assert_eq!((port, &delivered), (ifindex("ac0"), &frame));
            host
        };
        self.delivered.drain(..).map(check).collect()
    }
}

//! Two PEs, each with an `eth0`, joined directly or through a third namespace.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::Result;
use nix::mount::{MntFlags, umount2};
use tempfile::TempDir;

use crate::{Namespace, output, wait};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    A,
    B,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }

    /// Also the name of the wire's port towards this side.
    pub fn name(self) -> &'static str {
        ["pe-a", "pe-b"][self as usize]
    }

    pub fn mac(self) -> &'static str {
        ["02:00:00:00:00:01", "02:00:00:00:00:02"][self as usize]
    }

    pub fn ipv4(self) -> &'static str {
        ["192.0.2.1", "192.0.2.2"][self as usize]
    }

    pub fn ipv6(self) -> &'static str {
        ["2001:db8::1", "2001:db8::2"][self as usize]
    }
}

pub struct Lab {
    sides: [Namespace; 2],
    /// Between the two sides. Frames can be tapped, injected and dropped here.
    pub wire: Namespace,
    dir: TempDir,
}

impl Lab {
    /// Three namespaces and no links.
    pub fn empty() -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("vccv-").tempdir()?;
        // FRR drops to its own user.
        fs::set_permissions(dir.path(), Permissions::from_mode(0o755))?;
        Ok(Self { sides: [Namespace::new()?, Namespace::new()?], wire: Namespace::new()?, dir })
    }

    /// One veth pair with this many queues, and no wire.
    pub fn direct(queues: u32) -> Result<Self> {
        let lab = Self::empty()?;
        let (size, far) = (queue_options(queues), lab.side(Side::B).path());
        lab.side(Side::A)
            .ip(&format!("link add eth0 {size} type veth peer name eth0 {size} netns {far}"))?;
        Side::BOTH.into_iter().try_for_each(|side| lab.configure(side))?;
        Ok(lab)
    }

    /// Both sides on a bridge in the wire.
    pub fn bridged() -> Result<Self> {
        let lab = Self::empty()?;
        lab.add_bridge()?;
        Side::BOTH.into_iter().try_for_each(|side| lab.plug(side))?;
        Ok(lab)
    }

    pub fn add_bridge(&self) -> Result<()> {
        self.wire.ip("link add br0 up type bridge mcast_snooping 0").map(drop)
    }

    /// Gives a side its `eth0`, on the bridge.
    pub fn plug(&self, side: Side) -> Result<()> {
        self.cable(side, "eth0", side.name())?;
        self.configure(side)?;
        self.join_bridge(side.name())
    }

    /// A veth pair from a side to the wire.
    pub fn cable(&self, side: Side, name: &str, port: &str) -> Result<()> {
        self.cable_with_queues(side, name, port, None)
    }

    pub fn cable_with_queues(
        &self,
        side: Side,
        name: &str,
        port: &str,
        queues: Option<u32>,
    ) -> Result<()> {
        let (size, far) = (queues.map(queue_options).unwrap_or_default(), self.side(side).path());
        self.wire.ip(&format!(
            "link add {port} up {size} type veth peer name {name} {size} netns {far}"
        ))?;
        // Tags must be in the frame for XDP to see them, and XDP_TX needs GRO at the far end.
        self.wire.run(&format!(
            "ethtool -K {port} txvlan off tx-vlan-stag-hw-insert off tso off gro on"
        ))?;
        // A veth with TSO hands each frame to the sending CPU's own backlog, which a busy kernel may
        // serve late. Without it, a socket's frames all join the port's one ring, in order.
        self.side(side).run(&format!("ethtool -K {name} tso off"))?;
        self.side(side).ip(&format!("link set {name} up")).map(drop)
    }

    pub fn join_bridge(&self, port: &str) -> Result<()> {
        self.wire.ip(&format!("link set {port} master br0"))?;
        wait::until("the bridge to forward", || {
            Ok(self.wire.run(&format!("bridge link show dev {port}"))?.contains("forwarding"))
        })
    }

    /// Gives `eth0` the side's addresses.
    pub fn configure(&self, side: Side) -> Result<()> {
        let (mac, v4, v6) = (side.mac(), side.ipv4(), side.ipv6());
        let script = format!(
            "link set eth0 address {mac} up\naddr add {v4}/24 dev eth0\naddr add {v6}/64 dev eth0 nodad"
        );
        self.side(side).ip(&script).map(drop)
    }

    pub fn side(&self, side: Side) -> &Namespace {
        &self.sides[side as usize]
    }

    /// A path in the lab's temporary folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Drops the frames from one side that match an nftables expression, or all of them.
    pub fn cut(&self, from: Side, matching: &str) -> Result<()> {
        let port = from.name();
        let chain = format!(
            "chain {port} {{ type filter hook ingress device \"{port}\" priority 0; {matching} drop; }}"
        );
        output(self.wire.command("nft").arg(format!("table netdev cuts {{ {chain}; }}"))).map(drop)
    }

    /// Drops the untagged frames from one side whose top label is in a range.
    pub fn cut_labels(&self, from: Side, first: u32, last: u32) -> Result<()> {
        self.cut(
            from,
            &format!("ether type 0x8847 @ll,112,32 {}-{}", first << 12, last << 12 | 0xfff),
        )
    }

    pub fn mend(&self) -> Result<()> {
        self.wire.run("nft flush ruleset").map(drop)
    }
}

fn queue_options(queues: u32) -> String {
    format!("numrxqueues {queues} numtxqueues {queues}")
}

impl Drop for Lab {
    /// A killed daemon leaves its bpffs mounted.
    fn drop(&mut self) {
        for entry in fs::read_dir(self.dir.path()).into_iter().flatten().flatten() {
            umount2(&entry.path(), MntFlags::MNT_DETACH).ok();
        }
    }
}

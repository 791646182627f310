//! Customers' ports on side A that lose and regain carrier, and the kernel's notices of that.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::libc::{IFF_LOWER_UP, RTM_NEWLINK, RTMGRP_LINK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt,
};
use vccv_lab::{Lab, Side};

use crate::batch::Batch;

/// The kernel holds a veth's notices back for up to a second if both its ends have one index.
const FIRST_INDEX: u32 = 1000;
const FIRST_FAR_INDEX: u32 = 5000;

pub struct Ports {
    count: u32,
    /// This `ip` runs in the lab's wire, which has the customers' ends.
    ip: Batch,
    notices: OwnedFd,
}

pub struct Notice {
    pub port: u32,
    pub has_carrier: bool,
    /// When the notice was read, since 1970.
    pub time: Duration,
}

impl Ports {
    pub fn name(port: u32) -> String {
        format!("ac{port}")
    }

    pub fn add(lab: &Lab, count: u32) -> Result<Self> {
        let (pe, customers) = (lab.side(Side::A), &lab.wire);
        for namespace in [pe, customers] {
            namespace.set("ipv6/conf/default/disable_ipv6", 1)?;
        }
        let add = |port: u32| {
            let (name, near, far) = (Self::name(port), FIRST_INDEX + port, FIRST_FAR_INDEX + port);
            let netns = customers.path();
            format!(
                "link add {name} index {near} up type veth peer name {name} index {far} netns {netns}\n"
            )
        };
        pe.ip(&(0..count).map(add).collect::<String>())?;
        let raise = |port: u32| format!("link set {} up\n", Self::name(port));
        customers.ip(&(0..count).map(raise).collect::<String>())?;
        let notices = pe.enter(|| {
            let (flags, route) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
            let fd = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, route)?;
            socket::setsockopt(&fd, sockopt::RcvBufForce, &(16 << 20))?;
            socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, RTMGRP_LINK as u32))?;
            Ok(fd)
        })?;
        Ok(Self { count, ip: Batch::start(customers)?, notices })
    }

    /// Asks for the change, and does not wait for it.
    pub fn set_carrier(&mut self, port: u32, has_carrier: bool) -> Result<()> {
        let state = if has_carrier { "up" } else { "down" };
        self.ip.send(&format!("link set {} {state}", Self::name(port)))
    }

    /// The next notice about one of the ports, unless the kernel is silent for `timeout`.
    pub fn notice(&self, timeout: Duration) -> Result<Option<Notice>> {
        loop {
            let fds = &mut [PollFd::new(self.notices.as_fd(), PollFlags::POLLIN)];
            match poll(fds, PollTimeout::try_from(timeout)?) {
                Ok(0) => return Ok(None),
                Err(Errno::EINTR) => continue,
                result => result?,
            };
            let (time, mut head) = (super::now()?, [0; 28]);
            socket::recv(self.notices.as_raw_fd(), &mut head, MsgFlags::empty())?;
            // The message's type is in `struct nlmsghdr`, and the rest in `struct ifinfomsg`.
            let [_, _, _, _, a, b, .., c, d, e, f, g, h, i, j] = head;
            let (index, flags) =
                (u32::from_ne_bytes([c, d, e, f]), u32::from_ne_bytes([g, h, i, j]));
            let port = index.wrapping_sub(FIRST_INDEX);
            if u16::from_ne_bytes([a, b]) == RTM_NEWLINK && port < self.count {
                let has_carrier = flags & IFF_LOWER_UP as u32 != 0;
                return Ok(Some(Notice { port, has_carrier, time }));
            }
        }
    }

    /// Forgets the notices so far, such as those that a daemon's start has caused.
    pub fn forget_notices(&self) -> Result<()> {
        while self.notice(Duration::ZERO)?.is_some() {}
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        self.ip.finish()
    }
}

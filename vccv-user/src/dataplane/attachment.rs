//! The XDP program's attachment to one device.
//!
//! Always a BPF link, made here because aya falls back to netlink on some errors,
//! and a netlink attachment outlives the process and can displace another program.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use super::syscall::{bpf, bpf_fd, info};
use super::{Dispatcher, Program};

const BPF_LINK_CREATE: i32 = 28;
const BPF_LINK_UPDATE: i32 = 29;
const BPF_LINK_DETACH: i32 = 34;
pub(super) const BPF_XDP: u32 = 37;

/// The mode that is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    Auto,
    Driver,
    Generic,
}

/// The mode that an attachment has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    Generic = 2,
    Driver = 4,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Driver { "driver" } else { "generic" }
    }
}

/// The program is detached when no process holds the link, and it has no pin.
pub struct Attachment {
    pub link: OwnedFd,
    pub mode: Mode,
    /// Why the driver refused, if that is why the mode is generic.
    pub fallback: Option<io::Error>,
}

impl Attachment {
    pub fn new(program: &Program, ifindex: u32, wanted: XdpMode) -> Result<Self> {
        Self::of_any(program.fd()?, ifindex, wanted)
    }

    pub(crate) fn of(dispatcher: &Dispatcher, ifindex: u32, wanted: XdpMode) -> Result<Self> {
        Self::of_any(dispatcher.fd(), ifindex, wanted)
    }

    fn of_any(fd: BorrowedFd<'_>, ifindex: u32, wanted: XdpMode) -> Result<Self> {
        let attach = |mode: Mode| Self::create(fd, ifindex, mode);
        let is_taken =
            |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST));
        let result =
            match attach(if wanted == XdpMode::Generic { Mode::Generic } else { Mode::Driver }) {
                Err(error) if wanted == XdpMode::Auto && !is_taken(&error) => attach(Mode::Generic)
                    .map(|attachment| Self { fallback: Some(error), ..attachment }),
                result => result,
            };
        result.map_err(|error| {
            let remedy = match error.raw_os_error() {
                _ if is_taken(&error) => {
                    "another XDP program is attached (see `bpftool net`); stop its owner, run `vccvctl cleanup` if that was a vccvd that died, or chain it with next_program"
                }
                Some(libc::EPERM) => "run as root, or with CAP_NET_ADMIN",
                _ if wanted == XdpMode::Driver => {
                    "the driver cannot run it; set xdp_mode = \"auto\""
                }
                _ => "check that the kernel has XDP support",
            };
            anyhow!("cannot attach the XDP program: BPF_LINK_CREATE: {error}; {remedy}")
        })
    }

    pub(super) fn create(program: BorrowedFd<'_>, ifindex: u32, mode: Mode) -> io::Result<Self> {
        let link =
            bpf_fd(BPF_LINK_CREATE, &[program.as_raw_fd() as u32, ifindex, BPF_XDP, mode as u32])?;
        Ok(Self { link, mode, fallback: None })
    }

    /// Takes up another process's link, and says which device it is on. `None` if that is gone.
    pub fn adopt(link: OwnedFd, mode: Mode) -> Option<(u32, Self)> {
        let ifindex = info(link.as_fd(), "ifindex")?;
        (ifindex != 0).then_some((ifindex, Self { link, mode, fallback: None }))
    }

    /// Replaces the attached program in one step. Most drivers then reset nothing.
    pub fn switch_to(&self, program: &Program) -> Result<()> {
        Ok(self.update(program.fd()?)?)
    }

    /// Replaces the attached program, unless it is the dispatcher already.
    pub(crate) fn switch_to_dispatcher(&self, dispatcher: &Dispatcher) -> io::Result<()> {
        let attached = info(self.link.as_fd(), "prog_id");
        if attached.is_some() && attached == info(dispatcher.fd(), "prog_id") {
            return Ok(());
        }
        self.update(dispatcher.fd())
    }

    /// Leaves the next program running in our place. False if there is none.
    pub fn yield_to_next(&self, program: &Program) -> bool {
        program.next_fd().is_some_and(|next| self.update(next).is_ok())
    }

    fn update(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        bpf(BPF_LINK_UPDATE, &[self.link.as_raw_fd() as u32, program.as_raw_fd() as u32]).map(drop)
    }

    pub fn detach(&self) {
        bpf(BPF_LINK_DETACH, &[self.link.as_raw_fd() as u32]).ok();
    }
}

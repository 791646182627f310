//! The XDP program's attachment to one device.
//!
//! Always a BPF link, made here because aya falls back to netlink on some errors,
//! and a netlink attachment outlives the process and can displace another program.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use super::{Program, check};
use crate::config::XdpMode;

const BPF_LINK_CREATE: i32 = 28;
const BPF_XDP: u32 = 37;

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

/// Dropping it detaches the program.
pub struct Attachment {
    _link: OwnedFd,
    pub mode: Mode,
    /// Why the driver refused, if that is why the mode is generic.
    pub fallback: Option<io::Error>,
}

impl Attachment {
    pub fn new(program: &Program, ifindex: u32, wanted: XdpMode) -> Result<Self> {
        let fd = program.fd()?.as_raw_fd() as u32;
        let attach = |mode: Mode| {
            let link = bpf_fd(BPF_LINK_CREATE, &[fd, ifindex, BPF_XDP, mode as u32])?;
            Ok(Self { _link: link, mode, fallback: None })
        };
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
                    "another XDP program is attached (see `bpftool net`); stop its owner first"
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
}

/// Runs a `bpf` command whose attributes are all plain words.
fn bpf(command: i32, attributes: &[u32]) -> io::Result<i64> {
    // SAFETY: the kernel reads no more than the size given, and takes the rest as zero.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    })
}

fn bpf_fd(command: i32, attributes: &[u32]) -> io::Result<OwnedFd> {
    // SAFETY: the commands used with this function return a new descriptor.
    bpf(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

//! What a device's driver says through the ethtool ioctl.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use super::check;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// The numbers of queues in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channels {
    pub rx: u32,
    pub tx: u32,
}

/// `None` if the driver does not say.
pub fn channels(device: &str) -> Option<Channels> {
    let mut data = [0; 9];
    data[0] = ETHTOOL_GCHANNELS;
    // SAFETY: `struct ethtool_channels` is nine words.
    unsafe { ethtool(device, &mut data) }.ok()?;
    let [.., rx, tx, _other, combined] = data;
    Some(Channels { rx: (rx + combined).max(1), tx: (tx + combined).max(1) })
}

/// # Safety
/// `data` must be as large as the struct of the command in its first word.
unsafe fn ethtool(device: &str, data: &mut [u32]) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(device.bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
    // SAFETY: the request and its data outlive the call.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
        .map(drop)
}

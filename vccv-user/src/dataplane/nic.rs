//! What a device's driver says through the ethtool ioctl.
//!
//! The `ethtool` crate speaks only netlink, which has no driver name, and it is async only.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use super::check;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_SFEATURES: u32 = 0x3b;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_SS_FEATURES: u32 = 4;
/// Words of 32 features. The kernel has two.
const BLOCKS: usize = 8;
const STRIPPING: [&[u8]; 2] = [b"rx-vlan-hw-parse\0", b"rx-vlan-stag-hw-parse\0"];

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

pub fn driver(device: &str) -> Option<String> {
    let mut data = [0; 49];
    data[0] = ETHTOOL_GDRVINFO;
    // SAFETY: `struct ethtool_drvinfo` is 49 words.
    unsafe { ethtool(device, &mut data) }.ok()?;
    Some(
        data[1..9]
            .iter()
            .flat_map(|word| word.to_ne_bytes())
            .take_while(|&byte| byte != 0)
            .map(char::from)
            .collect(),
    )
}

/// For each block of features, the active ones that take VLAN tags off received frames.
fn stripping(device: &str) -> io::Result<Vec<u32>> {
    let mut features = [0; 2 + 4 * BLOCKS];
    features[..2].copy_from_slice(&[ETHTOOL_GFEATURES, BLOCKS as u32]);
    // SAFETY: a header of two words, and four for each block that it announces.
    unsafe { ethtool(device, &mut features) }?;
    let blocks = features[1] as usize;
    let mut names = vec![0; 3 + 8 * 32 * blocks];
    names[..2].copy_from_slice(&[ETHTOOL_GSTRINGS, ETH_SS_FEATURES]);
    // SAFETY: a header of three words, and eight for the name of each feature in those blocks.
    unsafe { ethtool(device, &mut names) }?;
    let mut masks = vec![0; blocks.min(BLOCKS)];
    for (index, name) in names[3..].chunks(8).take(32 * masks.len()).enumerate() {
        let name: Vec<u8> = name.iter().flat_map(|word| word.to_ne_bytes()).collect();
        if STRIPPING.iter().any(|wanted| name.starts_with(wanted)) {
            masks[index / 32] |= features[2 + index / 32 * 4 + 2] & 1 << (index % 32);
        }
    }
    Ok(masks)
}

/// Whether the device hides VLAN tags from XDP.
pub fn is_stripping_tags(device: &str) -> bool {
    stripping(device).is_ok_and(|masks| masks.iter().any(|&mask| mask != 0))
}

pub fn stop_stripping_tags(device: &str) -> io::Result<()> {
    let masks = stripping(device)?;
    let mut request = vec![ETHTOOL_SFEATURES, masks.len() as u32];
    request.extend(masks.into_iter().flat_map(|valid| [valid, 0]));
    // SAFETY: a header of two words, and two for each block that it announces.
    unsafe { ethtool(device, &mut request) }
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

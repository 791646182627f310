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
const STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];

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
    Some(text(&data[1..9]))
}

/// A device's features, as `ethtool -k` lists them.
pub struct Offloads(Vec<Offload>);

struct Offload {
    name: String,
    is_requested: bool,
    is_active: bool,
}

impl Offloads {
    pub fn read(device: &str) -> io::Result<Self> {
        let mut features = [0; 2 + 4 * BLOCKS];
        features[..2].copy_from_slice(&[ETHTOOL_GFEATURES, BLOCKS as u32]);
        // SAFETY: a header of two words, and four for each block that it announces.
        unsafe { ethtool(device, &mut features) }?;
        let blocks = features[1] as usize;
        let mut names = vec![0; 3 + 8 * 32 * blocks];
        names[..2].copy_from_slice(&[ETHTOOL_GSTRINGS, ETH_SS_FEATURES]);
        // SAFETY: a header of three words, and eight for the name of each feature in those blocks.
        unsafe { ethtool(device, &mut names) }?;
        let offload = |(index, name): (usize, &[u32])| {
            let bit = |word: usize| features[2 + index / 32 * 4 + word] >> (index % 32) & 1 != 0;
            Offload { name: text(name), is_requested: bit(1), is_active: bit(2) }
        };
        Ok(Self(names[3..].chunks(8).take(32 * BLOCKS).enumerate().map(offload).collect()))
    }

    pub fn is_on(&self, feature: &str) -> bool {
        self.0.iter().any(|offload| offload.name == feature && offload.is_active)
    }

    /// `wanted` gives the state for each feature that matters. An XDP program turns GRO on only
    /// while it is attached, so a feature that is on must have been asked for too.
    fn wrong(&self, wanted: impl Fn(&str) -> Option<bool>) -> impl Iterator<Item = (usize, bool)> {
        self.0.iter().enumerate().filter_map(move |(index, offload)| {
            let on = wanted(&offload.name)?;
            (offload.is_active != on || (on && !offload.is_requested)).then_some((index, on))
        })
    }

    /// Changes nothing that is as wanted. Returns whether it changed anything, or else the
    /// error, which names a feature that stays wrong.
    pub fn enforce(device: &str, wanted: impl Fn(&str) -> Option<bool>) -> io::Result<bool> {
        let before = Self::read(device)?;
        let blocks = before.0.len() / 32;
        let mut request = vec![0; 2 + 2 * blocks];
        for (index, on) in before.wrong(&wanted) {
            request[2 + index / 32 * 2] |= 1 << (index % 32);
            request[3 + index / 32 * 2] |= u32::from(on) << (index % 32);
        }
        if request.iter().all(|&word| word == 0) {
            return Ok(false);
        }
        request[..2].copy_from_slice(&[ETHTOOL_SFEATURES, blocks as u32]);
        // SAFETY: a header of two words, and two for each block that it announces.
        unsafe { ethtool(device, &mut request) }?;
        let after = Self::read(device)?;
        let stuck = after.wrong(&wanted).next().map(|(index, _)| &after.0[index].name);
        stuck.map_or(Ok(true), |name| Err(io::Error::other(format!("{name} cannot be changed"))))
    }
}

fn untagging(feature: &str) -> Option<bool> {
    STRIPPING.contains(&feature).then_some(false)
}

/// Whether the device hides VLAN tags from XDP.
pub fn is_stripping_tags(device: &str) -> bool {
    Offloads::read(device).is_ok_and(|offloads| offloads.wrong(untagging).next().is_some())
}

pub fn stop_stripping_tags(device: &str) -> io::Result<()> {
    Offloads::enforce(device, untagging).map(drop)
}

/// A C string.
fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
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

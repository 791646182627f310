//! The kernel side: the XDP program and its maps, AF_XDP sockets, and the few
//! system calls that have no safe wrapper. All of userspace's `unsafe` is here.

mod attachment;
mod burst;
mod classifier;
mod counters;
pub(crate) mod descriptors;
mod dispatcher;
pub(crate) mod drivers;
mod forwarder;
mod mapped;
mod near_misses;
mod nic;
mod packet_socket;
mod pins;
mod prefetch;
mod program;
mod ring;
mod shared;
mod syscall;
pub mod thread;
mod xsk;

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

pub use attachment::{Attachment, Mode, XdpMode};
pub use burst::{Batch, BurstPrograms, Outcome, Trigger};
pub(crate) use classifier::{ClassifierMaps, KernelClassifier};
pub(crate) use counters::CounterMaps;
pub(crate) use dispatcher::Dispatcher;
pub(crate) use forwarder::{
    CircuitEntry, ForwarderMaps, KernelForwarder, PreviousCircuits, PreviousForwarder,
    SharedSelection,
};
pub use mapped::PreviousMaps;
pub(crate) use near_misses::{NearMissMaps, TappedFrame};
pub(crate) use nic::Offloads;
pub use nic::{Channels, channels, driver, is_stripping_tags, stop_stripping_tags};
use nix::time::{ClockId, clock_gettime};
pub use packet_socket::PacketSocket;
pub use pins::Pins;
pub(crate) use prefetch::prefetch;
pub(crate) use program::{Capacity, MAX_LOCAL_MACS};
pub use program::{LoadOptions, MAX_TUNNEL_LABELS, OBJECT, Program};
pub(crate) use ring::FrameRing;
pub use shared::{Gaps, Predecessor, Shared, Slot};
pub(crate) use shared::{Peer, Saved};
use tokio::io::{Interest, unix::AsyncFd};
pub use vccv_common::shared::MAX_FRAME;
pub use xsk::{Xsk, XskOptions, XskStats};

#[allow(deprecated)]
pub use crate::compat::Inheritance;
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::ip::{ROUTER_ALERT_V4, ROUTER_ALERT_V6};

#[inline]
pub fn now() -> Instant {
    Instant(read_clock(ClockId::CLOCK_MONOTONIC))
}

#[inline]
fn read_clock(clock: ClockId) -> Nanos {
    clock_gettime(clock).map_or(0, |t| t.tv_sec() as u64 * SECOND + t.tv_nsec() as u64)
}

/// Lets tokio wait for a descriptor to become readable.
pub fn readiness(fd: impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let own = fd.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(own, Interest::READABLE) }?)
}

/// Puts the router alert option in a UDP socket's packets.
pub fn set_router_alert(socket: &impl AsRawFd, is_v4: bool) -> io::Result<()> {
    let hop_by_hop = [&[0][..], &ROUTER_ALERT_V6].concat();
    let (level, name, value) = if is_v4 {
        (libc::SOL_IP, libc::IP_OPTIONS, &ROUTER_ALERT_V4[..])
    } else {
        (libc::SOL_IPV6, libc::IPV6_HOPOPTS, &hop_by_hop[..])
    };
    set_option(socket, level, name, value)
}

/// Has a TCP socket sign its segments to and from a peer (RFC 2385). The key has at most 80 bytes.
pub fn set_tcp_md5(socket: &impl AsRawFd, peer: Ipv4Addr, key: &[u8]) -> io::Result<()> {
    // `struct tcp_md5sig`: a socket address of 128 bytes, the key's length at 130, and the key at 136.
    let mut value = [0; 216];
    value[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
    value[4..8].copy_from_slice(&peer.octets());
    value[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    value[136..].iter_mut().zip(key).for_each(|(to, &from)| *to = from);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &value)
}

/// Has a packet socket say which VLAN tag the kernel took off each frame.
pub fn report_vlan_tags(socket: &impl AsRawFd) -> io::Result<()> {
    set_option(socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, &1i32.to_ne_bytes())
}

fn set_option(socket: &impl AsRawFd, level: i32, name: i32, value: &[u8]) -> io::Result<()> {
    // SAFETY: the value has the size given.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as u32)
    })
    .map(drop)
}

/// The error number at the root of an error.
pub fn errno(error: &anyhow::Error) -> Option<i32> {
    error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

fn check(result: impl Into<i64>) -> io::Result<i64> {
    match result.into() {
        ..0 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Repeats a call that a signal cut short. The kernel does not restart one on a socket
/// that has a timeout, even after a mere stop and continue.
pub(crate) fn retry_interrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

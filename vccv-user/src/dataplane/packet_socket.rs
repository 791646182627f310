//! Batched transmit through AF_PACKET, for an engine thread that has no AF_XDP socket on a device.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::{io, mem};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};

use super::{MAX_FRAME, check, set_option};

const BATCH: usize = 64;
/// What may wait for a busy driver.
const MOST_FRAMES: usize = 1024;
const MOST_BYTES: usize = BATCH * MAX_FRAME;
const PACKET_QDISC_BYPASS: i32 = 20;
/// Flushes in a row that send nothing, before the frames that wait are given up.
const ATTEMPTS: u32 = 20;

pub struct PacketSocket {
    fd: Arc<OwnedFd>,
    address: libc::sockaddr_ll,
    /// Frames end to end, and the length of each.
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    attempts: u32,
    refused: u64,
}

impl PacketSocket {
    /// The socket has no protocol, so it receives nothing.
    pub fn bind(ifindex: u32) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let fd = socket(AddressFamily::Packet, SockType::Raw, flags, None)?;
        // So much that one device's full queue cannot use it up.
        setsockopt(&fd, sockopt::SndBufForce, &(64 << 20)).ok();
        set_option(&fd, libc::SOL_PACKET, PACKET_QDISC_BYPASS, &1i32.to_ne_bytes())?;
        let socket = Self::new(Arc::new(fd), ifindex);
        let (address, len) = (&raw const socket.address, size_of_val(&socket.address));
        // SAFETY: the address has the size given.
        check(unsafe { libc::bind(socket.fd.as_raw_fd(), address.cast(), len as u32) })?;
        Ok(socket)
    }

    /// Sends on a device through the same descriptor. Closing one takes an RCU grace period, so
    /// many would slow a crashed daemon's exit.
    pub(crate) fn share(&self, ifindex: u32) -> Self {
        Self::new(self.fd.clone(), ifindex)
    }

    fn new(fd: Arc<OwnedFd>, ifindex: u32) -> Self {
        // SAFETY: all zeros is a valid `sockaddr_ll`.
        let mut address: libc::sockaddr_ll = unsafe { mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_ifindex = ifindex as i32;
        let (bytes, lengths) = (Vec::with_capacity(MOST_BYTES), Vec::with_capacity(MOST_FRAMES));
        Self { fd, address, bytes, lengths, attempts: 0, refused: 0 }
    }

    pub fn send(&mut self, frame: &[u8]) {
        self.refused += u64::from(!self.try_send(frame));
    }

    /// Queues a frame until the next flush. False if the driver takes none, and the queue is full.
    pub(crate) fn try_send(&mut self, frame: &[u8]) -> bool {
        if self.lengths.len() >= BATCH && self.attempts == 0 {
            self.flush();
        }
        if self.lengths.len() == MOST_FRAMES || self.bytes.len() + frame.len() > MOST_BYTES {
            return false;
        }
        self.bytes.extend_from_slice(frame);
        self.lengths.push(frame.len());
        true
    }

    /// Sends one frame on the device that the socket was bound to, and ignores any error.
    pub(super) fn send_now(&self, frame: &[u8]) {
        nix::sys::socket::send(self.fd.as_raw_fd(), frame, nix::sys::socket::MsgFlags::empty())
            .ok();
    }

    /// Frames that a busy driver refuses wait for the next flush. Others that fail are dropped.
    pub fn flush(&mut self) {
        while self.has_backlog() && self.send_batch() {}
        if !self.has_backlog() {
            self.attempts = 0;
        }
    }

    /// False if the driver is busy.
    fn send_batch(&mut self) -> bool {
        let count = self.lengths.len().min(BATCH);
        // SAFETY: all zeros is valid for both.
        let (mut vectors, mut headers): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { mem::zeroed() };
        let mut start = self.bytes.as_mut_ptr();
        for ((vector, header), &len) in vectors.iter_mut().zip(&mut headers).zip(&self.lengths) {
            *vector = libc::iovec { iov_base: start.cast(), iov_len: len };
            header.msg_hdr.msg_name = (&raw mut self.address).cast();
            header.msg_hdr.msg_namelen = size_of_val(&self.address) as u32;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            start = start.wrapping_add(len);
        }
        let mut done = 0;
        while let Some(rest @ [_, ..]) = headers.get_mut(done..count) {
            // SAFETY: each header points at the address and a vector, and each vector into `bytes`.
            let sent = check(unsafe {
                libc::sendmmsg(self.fd.as_raw_fd(), rest.as_mut_ptr(), rest.len() as u32, 0)
            });
            match sent.map_err(|error| error.raw_os_error()) {
                Ok(count @ 1..) => (done, self.attempts) = (done + count as usize, 0),
                Err(Some(libc::ENOBUFS | libc::EAGAIN)) if self.attempts < ATTEMPTS => {
                    self.attempts += 1;
                    break;
                }
                _ => (done, self.refused) = (done + 1, self.refused + 1),
            }
        }
        let len: usize = self.lengths.drain(..done).sum();
        self.bytes.drain(..len);
        done == count
    }

    /// Frames are waiting, and need another flush soon.
    pub(crate) fn has_backlog(&self) -> bool {
        !self.lengths.is_empty()
    }

    /// How many queued frames were dropped since the last call.
    pub(crate) fn take_refused(&mut self) -> u64 {
        mem::take(&mut self.refused)
    }
}

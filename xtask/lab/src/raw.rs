//! Sends and receives whole frames on an interface of a lab.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType,
    sockopt,
};
use nix::sys::time::{TimeSpec, TimeVal};

use crate::Namespace;

const PACKET_OUTGOING: u8 = 4;

/// The VLAN tag that the kernel took off a frame, from `struct tpacket_auxdata`.
fn stripped_tag(message: ControlMessageOwned) -> Option<[u8; 4]> {
    const VLAN_VALID: u32 = 0x10;
    let ControlMessageOwned::Unknown(message) = message else { return None };
    let (status, &[a, b, c, d]) =
        (message.data_bytes.first_chunk()?, message.data_bytes.last_chunk()?);
    let (control, protocol) = (u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d]));
    let tag = u32::from(protocol) << 16 | u32::from(control);
    (u32::from_ne_bytes(*status) & VLAN_VALID != 0).then_some(tag.to_be_bytes())
}

pub struct RawSocket {
    fd: OwnedFd,
    /// Also receive the frames that leave through the interface.
    pub both_ways: bool,
}

impl RawSocket {
    pub fn open(namespace: &Namespace, interface: &str) -> Result<Self> {
        namespace.enter(|| {
            let named =
                nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
            let address = named.filter_map(|entry| entry.address?.as_link_addr().copied()).next();
            let fd = socket::socket(
                AddressFamily::Packet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC,
                SockProtocol::EthAll,
            )?;
            // The kernel starts stamping a moment later; an earlier frame would get the time of its reading.
            socket::setsockopt(&fd, sockopt::ReceiveTimestampns, &true)?;
            vccv_user::dataplane::report_vlan_tags(&fd)?;
            std::thread::sleep(Duration::from_millis(20));
            socket::bind(
                fd.as_raw_fd(),
                &address.with_context(|| format!("no interface {interface}"))?,
            )?;
            // Until it was bound, the socket heard every interface.
            while socket::recv(fd.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok() {}
            socket::setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::new(0, 20_000))?;
            socket::setsockopt(&fd, sockopt::RcvBufForce, &(256 << 20))?;

            Ok(Self { fd, both_ways: false })
        })
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        socket::send(self.fd.as_raw_fd(), frame, MsgFlags::empty())?;
        Ok(())
    }

    /// The next frame that came in, with the kernel's time stamp; `None` after a short wait.
    pub fn receive(&self) -> Result<Option<(Duration, Vec<u8>)>> {
        self.receive_with(MsgFlags::empty())
    }

    fn receive_with(&self, flags: MsgFlags) -> Result<Option<(Duration, Vec<u8>)>> {
        let (mut bytes, mut space) = (vec![0; 9216], nix::cmsg_space!(TimeSpec, [u8; 20]));
        let end = std::time::UNIX_EPOCH.elapsed()? + Duration::from_millis(20);
        loop {
            let buffers = &mut [IoSliceMut::new(&mut bytes)];
            let message = match socket::recvmsg::<LinkAddr>(
                self.fd.as_raw_fd(),
                buffers,
                Some(&mut space),
                flags,
            ) {
                Err(Errno::EAGAIN) => return Ok(None),
                Err(Errno::EINTR) => continue,
                result => result?,
            };
            let stamp = |c| {
                if let ControlMessageOwned::ScmTimestampns(time) = c { Some(time) } else { None }
            };
            let (time, len) =
                (message.cmsgs()?.find_map(stamp).context("no time stamp")?, message.bytes);
            let is_outgoing = message.address.is_some_and(|it| it.pkttype() == PACKET_OUTGOING);
            // Frames that leave must not keep the wait from ending.
            match is_outgoing && !self.both_ways {
                true if Duration::from(time) > end => return Ok(None),
                true => continue,
                false => {}
            }
            let tag = message.cmsgs()?.find_map(stripped_tag);
            let mut frame = bytes[..len].to_vec();
            tag.into_iter().for_each(|tag| drop(frame.splice(12..12, tag)));
            return Ok(Some((time.into(), frame)));
        }
    }

    /// Everything that has come in, and that comes in over the next `span`.
    pub fn collect(&self, span: Duration) -> Result<Vec<(Duration, Vec<u8>)>> {
        let end = std::time::UNIX_EPOCH.elapsed()? + span;
        let mut frames: Vec<(Duration, Vec<u8>)> = Vec::new();
        loop {
            match self.receive_with(if span.is_zero() {
                MsgFlags::MSG_DONTWAIT
            } else {
                MsgFlags::empty()
            })? {
                Some(frame) if frame.0 > end => {
                    frames.push(frame);
                    return Ok(frames);
                }
                Some(frame) => frames.push(frame),
                None if std::time::UNIX_EPOCH.elapsed()? > end => return Ok(frames),
                None => {}
            }
        }
    }

    /// Waits up to 20 s for a frame that meets a condition.
    pub fn expect(&self, condition: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let end = Instant::now() + Duration::from_secs(20);
        while Instant::now() < end {
            if let Some((_, frame)) = self.receive()?.filter(|(_, frame)| condition(frame)) {
                return Ok(frame);
            }
        }
        anyhow::bail!("the expected frame did not come")
    }
}

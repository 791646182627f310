//! Passes a descriptor to another process, with a message on a Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags};

use super::retry_interrupted;

pub fn send(socket: BorrowedFd<'_>, message: &[u8], fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let fd = fd.map(|fd| [fd.as_raw_fd()]);
    let rights = fd.as_ref().map(|fd| ControlMessage::ScmRights(fd));
    let (message, flags) = ([IoSlice::new(message)], MsgFlags::MSG_NOSIGNAL);
    retry_interrupted(|| {
        socket::sendmsg::<()>(socket.as_raw_fd(), &message, rights.as_slice(), flags, None)?;
        Ok(())
    })
}

/// Returns the message's length, and its first descriptor.
pub fn receive(
    socket: BorrowedFd<'_>,
    message: &mut [u8],
    flags: MsgFlags,
) -> io::Result<(usize, Option<OwnedFd>)> {
    let (mut buffers, mut space) = ([IoSliceMut::new(message)], nix::cmsg_space!(RawFd));
    let flags = flags | MsgFlags::MSG_CMSG_CLOEXEC;
    let received =
        socket::recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), flags)?;
    let mut owned: Vec<OwnedFd> = Vec::new();
    for control in received.cmsgs()? {
        if let ControlMessageOwned::ScmRights(fds) = control {
            // SAFETY: the kernel has just opened these for us, and nothing else has them.
            owned.extend(fds.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok((received.bytes, owned.into_iter().next()))
}

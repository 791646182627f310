//! Requests that the kernel answers while we are still in the system call, so that nothing waits.

use anyhow::{Result, bail};
use rtnetlink::packet_core::{
    Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NlasIterator,
};
use rtnetlink::packet_route::link::LinkMessage;
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

/// Each message of a datagram, as its type, its sequence number and its payload.
pub(super) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, u32, &[u8])> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram =
            datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some((message.message_type(), message.sequence_number(), message.payload()))
    })
}

/// A request's header, and one attribute.
pub(super) fn with_attribute(header: &[u8], kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len() as u16;
    let mut request = [header, &len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    request.resize(request.len().next_multiple_of(4), 0);
    request
}

/// An attribute of an answer whose header has four bytes.
pub(super) fn attribute<const N: usize>(answer: &[u8], kind: u16) -> Option<[u8; N]> {
    let mut attributes = NlasIterator::new(answer.get(4..)?).map_while(Result::ok);
    attributes.find(|attribute| attribute.kind() == kind)?.value().try_into().ok()
}

/// Of an `NLMSG_ERROR` message; zero for success.
fn error_number(payload: &[u8]) -> i32 {
    payload.first_chunk().map_or(0, |&word| -i32::from_ne_bytes(word))
}

pub(super) fn change_link(kind: u16, flags: u16, message: &LinkMessage) -> Result<()> {
    let mut payload = vec![0; message.buffer_len()];
    message.emit(&mut payload);
    Requests::open(NETLINK_ROUTE)?.change(kind, flags, &payload)
}

pub(super) struct Requests {
    socket: Socket,
    sequence: u32,
}

impl Requests {
    pub fn open(protocol: isize) -> Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    fn send(&mut self, kind: u16, flags: u16, payload: &[u8]) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = [&[0; size_of::<libc::nlmsghdr>()][..], payload].concat();
        let len = request.len() as u32;
        let mut header = NetlinkBuffer::new(&mut request[..]);
        header.set_length(len);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
        self.socket.send(&request, 0)?;
        Ok(())
    }

    /// Asks for a change, and returns the kernel's refusal as an error.
    pub fn change(&mut self, kind: u16, flags: u16, payload: &[u8]) -> Result<()> {
        self.send(kind, flags | NLM_F_ACK, payload)?;
        let (datagram, _) = self.socket.recv_from_full()?;
        match messages(&datagram).find(|m| m.0 == NLMSG_ERROR).map(|m| error_number(m.2)) {
            Some(0) => Ok(()),
            error => bail!(std::io::Error::from_raw_os_error(error.unwrap_or(libc::EPROTO))),
        }
    }

    /// `None` if anything goes wrong.
    pub fn ask_one(&mut self, kind: u16, payload: &[u8]) -> Option<Vec<u8>> {
        self.ask(kind, 0, payload, |_| true).ok()?.pop()
    }

    /// Returns the answer's payloads that `keep` wants. There are none if the kernel refuses.
    pub fn ask(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        keep: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<Vec<u8>>> {
        self.send(kind, flags, payload)?;
        let mut answers: Vec<Vec<u8>> = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for (kind, _, payload) in messages(&datagram).filter(|m| m.1 == self.sequence) {
                let error = error_number(payload);
                match kind {
                    NLMSG_ERROR if [libc::ENOBUFS, libc::ENOMEM].contains(&error) => {
                        bail!(std::io::Error::from_raw_os_error(error))
                    }
                    NLMSG_DONE | NLMSG_ERROR => return Ok(answers),
                    _ => answers.extend(keep(payload).then(|| payload.to_vec())),
                }
                if flags != NLM_F_DUMP {
                    return Ok(answers);
                }
            }
        }
    }
}

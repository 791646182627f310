//! The socket pair between a daemon and its successor. It carries messages of text,
//! each with at most one descriptor.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, sockopt};
use nix::sys::time::TimeVal;

use crate::daemon::pe::Relayed;
use crate::dataplane::{descriptors, readiness};
use crate::wire::status::Message;

/// The first message. A later release must keep reading what follows it.
const GREETING: &str = "vccv handover 4";
/// Version 3 stores nothing once it has begun, and relays no messages.
const GREETING_3: &str = "vccv handover 3";
/// Version 2 sends no dispatcher either.
const GREETING_2: &str = "vccv handover 2";
/// Version 1 sends no descriptors after `ready`.
const GREETING_1: &str = "vccv handover 1";
const MAX_TEXT: usize = 8192;

pub struct HandoverSocket {
    fd: OwnedFd,
    is_version_1: AtomicBool,
}

impl From<OwnedFd> for HandoverSocket {
    fn from(fd: OwnedFd) -> Self {
        Self { fd, is_version_1: false.into() }
    }
}

impl HandoverSocket {
    /// Returns our end, on which no send blocks for longer than `timeout`, and the successor's.
    pub fn pair(timeout: Duration) -> Result<(Self, OwnedFd)> {
        let (ours, theirs) = socket::socketpair(
            AddressFamily::Unix,
            SockType::SeqPacket,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        socket::setsockopt(&ours, sockopt::SendTimeout, &TimeVal::new(timeout.as_secs() as _, 0))?;
        Ok((ours.into(), theirs))
    }

    pub fn from_stdin() -> io::Result<Self> {
        io::stdin().as_fd().try_clone_to_owned().map(Self::from)
    }

    pub fn send(&self, text: &str, fd: Option<BorrowedFd<'_>>) -> Result<()> {
        Ok(descriptors::send(self.fd.as_fd(), &text.as_bytes()[..text.len().min(MAX_TEXT)], fd)?)
    }

    /// The text is empty once the other end has gone.
    fn receive(&self, flags: MsgFlags) -> io::Result<(String, Option<OwnedFd>)> {
        let mut text = [0; MAX_TEXT];
        let (len, fd) = descriptors::receive(self.fd.as_fd(), &mut text, flags)?;
        Ok((String::from_utf8_lossy(&text[..len]).into_owned(), fd))
    }

    /// Returns `None` once the other end has gone.
    async fn next(&self) -> Result<Option<String>> {
        let mut ready = None;
        loop {
            match self.receive(MsgFlags::MSG_DONTWAIT).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock) => {
                    let fd = ready.take().map_or_else(|| readiness(&self.fd), Ok)?;
                    ready.insert(fd).readable().await?.clear_ready();
                }
                // This is reported once if it left messages unread, and what it sent is still there.
                Err(ErrorKind::ConnectionReset) => {}
                result => {
                    return Ok(result.ok().map(|(text, _)| text).filter(|text| !text.is_empty()));
                }
            }
        }
    }

    /// Any other message is the other end's error.
    pub async fn expect(&self, word: &str) -> Result<()> {
        let text = self.next().await?.context("it exited")?;
        ensure!(text == word, text);
        Ok(())
    }

    pub fn relay(&self, Relayed { name, message }: &Relayed) -> Result<()> {
        self.send(&format!("status {} {name}", hex::encode(message.emit())), None)
    }

    /// Returns the predecessor's next relayed message, or `None` once it has sent them all.
    pub async fn next_relayed(&self) -> Option<Relayed> {
        let text = self.next().await.ok()??;
        let (bytes, name) = text.strip_prefix("status ")?.split_once(' ')?;
        Some(Relayed { name: name.into(), message: Message::parse(&hex::decode(bytes).ok()?)? })
    }

    pub fn send_descriptors(&self, named: &[(String, impl AsFd)]) -> Result<()> {
        self.send(GREETING, None)?;
        self.send_more_descriptors(named)
    }

    /// Sends the descriptors that must wait until the successor is ready.
    pub fn send_more_descriptors(&self, named: &[(String, impl AsFd)]) -> Result<()> {
        named.iter().try_for_each(|(name, fd)| self.send(name, Some(fd.as_fd())))?;
        self.send("end", None)
    }

    pub fn receive_descriptors(&self) -> Result<HashMap<String, OwnedFd>> {
        let (greeting, _) =
            self.receive(MsgFlags::empty()).context("--takeover is for `vccvctl restart`")?;
        ensure!(
            [GREETING, GREETING_3, GREETING_2, GREETING_1].contains(&greeting.as_str()),
            "the running daemon speaks {greeting:?}, which this release does not"
        );
        self.is_version_1.store(greeting == GREETING_1, Relaxed);
        self.receive_until_end()
    }

    pub fn receive_more_descriptors(&self) -> Result<HashMap<String, OwnedFd>> {
        if self.is_version_1.load(Relaxed) { Ok(HashMap::new()) } else { self.receive_until_end() }
    }

    fn receive_until_end(&self) -> Result<HashMap<String, OwnedFd>> {
        let mut named: HashMap<String, OwnedFd> = HashMap::new();
        while let (name, Some(fd)) = self.receive(MsgFlags::empty())? {
            named.insert(name, fd);
        }
        Ok(named)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::Write;

    use super::*;

    fn pair() -> (HandoverSocket, HandoverSocket) {
        let (ours, theirs) = HandoverSocket::pair(Duration::from_secs(1)).unwrap();
        (ours, theirs.into())
    }

    #[test]
    fn descriptors_arrive_by_name_and_another_version_is_refused() {
        let ((old, new), file) = (pair(), tempfile::tempfile().unwrap());
        old.send_descriptors(&[("map x".into(), file.as_fd())]).unwrap();
        let received = new.receive_descriptors().unwrap().remove("map x").unwrap();
        File::from(received).write_all(b"abc").unwrap();
        assert_eq!(file.metadata().unwrap().len(), 3);
        old.send("vccv handover 99", None).unwrap();
        assert!(new.receive_descriptors().unwrap_err().to_string().contains("handover 99"));
    }

    #[tokio::test]
    async fn relayed_messages_arrive_in_order_until_the_old_daemon_goes() {
        let (old, new) = pair();
        let sent = [2, 0].map(|bits| {
            let status = crate::wire::status::Status(bits);
            let message = Message { refresh_seconds: 30, is_acknowledgement: false, status };
            Relayed { name: "acme 1".into(), message }
        });
        sent.iter().for_each(|relayed| old.relay(relayed).unwrap());
        drop(old);
        for expected in sent.map(Some).into_iter().chain([None]) {
            assert_eq!(new.next_relayed().await, expected);
        }
    }

    #[tokio::test]
    async fn a_successor_that_fails_with_messages_unread_still_gives_its_reason() {
        let (old, new) = pair();
        old.send("unread", None).unwrap();
        new.send("bad file", None).unwrap();
        drop(new);
        for expected in ["bad file", "it exited"] {
            assert_eq!(old.expect("ready").await.unwrap_err().to_string(), expected);
        }
    }
}

//! LDP's sockets, in memory. Nothing on them is lost or late.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;

use crate::daemon::pseudowires::ldp::{Incoming, StreamEvent, Transport};

pub enum Segment {
    Hello(Vec<u8>),
    Open,
    Bytes(Vec<u8>),
    Close,
}

#[derive(Default)]
pub struct Sockets {
    /// What has been sent, each with its destination.
    pub sent: Vec<(Ipv4Addr, Segment)>,
    received: VecDeque<(Ipv4Addr, Segment)>,
    /// What has arrived on connections that are not accepted yet.
    unread: Vec<(Ipv4Addr, Segment)>,
    waiting: BTreeSet<Ipv4Addr>,
    open: BTreeSet<Ipv4Addr>,
    connected: Vec<Ipv4Addr>,
}

impl Sockets {
    pub fn receive(&mut self, source: Ipv4Addr, segment: Segment) {
        self.received.push_back((source, segment));
    }

    pub fn has_incoming(&self) -> bool {
        !self.received.is_empty() || !self.connected.is_empty()
    }

    pub fn next_incoming(&mut self) -> Option<Incoming> {
        if let Some(neighbor) = self.connected.pop() {
            return Some(Incoming::Stream(neighbor, StreamEvent::Connected));
        }
        loop {
            let (source, segment) = self.received.pop_front()?;
            let event = match segment {
                Segment::Hello(datagram) => return Some(Incoming::Hello(source, datagram)),
                Segment::Open => {
                    self.waiting.insert(source);
                    return Some(Incoming::Waiting(source));
                }
                Segment::Bytes(bytes) if self.open.contains(&source) => {
                    StreamEvent::Received(bytes.into())
                }
                Segment::Close if self.open.remove(&source) => {
                    StreamEvent::Closed("the peer closed it".into())
                }
                _ => {
                    self.unread.extend(self.waiting.contains(&source).then_some((source, segment)));
                    continue;
                }
            };
            return Some(Incoming::Stream(source, event));
        }
    }

    /// Closes every connection, as the end of a process does.
    pub fn close_all(&mut self) {
        self.open.clone().into_iter().for_each(|neighbor| self.close(neighbor));
    }
}

impl Transport for Sockets {
    fn can_send_hellos(&self) -> bool {
        true
    }

    fn send_hello(&mut self, neighbor: Ipv4Addr, datagram: &[u8]) {
        self.sent.push((neighbor, Segment::Hello(datagram.into())));
    }

    fn connect(&mut self, neighbor: Ipv4Addr, _: Ipv4Addr) {
        self.open.insert(neighbor);
        self.connected.push(neighbor);
        self.sent.push((neighbor, Segment::Open));
    }

    fn send(&mut self, neighbor: Ipv4Addr, bytes: &[u8]) -> bool {
        self.sent.push((neighbor, Segment::Bytes(bytes.into())));
        true
    }

    fn close(&mut self, neighbor: Ipv4Addr) {
        self.sent.extend(self.open.remove(&neighbor).then_some((neighbor, Segment::Close)));
    }

    fn accept(&mut self, neighbor: Ipv4Addr, _: Ipv4Addr, is_wanted: &mut dyn FnMut() -> bool) {
        if self.waiting.remove(&neighbor) && is_wanted() {
            self.open.insert(neighbor);
            let early = self.unread.extract_if(.., |(source, _)| *source == neighbor);
            self.received = early.chain(self.received.drain(..)).collect();
        }
    }
}

//! How a monitor's frames leave by its path.

use vccv_common::codes::CHANNEL_STATUS;

use super::Monitor;
use super::engines::Outbound;
use crate::daemon::paths::{NextHop, Path, Paths};
use crate::engine::{PortId, Route};
use crate::proto::encap::Frame;
use crate::wire::ethernet::{self, HEADER_LEN, Mac};

/// A frame on a routed path is built with this header, which the engine replaces.
static NO_HEADER: ethernet::Header =
    ethernet::Header { destination: Mac([0; 6]), source: Mac([0; 6]), vlans: Vec::new() };

impl Monitor {
    /// Returns `None` while the monitor's frames have no way out.
    pub fn next_hop<'a>(&self, paths: &'a Paths) -> Option<&'a NextHop> {
        paths.get(self.path).filter(|_| self.fault().is_none())?.next_hop(self.bucket)
    }

    /// Returns the interface that the monitor sends on, or is configured to. It may be empty.
    pub fn interface<'a>(&'a self, paths: &'a Paths) -> &'a str {
        self.next_hop(paths).map_or(&self.config().interface, |hop| &hop.interface_name)
    }

    /// `build` makes a frame with the link header that it is given.
    fn frame(
        &self,
        path: &Path,
        build: impl FnOnce(&ethernet::Header) -> Option<Frame>,
    ) -> Option<(PortId, Frame)> {
        let (port, header) = match path.routed() {
            _ if self.fault().is_some() => return None,
            Some(_) => (0, &NO_HEADER),
            None => path.next_hop(self.bucket).map(|hop| (hop.port, &hop.link))?,
        };
        Some((port, build(header)?.marked(self.config().traffic_class)))
    }

    /// The engine keeps a routed path once for all its sessions, and a fixed one in each frame.
    pub(super) fn route(&self, paths: &Paths) -> Option<Route> {
        let (path, len) = (paths.get(self.path)?, self.plan().packet_len());
        let (port, frame) = self
            .frame(path, |link| self.encapsulation().bfd_frame(link, self.flow, &vec![0; len]))?;
        Some(Route {
            is_symmetric: self.config().also_receive_on.is_empty() && !self.receives_on_core,
            path: path.routed().map(|_| self.path.number()),
            bucket: self.bucket,
            ..Route::from_frame(port, &frame, len)?
        })
    }

    /// Wraps a message for the control channel. Returns `None` if the monitor cannot send.
    pub fn outbound(&self, paths: &Paths, channel_type: u16, message: &[u8]) -> Option<Outbound> {
        let path = paths.get(self.path)?;
        let (port, frame) = self.frame(path, |link| {
            let mut frame = self.channel()?.frame(link, channel_type, message)?;
            frame.ip_headers[0] =
                (channel_type != CHANNEL_STATUS).then(|| frame.bytes.len() - message.len());
            Some(frame)
        })?;
        let (port, frame) = match path.routed() {
            None => (port, frame.bytes),
            Some(routed) => {
                let hop = routed.encode(path.next_hop(self.bucket)?);
                (hop.port, hop.header.iter().chain(frame.bytes.get(HEADER_LEN..)?).collect())
            }
        };
        Some(Outbound { session: self.id.number(), port, bucket: self.bucket, frame })
    }
}

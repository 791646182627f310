//! The paths of routed sessions. Each is stored once, however many sessions share it,
//! so a reroute takes effect with every session's next packet.

use smallvec::SmallVec;

use super::PortId;
use crate::proto::spread::Spread;
use crate::wire::ethernet::HEADER_LEN;

/// Two VLAN tags and the kernel's deepest label stack, before our longest frame.
const LONGEST_FRAME: usize = 512;

/// One next hop of a path, with its header ready to be copied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EncodedHop {
    pub port: PortId,
    /// Where the XDP program may send when it stands in.
    pub stand_in_device: Option<u32>,
    /// Replaces a frame's Ethernet header.
    pub header: SmallVec<[u8; 32]>,
}

#[derive(Default)]
struct Path {
    next_hops: Spread<EncodedHop>,
    /// Changes with them.
    generation: u16,
}

pub(super) struct Paths {
    by_id: Vec<Path>,
    scratch: [u8; LONGEST_FRAME],
}

impl Default for Paths {
    fn default() -> Self {
        Self { by_id: Vec::new(), scratch: [0; _] }
    }
}

impl Paths {
    /// Leaves the old next_hops in `next_hops`.
    pub fn swap(&mut self, id: u32, next_hops: &mut Spread<EncodedHop>) {
        let index = id as usize;
        self.by_id.resize_with(self.by_id.len().max(index + 1), Path::default);
        let path = &mut self.by_id[index];
        std::mem::swap(&mut path.next_hops, next_hops);
        path.generation = path.generation.wrapping_add(1);
    }

    #[inline]
    pub fn generation(&self, id: u32) -> u16 {
        self.by_id.get(id as usize).map_or(0, |path| path.generation)
    }

    /// `frame` as it leaves for this bucket's next hop.
    #[inline]
    pub fn complete(&mut self, id: u32, bucket: u8, frame: &[u8]) -> Option<(&EncodedHop, &[u8])> {
        let (hop, rest) =
            (self.by_id.get(id as usize)?.next_hops.get(bucket)?, frame.get(HEADER_LEN..)?);
        let whole = self.scratch.get_mut(..hop.header.len() + rest.len())?;
        let (front, back) = whole.split_at_mut(hop.header.len());
        front.copy_from_slice(&hop.header);
        back.copy_from_slice(rest);
        Some((hop, whole))
    }
}

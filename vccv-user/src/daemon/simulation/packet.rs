//! A frame that the forwarder's functions can change.

use vccv_common::classify::Frame;
use vccv_common::forward::Packet;

pub struct Buffer(pub Vec<u8>);

impl Buffer {
    fn put(&mut self, at: usize, bytes: &[u8]) -> Option<()> {
        self.0.get_mut(at..at + bytes.len()).map(|place| place.copy_from_slice(bytes))
    }
}

impl Frame for Buffer {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        Frame::bytes(&&self.0[..], at)
    }
}

impl Packet for Buffer {
    fn total_size(&self) -> usize {
        self.0.len()
    }

    fn move_start(&mut self, distance: i32) -> Option<()> {
        let room = vec![0; distance.min(0).unsigned_abs() as usize];
        self.0 = [&room, self.0.get(distance.max(0) as usize..)?].concat();
        Some(())
    }

    fn trim_end(&mut self, bytes: usize) -> Option<()> {
        self.0.len().checked_sub(bytes).map(|len| self.0.truncate(len))
    }

    fn put_u16(&mut self, at: usize, value: u16) -> Option<()> {
        self.put(at, &value.to_be_bytes())
    }

    fn put_u32(&mut self, at: usize, value: u32) -> Option<()> {
        self.put(at, &value.to_be_bytes())
    }

    fn raw_at(&self, at: usize) -> Option<u32> {
        self.bytes(at).map(u32::from_ne_bytes)
    }

    fn macs_at(&self, at: usize) -> Option<[u32; 3]> {
        Some([self.raw_at(at)?, self.raw_at(at + 4)?, self.raw_at(at + 8)?])
    }

    fn put_macs(&mut self, at: usize, macs: [u32; 3]) -> Option<()> {
        self.put(at, macs.map(u32::to_ne_bytes).as_flattened())
    }
}

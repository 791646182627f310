//! What the control plane has an engine do between two turns.

use bytes::BytesMut;

use super::sockets::PortDevice;
use crate::engine::{Edit, EncodedHop, Engine, EngineIo, PortId, PuntReason};
use crate::proto::spread::Spread;

/// A job ends after this many orders, once it has all of the last session's.
pub(super) const ORDERS_PER_JOB: usize = 64;

/// A frame for an engine to send.
pub struct Outbound {
    pub session: u32,
    pub port: PortId,
    pub bucket: u8,
    pub frame: BytesMut,
}

impl Outbound {
    pub(super) fn send(&self, engine: &Engine, io: &mut impl EngineIo) {
        if io.send_spread(self.port, self.bucket, &self.frame) && engine.is_captured(self.session) {
            let now = io.now();
            io.post(PuntReason::Sent, self.session, now, &self.frame);
        }
    }
}

/// Carrying an order out leaves in it whatever it displaced, for the control plane to free.
#[expect(clippy::large_enum_variant, reason = "boxing would make the engine free memory")]
pub enum Order {
    Edit(Edit),
    /// Tells the peer that the BFD session with this number ends.
    Goodbye(u32),
    Send(Outbound),
    /// Picks the devices that a port sends on.
    Egress(PortId, Spread<PortDevice>),
    /// Sets the next hops of the routed path with this number.
    Path(u32, Spread<EncodedHop>),
    OverloadLimit(u8),
}

impl Order {
    pub fn egress(port: PortId, ifindexes: &Spread<u32>) -> Self {
        Self::Egress(port, ifindexes.map(|&ifindex| PortDevice::new(ifindex)))
    }

    /// Returns `None` for an order that goes to every engine.
    pub(super) fn session(&self) -> Option<u32> {
        match self {
            Self::Edit(edit) => Some(edit.session()),
            Self::Goodbye(session) | Self::Send(Outbound { session, .. }) => Some(*session),
            Self::Egress(..) | Self::Path(..) | Self::OverloadLimit(_) => None,
        }
    }

    /// Repeats an order that goes to every engine.
    pub(super) fn copies(&self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || match self {
            Self::Egress(port, devices) => Some(Self::Egress(*port, devices.clone())),
            Self::Path(number, next_hops) => Some(Self::Path(*number, next_hops.clone())),
            Self::OverloadLimit(factor) => Some(Self::OverloadLimit(*factor)),
            Self::Edit(_) | Self::Goodbye(_) | Self::Send(_) => None,
        })
    }

    /// [`Self::Egress`] is left to whoever has the sockets.
    pub fn carry_out(&mut self, engine: &mut Engine, io: &mut impl EngineIo) {
        match self {
            Self::Edit(edit) => engine.apply(edit, io),
            Self::Goodbye(session) => engine.say_goodbye(*session, io),
            Self::Send(frame) => frame.send(engine, io),
            Self::Path(number, next_hops) => engine.swap_path(*number, next_hops),
            Self::OverloadLimit(factor) => engine.set_overload_limit(*factor),
            Self::Egress(..) => {}
        }
    }
}

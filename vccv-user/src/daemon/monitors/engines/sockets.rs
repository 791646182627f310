//! An engine thread's sockets, as the engine's way in and way out.

use std::cell::RefCell;

use super::bursts::ThreadBursts;
use super::channel::{EngineEnd, Report};
use super::stall_cause::StallCauses;
use super::steering::Steering;
use crate::dataplane::{self, FrameRing, PacketSocket, Xsk};
use crate::engine::{Change, EngineIo, Event, Inbox, PortId, PuntReason};
use crate::proto::spread::Spread;
use crate::proto::time::Instant;

/// Frames read in one turn, over all sockets.
const RX_BUDGET: usize = 512;
const RING_BATCH: usize = 128;

/// One thread's sockets on one device.
pub struct DeviceSockets {
    ifindex: u32,
    /// One for each receive queue that this thread serves.
    pub(super) sockets: Vec<Xsk>,
    /// Sends if present; otherwise the first of `sockets` does.
    fallback: Option<PacketSocket>,
    /// Frames are waiting for a driver that was busy.
    backlog: bool,
}

impl DeviceSockets {
    pub fn new(ifindex: u32, sockets: Vec<Xsk>, fallback: Option<PacketSocket>) -> Self {
        Self { ifindex, sockets, fallback, backlog: false }
    }

    #[inline]
    fn send(&mut self, frame: &[u8]) -> bool {
        match &mut self.fallback {
            Some(socket) => socket.try_send(frame),
            None => self.sockets.first_mut().is_some_and(|socket| socket.send(frame)),
        }
    }

    /// Notes whether frames are left waiting, and returns how many the driver has dropped.
    #[inline]
    fn flush(&mut self) -> u64 {
        let refused;
        (self.backlog, refused) = match (&mut self.fallback, self.sockets.first_mut()) {
            (Some(socket), _) => {
                socket.flush();
                (socket.has_backlog(), socket.take_refused())
            }
            (None, Some(socket)) => (socket.flush(), socket.take_refused()),
            (None, None) => (false, 0),
        };
        refused
    }
}

/// Receiving and sending use the same sockets, but never at the same moment:
/// a received frame only sets a timer.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a device moves in and out without being copied or freed")]
pub struct AllSockets(pub RefCell<Vec<Box<DeviceSockets>>>);

/// A device that a port sends on.
#[derive(Clone)]
pub struct PortDevice {
    pub ifindex: u32,
    /// Its positions among this thread's devices, and among those that it sends bursts on.
    position: Option<usize>,
    burst: Option<usize>,
}

impl PortDevice {
    pub fn new(ifindex: u32) -> Self {
        Self { ifindex, position: None, burst: None }
    }
}

pub struct Output<'a> {
    devices: &'a AllSockets,
    ports: Vec<Spread<PortDevice>>,
    pub channel: EngineEnd,
    /// Frames are waiting for a driver that was busy.
    pub backlog: bool,
    bursts: Option<Box<ThreadBursts>>,
    /// Frames that were accepted, and then found no way out.
    pub unsent: u64,
    /// The last count of frames sent that was reported.
    pub reported_sent: u64,
    pub stall_causes: StallCauses,
}

impl<'a> Output<'a> {
    pub fn new(devices: &'a AllSockets, channel: EngineEnd) -> Self {
        Self {
            devices,
            ports: Vec::new(),
            channel,
            backlog: false,
            bursts: None,
            unsent: 0,
            reported_sent: 0,
            stall_causes: StallCauses::new(),
        }
    }

    pub fn swap_port(&mut self, port: PortId, devices: &mut Spread<PortDevice>) {
        let port = usize::from(port);
        self.ports.resize_with(self.ports.len().max(port + 1), Spread::default);
        std::mem::swap(&mut self.ports[port], devices);
        self.locate_devices();
    }

    pub fn swap_device(&mut self, ifindex: u32, other: &mut Option<Box<DeviceSockets>>) {
        let mut devices = self.devices.0.borrow_mut();
        let old =
            devices.iter().position(|d| d.ifindex == ifindex).map(|at| devices.swap_remove(at));
        devices.extend(std::mem::replace(other, old));
        drop(devices);
        self.locate_devices();
    }

    pub fn swap_bursts(&mut self, bursts: &mut Option<Box<ThreadBursts>>) {
        self.flush();
        std::mem::swap(&mut self.bursts, bursts);
        self.locate_devices();
    }

    fn locate_devices(&mut self) {
        let devices = self.devices.0.borrow();
        let bursts = self.bursts.as_ref().map_or(&[][..], |bursts| &bursts.devices);
        for PortDevice { ifindex, position, burst } in
            self.ports.iter_mut().flat_map(Spread::members_mut)
        {
            *position = devices.iter().position(|device| device.ifindex == *ifindex);
            *burst = bursts.iter().position(|device| device.ifindex == *ifindex);
        }
    }
}

/// Sends a device's batch, by a socket if need be. Returns how many frames were lost.
#[inline]
fn send_batch(bursts: &mut ThreadBursts, position: usize, device: &mut DeviceSockets) -> u64 {
    // A burst must not overtake what the socket has.
    let mut unsent = device.flush();
    bursts.send(position, !device.backlog, |frame| unsent += u64::from(!device.send(frame)));
    unsent
}

impl EngineIo for Output<'_> {
    #[inline]
    fn now(&mut self) -> Instant {
        dataplane::now()
    }

    #[inline]
    fn send(&mut self, port: PortId, frame: &[u8]) -> bool {
        self.send_spread(port, 0, frame)
    }

    #[inline]
    fn send_spread(&mut self, port: PortId, bucket: u8, frame: &[u8]) -> bool {
        let chosen = self.ports.get(usize::from(port)).and_then(|devices| devices.get(bucket));
        let Some(&PortDevice { position: Some(position), burst, .. }) = chosen else {
            return false;
        };
        let Ok(mut devices) = self.devices.0.try_borrow_mut() else { return false };
        let device = &mut devices[position];
        let (Some(bursts), Some(at)) = (&mut self.bursts, burst) else { return device.send(frame) };
        bursts.devices[at].batch.push(frame) || {
            self.unsent += send_batch(bursts, at, device);
            bursts.devices[at].batch.push(frame) || device.send(frame)
        }
    }

    /// Bursts and sockets use different queues, so these frames always take the socket.
    fn send_in_order(&mut self, port: PortId, bucket: u8, frame: &[u8]) -> bool {
        let chosen = self.ports.get(usize::from(port)).and_then(|devices| devices.get(bucket));
        let Some(&PortDevice { position: Some(position), .. }) = chosen else { return false };
        self.devices.0.try_borrow_mut().is_ok_and(|mut devices| devices[position].send(frame))
    }

    #[inline]
    fn flush(&mut self) {
        let mut devices = self.devices.0.borrow_mut();
        if let Some(bursts) = &mut self.bursts {
            for at in 0..bursts.devices.len() {
                let (ifindex, count) =
                    (bursts.devices[at].ifindex, bursts.devices[at].batch.frames().len());
                if count > 0
                    && let Some(device) =
                        devices.iter_mut().find(|device| device.ifindex == ifindex)
                {
                    self.unsent += send_batch(bursts, at, device);
                }
            }
        }
        self.unsent += devices.iter_mut().map(|device| device.flush()).sum::<u64>();
        self.backlog = devices.iter().any(|device| device.backlog);
    }

    fn report(&mut self, event: Event) {
        self.channel.report(match event {
            Event::Stall(span) => Report::Stall(span, self.stall_causes.explain(span)),
            event => Report::Event(event),
        });
    }

    fn report_full(&mut self, is_full: bool) {
        self.channel.report(Report::Full(is_full));
    }

    fn report_current(&mut self, current: Change) {
        self.channel.report(Report::Current(current));
    }

    fn post(&mut self, reason: PuntReason, session: u32, at: Instant, frame: &[u8]) -> bool {
        self.channel.post(reason, session, at, frame)
    }
}

pub struct Input<'a> {
    pub devices: &'a AllSockets,
    pub ring: Option<FrameRing>,
    pub steering: Steering,
    pub busy_poll: bool,
    /// The last turn read several frames, so more are likely on their way.
    pub is_streaming: bool,
}

impl Inbox for Input<'_> {
    #[inline]
    fn receive(&mut self, mut deliver: impl FnMut(Instant, &[u8])) -> bool {
        let mut devices = self.devices.0.borrow_mut();
        if self.busy_poll {
            devices.iter().flat_map(|device| &device.sockets).for_each(Xsk::busy_poll);
        }
        let mut total = 0;
        // In rounds, so that a flooded queue cannot keep the others waiting.
        let emptied = loop {
            let mut round = self.steering.collect(&mut deliver);
            if let Some(ring) = &mut self.ring {
                round += ring.deliver(RING_BATCH, |frame| deliver(dataplane::now(), frame));
            }
            for socket in devices.iter_mut().flat_map(|device| &mut device.sockets) {
                let count = socket.fetch();
                if count > 0 {
                    let now = dataplane::now();
                    socket.warm();
                    socket.deliver(|frame| {
                        if !self.steering.forward(frame) {
                            deliver(now, frame);
                        }
                    });
                    round += count;
                }
            }
            total += round;
            if round == 0 || total >= RX_BUDGET {
                break round == 0;
            }
        };
        self.steering.notify();
        self.is_streaming = total > 1;
        emptied
    }
}

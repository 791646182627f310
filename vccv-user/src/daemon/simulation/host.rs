//! One simulated PE: its kernel, its disk, its daemon, and what an operator can do there.

use std::rc::Rc;

use anyhow::Result;

use super::daemon::{Daemon, VirtualClock};
use super::disk::Disk;
use super::kernel::Kernel;
use super::maps::{Action, Maps};
use crate::api;
use crate::daemon::clients::services;
use crate::daemon::clock::Clock;
use crate::daemon::monitors::Monitor;
use crate::daemon::plan::Text;
use crate::netlink::RouteChanges;
use crate::proto::time::Instant;
use crate::sim::offload::redirect;

pub struct Host {
    pub kernel: Kernel,
    pub disk: Rc<Disk>,
    /// This is the configuration file.
    pub text: String,
    pub daemon: Daemon,
    /// A daemon that is being prepared. The XDP program that runs is not yet its own.
    pub(super) successor: Option<Daemon>,
    clock: VirtualClock,
}

impl Host {
    /// The daemon is prepared, and does not run yet.
    pub(super) fn new(text: String, kernel: Kernel, clock: VirtualClock) -> Self {
        let disk: Rc<Disk> = Rc::default();
        let daemon = Daemon::prepare(&text, (&clock, &kernel, &disk), None).unwrap();
        Self { kernel, disk, text, daemon, successor: None, clock }
    }

    pub(super) fn prepare(&self, previous: Option<&Maps>) -> Daemon {
        Daemon::prepare(&self.text, (&self.clock, &self.kernel, &self.disk), previous).unwrap()
    }

    pub fn service(&self, name: &str) -> api::Service {
        let pe = &self.daemon.pe;
        services::describe(pe, services::find(pe, name).unwrap(), true).unwrap()
    }

    /// Returns a service's status and its reason.
    pub fn status(&self, name: &str) -> String {
        let service = self.service(name);
        format!("{}: {}", service.status, service.reason)
    }

    pub fn monitor(&self, name: &str) -> &Monitor {
        self.daemon.pe.monitors.find(name).unwrap()
    }

    pub fn reload(&mut self, text: String) -> Result<api::Applied> {
        self.text = text;
        let reading = self.daemon.pe.reload_request().read(&self.text)?;
        self.daemon.change(|pe| pe.reload(reading))
    }

    pub fn add(&mut self, text: &str) -> Result<api::Applied> {
        let text = Text { path: "added.toml".into(), text: text.into() };
        let mut request = self.daemon.pe.add_request(text).read_alone()?;
        request.find_rivals(0..request.len(), &self.daemon.pe);
        let (text, reading) = request.finish()?;
        self.daemon.change(|pe| pe.add(text, reading))
    }

    /// Runs the XDP program on a frame. Returns it, with a device, if it is to be sent.
    pub(super) fn arrive(&mut self, ifindex: u32, frame: Vec<u8>) -> Option<(u32, Vec<u8>)> {
        let (now, Daemon { engine, maps, ring, .. }) = (self.clock.now(), &mut self.daemon);
        match self.kernel.is_running(ifindex).then(|| maps.run(now, ifindex, frame))? {
            Action::Send(device, frame) => return Some((device, frame)),
            Action::Engine(tag, frame) => {
                ring.frames.extend(redirect(engine, &maps.shared, now, tag, frame))
            }
            Action::Pass | Action::Drop => {}
        }
        None
    }

    pub(super) fn deadline(&self) -> Instant {
        if !self.kernel.updates.is_empty() || self.kernel.has_new_routes {
            return Instant(0);
        }
        self.successor.iter().map(Daemon::deadline).fold(self.daemon.deadline(), Instant::min)
    }

    /// Does what is due. Returns the frames that have been sent, each with its device.
    pub(super) fn step(&mut self) -> Vec<(u32, Vec<u8>)> {
        let updates = std::mem::take(&mut self.kernel.updates);
        let routes = std::mem::take(&mut self.kernel.has_new_routes);
        let mut sent: Vec<(u32, Vec<u8>)> = Vec::new();
        for daemon in self.successor.iter_mut().chain([&mut self.daemon]) {
            updates
                .iter()
                .for_each(|update| _ = daemon.change(|pe| pe.handle_update(update.clone())));
            if routes {
                daemon.change(|pe| pe.handle_routes(RouteChanges { routes, labels: false }));
            }
            sent.extend(daemon.step(&mut self.kernel));
        }
        sent
    }
}

//! Sets up the devices beneath the interfaces: the XDP attachment, the sockets, the offloads and
//! the bursts. A driver may take seconds over any of these, so they have a thread of their own.
//! One pass serves start-up and every later change, so the two cannot disagree.

mod attach;
mod attachments;
mod bonds;
mod bursts;
mod messages;
mod queues;
mod redirects;
mod stand_ins;
mod summary;
mod thread;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use anyhow::Result;
use attach::SettingUp;
use attachments::Attachments;
use bursts::{Bursts, Sender};
pub use messages::{Purpose, Report, Request, Setup, Wanted};
use queues::{Parts, Sockets};
use redirects::Redirects;
pub use redirects::Target;
use stand_ins::StandIns;
pub use summary::Summary;
pub use thread::{DRIVER_TIMEOUT, DeviceThread};
use tracing::{error, info, warn};

use crate::config;
use crate::daemon::monitors::engines::Engines;
use crate::dataplane::{Attachment, Dispatcher, Mode, Offloads, Pins, Program};
use crate::netlink::Link;

/// An interface that has been asked for, with what has been made of it.
struct Entry {
    wanted: Wanted,
    fault: Option<String>,
    filters_vlans: bool,
    reported: Option<Setup>,
}

pub struct Devices {
    program: Program,
    engines: Arc<Engines>,
    context: Arc<config::Context>,
    interfaces: BTreeMap<String, Entry>,
    attachments: Attachments,
    sockets: Sockets,
    stand_ins: StandIns,
    redirects: Redirects,
    bursts: Bursts,
    /// The numbers of the latest request, and of the latest that a pass has served.
    requested: u64,
    served: u64,
    needs_pass: bool,
    has_failed: bool,
    /// A successor has our attachments, or we have let go of them, so none may change.
    pub is_paused: bool,
}

impl Devices {
    /// `links` still run another process's program.
    pub fn new(
        (program, dispatcher): (Program, Dispatcher),
        (pins, links): (Option<Pins>, Vec<(u32, Attachment)>),
        engines: Arc<Engines>,
        context: Arc<config::Context>,
    ) -> Self {
        Self {
            program,
            engines,
            context,
            interfaces: BTreeMap::new(),
            attachments: Attachments::new(dispatcher, pins, links),
            sockets: Sockets::default(),
            stand_ins: StandIns::default(),
            redirects: Redirects::default(),
            bursts: Bursts::default(),
            requested: 0,
            served: 0,
            needs_pass: false,
            has_failed: false,
            is_paused: false,
        }
    }

    pub fn program_mut(&mut self) -> &mut Program {
        &mut self.program
    }

    pub fn pins(&self) -> Option<&Pins> {
        self.attachments.pins()
    }

    /// Returns what a successor needs, by the names that it looks for.
    pub fn descriptors(&self) -> Result<Vec<(String, OwnedFd)>> {
        let mut named = Vec::from_iter(self.pins().map(|pins| ("pins".into(), pins.lock.as_fd())));
        let maps = self.program.maps_for_successor()?;
        named.extend(maps.into_iter().map(|(name, fd)| (format!("map {name}"), fd)));
        named.extend(self.attachments.dispatcher_descriptors().map(|(name, fd)| (name.into(), fd)));
        named.extend(self.attachments.iter().map(|(ifindex, attachment)| {
            (format!("link {ifindex} {}", attachment.mode.name()), attachment.link.as_fd())
        }));
        named.into_iter().map(|(name, fd)| Ok((name, fd.try_clone_to_owned()?))).collect()
    }

    /// Returns an interface's fault, if we could start on none. The sessions of an interface
    /// that is missing or unsuited just wait.
    pub fn fatal_fault(&self) -> Option<String> {
        let any_works = self.interfaces.values().any(|entry| entry.fault.is_none());
        let (entry, fault) = self.device_faults().next().filter(|_| !any_works)?;
        Some(format!("{}: {fault}", entry.wanted.description))
    }

    /// Returns the faults of the interfaces that suit us, but that we could not start on.
    fn device_faults(&self) -> impl Iterator<Item = (&Entry, &str)> {
        let suited = self.interfaces.values().filter(|entry| entry.wanted.links.is_ok());
        suited.filter_map(|entry| Some((entry, entry.fault.as_deref()?)))
    }

    /// Makes every attachment run our program.
    pub fn switch_attachments(&self) -> Result<()> {
        self.attachments.switch_all(&self.program)
    }

    /// Takes the devices and the pin folder for our own, once no other process has a claim.
    pub fn publish(&mut self) -> Result<()> {
        self.needs_pass = true;
        self.attachments.publish(&mut self.program)
    }

    /// Detaches, unpins, and removes our own devices.
    pub async fn withdraw(&mut self) {
        self.is_paused = true;
        self.bursts.withdraw(&self.context.daemon);
        self.attachments.withdraw(&mut self.program).await;
    }

    fn handle_request(&mut self, request: Request) {
        (self.requested, self.needs_pass) = (request.number, true);
        for (name, wanted) in request.interfaces {
            let old = self.interfaces.remove(&name);
            let Some(wanted) = wanted else { continue };
            let is_filtering = |link: &Link| {
                Offloads::read(&link.name).is_ok_and(|all| {
                    all.is_on("rx-vlan-filter") || all.is_on("rx-vlan-stag-filter")
                })
            };
            let filters_vlans = wanted.purpose.sessions.is_some()
                && wanted.links.iter().flatten().any(is_filtering);
            let (fault, reported) = old.map(|old| (old.fault, old.reported)).unwrap_or_default();
            self.interfaces.insert(name, Entry { wanted, fault, filters_vlans, reported });
        }
    }

    fn handle_settings(&mut self, context: Arc<config::Context>) {
        self.needs_pass |= context.daemon != self.context.daemon;
        self.context = context;
    }

    /// Follows what netlink does not announce, and tries again what has failed.
    async fn recheck(&mut self) {
        if self.is_paused {
            return;
        }
        let has_failed = self.stand_ins.recheck(&mut self.program).is_err();
        let (engines, settings) = (&self.engines, &self.context.daemon);
        let mut parts = Parts { program: &mut self.program, engines, settings };
        let is_published = self.attachments.is_published();
        for ifindex in self.sockets.ifindexes().filter(|_| is_published).collect::<Vec<u32>>() {
            self.sockets.try_bind(ifindex, &mut parts).await;
        }
        self.needs_pass |= self.bursts.recheck()
            || self.redirects.recheck()
            || self.device_faults().next().is_some()
            || self.has_failed
            || has_failed;
    }

    /// Makes a pass if one is due.
    pub async fn catch_up(&mut self) {
        if self.is_paused || !std::mem::take(&mut self.needs_pass) {
            return;
        }
        let result = self.pass().await;
        if let Err(error) = &result
            && !self.has_failed
        {
            error!("cannot set up the devices, and will try again: {error:#}");
        }
        (self.has_failed, self.served) = (result.is_err(), self.requested);
    }

    async fn poll(&mut self) -> Report {
        self.catch_up().await;
        let mut report = Report { request: self.served, ..Report::default() };
        report.notices = self.attachments.take_notices();
        // While paused, there may be entries that no pass has seen.
        if self.served < self.requested {
            return report;
        }
        let is_all_generic = self.attachments.in_use().all(|device| device.mode == Mode::Generic);
        for (name, entry) in &mut self.interfaces {
            let devices = || entry.wanted.links.iter().flatten().map(|link| link.index);
            let setup = Setup {
                fault: entry.fault.clone(),
                devices: devices().collect(),
                // A driver's XDP can redirect only to a device whose driver has XDP too.
                takes_redirects: is_all_generic
                    || devices().all(|device| self.attachments.mode(device) == Some(Mode::Driver)),
                targets: devices()
                    .filter_map(|it| Some((it, self.redirects.target(it)?)))
                    .collect(),
                filters_vlans: entry.filters_vlans,
                without_stand_in: devices().filter(|&it| self.stand_ins.is_doubtful(it)).collect(),
            };
            if entry.reported.as_ref() != Some(&setup) {
                report.setups.push((name.clone(), entry.reported.insert(setup).clone()));
            }
        }
        report
    }

    /// Starts on every device that an interface needs, and lets go of the others.
    async fn pass(&mut self) -> Result<()> {
        let (context, engines) = (self.context.clone(), self.engines.clone());
        let settings = &context.daemon;
        let mut setting_up: Vec<SettingUp> =
            self.interfaces.values().map(|entry| SettingUp::new(&entry.wanted)).collect();
        self.attach(&mut setting_up, settings).await;
        // This has how many sessions receive on each device, or `None` if it is only a circuit.
        let mut used: BTreeMap<u32, Option<usize>> = BTreeMap::new();
        for SettingUp { purpose, links, .. } in &setting_up {
            for link in links {
                let count = used.entry(link.index).or_default();
                *count =
                    count.iter().chain(&purpose.sessions).copied().reduce(usize::saturating_add);
            }
        }
        let mut senders: BTreeMap<u32, Sender> = BTreeMap::new();
        for SettingUp { purpose, links, fault } in &mut setting_up {
            for link in links.iter().filter(|_| purpose.sessions.is_some()) {
                let Some(&Some(sessions)) = used.get(&link.index) else { continue };
                if let Some(mode) = self.attachments.lasting_mode(link.index) {
                    senders.insert(link.index, Sender { link: link.clone(), mode, sessions });
                }
                if let Err(error) = self.open_sockets(link, sessions).await {
                    *fault = Some(format!("{error:#}"));
                }
            }
        }
        self.record_faults(setting_up);
        let native = senders.values().filter(|sender| sender.mode == Mode::Driver);
        let native = native.map(|sender| &sender.link);
        self.stand_ins.update(native, &settings.prepared_veths, &mut self.program)?;
        let senders = senders.into_values().collect();
        self.bursts.update(senders, &mut self.program, &engines, settings).await?;
        // Until then, an attachment that we do not need is still another daemon's.
        if self.attachments.is_published() {
            let is_unused = |ifindex: &u32| used.get(ifindex).is_none_or(Option::is_none);
            let mut parts = Parts { program: &mut self.program, engines: &engines, settings };
            for ifindex in self.sockets.ifindexes().filter(is_unused).collect::<Vec<u32>>() {
                self.sockets.close(ifindex, &mut parts).await?;
            }
            self.attachments.keep_only(|ifindex| used.contains_key(&ifindex), &self.program);
            self.bursts.tidy(settings);
        }
        Ok(())
    }

    fn record_faults(&mut self, setting_up: Vec<SettingUp>) {
        let mut warnings: Vec<String> = Vec::new();
        for ((name, entry), SettingUp { fault, .. }) in self.interfaces.iter_mut().zip(setting_up) {
            match (std::mem::replace(&mut entry.fault, fault), &entry.fault) {
                (Some(_), None) => info!("interface {name:?} is ready"),
                (old, Some(new)) if old.as_ref() != Some(new) => {
                    warnings.push(format!("{}: {new}", entry.wanted.description));
                }
                _ => {}
            }
        }
        // At start-up, a fatal fault is the error that ends the process.
        if self.attachments.is_published() || self.fatal_fault().is_none() {
            warnings.iter().for_each(|warning| warn!("{warning}"));
        }
    }

    async fn open_sockets(&mut self, link: &Link, sessions: usize) -> Result<()> {
        let Some(mode) = self.attachments.mode(link.index) else { return Ok(()) };
        let is_inherited = self.attachments.is_inherited(link.index);
        let (engines, settings) = (&self.engines, &self.context.daemon);
        let mut parts = Parts { program: &mut self.program, engines, settings };
        if self.sockets.open(link, sessions, is_inherited, &mut parts).await? {
            let queues = self.sockets.describe(link.index).map_or(0, |queues| queues.rx_queues);
            info!("{}: XDP in {} mode, receive queues: {queues}", link.name, mode.name());
        }
        if self.attachments.is_published() {
            self.sockets.try_bind(link.index, &mut parts).await;
        } else if !is_inherited {
            // A first start is refused for a setting that cannot work.
            self.sockets.bind(link.index, &mut parts).await?;
        }
        Ok(())
    }
}

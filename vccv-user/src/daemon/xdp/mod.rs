//! Programs the dataplane to match the sessions and the kernel's links: which devices
//! we run on, what the classifier matches, and where each session sends. One pass
//! serves start-up and every later change, so they cannot disagree.

mod attach;
mod bonds;
mod bursts;
mod classifier;
mod devices;
mod egress;
mod filters;
mod interfaces;
mod paths;
mod queues;
mod redirects;
mod stand_ins;

use std::collections::{BTreeMap, HashSet};
use std::os::fd::BorrowedFd;

use anyhow::Result;
use attach::SettingUp;
use bursts::{Bursts, Sender};
use classifier::ClassifierTables;
use devices::Devices;
pub use egress::EgressLinks;
use egress::Setup;
use interfaces::Interfaces;
pub use paths::{PathChange, Paths};
use queues::{Parts, Sockets};
use redirects::Redirects;
pub use redirects::Target;
use stand_ins::StandIns;
use tracing::{info, warn};

use super::SessionId;
use super::engines::Engines;
use super::sessions::{Adjacency, Session, SessionTable, Sessions};
use super::settings::Settings;
use crate::dataplane::{Attachment, Dispatcher, Mode, Pins, Program};
use crate::engine::Edit;
use crate::netlink::{Flags, Hop, HopSource, Link, Netlink, Tables};
use crate::{api, config};

/// Sessions handled between two chances for other tasks to run.
const STRIDE: usize = 1024;

/// The other owners that programming works with.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    pub sessions: &'a Sessions,
    pub engines: &'a Engines,
    pub netlink: &'a Netlink,
    pub settings: &'a Settings,
    pub egress: &'a EgressLinks,
    pub paths: &'a Paths,
}

pub struct Xdp {
    program: Program,
    devices: Devices,
    sockets: Sockets,
    stand_ins: StandIns,
    /// What the sessions need of their interfaces.
    flags: Flags,
    interfaces: Interfaces,
    classifier: ClassifierTables,
    redirects: Redirects,
    bursts: Bursts,
}

impl Xdp {
    /// `links` still run another process's program.
    pub fn new(
        program: Program,
        dispatcher: Dispatcher,
        pins: Option<Pins>,
        links: Vec<(u32, Attachment)>,
    ) -> Self {
        Self {
            program,
            devices: Devices::new(dispatcher, pins, links),
            sockets: Sockets::default(),
            stand_ins: StandIns::default(),
            flags: Flags::default(),
            interfaces: Interfaces::default(),
            classifier: ClassifierTables::default(),
            redirects: Redirects::default(),
            bursts: Bursts::default(),
        }
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    pub fn program_mut(&mut self) -> &mut Program {
        &mut self.program
    }

    pub fn pins(&self) -> Option<&Pins> {
        self.devices.pins()
    }

    pub fn dispatcher_descriptors(&self) -> [(&'static str, BorrowedFd<'_>); 2] {
        self.devices.dispatcher_descriptors()
    }

    pub fn wanted_flags(&self) -> Flags {
        self.flags.clone()
    }

    /// The physical NICs that run in generic mode.
    pub fn slow_nics(&self) -> Vec<&str> {
        self.devices.slow_nics().collect()
    }

    /// What has happened to devices since the last call.
    pub fn take_notices(&mut self) -> Vec<String> {
        self.devices.take_notices()
    }

    /// By ifindex.
    pub fn attachments(&self) -> impl Iterator<Item = (u32, &Attachment)> {
        self.devices.attachments()
    }

    /// An interface and its fault, if we could start on none. The sessions of one that is
    /// missing or unsuited just wait.
    pub fn fatal_fault(&self) -> Option<(&str, &str)> {
        let any_works = self.interfaces.iter().any(|(.., fault)| fault.is_none());
        self.interfaces.device_faults().next().filter(|_| !any_works)
    }

    /// Follows what netlink does not announce. True if that takes a whole pass.
    pub async fn recheck(&mut self, around: Surroundings<'_>) -> bool {
        let Surroundings { engines, netlink, settings, egress, .. } = around;
        let has_failed = self.stand_ins.recheck(&mut self.program).is_err();
        egress.set_without_stand_in(self.stand_ins.doubtful());
        let context = settings.current();
        let mut parts = Parts { program: &mut self.program, engines, settings: &context.daemon };
        for ifindex in self.sockets.ifindexes().collect::<Vec<u32>>() {
            self.sockets.try_bind(ifindex, &mut parts).await;
        }
        self.bursts.recheck(&netlink.tables())
            || self.redirects.recheck()
            || self.interfaces.device_faults().next().is_some()
            || has_failed
    }

    /// Makes every attachment run our program.
    pub fn switch_attachments(&self) -> Result<()> {
        self.devices.switch_all(&self.program)
    }

    /// Takes the devices and the pin folder for our own, once no other process has a claim.
    pub fn publish(&mut self) -> Result<()> {
        self.devices.publish(&mut self.program)
    }

    /// Detaches, unpins, and removes our own devices.
    pub async fn withdraw(&mut self, settings: &config::Daemon) {
        self.bursts.withdraw(settings);
        self.devices.withdraw(&mut self.program).await;
    }

    /// The devices that we run on, then the configured interfaces that have a fault.
    pub fn describe(&self) -> Vec<api::Interface> {
        let working = self.devices.in_use().map(|device| {
            let queues = self.sockets.describe(device.ifindex);
            let of_queues = queues.as_ref().and_then(|queues| queues.note);
            let notes = [device.note, of_queues, self.stand_ins.note(device.ifindex)];
            let notes: Vec<&str> = notes.into_iter().flatten().collect();
            api::Interface {
                name: device.name.to_owned(),
                attach_mode: Some(device.mode),
                socket_mode: (queues.as_ref())
                    .map(|queues| if queues.is_zero_copy { "zero-copy" } else { "copy" }.into()),
                queues: queues.as_ref().map_or(0, |queues| queues.rx_queues),
                sockets: queues.as_ref().map_or(0, |queues| queues.sockets),
                note: (!notes.is_empty()).then(|| notes.join(". Also, ")),
                transmit: self.bursts.describe(device.ifindex),
            }
        });
        let faulty = self.interfaces.faults().map(|(name, fault)| api::Interface {
            name: name.to_owned(),
            attach_mode: None,
            socket_mode: None,
            queues: 0,
            sockets: 0,
            note: Some(fault.to_owned()),
            transmit: None,
        });
        working.chain(faulty).collect()
    }

    /// Works out what each configured interface is now, and starts on its devices.
    pub async fn update_interfaces(&mut self, around: Surroundings<'_>) -> Result<()> {
        let Surroundings { sessions, engines, netlink, settings, egress, paths } = around;
        let (context, is_published) = (settings.current(), self.devices.is_published());
        paths.learn(&context.daemon.core_interfaces, netlink);
        let core = paths.core(&context.daemon.core_interfaces);
        let listed = self.interfaces.list(&sessions.read(), &core)?;
        let mut setting_up: Vec<SettingUp> = (listed.into_iter())
            .map(|(name, purpose)| SettingUp::new(name, purpose, &netlink.tables()))
            .collect();
        self.attach(&mut setting_up, &context.daemon).await;
        let mut warnings: Vec<String> = Vec::new();
        // How many sessions receive on each device. `None` if it is only a circuit.
        let mut used: BTreeMap<u32, Option<usize>> = BTreeMap::new();
        for SettingUp { purpose, links, .. } in &setting_up {
            for link in links {
                let count = used.entry(link.index).or_default();
                *count =
                    count.iter().chain(&purpose.sessions).copied().reduce(usize::saturating_add);
            }
        }
        let mut senders: BTreeMap<u32, Sender> = BTreeMap::new();
        for SettingUp { name, purpose, port, links, mut fault } in setting_up {
            for link in &links {
                let (Some(_), Some(&Some(sessions))) = (purpose.sessions, used.get(&link.index))
                else {
                    continue;
                };
                if let Some(mode) = self.devices.lasting_mode(link.index) {
                    senders.insert(link.index, Sender { link: link.clone(), mode, sessions });
                }
                if let Err(error) =
                    self.open_sockets(link, sessions, engines, &context.daemon).await
                {
                    fault = Some(format!("{error:#}"));
                }
            }
            match (self.interfaces.set(&name, port, fault.clone()), fault) {
                (Some(_), None) => info!("interface {name:?} is ready"),
                (old, Some(new)) if old.as_ref() != Some(&new) => {
                    warnings.push(format!("{}: {new}", settings.describe_interface(&name)));
                }
                _ => {}
            }
        }
        // At start-up, a fatal fault is the error that ends the process.
        if is_published || self.fatal_fault().is_none() {
            warnings.iter().for_each(|warning| warn!("{warning}"));
        }
        self.classifier.update_core(&core, &self.interfaces, &mut self.program)?;
        egress.set_interfaces(self.interfaces.iter().map(|(name, port, devices, fault)| {
            let takes_redirects =
                devices.iter().all(|&device| self.devices.takes_redirects(device));
            let targets =
                devices.iter().filter_map(|&device| Some((device, self.redirects.target(device)?)));
            (
                name,
                Setup {
                    port,
                    fault: fault.map(str::to_owned),
                    takes_redirects,
                    targets: targets.collect(),
                },
            )
        }));
        egress.update(netlink, engines, false).await?;
        let native = senders.values().filter(|sender| sender.mode == Mode::Driver);
        let prepared = &context.daemon.prepared_veths;
        self.stand_ins.update(native.map(|sender| &sender.link), prepared, &mut self.program)?;
        egress.set_without_stand_in(self.stand_ins.doubtful());
        let senders = senders.into_values().collect();
        self.bursts.update(senders, &mut self.program, engines, &context.daemon).await?;
        // Until then, an attachment that we do not need is still another daemon's.
        if is_published {
            let is_unused = |ifindex: &u32| used.get(ifindex).is_none_or(Option::is_none);
            let mut parts =
                Parts { program: &mut self.program, engines, settings: &context.daemon };
            for ifindex in self.sockets.ifindexes().filter(is_unused).collect::<Vec<u32>>() {
                self.sockets.close(ifindex, &mut parts).await?;
            }
            self.devices.keep_only(
                |ifindex| used.contains_key(&ifindex),
                &netlink.tables(),
                &self.program,
            );
            self.bursts.tidy(&context.daemon);
        }
        Ok(())
    }

    async fn open_sockets(
        &mut self,
        link: &Link,
        sessions: usize,
        engines: &Engines,
        settings: &config::Daemon,
    ) -> Result<()> {
        let Some(mode) = self.devices.mode(link.index) else { return Ok(()) };
        let is_inherited = self.devices.is_inherited(link.index);
        let mut parts = Parts { program: &mut self.program, engines, settings };
        if self.sockets.open(link, sessions, is_inherited, &mut parts).await? {
            let queues = self.sockets.describe(link.index).map_or(0, |queues| queues.rx_queues);
            info!("{}: XDP in {} mode, receive queues: {queues}", link.name, mode.name());
        }
        if self.devices.is_published() {
            self.sockets.try_bind(link.index, &mut parts).await;
        } else if !is_inherited {
            // A first start is refused for a setting that cannot work.
            self.sockets.bind(link.index, &mut parts).await?;
        }
        Ok(())
    }

    /// What [`Self::update_sessions`] will find.
    pub fn adjacency(&self, session: &Session, tables: &Tables) -> Option<Adjacency> {
        self.interfaces.adjacency(session, tables, &mut HashSet::new())
    }

    /// Updates every session's classifier entries and adjacency. The sessions whose frames
    /// now leave another way are added to `moved`, even if an error follows.
    pub async fn update_sessions(
        &mut self,
        around: Surroundings<'_>,
        moved: &mut Vec<SessionId>,
    ) -> Result<()> {
        let Surroundings { sessions, engines, netlink, settings, .. } = around;
        let mut pass = self.classifier.start_pass(&self.interfaces);
        let mut next_hops: HashSet<Hop> = HashSet::new();
        let ids = sessions.read().ids();
        for chunk in ids.chunks(STRIDE) {
            let mut update = |id: SessionId, table: &mut SessionTable| {
                let session = table.get_mut(id)?;
                let matched = pass.update(id, session, &mut self.program);
                let adjacency =
                    self.interfaces.adjacency(session, &netlink.tables(), &mut next_hops);
                let adjacency = matched.map(|()| adjacency).map_err(|error| format!("{error:#}"));
                session.set_adjacency(adjacency).then(|| {
                    moved.push(id);
                    Edit::Route(id.number(), session.route())
                })
            };
            let edits: Vec<Edit> =
                chunk.iter().filter_map(|&id| update(id, &mut sessions.write())).collect();
            pass.enable_features(self.program.shared());
            engines.edit(edits).await?;
            tokio::task::yield_now().await;
        }
        let features = pass.finish(&mut self.program)?;
        self.flags = filters::wanted(&sessions.read(), &self.interfaces, &netlink.tables());
        let is_promiscuous =
            |ifindex: u32| netlink.tables().link(ifindex).is_some_and(|l| l.promiscuous);
        self.classifier.update_globals(
            features,
            !self.flags.promiscuous.is_empty() || self.sockets.ifindexes().any(is_promiscuous),
            &settings.current().daemon,
            netlink,
            &mut self.program,
        )?;
        // A new one may have been resolved since it was looked up.
        if netlink.set_next_hops(HopSource::Configuration, next_hops) {
            netlink.announce_change();
        }
        netlink.solicit().await;
        Ok(())
    }

    /// Takes a removed session out of the classifier's tables.
    pub fn forget(&mut self, id: SessionId) -> Result<()> {
        self.classifier.forget(id, &mut self.program)
    }
}

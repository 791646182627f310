//! The devices that we run on, each with the dispatcher attached, and their pins.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;

use anyhow::{Context, Result};
use tracing::{info, warn};

use super::bonds::Turns;
use crate::dataplane::{self, Attachment, Dispatcher, Mode, Pins, Program, XdpMode, drivers};
use crate::netlink::{self, Link};

struct Device {
    name: String,
    attachment: Attachment,
    /// The attachment came from another daemon.
    is_inherited: bool,
    /// No session uses it. The program stays, because detaching can reset a link.
    is_idle: bool,
    is_physical: bool,
    /// What the operator should know.
    note: Option<String>,
}

/// A device in use, as `stats` shows it.
pub struct Summary<'a> {
    pub ifindex: u32,
    pub name: &'a str,
    pub mode: Mode,
    pub note: Option<&'a str>,
}

pub struct Attachments {
    by_ifindex: BTreeMap<u32, Device>,
    dispatcher: Dispatcher,
    pins: Option<Pins>,
    /// Start-up has succeeded, so the devices and the pin folder are ours alone.
    is_published: bool,
    /// What the log and the watchers have yet to be told.
    notices: Vec<String>,
}

impl Attachments {
    pub fn new(
        dispatcher: Dispatcher,
        pins: Option<Pins>,
        inherited: Vec<(u32, Attachment)>,
    ) -> Self {
        let device = |(ifindex, attachment)| (ifindex, Device::new(attachment, true));
        let by_ifindex = inherited.into_iter().map(device).collect();
        Self { by_ifindex, dispatcher, pins, is_published: false, notices: Vec::new() }
    }

    pub fn pins(&self) -> Option<&Pins> {
        self.pins.as_ref()
    }

    pub fn dispatcher_descriptors(&self) -> [(&'static str, BorrowedFd<'_>); 2] {
        self.dispatcher.descriptors()
    }

    pub fn is_published(&self) -> bool {
        self.is_published
    }

    pub fn is_inherited(&self, ifindex: u32) -> bool {
        self.by_ifindex.get(&ifindex).is_some_and(|device| device.is_inherited)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Attachment)> {
        self.by_ifindex.iter().map(|(&ifindex, device)| (ifindex, &device.attachment))
    }

    pub fn in_use(&self) -> impl Iterator<Item = Summary<'_>> {
        let in_use = self.by_ifindex.iter().filter(|(_, device)| !device.is_idle);
        in_use.map(|(&ifindex, Device { name, attachment, note, .. })| Summary {
            ifindex,
            name,
            mode: attachment.mode,
            note: note.as_deref(),
        })
    }

    /// The names of the physical NICs that run in generic mode.
    pub fn slow_nics(&self) -> impl Iterator<Item = &str> {
        let is_slow =
            |d: &&Device| !d.is_idle && d.is_physical && d.attachment.mode == Mode::Generic;
        self.by_ifindex.values().filter(is_slow).map(|device| device.name.as_str())
    }

    pub fn take_notices(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notices)
    }

    pub fn mode(&self, ifindex: u32) -> Option<Mode> {
        Some(self.by_ifindex.get(&ifindex)?.attachment.mode)
    }

    /// The mode of a device that is ours to keep, or that a predecessor is handing over.
    pub fn lasting_mode(&self, ifindex: u32) -> Option<Mode> {
        self.mode(ifindex).filter(|_| self.is_published || self.is_inherited(ifindex))
    }

    /// Makes every attachment run `program`.
    pub fn switch_all(&self, program: &Program) -> Result<()> {
        // Or a crash just after the switch would leave the devices with an empty dispatcher.
        if let Some(pins) = self.pins.as_ref().filter(|pins| pins.dispatcher().is_none()) {
            pins.pin_dispatcher(&self.dispatcher).ok();
        }
        self.dispatcher.call(program).context("cannot switch the XDP dispatcher")?;
        for (&ifindex, device) in &self.by_ifindex {
            match device.attachment.switch_to_dispatcher(&self.dispatcher) {
                // The device has just been deleted.
                Err(error) if error.raw_os_error() == Some(libc::ENOLINK) => {}
                // Its mode is changed once it is ours.
                Err(_)
                    if Link::read(ifindex)
                        .is_ok_and(|link| exceeded_mtu(&link, program).is_some()) => {}
                result => result.with_context(|| {
                    format!("cannot replace the XDP program on {}", device.name)
                })?,
            }
        }
        Ok(())
    }

    pub fn publish(&mut self, program: &mut Program) -> Result<()> {
        self.is_published = true;
        let Some(pins) = &self.pins else { return Ok(()) };
        pins.pin_dispatcher(&self.dispatcher)?;
        pins.publish(program)?;
        self.iter().try_for_each(|(ifindex, attachment)| pins.pin_link(ifindex, attachment))
    }

    /// Detaches, unless there is a next program to leave running, and a pin to keep it so.
    pub async fn withdraw(&mut self, program: &mut Program) {
        let mut turns = Turns::default();
        for (ifindex, Device { name, attachment, .. }) in std::mem::take(&mut self.by_ifindex) {
            turns.take(ifindex).await;
            if self.pins.is_some() && attachment.yield_to_next(program) {
                info!("{name}: left the next program attached");
            } else {
                self.detach(ifindex, &attachment);
            }
        }
        if let Some(pins) = &self.pins {
            pins.withdraw(program.forwarding_keys().is_ok_and(|keys| !keys.is_empty()));
        }
    }

    fn detach(&self, ifindex: u32, attachment: &Attachment) {
        self.pins.iter().for_each(|pins| pins.unpin_link(ifindex, attachment));
        netlink::detach(ifindex, attachment);
    }

    /// Starts on a device, or follows a change in it. True if the attachment is new.
    /// Attaching can reset a link, so an attachment is kept through any later failure.
    pub async fn attach(
        &mut self,
        link: &Link,
        wanted: XdpMode,
        turns: &mut Turns,
    ) -> Result<bool> {
        let is_new = !self.by_ifindex.contains_key(&link.index);
        if is_new {
            turns.take(link.index).await;
            self.insert(link, Attachment::of(&self.dispatcher, link.index, wanted)?);
        }
        if let Some(device) = self.by_ifindex.get_mut(&link.index) {
            device.name.clone_from(&link.name);
            (device.is_idle, device.is_physical) = (false, link.is_physical);
            self.notices.extend(device.review(link, wanted));
        }
        Ok(is_new)
    }

    fn insert(&mut self, link: &Link, attachment: Attachment) {
        if let Some(pins) = self.pins.as_ref().filter(|_| self.is_published) {
            pins.pin_link(link.index, &attachment)
                .unwrap_or_else(|error| warn!("{}: {error:#}", link.name));
        }
        self.by_ifindex.insert(link.index, Device::new(attachment, false));
    }

    pub async fn use_generic_mode(&mut self, link: &Link, turns: &mut Turns) -> Result<()> {
        turns.take(link.index).await;
        if let Some(Device { attachment, .. }) = self.by_ifindex.remove(&link.index) {
            self.detach(link.index, &attachment);
        }
        self.insert(link, Attachment::of(&self.dispatcher, link.index, XdpMode::Generic)?);
        self.attach(link, XdpMode::Auto, turns).await.map(drop)
    }

    /// Lets go of an unused device once it is deleted, or would lose long frames.
    pub fn keep_only(&mut self, is_used: impl Fn(u32) -> bool, program: &Program) {
        let must_go = |&ifindex: &u32, device: &mut Device| {
            device.is_idle = !is_used(ifindex);
            let is_harmed = |link: &Link| {
                device.attachment.mode == Mode::Driver && exceeded_mtu(link, program).is_some()
            };
            device.is_idle && Link::read(ifindex).ok().as_ref().is_none_or(is_harmed)
        };
        for (ifindex, device) in self.by_ifindex.extract_if(.., must_go).collect::<Vec<_>>() {
            self.detach(ifindex, &device.attachment);
        }
    }
}

/// The driver's limit, if it would lose the longest frames in driver mode and not say so.
pub fn exceeded_mtu(link: &Link, program: &Program) -> Option<u32> {
    let driver = link.is_physical.then(|| dataplane::driver(&link.name))??;
    drivers::unenforced_mtu(&driver, program.takes_fragments()).filter(|&most| link.mtu > most)
}

impl Device {
    fn new(attachment: Attachment, is_inherited: bool) -> Self {
        Self {
            name: String::new(),
            attachment,
            is_inherited,
            is_idle: false,
            is_physical: false,
            note: None,
        }
    }

    /// Fixes or names whatever would keep packets from us, or slow them. Returns a new notice.
    fn review(&mut self, link: &Link, wanted: XdpMode) -> Option<String> {
        let name = &self.name;
        if dataplane::is_stripping_tags(name)
            && dataplane::stop_stripping_tags(name).is_ok()
            && !dataplane::is_stripping_tags(name)
        {
            info!("{name}: turned VLAN receive offload off, because it hides tags from XDP");
        }
        let note = match (wanted, self.attachment.mode) {
            _ if dataplane::is_stripping_tags(name) => Some(format!(
                "the driver hides VLAN tags from XDP, so tagged sessions cannot work; try `ethtool -K {name} rxvlan off`"
            )),
            (XdpMode::Driver, Mode::Generic) | (XdpMode::Generic, Mode::Driver) => {
                Some("xdp_mode changes only when the daemon is stopped and started".into())
            }
            (XdpMode::Auto, Mode::Generic) => self.explain_generic_mode(link),
            _ => None,
        };
        let notice =
            note.as_ref().filter(|_| note != self.note).map(|new| format!("{name}: {new}"));
        self.note = note;
        notice
    }

    fn explain_generic_mode(&self, link: &Link) -> Option<String> {
        let refusal =
            self.attachment.fallback.as_ref().map(|e| format!("the driver refused XDP ({e})"));
        if !link.is_physical {
            return refusal.map(|why| format!("{why}; using generic mode, which is slower"));
        }
        let driver = dataplane::driver(&link.name).unwrap_or_default();
        let why = match drivers::largest_mtu(&driver) {
            Some(most) if link.mtu > most => format!(
                "{driver} runs XDP only up to MTU {most} here; lower the MTU, then stop and start vccvd"
            ),
            _ => refusal.unwrap_or("a stop and a start would try driver mode again".into()),
        };
        Some(format!("GENERIC MODE on a physical NIC, which slows every frame: {why}"))
    }
}

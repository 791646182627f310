//! Decides which devices send in bursts, and gives the engines what they need for that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, anyhow};
use tracing::{info, warn};
use vccv_common::burst::MAX_DEVICES;

use crate::api;
use crate::config::{self, Transmit};
use crate::daemon::monitors::engines::{BurstCounters, BurstDevice, Engines, ThreadBursts};
use crate::dataplane::{Attachment, Batch, BurstPrograms, Mode, Program};
use crate::netlink::{Link, TriggerPairs};

/// With fewer sessions than this on a device, few batches are large enough.
const FEWEST_SESSIONS: usize = 256;
/// A smaller batch is cheaper through AF_XDP.
const FEWEST_FRAMES: usize = 6;
/// Ethernet's shortest frame, without its checksum.
const LEAST_LEN: usize = 60;

/// A device that sessions send on.
pub struct Sender {
    pub link: Link,
    pub mode: Mode,
    pub sessions: usize,
}

struct Device {
    name: String,
    /// Its place in the kernel's maps, or why it sends no bursts.
    slot: Result<usize, String>,
    least_len: usize,
    counters: Arc<BurstCounters>,
    was_failing: bool,
}

/// An engine's trigger pair. The program is on whichever end is free, since a predecessor has
/// the other until it exits.
struct Pair {
    ends: [u32; 2],
    sending_end: u32,
    _attachment: Attachment,
}

#[derive(Default)]
pub struct Bursts {
    programs: Option<Result<Arc<BurstPrograms>, String>>,
    pairs: Vec<Pair>,
    devices: BTreeMap<u32, Device>,
    /// What the engines were last given: each device with its slot, and the sending ends.
    given: (Vec<(u32, usize)>, Vec<u32>),
    /// Pairs that an earlier daemon left, and that we do not need, have been removed.
    is_tidy: bool,
}

/// Why a device is not even tried.
fn objection(sender: &Sender, settings: &config::Daemon) -> Option<String> {
    Some(match settings.transmit {
        Transmit::AfXdp => "transmit is \"af-xdp\"".into(),
        _ if settings.zero_copy => "zero-copy needs no bursts".into(),
        _ if settings.transmit_queue.is_some() => "transmit_queue is set".into(),
        _ if sender.mode == Mode::Generic => "bursts need XDP in driver mode".into(),
        Transmit::Auto if sender.sessions < FEWEST_SESSIONS => {
            format!("fewer than {FEWEST_SESSIONS} sessions")
        }
        _ => return None,
    })
}

impl Bursts {
    /// Whatever fails here leaves a device on AF_XDP, with the reason.
    pub async fn update(
        &mut self,
        senders: Vec<Sender>,
        program: &mut Program,
        engines: &Engines,
        settings: &config::Daemon,
    ) -> Result<()> {
        let is_wanted = senders.iter().any(|sender| objection(sender, settings).is_none());
        let programs = match is_wanted {
            true => self.prepare(program, engines.thread_count(), settings),
            false => Err(String::new()),
        };
        let mut before = std::mem::take(&mut self.devices);
        for sender in senders {
            let old = before.remove(&sender.link.index);
            let slot =
                match (objection(&sender, settings), &programs, old.as_ref().map(|d| &d.slot)) {
                    (Some(why), ..) => Err(why),
                    (None, Err(why), _) => Err(why.clone()),
                    (None, Ok(_), Some(Ok(slot))) => Ok(*slot),
                    (None, Ok(programs), _) => self.add(programs, sender.link.index).await,
                };
            let Link { index, name, far_end, .. } = &sender.link;
            match &slot {
                _ if old.as_ref().is_some_and(|old| old.slot == slot) => {}
                Err(why)
                    if objection(&sender, settings).is_none()
                        || settings.transmit == Transmit::Burst =>
                {
                    warn!("{name}: sending through AF_XDP, not in bursts: {why}")
                }
                _ => {}
            }
            let (counters, was_failing) = old.map_or_else(
                || (BurstCounters::new(engines.thread_count()).into(), false),
                |d| (d.counters, d.was_failing),
            );
            let least_len = if far_end.is_some() { 0 } else { LEAST_LEN };
            self.devices.insert(
                *index,
                Device { name: name.clone(), slot, least_len, counters, was_failing },
            );
        }
        self.give(engines, settings).await
    }

    /// Loads the programs once, and makes or repairs the trigger pairs.
    fn prepare(
        &mut self,
        program: &mut Program,
        engines: usize,
        settings: &config::Daemon,
    ) -> Result<Arc<BurstPrograms>, String> {
        let load = || program.load_bursts().map(Arc::new).map_err(|error| format!("{error:#}"));
        let programs = self.programs.get_or_insert_with(load).clone()?;
        let names = TriggerPairs::of(&settings.pin_dir);
        let mut before = std::mem::take(&mut self.pairs).into_iter();
        let pair = |engine: usize| {
            let (old, ends) = (before.next(), names.ensure(engine)?);
            if let Some(old) = old.filter(|old| old.ends == ends) {
                return Ok(old);
            }
            let attach = |at: usize| {
                let attachment = programs.attach(ends[at])?;
                anyhow::Ok(Pair { ends, sending_end: ends[1 - at], _attachment: attachment })
            };
            attach(0).or_else(|_| attach(1)).context("cannot attach to the trigger pair")
        };
        self.pairs = (0..engines).map(pair).collect::<Result<_>>().map_err(|e| format!("{e:#}"))?;
        Ok(programs)
    }

    /// Takes a slot that no engine can still be using.
    async fn add(&self, programs: &Arc<BurstPrograms>, ifindex: u32) -> Result<usize, String> {
        let is_free = |&slot: &usize| {
            self.given.0.iter().all(|given| given.1 != slot)
                && self.devices.values().all(|device| device.slot != Ok(slot))
        };
        let add = async {
            let slot = (0..MAX_DEVICES)
                .find(is_free)
                .ok_or(anyhow!("{MAX_DEVICES} other devices send bursts"))?;
            let programs = programs.clone();
            tokio::task::spawn_blocking(move || programs.set_device(slot, ifindex))
                .await?
                .context("the kernel refuses it as a target for XDP")?;
            anyhow::Ok(slot)
        };
        add.await.map_err(|error| format!("{error:#}"))
    }

    fn in_use(&self) -> impl Iterator<Item = (u32, usize, &Device)> {
        self.devices.iter().filter_map(|(&ifindex, d)| Some((ifindex, *d.slot.as_ref().ok()?, d)))
    }

    async fn give(&mut self, engines: &Engines, settings: &config::Daemon) -> Result<()> {
        let slots: Vec<(u32, usize)> = self.in_use().map(|(at, slot, _)| (at, slot)).collect();
        let wanted = (slots, self.pairs.iter().map(|pair| pair.sending_end).collect());
        let (Some(Ok(programs)), true) = (&self.programs, wanted != self.given) else {
            return Ok(());
        };
        let device = |(ifindex, slot, device): (u32, usize, &Device)| {
            BurstDevice::new(ifindex, Batch::new(slot, device.least_len), device.counters.clone())
        };
        let for_thread = |(engine, pair): (usize, &Pair)| {
            Some(ThreadBursts {
                engine,
                trigger: programs.trigger(engine, pair.sending_end).ok()?,
                devices: self.in_use().map(device).collect(),
                least: if settings.transmit == Transmit::Burst { 1 } else { FEWEST_FRAMES },
            })
        };
        let by_thread: Vec<Option<ThreadBursts>> =
            self.pairs.iter().enumerate().map(for_thread).collect();
        let is_whole = by_thread.iter().all(Option::is_some);
        engines.set_bursts(by_thread).await?;
        // A pair was deleted just now, and the next pass tries again.
        self.given = (wanted.0, if is_whole { wanted.1 } else { Vec::new() });
        Ok(())
    }

    /// Once no other daemon runs: removes the pairs that it left and we do not use.
    pub fn tidy(&mut self, settings: &config::Daemon) {
        if !std::mem::replace(&mut self.is_tidy, true) {
            remove_pairs(self.pairs.len(), settings);
        }
    }

    /// Removes the trigger pairs, for a stop.
    pub fn withdraw(&mut self, settings: &config::Daemon) {
        if self.programs.is_some() {
            remove_pairs(0, settings);
        }
        self.pairs.clear();
    }

    /// Logs the devices on which bursts have stopped or started working. True if a trigger pair
    /// needs repair.
    pub fn recheck(&mut self) -> bool {
        for device in self.devices.values_mut().filter(|device| device.slot.is_ok()) {
            let (name, fault) = (&device.name, device.counters.fault());
            match (std::mem::replace(&mut device.was_failing, fault.is_some()), fault) {
                (false, Some(why)) => warn!("{name}: sending through AF_XDP, not in bursts: {why}"),
                (true, None) => info!("{name}: sending in bursts again"),
                _ => {}
            }
        }
        let is_broken = |&end: &u32| !Link::read(end).is_ok_and(|link| link.running);
        self.in_use().next().is_some()
            && self.pairs.iter().flat_map(|pair| &pair.ends).any(is_broken)
    }

    pub fn summary(&self, ifindex: u32) -> Option<BurstSummary> {
        let Device { slot, counters, .. } = self.devices.get(&ifindex)?;
        Some(BurstSummary { objection: slot.clone().err(), counters: counters.clone() })
    }
}

/// How a device sends, for `stats`.
pub struct BurstSummary {
    objection: Option<String>,
    counters: Arc<BurstCounters>,
}

impl BurstSummary {
    pub fn describe(&self) -> api::Transmit {
        let Self { objection, counters } = self;
        let sent = counters.sent.load(Relaxed);
        let (method, reason) = match objection.clone().or_else(|| counters.fault()) {
            Some(why) => ("af-xdp", why),
            None if sent == 0 => ("burst", "ready, but no batch has been sent that way yet".into()),
            None => ("burst", "the driver takes them".into()),
        };
        api::Transmit {
            method: method.into(),
            reason,
            burst_packets: sent,
            burst_refused: counters.refused.load(Relaxed),
        }
    }
}

fn remove_pairs(first: usize, settings: &config::Daemon) {
    if let Err(error) = TriggerPairs::of(&settings.pin_dir).remove(first) {
        warn!("{error:#}");
    }
}

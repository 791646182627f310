//! The outages of 1,000 protected circuits at 10 ms x 3, when every primary fails at once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use vccv_lab::configs::{own_core, pseudowires};
use vccv_lab::customer::Customer;
use vccv_lab::usage::{StallProbe, Stalls};
use vccv_lab::{Lab, Side, Vccvd, wait};
use vccv_user::api::Session;
use vccv_user::dataplane::Attachment;
use vccv_user::wire::bfd::State;

use super::circulation::{Baselines, attach, frame};

pub const CIRCUITS: u16 = 1000;
/// Every so many circuits, one has a stream of frames.
const WITNESS_STEP: usize = 111;
const PERIOD: Duration = Duration::from_micros(250);
/// Slow pseudowires that a reload adds or removes.
const RELOADED: u32 = 2000;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cut {
    pub during_reload: bool,
    /// The longest time from a primary's last packet to its switch, at either end.
    pub latest_switch_ms: f64,
    /// The longest gap in a witness's frames.
    pub longest_outage_ms: f64,
    pub host_stalls: Stalls,
}

pub struct Protected<'a> {
    daemons: [Vccvd; 2],
    /// The primaries cross it.
    wire: [Attachment; 2],
    /// Keep both of its programs attached somewhere. Otherwise the kernel would patch its own code
    /// for a cut, and the two directions would fail at different times.
    _spares: [Attachment; 2],
    customers: [Customer; 2],
    baselines: &'a Baselines,
    _lab: Lab,
}

pub fn forwarding_keys(side: Side) -> String {
    format!(
        "interval = '10ms'\nnext_hop_mac = '{}'\nforward = true\nattachment_circuit = 'ac'\n",
        side.other().mac()
    )
}

/// Primaries are `pw1` to `pw1000`, on the VLANs of those numbers.
fn config(side: Side, others: u32) -> String {
    let common = forwarding_keys(side);
    let pair = |vlan: u32| {
        let backup = vlan + u32::from(CIRCUITS);
        pseudowires(side, vlan..vlan + 1, &format!("{common}circuit_vlan = {vlan}"))
            + &pseudowires(
                side,
                backup..backup + 1,
                &format!("{common}interface = 'eth1'\nbackup_for = 'pw{vlan}'"),
            )
    };
    let slow =
        format!("interval = '1s'\ninterface = 'eth1'\nnext_hop_mac = '{}'", side.other().mac());
    own_core(side)
        + &(1..=CIRCUITS.into()).map(pair).collect::<String>()
        + &pseudowires(side, 5000..5000 + others, &slow)
}

impl<'a> Protected<'a> {
    pub fn start(baselines: &'a Baselines) -> Result<Self> {
        let lab = Lab::empty()?;
        lab.side(Side::A).ip(&format!(
            "link add eth1 type veth peer name eth1 netns {}",
            lab.side(Side::B).path()
        ))?;
        let [a, b] = Side::BOTH.map(|side| {
            let (name, pe, mac) = (side.name(), lab.side(side), side.mac());
            lab.wire.ip(&format!(
                "link add {name} index {} up type veth peer name eth0 netns {}",
                10 + side as u32,
                pe.path()
            ))?;
            pe.ip(&format!("link set eth0 address {mac} up\nlink set eth1 address {mac} up"))?;
            anyhow::Ok((attach(&baselines.redirect, &lab.wire, name)?, Customer::attach(pe, "ac")?))
        });
        let ((wire_a, a), (wire_b, b)) = (a?, b?);
        lab.wire.ip("link add spare0 type veth peer name spare1")?;
        let _spares = [
            attach(&baselines.redirect, &lab.wire, "spare0")?,
            attach(&baselines.empty, &lab.wire, "spare1")?,
        ];
        let daemons = Vccvd::pair(&lab, |side| config(side, 0))?;
        Ok(Self {
            daemons,
            wire: [wire_a, wire_b],
            _spares,
            customers: [a, b],
            baselines,
            _lab: lab,
        })
    }

    fn primaries(daemon: &Vccvd) -> Result<impl Iterator<Item = Session>> {
        Ok(daemon
            .sessions()?
            .into_iter()
            .filter(|s| s.forwarding.as_ref().is_some_and(|f| f.backup.is_some())))
    }

    fn wait_for_primaries(&self, are_active: bool) -> Result<()> {
        let is_wrong = |s: &Session| {
            s.forwarding.as_ref().is_some_and(|f| f.active != (f.backup.is_some() == are_active))
        };
        wait::within(Duration::from_secs(30), "the circuits to settle", || {
            wait::pause(Duration::from_millis(500))?;
            for daemon in &self.daemons {
                if let Some(session) = daemon.sessions()?.into_iter().find(is_wrong) {
                    anyhow::bail!("{}", daemon.ctl(&format!("show {}", session.name))?);
                }
            }
            Ok(true)
        })
    }

    /// Cuts every primary `turns` times with nothing else going on, and as often during a reload
    /// of both daemons, each time further into it.
    pub fn cuts(&self, turns: u32) -> Result<Vec<Cut>> {
        let mut cuts = (0..turns).map(|_| self.cut(None)).collect::<Result<Vec<Cut>>>()?;
        let rewrite = |others: u32| {
            Side::BOTH
                .iter()
                .try_for_each(|&side| self.daemons[side as usize].rewrite(&config(side, others)))
        };
        rewrite(RELOADED)?;
        let span = self.reload()?;
        for turn in 0..turns {
            rewrite(0).and_then(|()| self.reload())?;
            rewrite(RELOADED)?;
            cuts.push(self.cut(Some(span * turn / turns))?);
        }
        rewrite(0).and_then(|()| self.reload()).map(|_| cuts)
    }

    /// Returns how long the quicker of the two took.
    fn reload(&self) -> Result<Duration> {
        let start = Instant::now();
        let [a, b] = scope(|scope| {
            let threads = self
                .daemons
                .each_ref()
                .map(|daemon| scope.spawn(|| daemon.ctl("reload").map(|_| start.elapsed())));
            threads.map(|thread| thread.join().map_err(|_| anyhow!("a reload panicked"))?)
        });
        Ok(a?.min(b?))
    }

    /// `reload` is how long before the cut a reload starts.
    fn cut(&self, reload: Option<Duration>) -> Result<Cut> {
        self.wait_for_primaries(true)?;
        wait::pause(Duration::from_secs(4))?;
        let (mut host_stalls, mut during_reload, mut cut_at) =
            (Stalls::default(), false, UNIX_EPOCH);
        let longest_outage = self.longest_gap(|| {
            scope(|scope| {
                let reloading = reload.map(|_| scope.spawn(|| self.reload()));
                sleep(reload.unwrap_or_default());
                let probe = StallProbe::start();
                during_reload = reloading.as_ref().is_some_and(|thread| !thread.is_finished());
                cut_at = std::time::SystemTime::now();
                self.wire.iter().try_for_each(|link| link.switch_to(&self.baselines.empty))?;
                sleep(Duration::from_millis(60));
                host_stalls = probe.finish()?;
                sleep(Duration::from_millis(200));
                Ok(())
            })
        })?;
        self.wait_for_primaries(false)?;
        let mut latest_us: u32 = 0;
        for daemon in &self.daemons {
            for primary in Self::primaries(daemon)? {
                let history = daemon
                    .session(&primary.name)?
                    .detail
                    .map(|detail| detail.history)
                    .unwrap_or_default();
                let down = history.iter().rfind(|change| {
                    change.old_state == State::Up && change.new_state == State::Down
                });
                let down = down.filter(|down| {
                    humantime::parse_rfc3339(&down.time).is_ok_and(|time| time > cut_at)
                });
                latest_us = latest_us.max(
                    down.and_then(|down| down.silence_us)
                        .ok_or_else(|| anyhow!("{} did not time out", primary.name,))?,
                );
            }
        }
        self.wire.iter().try_for_each(|link| link.switch_to(&self.baselines.redirect))?;
        let (latest_switch_ms, longest_outage_ms) =
            (f64::from(latest_us) / 1e3, longest_outage.as_secs_f64() * 1e3);
        Ok(Cut { during_reload, latest_switch_ms, longest_outage_ms, host_stalls })
    }

    /// Streams frames on the witnesses while `work` runs.
    fn longest_gap(&self, work: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let (sender, receiver) = (self.customers[0].socket()?, self.customers[1].socket()?);
        let frames: Vec<Vec<u8>> =
            (1..=CIRCUITS).step_by(WITNESS_STEP).map(|vlan| frame(64, vlan, CIRCUITS)).collect();
        let (is_over, start) = (AtomicBool::new(false), Instant::now());
        let send = || {
            // Above the engines, or they would hold up the very frames that time them.
            vccv_user::dataplane::thread::set_realtime(90)?;
            while !is_over.load(Relaxed) && start.elapsed() < Duration::from_secs(30) {
                frames.iter().try_for_each(|frame| sender.send(frame))?;
                sleep(PERIOD);
            }
            anyhow::Ok(())
        };
        scope(|scope| {
            let sending = scope.spawn(send);
            sleep(Duration::from_millis(50));
            let result = work();
            is_over.store(true, Relaxed);
            sending.join().map_err(|_| anyhow!("the sender panicked"))?.and(result)
        })?;
        let (end, arrivals) = (UNIX_EPOCH.elapsed()?, receiver.collect(Duration::ZERO)?);
        let mut longest = Duration::ZERO;
        for witness in &frames {
            let times =
                arrivals.iter().filter(|(_, frame)| frame == witness).map(|(time, _)| *time);
            let times: Vec<Duration> = times.chain([end]).collect();
            ensure!(times.len() > 1, "a witness's frames do not get through");
            longest = times
                .windows(2)
                .map(|pair| pair[1].saturating_sub(pair[0]))
                .fold(longest, Duration::max);
        }
        Ok(longest)
    }
}

//! Two speakers of one make that face each other under a load.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use vccv_lab::contender::{self, Contender, Speaker};
use vccv_lab::usage;
use vccv_lab::veth::Veth;
use vccv_lab::{Lab, Side, Vccvd, wait};

use super::builds::Build;
use super::observer::METRICS;

const STAGNANT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Load {
    pub contender: Contender,
    pub sessions: u32,
    pub interval_us: u32,
    /// Run `vccvctl show --json` and a scrape on side A every second.
    pub show: bool,
    pub veth: Veth,
}

impl Load {
    pub const fn new(contender: Contender, sessions: u32, interval_us: u32) -> Self {
        Self { contender, sessions, interval_us, show: false, veth: Veth::Plain }
    }

    /// Whether only the number of sessions and the watching differ.
    pub fn is_like(self, other: Self) -> bool {
        (self.contender, self.interval_us) == (other.contender, other.interval_us)
    }

    /// FRR needs tens of seconds to read a thousand peers.
    fn time_to_come_up(self) -> Duration {
        let each = Duration::from_micros(if self.contender.is_ours() { 120 } else { 25_000 });
        (Duration::from_secs(5) + each * self.sessions).min(Duration::from_secs(60))
    }

    /// Jitter only shortens gaps, so sessions that keep their promise send at least this often.
    pub fn promised_rate(self) -> f64 {
        f64::from(self.sessions) * 1e6 / f64::from(self.interval_us)
    }
}

pub struct Running {
    pub speakers: [Speaker; 2],
    pub lab: Lab,
    /// When the second speaker was started.
    began: Instant,
}

impl Running {
    /// Returns as soon as both speakers run.
    pub fn spawn(load: Load, settings: &str) -> Result<Self> {
        Self::spawn_in(contender::lab(load.veth)?, load, settings)
    }

    fn spawn_in(lab: Lab, load: Load, settings: &str) -> Result<Self> {
        let metrics = if load.show { format!("metrics = '{METRICS}'\n") } else { String::new() };
        let settings = metrics + settings;
        let start = |side| {
            Speaker::start(load.contender, &lab, side, load.sessions, load.interval_us, &settings)
        };
        let a = start(Side::A)?;
        let began = Instant::now();
        let [a, b] = [a, start(Side::B)?].map(Speaker::ready);
        Ok(Self { speakers: [a?, b?], lab, began })
    }

    /// Returns how long the sessions took to come Up, if they did.
    pub fn start(load: Load, settings: &str) -> Result<(Self, Option<f64>)> {
        let running = Self::spawn(load, settings)?;
        let up_after = running.come_up(load)?;
        Ok((running, up_after))
    }

    fn come_up(&self, load: Load) -> Result<Option<f64>> {
        let (end, total) = (Instant::now() + load.time_to_come_up(), load.sessions as usize);
        let (mut most, mut rose_at) = (0, Instant::now());
        // An overloaded speaker flaps for ever, so there is no waiting without progress.
        while most < total && Instant::now() < end && (most == 0 || rose_at.elapsed() < STAGNANT) {
            // Asking often would slow a loaded daemon down.
            wait::pause(Duration::from_millis(250))?;
            let up = self.fewest_up();
            if up > most {
                (most, rose_at) = (up, Instant::now());
            }
        }
        Ok((most == total).then(|| self.began.elapsed().as_secs_f64()))
    }

    /// Returns once every session is Up and the start is over.
    pub fn up(load: Load, settings: &str) -> Result<Self> {
        Self::of_build(&Build::Own, load, settings)
    }

    /// As [`Self::up`], with both daemons from one build.
    pub fn of_build(build: &Build, load: Load, settings: &str) -> Result<Self> {
        let lab = contender::lab(load.veth)?;
        Side::BOTH.into_iter().try_for_each(|side| build.install(&lab, side))?;
        let running = Self::spawn_in(lab, load, settings)?;
        ensure!(running.come_up(load)?.is_some(), "{} sessions did not come Up", load.sessions);
        wait::pause(Duration::from_secs(1))?;
        running.settle(load);
        Ok(running)
    }

    /// Replaces both daemons' files, for a reload.
    pub fn rewrite(&self, load: Load, settings: &str) -> Result<()> {
        Side::BOTH.into_iter().zip(self.daemons()).try_for_each(|(side, daemon)| {
            let sessions =
                contender::our_config(load.contender, side, load.sessions, load.interval_us);
            daemon.rewrite(&(settings.to_owned() + &sessions))
        })
    }

    /// The sessions that are Up at the side that has fewer. One that does not answer has none.
    pub fn fewest_up(&self) -> usize {
        self.speakers.iter().map(|speaker| speaker.up().unwrap_or(0)).min().unwrap_or(0)
    }

    /// Waits for the negotiated rate. If it never comes, what is measured next shows that.
    pub fn settle(&self, load: Load) {
        let patience = Duration::from_secs(6) + Duration::from_micros(120) * load.sessions;
        let is_settled = || {
            let meter = Meter::start(self)?;
            wait::pause(Duration::from_millis(300))?;
            Ok(meter.finish(self)?.slower_rate >= load.promised_rate() && !self.overloads()?.1)
        };
        wait::within(patience, "the negotiated rate", is_settled).ok();
    }

    /// The speakers that are ours.
    pub fn daemons(&self) -> impl Iterator<Item = &Vccvd> {
        self.speakers.iter().filter_map(|speaker| match speaker {
            Speaker::Ours(daemon) => Some(daemon),
            Speaker::Theirs(_) => None,
        })
    }

    pub fn downs(&self) -> Result<u64> {
        self.speakers.iter().map(Speaker::downs).sum()
    }

    fn sent(&self) -> Result<[u64; 2]> {
        Ok([
            usage::packets_sent(self.lab.side(Side::A))?,
            usage::packets_sent(self.lab.side(Side::B))?,
        ])
    }

    /// Overload episodes, and whether one is going on.
    pub fn overloads(&self) -> Result<(u64, bool)> {
        let mut total = (0, false);
        for daemon in self.daemons() {
            for engine in daemon.stats()?.engines {
                total = (
                    total.0 + engine.overloads,
                    total.1 || engine.full || engine.stretch_percent > 100,
                );
            }
        }
        Ok(total)
    }
}

/// Counts packets and CPU time, without this process's own.
pub struct Meter {
    sent: [u64; 2],
    spared_seconds: f64,
    start: Instant,
}

pub struct Reading {
    pub seconds: f64,
    /// Packets a second: the mean of the two sides, and the lower.
    pub rate: f64,
    pub slower_rate: f64,
    pub cpu_ns_per_packet: f64,
}

impl Meter {
    pub fn start(running: &Running) -> Result<Self> {
        Ok(Self {
            sent: running.sent()?,
            spared_seconds: usage::idle_seconds()? + usage::process_seconds(std::process::id())?,
            start: Instant::now(),
        })
    }

    pub fn finish(self, running: &Running) -> Result<Reading> {
        let end = Self::start(running)?;
        let seconds = (end.start - self.start).as_secs_f64();
        let busy = 2.0 * seconds - (end.spared_seconds - self.spared_seconds);
        let [a, b] = [0, 1].map(|side| (end.sent[side] - self.sent[side]) as f64);
        Ok(Reading {
            seconds,
            rate: (a + b) / 2.0 / seconds,
            slower_rate: a.min(b) / seconds,
            cpu_ns_per_packet: busy * 1e9 / (a + b).max(1.0),
        })
    }
}

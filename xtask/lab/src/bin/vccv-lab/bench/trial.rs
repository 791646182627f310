//! One contender at one load for a set time.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use vccv_lab::{Lab, Side, wait};
use vccv_user::engine::Entry;

use super::contender::{self, Contender, Speaker};
use super::witness::Witness;
use crate::usage::{self, StallProbe, Stalls};

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Load {
    pub contender: Contender,
    pub sessions: u32,
    pub interval_us: u32,
    /// Run `vccvctl show --json` on side A every second.
    pub show: bool,
}

impl Load {
    /// Jitter only shortens gaps, so sessions that keep their promise send at least this often.
    fn promised_rate(self) -> f64 {
        f64::from(self.sessions) * 1e6 / f64::from(self.interval_us)
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    /// Why the load was not held.
    pub failure: Option<String>,
    pub seconds: f64,
    pub up_after_s: f64,
    pub false_downs: u64,
    /// Each way.
    pub packets_per_second: f64,
    /// To send one packet and receive one.
    pub cpu_ns_per_packet: f64,
    pub resident_mib: f64,
    pub peak_resident_mib: f64,
    /// Ours only: the engine's table and all maps.
    pub bytes_per_session: Option<u64>,
    pub largest_gap_ms: f64,
    /// The median, on the wire.
    pub detection_ms: Option<f64>,
    pub host_stalls: Stalls,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub load: Load,
    #[serde(flatten)]
    pub figures: Figures,
}

pub struct Running {
    pub speakers: [Speaker; 2],
    pub lab: Lab,
}

impl Running {
    /// Returns how long the sessions took to come Up, if they did.
    pub fn start(load: Load, settings: &str) -> Result<(Self, Option<f64>)> {
        let lab = contender::lab()?;
        let start = |side| {
            Speaker::start(load.contender, &lab, side, load.sessions, load.interval_us, settings)
        };
        let a = start(Side::A)?;
        let began = Instant::now();
        let [a, b] = [a, start(Side::B)?].map(Speaker::ready);
        let speakers = [a?, b?];
        let all_up = wait::within(Duration::from_secs(15), "every session", || {
            // Asking often would slow a loaded daemon down.
            wait::pause(Duration::from_millis(250))?;
            Ok(speakers
                .iter()
                .all(|speaker| speaker.up().is_ok_and(|up| up == load.sessions as usize)))
        });
        wait::check_interrupt()?;
        Ok((Self { speakers, lab }, all_up.ok().map(|()| began.elapsed().as_secs_f64())))
    }

    fn downs(&self) -> Result<u64> {
        self.speakers.iter().map(Speaker::downs).sum()
    }

    fn sent(&self) -> Result<[u64; 2]> {
        Ok([
            usage::packets_sent(self.lab.side(Side::A))?,
            usage::packets_sent(self.lab.side(Side::B))?,
        ])
    }

    /// Overload episodes, and whether one is going on.
    fn overloads(&self) -> Result<(u64, bool)> {
        let mut total = (0, false);
        for speaker in &self.speakers {
            let Speaker::Ours(daemon) = speaker else { continue };
            for engine in daemon.stats()?.engines {
                total = (total.0 + engine.overloads, total.1 || engine.stretch_percent > 100);
            }
        }
        Ok(total)
    }
}

/// `detect` adds a cut at the end, to measure detection.
pub fn run(load: Load, span: Duration, detect: bool) -> Result<Trial> {
    let (running, up_after) = Running::start(load, "")?;
    let Some(up_after_s) = up_after else {
        return Ok(Trial {
            load,
            figures: Figures { failure: Some("did not come Up".into()), ..Figures::default() },
        });
    };
    // Polls settle, and whatever the start-up burst disturbed recovers.
    wait::pause(Duration::from_secs(1))?;
    let patience = Duration::from_secs(4) + Duration::from_micros(120) * load.sessions;
    // If it never comes, the run fails and says how.
    wait::within(patience, "the negotiated rate", || {
        let (before, start) = (running.sent()?, Instant::now());
        wait::pause(Duration::from_millis(300))?;
        let (after, due) = (running.sent()?, load.promised_rate() * start.elapsed().as_secs_f64());
        Ok(!running.overloads()?.1 && (0..2).all(|side| (after[side] - before[side]) as f64 >= due))
    })
    .ok();
    let mut witness = Witness::new(&running.lab)?;
    let mut figures = Figures { up_after_s, ..hold(&running, load, span, &mut witness)? };
    if detect && figures.failure.is_none() {
        running.lab.cut(Side::A, "")?;
        wait::pause(
            Duration::from_micros(3 * u64::from(load.interval_us)) + Duration::from_millis(1100),
        )?;
        witness.read()?;
        witness.detections.sort();
        figures.detection_ms =
            witness.detections.get(witness.detections.len() / 2).map(|d| d.as_secs_f64() * 1e3);
    }
    Ok(Trial { load, figures })
}

fn hold(running: &Running, load: Load, span: Duration, witness: &mut Witness) -> Result<Figures> {
    let own_cpu = || usage::process_seconds(std::process::id());
    let (downs, overloads) = (running.downs()?, running.overloads()?);
    let probe = StallProbe::start();
    let (sent, idle, own, start) =
        (running.sent()?, usage::idle_seconds()?, own_cpu()?, Instant::now());
    let mut failure: Option<String> = None;
    for second in 1..=span.as_secs() {
        if failure.is_some() {
            break;
        }
        if let (true, Speaker::Ours(daemon)) = (load.show, &running.speakers[0]) {
            anyhow::ensure!(
                daemon.ctl_command("show --json").stdout(Stdio::null()).status()?.success(),
                "show failed"
            );
        }
        wait::pause(Duration::from_secs(second).saturating_sub(start.elapsed()))?;
        witness.read()?;
        if running.downs()? > downs {
            failure = Some(format!("false down after {second} s"));
        } else if overloads.1 || running.overloads()?.0 > overloads.0 {
            failure = Some(format!("overloaded after {second} s"));
        }
    }
    let (now_sent, seconds) = (running.sent()?, start.elapsed().as_secs_f64());
    let busy = 2.0 * seconds - (usage::idle_seconds()? - idle) - (own_cpu()? - own);
    let [a, b] = [0, 1].map(|side| (now_sent[side] - sent[side]) as f64);
    if failure.is_none() && a.min(b) / seconds < load.promised_rate() {
        failure = Some("below the negotiated rate".into());
    }
    let pid = running.speakers[0].pid();
    let is_ours = matches!(running.speakers[0], Speaker::Ours(_));
    let map_bytes = is_ours.then(|| usage::map_bytes(pid)).transpose()?;
    Ok(Figures {
        failure,
        seconds,
        false_downs: running.downs()? - downs,
        packets_per_second: (a + b) / 2.0 / seconds,
        cpu_ns_per_packet: busy * 1e9 / (a + b).max(1.0),
        resident_mib: usage::memory_mib(pid, "VmRSS:")?,
        peak_resident_mib: usage::memory_mib(pid, "VmHWM:")?,
        bytes_per_session: map_bytes
            .map(|bytes| bytes / u64::from(load.sessions) + Entry::FOOTPRINT as u64),
        largest_gap_ms: witness.largest_gap.as_secs_f64() * 1e3,
        host_stalls: probe.finish()?,
        ..Figures::default()
    })
}

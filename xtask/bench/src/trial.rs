//! One contender at one load for a set time.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use vccv_lab::usage::{self, StallProbe, Stalls};
use vccv_lab::{Side, wait};
use vccv_user::engine::Entry;

use super::observer;
use super::running::{Load, Meter, Running};
use super::witness::Witness;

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
    /// How many times `show --json` and a scrape ran.
    pub shows: u32,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub load: Load,
    #[serde(flatten)]
    pub figures: Figures,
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
    running.settle(load);
    let mut witness = Witness::new(&running.lab)?;
    let mut hold = || hold(&running, load, span, &mut witness);
    let (figures, shows) = match running.daemons().next().filter(|_| load.show) {
        Some(daemon) => observer::during(daemon, running.lab.side(Side::A), hold)?,
        None => (hold()?, 0),
    };
    let mut figures = Figures { up_after_s, shows, ..figures };
    if detect && figures.failure.is_none() {
        figures.detection_ms = detection_ms(&running, load.interval_us, &mut witness)?;
    }
    Ok(Trial { load, figures })
}

/// Cuts the witnesses, and returns the median time until they say so.
pub fn detection_ms(
    running: &Running,
    interval_us: u32,
    witness: &mut Witness,
) -> Result<Option<f64>> {
    witness.read()?;
    running.lab.cut(Side::A, "")?;
    wait::pause(Duration::from_micros(3 * u64::from(interval_us)) + Duration::from_millis(1100))?;
    witness.read()?;
    witness.detections.sort();
    Ok(witness.detections.get(witness.detections.len() / 2).map(|d| d.as_secs_f64() * 1e3))
}

fn hold(running: &Running, load: Load, span: Duration, witness: &mut Witness) -> Result<Figures> {
    let (downs, overloads) = (running.downs()?, running.overloads()?);
    let probe = StallProbe::start();
    let (meter, start) = (Meter::start(running)?, Instant::now());
    let mut failure: Option<String> = None;
    while failure.is_none() && start.elapsed() < span {
        let second = start.elapsed().as_secs() + 1;
        wait::pause(Duration::from_secs(second).saturating_sub(start.elapsed()))?;
        witness.read()?;
        if running.downs()? > downs {
            failure = Some(format!("false down after {second} s"));
        } else if overloads.1 || running.overloads()?.0 > overloads.0 {
            failure = Some(format!("overloaded after {second} s"));
        }
    }
    let reading = meter.finish(running)?;
    if failure.is_none() && reading.slower_rate < load.promised_rate() {
        failure = Some("below the negotiated rate".into());
    }
    let pid = running.speakers[0].pid();
    let map_bytes = load.contender.is_ours().then(|| usage::map_bytes(pid)).transpose()?;
    Ok(Figures {
        failure,
        seconds: reading.seconds,
        false_downs: running.downs()? - downs,
        packets_per_second: reading.rate,
        cpu_ns_per_packet: reading.cpu_ns_per_packet,
        resident_mib: usage::memory_mib(pid, "VmRSS:")?,
        peak_resident_mib: usage::memory_mib(pid, "VmHWM:")?,
        bytes_per_session: map_bytes
            .map(|bytes| bytes / u64::from(load.sessions) + Entry::FOOTPRINT as u64),
        largest_gap_ms: witness.largest_gap.as_secs_f64() * 1e3,
        host_stalls: probe.finish()?,
        ..Figures::default()
    })
}

//! More sessions than one core can hold: none may go down, and a real failure must be found.

use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::usage::{StallProbe, Stalls};
use vccv_lab::wait;

use super::report::grouped;
use super::running::{Load, Running};
use super::trial::detection_ms;
use super::witness::Witness;

/// How the load comes about.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Onset {
    ColdStart,
    /// To half the capacity.
    ReloadAdds,
    /// From ten times the interval.
    ReloadShortens,
}

/// Each with its load, in times the capacity.
pub const RUNS: [(f64, Onset); 10] = [
    (1.1, Onset::ColdStart),
    (1.1, Onset::ReloadAdds),
    (1.5, Onset::ColdStart),
    (1.5, Onset::ReloadShortens),
    (2.0, Onset::ColdStart),
    (2.0, Onset::ReloadAdds),
    (2.5, Onset::ColdStart),
    (3.0, Onset::ColdStart),
    (3.0, Onset::ReloadAdds),
    (3.0, Onset::ReloadShortens),
];

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Overload {
    #[serde(flatten)]
    pub load: Load,
    pub onset: Onset,
    /// At both ends, since they started.
    pub false_downs: u64,
    /// At the end.
    pub up: usize,
    pub stretch_percent: u16,
    /// Times that the kernel kept an engine off its CPU.
    pub scheduler_stalls: u64,
    pub host_stalls: Stalls,
    /// Of a cut at the end.
    pub detection_ms: Option<f64>,
}

pub fn run(capacity: Load, (factor, onset): (f64, Onset), span: Duration) -> Result<Overload> {
    let load = Load { sessions: (f64::from(capacity.sessions) * factor) as u32, ..capacity };
    let settings = format!("max_sessions = {}\n", load.sessions);
    let running = match onset {
        Onset::ColdStart => Running::spawn(load, &settings)?,
        Onset::ReloadAdds => {
            Running::up(Load { sessions: capacity.sessions / 2, ..load }, &settings)?
        }
        Onset::ReloadShortens => {
            Running::up(Load { interval_us: 10 * load.interval_us, ..load }, &settings)?
        }
    };
    let (probe, start) = (StallProbe::start(), Instant::now());
    if onset != Onset::ColdStart {
        running.rewrite(load, &settings)?;
        running.daemons().try_for_each(|daemon| daemon.signal(Signal::SIGHUP))?;
    }
    wait::pause(span.saturating_sub(start.elapsed()))?;
    let stats: Vec<_> = running.daemons().map(|daemon| daemon.stats()).collect::<Result<_>>()?;
    let engines = || stats.iter().flat_map(|stats| &stats.engines);
    let stretch_percent = engines().map(|engine| engine.stretch_percent).max().unwrap_or(100);
    let (host_stalls, mut witness) = (probe.finish()?, Witness::new(&running.lab)?);
    let interval_us = load.interval_us * u32::from(stretch_percent) / 100;
    wait::pause(Duration::from_micros(3 * u64::from(interval_us)))?;
    Ok(Overload {
        load,
        onset,
        false_downs: stats.iter().map(|stats| stats.down_count).sum(),
        up: stats.iter().map(|stats| stats.sessions_up).min().unwrap_or(0),
        stretch_percent,
        scheduler_stalls: engines().map(|engine| engine.scheduler_stalls).sum(),
        host_stalls,
        detection_ms: detection_ms(&running, interval_us, &mut witness)?,
    })
}

pub fn markdown(runs: &[Overload]) -> String {
    let row = |run: &Overload| {
        let onset = match run.onset {
            Onset::ColdStart => "Cold start",
            Onset::ReloadAdds => "A reload adds them",
            Onset::ReloadShortens => "A reload shortens intervals",
        };
        format!(
            "| {} | {onset} | {} | {} | {} % | {} | {} |\n",
            grouped(run.load.sessions.into()),
            run.false_downs,
            grouped(run.up as f64),
            run.stretch_percent,
            run.detection_ms.map_or("not found".into(), |ms| format!("{ms:.1} ms")),
            run.host_stalls,
        )
    };
    "| Sessions | Onset | False downs | Up | Intervals | Detection | Host stalls (longest) |\n\
     |--:|---|--:|--:|--:|--:|--:|\n"
        .to_owned()
        + &runs.iter().map(row).collect::<String>()
}

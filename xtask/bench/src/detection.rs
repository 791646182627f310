//! How long after the detection time failures are found, under load.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::configs::NO_STAND_IN;
use vccv_lab::contender::{Speaker, WITNESSES};
use vccv_lab::usage::{self, CPUS, StallProbe, Stalls};
use vccv_lab::{Side, on_own_thread, wait};
use vccv_user::api::{Event, Request};
use vccv_user::ctl::Reply;
use vccv_user::wire::bfd::State;

use super::quantile;
use super::running::{Load, Running};
use super::witness::Witness;

/// In milliseconds after each session's detection time.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Delays {
    pub earliest_ms: f64,
    pub p99_ms: f64,
    pub latest_ms: f64,
}

impl Delays {
    fn new(ms: &mut [f64]) -> Self {
        let [earliest_ms, p99_ms, latest_ms] = [0.0, 0.99, 1.0].map(|share| quantile(ms, share));
        Self { earliest_ms, p99_ms, latest_ms }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Detection {
    /// Up meanwhile.
    pub sessions: u32,
    pub failures: usize,
    /// Left out of the delays, because the host stalled during their cut.
    pub failures_in_stalls: usize,
    #[serde(flatten)]
    pub delays: Delays,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct MassFailure {
    pub sessions: u32,
    #[serde(flatten)]
    pub delays: Delays,
    /// The control plane did not share the engine's core.
    pub spare_core: bool,
    /// When a `watch` client had read the event.
    pub latest_report_ms: f64,
    pub host_stalls: Stalls,
}

fn detection_ms(load: Load) -> f64 {
    3.0 * f64::from(load.interval_us) / 1e3
}

/// Cuts the witnesses again and again, and times their Down packets on the wire.
pub fn few_at_a_time(load: Load, cuts: usize) -> Result<Detection> {
    let running = Running::up(load, "")?;
    let (mut delays, mut failures_in_stalls): (Vec<f64>, usize) = Default::default();
    let mut witness = Witness::new(&running.lab)?;
    // nftables would stall every CPU while it patches its hook into the kernel.
    let set_port = |state: &str| {
        running.lab.wire.run(&format!("bridge link set dev {} state {state}", Side::A.name()))
    };
    for _ in 0..cuts {
        wait::pause(Duration::from_micros(5 * u64::from(load.interval_us)))?;
        set_port("disabled")?;
        let probe = StallProbe::start();
        wait::until("every cut session to be found", || {
            witness.read().map(|()| witness.detections.len() == WITNESSES as usize)
        })?;
        if probe.finish()?.over_1_ms > 0 {
            failures_in_stalls += witness.detections.len();
        } else {
            let late = |after: &Duration| after.as_secs_f64() * 1e3 - detection_ms(load);
            delays.extend(witness.detections.iter().map(late));
        }
        witness.detections.clear();
        set_port("forwarding")?;
        wait::until("the cut sessions to come Up", || {
            Ok(running.fewest_up() == load.sessions as usize)
        })?;
    }
    ensure!(!delays.is_empty(), "the host stalled during every cut");
    Ok(Detection {
        sessions: load.sessions,
        failures: delays.len(),
        failures_in_stalls,
        delays: Delays::new(&mut delays),
    })
}

/// Stops one daemon, and reads the other's events. With `spare_core`, the other's control
/// plane moves to the core that this frees.
pub fn all_at_once(load: Load, spare_core: bool) -> Result<MassFailure> {
    let running = Running::up(load, NO_STAND_IN)?;
    let [Speaker::Ours(a), Speaker::Ours(b)] = &running.speakers else { bail!("not our daemons") };
    if spare_core {
        usage::move_thread(a.pid(), CPUS[Side::B as usize])?;
    }
    let mut watch = Reply::request(&a.socket, &Request::Watch { snapshot: false })?;
    watch.parse::<Event>()?;
    let probe = StallProbe::start();
    let lines = on_own_thread(|| {
        usage::pin_to(CPUS[Side::B as usize])?;
        b.signal(Signal::SIGSTOP)?;
        read_changes(&mut watch, load.sessions as usize)
    })?;
    let host_stalls = probe.finish()?;
    let (mut delays, mut latest_report_ms): (Vec<f64>, f64) = Default::default();
    for (read_at, line) in lines {
        let Event::State(change) = serde_json::from_str(&line)? else { bail!("not a change") };
        let silence_us = change.silence_us.filter(|_| change.old_state == State::Up);
        let late_ms = f64::from(silence_us.with_context(|| format!("not a timeout: {line}"))?)
            / 1e3
            - detection_ms(load);
        let delay = read_at.duration_since(humantime::parse_rfc3339(&change.time)?);
        latest_report_ms =
            latest_report_ms.max(late_ms + delay.unwrap_or_default().as_secs_f64() * 1e3);
        delays.push(late_ms);
    }
    Ok(MassFailure {
        sessions: load.sessions,
        delays: Delays::new(&mut delays),
        spare_core,
        latest_report_ms,
        host_stalls,
    })
}

/// Each line with the time of its reading. Decoding comes later, so that it delays none.
fn read_changes(watch: &mut Reply, count: usize) -> Result<Vec<(SystemTime, String)>> {
    let mut lines: Vec<(SystemTime, String)> = Vec::with_capacity(count);
    while lines.len() < count {
        let line = watch.next_line()?.context("vccvd closed the connection")?;
        if line.starts_with("{\"event\":\"state\"") {
            lines.push((SystemTime::now(), line));
        }
    }
    Ok(lines)
}

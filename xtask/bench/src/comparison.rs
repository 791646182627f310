//! Two builds side by side: the cost of a heartbeat, of a customer's frame, and of a session.
//!
//! A shared host changes speed from second to second. So the builds take turns, each starting
//! afresh, and each turn gives one ratio.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use vccv_lab::contender::Contender;
use vccv_lab::{usage, wait};
use vccv_user::proto::time::Micros;

use super::builds::Build;
use super::report::grouped;
use super::running::{Load, Meter, Running};
use super::{forwarding, quantile, step};

const TURN: Duration = Duration::from_secs(2);
/// What a daemon with this many sessions uses is taken for its fixed cost.
pub const FEW_SESSIONS: u32 = 100;

#[derive(Debug, Serialize)]
pub struct Comparison {
    what: String,
    unit: &'static str,
    /// Each build's median.
    baseline: f64,
    own: f64,
    /// The median of this build's figure over the baseline's in the same turn.
    ratio: f64,
    ratio_range: [f64; 2],
    turns: usize,
}

impl Comparison {
    /// Each turn has the baseline's figure, and then this build's.
    fn of(what: String, unit: &'static str, turns: &[[f64; 2]]) -> Self {
        let at = |share: f64, of: fn(&[f64; 2]) -> f64| {
            quantile(&mut turns.iter().map(of).collect::<Vec<f64>>(), share)
        };
        let [least, ratio, most] = [0.0, 0.5, 1.0].map(|share| at(share, |turn| turn[1] / turn[0]));
        let (baseline, own) = (at(0.5, |turn| turn[0]), at(0.5, |turn| turn[1]));
        Self { what, unit, baseline, own, ratio, ratio_range: [least, most], turns: turns.len() }
    }
}

/// `load` is for the heartbeats, and `sessions` for the memory.
pub fn run(baseline: &Build, load: Load, sessions: u32, turns: usize) -> Result<Vec<Comparison>> {
    let in_turns = |what: String, measure: &dyn Fn(&Build) -> Result<f64>| {
        // The builds go first in turn, so that a drift in the host's speed favours neither.
        let turn = |turn: usize| {
            let (builds, mut figures) = ([baseline, &Build::Own], [0.0; 2]);
            for index in [turn % 2, 1 - turn % 2] {
                figures[index] = measure(builds[index])?;
            }
            Ok(figures)
        };
        let turns: Vec<[f64; 2]> = step(&what, || (0..turns).map(turn).collect())?;
        anyhow::Ok(Comparison::of(what, "ns", &turns))
    };
    let (count, interval) = (grouped(load.sessions.into()), Micros(load.interval_us.into()));
    let mut rows = vec![
        in_turns(format!("A heartbeat, with {count} sessions at {interval}"), &|build| {
            heartbeat_ns(build, load)
        })?,
        in_turns("A frame of 64 bytes, on a whole port".into(), &|build| {
            forwarding::frame_ns(build, 0)
        })?,
        in_turns("A frame of 64 bytes, among 4,000 VLANs".into(), &|build| {
            forwarding::frame_ns(build, 4000)
        })?,
    ];
    let [theirs, ours] = step("Memory", || {
        Ok([session_bytes(baseline, sessions)?, session_bytes(&Build::Own, sessions)?])
    })?;
    for (index, what) in ["Resident memory", "Heap and maps"].into_iter().enumerate() {
        let what = format!("{what} a session, at {}", grouped(sessions.into()));
        rows.push(Comparison::of(what, "bytes", &[[theirs[index], ours[index]]]));
    }
    Ok(rows)
}

fn heartbeat_ns(build: &Build, load: Load) -> Result<f64> {
    let running = Running::of_build(build, load, "")?;
    let meter = Meter::start(&running)?;
    wait::pause(TURN)?;
    Ok(meter.finish(&running)?.cpu_ns_per_packet)
}

/// What each further session adds to the resident memory, and to the heap and the maps together.
/// Resident memory has only those maps that the daemon has mapped and touched.
fn session_bytes(build: &Build, sessions: u32) -> Result<[f64; 2]> {
    ensure!(sessions > FEW_SESSIONS, "memory is measured with more than {FEW_SESSIONS} sessions");
    let bytes = |sessions: u32| {
        let load = Load::new(Contender::Pseudowires, sessions, 1_000_000);
        let running = Running::of_build(build, load, &format!("max_sessions = {sessions}\n"))?;
        let pid = running.speakers[0].pid();
        let field = |name: &str| usage::memory_mib(pid, name).map(|mib| mib * f64::from(1 << 20));
        anyhow::Ok([field("VmRSS:")?, field("RssAnon:")? + usage::map_bytes(pid)? as f64])
    };
    let (few, many) = (bytes(FEW_SESSIONS)?, bytes(sessions)?);
    Ok([0, 1].map(|index| (many[index] - few[index]) / f64::from(sessions - FEW_SESSIONS)))
}

pub fn markdown(rows: &[Comparison]) -> Result<String> {
    let mut out = String::new();
    if !rows.is_empty() {
        out += "\n## Beside the baseline\n\n| Cost | Baseline | This build | Ratio (range) | Turns |\n|---|--:|--:|--:|--:|\n";
    }
    for Comparison { what, unit, baseline, own, ratio, ratio_range: [least, most], turns } in rows {
        let [baseline, own] = [*baseline, *own].map(grouped);
        writeln!(
            out,
            "| {what} | {baseline} {unit} | {own} {unit} | {ratio:.2} ({least:.2} to {most:.2}) | {turns} |"
        )?;
    }
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_comes_from_one_turn_so_the_hosts_speed_cancels() {
        let row =
            Comparison::of(String::new(), "ns", &[[100.0, 150.0], [400.0, 500.0], [200.0, 100.0]]);
        assert_eq!((row.baseline, row.own), (200.0, 150.0));
        assert_eq!((row.ratio, row.ratio_range), (1.25, [0.5, 1.5]));
    }
}

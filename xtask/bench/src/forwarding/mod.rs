//! Customers' frames: their rate beside other forwarders, and their outage in a mass failure.

mod circulation;
mod forwarder;
mod protection;
mod saturation;

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;
use circulation::Baselines;
use forwarder::{Forwarder, Running};
use protection::{CIRCUITS, Cut, Protected};
use saturation::Saturation;
use serde::Serialize;
use vccv_lab::usage::{self, CPUS};

use super::builds::Build;
use super::quantile;
use super::report::grouped;

const FORWARDERS: [Forwarder; 8] = [
    Forwarder::Redirect,
    Forwarder::Swap,
    Forwarder::Vccv(0),
    Forwarder::Vccv(1),
    Forwarder::Vccv(4000),
    Forwarder::Vxlan,
    Forwarder::OpenVswitch,
    Forwarder::OpenVswitchXdp,
];
const LENGTHS: [usize; 2] = [64, 1500];
const TURN: Duration = Duration::from_secs(1);

/// Medians, for each of [`LENGTHS`].
#[derive(Serialize)]
pub struct Rate {
    forwarder: Forwarder,
    frames_per_second: [f64; 2],
    /// Over the bare redirect's in the same turn.
    cost: [f64; 2],
}

#[derive(Default, Serialize)]
pub struct Forwarding {
    pub rates: Vec<Rate>,
    pub cuts: Vec<Cut>,
    pub saturation: Option<Saturation>,
}

/// The forwarders take turns, because the machine's speed varies.
pub fn rates(turns: usize) -> Result<Vec<Rate>> {
    let baselines = Baselines::load()?;
    let measure = |running: &Running<'_>| {
        anyhow::Ok([running.rate(LENGTHS[0], TURN)?, running.rate(LENGTHS[1], TURN)?])
    };
    let turn = |_| {
        usage::pin_to(CPUS[1])?;
        let rates = FORWARDERS
            .map(|forwarder| measure(&Running::start(forwarder, &Build::Own, &baselines)?));
        rates.into_iter().collect::<Result<Vec<[f64; 2]>>>()
    };
    let turns: Vec<Vec<[f64; 2]>> = vccv_lab::on_own_thread(|| (0..turns).map(turn).collect())?;
    let median = |value: &dyn Fn(&[[f64; 2]], usize) -> f64| {
        [0, 1].map(|length| {
            quantile(&mut turns.iter().map(|turn| value(turn, length)).collect::<Vec<f64>>(), 0.5)
        })
    };
    let rate = |(index, forwarder): (usize, Forwarder)| Rate {
        forwarder,
        frames_per_second: median(&|turn, length| turn[index][length]),
        cost: median(&|turn, length| turn[0][length] / turn[index][length]),
    };
    Ok(FORWARDERS.into_iter().enumerate().map(rate).collect())
}

/// The forwarding core's time for one short frame, among this many VLANs or on a whole port.
pub fn frame_ns(build: &Build, vlans: u16) -> Result<f64> {
    let baselines = Baselines::load()?;
    vccv_lab::on_own_thread(|| {
        usage::pin_to(CPUS[1])?;
        Ok(1e9
            / Running::start(Forwarder::Vccv(vlans), build, &baselines)?.rate(LENGTHS[0], TURN)?)
    })
}

pub fn cuts(turns: u32) -> Result<Vec<Cut>> {
    Protected::start(&Baselines::load()?)?.cuts(turns)
}

pub fn saturation(span: Duration) -> Result<Saturation> {
    vccv_lab::on_own_thread(|| saturation::run(&Baselines::load()?, span))
}

pub fn markdown(Forwarding { rates, cuts, saturation }: &Forwarding) -> Result<String> {
    let mut out = String::new();
    if !rates.is_empty() {
        out += "\n## Forwarding\n\n| Forwarder | Frames/s at 64 bytes | Cost | Frames/s at 1,500 bytes | Cost |\n|---|--:|--:|--:|--:|\n";
    }
    for Rate { forwarder, frames_per_second: [short, long], cost: [a, b] } in rates {
        writeln!(
            out,
            "| {} | {} | {a:.2} | {} | {b:.2} |",
            forwarder.name(),
            grouped(*short),
            grouped(*long)
        )?;
    }
    if !cuts.is_empty() {
        write!(out, "\n## {} primaries fail at once\n\n", grouped(CIRCUITS.into()))?;
        out += "| During a reload | Latest switch | Longest outage | Host stalls (longest) |\n|---|--:|--:|--:|\n";
    }
    for Cut { during_reload, latest_switch_ms, longest_outage_ms, host_stalls: stalls } in cuts {
        let during = if *during_reload { "yes" } else { "no" };
        writeln!(
            out,
            "| {during} | {latest_switch_ms:.1} ms | {longest_outage_ms:.1} ms | {} ({:.1} ms) |",
            stalls.over_1_ms, stalls.longest_ms
        )?;
    }
    let Some(Saturation { frames_per_second, busy_percent, false_downs, host_stalls: stalls }) =
        saturation
    else {
        return Ok(out);
    };
    writeln!(
        out,
        "\nBeside {} frames/s, which keep the forwarding core {busy_percent:.0} % busy, {} sessions at 10 ms had {false_downs} false downs. Host stalls: {} ({:.1} ms).",
        grouped(*frames_per_second),
        grouped(CIRCUITS.into()),
        stalls.over_1_ms,
        stalls.longest_ms
    )?;
    Ok(out)
}

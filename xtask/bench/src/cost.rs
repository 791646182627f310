//! vccv's CPU a packet beside the bare loops'.
//!
//! A shared host changes speed from second to second. So they take turns, with the daemons
//! stopped while the bare loops run, and each turn gives one ratio to each.

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::configs::NO_STAND_IN;
use vccv_lab::wait;

use super::bare::Loop;
use super::running::{Load, Meter, Running};
use super::{bare, quantile};

const TURN: Duration = Duration::from_secs(1);

/// Each figure is the median over the turns.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cost {
    #[serde(flatten)]
    pub load: Load,
    pub cpu_ns_per_packet: f64,
    pub bare_ns_per_packet: f64,
    pub ratio: f64,
    pub bare_burst_ns_per_packet: f64,
    pub burst_ratio: f64,
    /// The cheapest and the dearest turn of the burst loop, which show how steady the host was.
    pub bare_burst_range_ns: [f64; 2],
    pub turns: usize,
    /// Turns with every session Up at its configured interval. The others count too: they are the slow ones.
    pub turns_held: usize,
}

pub fn run(load: Load, turns: usize) -> Result<Cost> {
    let running = Running::up(load, NO_STAND_IN)?;
    // Or one slow second would leave the later turns at longer intervals.
    running.rewrite(load, &format!("{NO_STAND_IN}overload_limit = 1\n"))?;
    running.daemons().try_for_each(|daemon| daemon.ctl("reload").map(drop))?;
    let signal = |signal: Signal| running.daemons().try_for_each(|daemon| daemon.signal(signal));
    // Ours, the copy-mode loop's, and the burst loop's.
    let mut costs: Vec<[f64; 3]> = Vec::new();
    let mut turns_held = 0;
    for _ in 0..turns {
        signal(Signal::SIGSTOP)?;
        let [copy, burst] = [Loop::Copy, Loop::Burst].map(|kind| bare::run(kind, load.veth, TURN));
        signal(Signal::SIGCONT)?;
        // After the stop every session is overdue at once, which is no normal load.
        wait::pause(TURN / 2 + 2 * Duration::from_micros(load.interval_us.into()))?;
        running.settle(load);
        let (downs, overloads) = (running.downs()?, running.overloads()?.0);
        let meter = Meter::start(&running)?;
        wait::pause(TURN)?;
        let reading = meter.finish(&running)?;
        let is_undisturbed =
            running.downs()? == downs && running.overloads()? == (overloads, false);
        turns_held += usize::from(is_undisturbed && reading.slower_rate >= load.promised_rate());
        costs.push([reading.cpu_ns_per_packet, copy?.cpu_ns_per_packet, burst?.cpu_ns_per_packet]);
    }
    let at = |share: f64, of: fn(&[f64; 3]) -> f64| {
        quantile(&mut costs.iter().map(of).collect::<Vec<f64>>(), share)
    };
    let median = |of: fn(&[f64; 3]) -> f64| at(0.5, of);
    Ok(Cost {
        load,
        turns,
        turns_held,
        cpu_ns_per_packet: median(|turn| turn[0]),
        bare_ns_per_packet: median(|turn| turn[1]),
        ratio: median(|turn| turn[0] / turn[1]),
        bare_burst_ns_per_packet: median(|turn| turn[2]),
        burst_ratio: median(|turn| turn[0] / turn[2]),
        bare_burst_range_ns: [0.0, 1.0].map(|share| at(share, |turn| turn[2])),
    })
}

//! vccv's CPU a packet beside the bare loop's.
//!
//! A shared host changes speed from second to second. So the two take turns, with
//! the daemons stopped while the bare loop runs, and each turn gives one ratio.

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::wait;

use super::running::{Load, Meter, Running};
use super::{NO_STAND_IN, bare, quantile};

const TURN: Duration = Duration::from_secs(1);

/// Each figure is the median over the turns.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cost {
    #[serde(flatten)]
    pub load: Load,
    pub cpu_ns_per_packet: f64,
    pub bare_ns_per_packet: f64,
    pub ratio: f64,
    pub turns: usize,
    /// Turns with every session Up at its configured interval. The others count too: they are the slow ones.
    pub turns_held: usize,
}

pub fn run(load: Load, turns: usize) -> Result<Cost> {
    let running = Running::up(load, NO_STAND_IN)?;
    let signal = |signal: Signal| running.daemons().try_for_each(|daemon| daemon.signal(signal));
    let (mut ours, mut floors, mut ratios): (Vec<f64>, Vec<f64>, Vec<f64>) = Default::default();
    let mut turns_held = 0;
    for _ in 0..turns {
        signal(Signal::SIGSTOP)?;
        let floor = bare::run(true, load.veth, TURN)?.cpu_ns_per_packet;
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
        let cost = reading.cpu_ns_per_packet;
        ours.push(cost);
        floors.push(floor);
        ratios.push(cost / floor);
    }
    Ok(Cost {
        load,
        turns,
        turns_held,
        cpu_ns_per_packet: quantile(&mut ours, 0.5),
        bare_ns_per_packet: quantile(&mut floors, 0.5),
        ratio: quantile(&mut ratios, 0.5),
    })
}

//! Whether sessions stay Up beside all the customers' traffic that a core can forward.
//!
//! Two daemons run on the second core. The first forwards, for both PEs and both customers. The
//! core link receives in softirq, as a NIC does, and OAM shares its ring with customers' frames.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use vccv_lab::configs::pseudowires;
use vccv_lab::customer::Customer;
use vccv_lab::usage::{self, CPUS, StallProbe, Stalls};
use vccv_lab::{Lab, Side, Vccvd, wait};

use super::circulation::{Baselines, attach, receive_on, reflected, seed};
use super::protection::{CIRCUITS, forwarding_keys};

/// Half of a veth's ring, whose other half is for the OAM.
const FRAMES: u16 = 128;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Saturation {
    /// Of both PEs together.
    pub frames_per_second: f64,
    /// Of the core that forwards.
    pub busy_percent: f64,
    pub false_downs: u64,
    pub host_stalls: Stalls,
}

pub fn run(baselines: &Baselines, span: Duration) -> Result<Saturation> {
    let (lab, cpu) = (Lab::direct(1)?, CPUS[1].to_string());
    let start = |side: Side| {
        let customer = Customer::attach(lab.side(side), "ac")?;
        let reflector = attach(&baselines.reflect, &customer.host, "eth0")?;
        let keys = forwarding_keys(side);
        let one =
            |vlan: u32| pseudowires(side, vlan..vlan + 1, &format!("{keys}circuit_vlan = {vlan}"));
        let config =
            format!("cpus = [{cpu}]\n") + &(1..=CIRCUITS.into()).map(one).collect::<String>();
        let daemon =
            Vccvd::spawn(&lab, lab.side(side), side.name(), &config, &["taskset", "-c", &cpu])?
                .ready()?;
        for (namespace, device) in [(&customer.host, "eth0"), (lab.side(side), "ac")] {
            receive_on(CPUS[0], namespace, device)?;
        }
        anyhow::Ok((daemon, reflector, customer))
    };
    let ends = [start(Side::A)?, start(Side::B)?];
    usage::pin_to(CPUS[1])?;
    ends.iter().try_for_each(|(daemon, ..)| daemon.wait_all_up())?;
    wait::pause(Duration::from_secs(3))?;
    let host = &ends[0].2.host;
    let downs =
        || ends.iter().map(|(daemon, ..)| Ok(daemon.stats()?.down_count)).sum::<Result<u64>>();
    let read =
        || anyhow::Ok((reflected(host, "eth0")?, Instant::now(), usage::idle_seconds_of(CPUS[0])?));
    let (downs_before, probe) = (downs()?, StallProbe::start());
    seed(host, "eth0", FRAMES, 64, CIRCUITS)?;
    let before = read()?;
    wait::pause(span)?;
    let after = read()?;
    let seconds = (after.1 - before.1).as_secs_f64();
    Ok(Saturation {
        frames_per_second: 4.0 * (after.0 - before.0) as f64 / seconds,
        busy_percent: 100.0 * (1.0 - (after.2 - before.2) / seconds),
        false_downs: downs()? - downs_before,
        host_stalls: probe.finish()?,
    })
}

//! How soon a daemon with many queues is back after a restart and after a crash.

use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::configs::{own_core, pseudowires};
use vccv_lab::{Lab, Side, Vccvd, wait};

use super::quantile;

const PORTS: u32 = 4;
const QUEUES: u32 = 64;
const SESSIONS_A_PORT: u32 = 250;
const ROUNDS: usize = 10;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Recovery {
    pub queues: u32,
    pub sessions: u32,
    pub rounds: usize,
    /// Otherwise they are restarts, and every session is authenticated.
    pub is_crash: bool,
    /// Until the next daemon answers a request.
    pub median_seconds: f64,
    pub longest_seconds: f64,
    /// At both ends.
    pub downs: u64,
}

fn lab() -> Result<Lab> {
    let lab = Lab::empty()?;
    let (size, far) =
        (format!("numrxqueues {QUEUES} numtxqueues {QUEUES}"), lab.side(Side::B).path());
    for port in 0..PORTS {
        let veth =
            format!("link add p{port} up {size} type veth peer name p{port} {size} netns {far}");
        lab.side(Side::A).ip(&veth)?;
        lab.side(Side::B).ip(&format!("link set p{port} up"))?;
    }
    Ok(lab)
}

pub fn run(is_crash: bool) -> Result<Recovery> {
    let auth =
        if is_crash { "" } else { "auth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }" };
    let config = |side: Side| {
        let port = |port: u32| {
            let keys = format!(
                "interface = 'p{port}'\nnext_hop_mac = 'ff:ff:ff:ff:ff:ff'\ninterval = '10ms'\n{auth}"
            );
            pseudowires(side, port * SESSIONS_A_PORT..(port + 1) * SESSIONS_A_PORT, &keys)
        };
        own_core(side) + &(0..PORTS).map(port).collect::<String>()
    };
    let lab = lab()?;
    let [mut near, far] = Vccvd::pair(&lab, config)?;
    let mut times: Vec<f64> = Vec::new();
    for _ in 0..ROUNDS {
        wait::pause(Duration::from_secs(3))?;
        let start = Instant::now();
        if is_crash {
            near.end(Signal::SIGKILL)?;
            near = Vccvd::start(&lab, Side::A, &config(Side::A))?;
        } else {
            near.restart()?;
        }
        times.push(start.elapsed().as_secs_f64());
    }
    wait::pause(Duration::from_secs(2))?;
    Ok(Recovery {
        queues: PORTS * QUEUES,
        sessions: PORTS * SESSIONS_A_PORT,
        rounds: ROUNDS,
        is_crash,
        median_seconds: quantile(&mut times, 0.5),
        longest_seconds: quantile(&mut times, 1.0),
        downs: near.stats()?.down_count + far.stats()?.down_count,
    })
}

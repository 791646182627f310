//! How fast pseudowires follow a route, and what a full, busy routing table costs.

use std::fmt::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use serde::Serialize;
use vccv_lab::configs::own_core;
use vccv_lab::routed::{self, address, core_interfaces, loopback, pseudowire};
use vccv_lab::usage;
use vccv_lab::{Lab, Side, Vccvd, wait};

use super::batch::Batch;
use super::quantile;

const PSEUDOWIRES: u32 = 10_000;
const OTHER_ROUTES: u32 = 1_000_000;
const MOVES: usize = 20;
/// Two intervals: by then, every pseudowire has sent since the change.
const WATCH: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Moves {
    /// From asking for the change until the old uplink's counter last moved.
    pub median_ms: f64,
    pub longest_ms: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Routes {
    pub quiet: Moves,
    pub churning: Moves,
    pub changes_per_second: f64,
    /// Of the daemon's resident memory, from before the other routes to its peak.
    pub growth_mib: f64,
    /// With a quiet table, while the other routes are first loaded, and while they churn.
    pub false_downs: [u64; 3],
    /// Of the whole run.
    pub steal_percent: f64,
}

impl Routes {
    pub fn markdown(&self) -> String {
        let Self { quiet, churning, changes_per_second, growth_mib, false_downs, steal_percent } =
            self;
        let [when_quiet, in_load, in_churn] = false_downs;
        let mut text = String::from(
            "| 10,000 pseudowires moved, 20 times | Median | Longest |\n|---|--:|--:|\n",
        );
        for (name, moves) in
            [("A quiet table", quiet), ("1,000,000 other routes, churning", churning)]
        {
            writeln!(text, "| {name} | {:.1} ms | {:.1} ms |", moves.median_ms, moves.longest_ms)
                .ok();
        }
        text + &format!(
            "\nThe other routes changed {changes_per_second:.0} times a second. Memory grew by {growth_mib:.1} MiB. False downs: {when_quiet} with a quiet table, {in_load} while it was loaded, {in_churn} while it churned. The hypervisor took {steal_percent:.0} % of the cores.\n"
        )
    }
}

fn other_route(ip: &mut Batch, verb: &str, index: u32) -> Result<()> {
    let prefix = std::net::Ipv4Addr::from_bits((16 << 24) + (index << 8));
    ip.queue(&format!("route {verb} {prefix}/24 via {}", address(Side::B, 0, false)))
}

fn time_moves(lab: &Lab) -> Result<Moves> {
    let (mut ip, mut times) = (Batch::start(lab.side(Side::A))?, Vec::<f64>::new());
    for (old, new) in [(0, 1), (1, 0)].into_iter().cycle().take(MOVES) {
        wait::pause(Duration::from_millis(700))?;
        let (far, gateway) = (loopback(Side::B, false), address(Side::B, new, false));
        times.push(lab.side(Side::A).enter(|| {
            // Or the measuring thread would wait behind the churn, and see the end late.
            vccv_user::dataplane::thread::set_realtime(20)?;
            let sent = || usage::sent_by(|name| name == format!("up{old}"));
            let (mut count, start, mut last) = (sent()?, Instant::now(), Duration::ZERO);
            ip.send(&format!("route replace {far} via {gateway}"))?;
            while start.elapsed() < WATCH {
                thread::sleep(Duration::from_micros(200));
                let before = std::mem::replace(&mut count, sent()?);
                // The kernel's own ARP and neighbour discovery come singly, and not in a row.
                if count > before + u64::from(start.elapsed() > last + Duration::from_millis(5)) {
                    last = start.elapsed();
                }
            }
            Ok(last.as_secs_f64() * 1e3)
        })?);
    }
    ip.finish()?;
    Ok(Moves { median_ms: quantile(&mut times, 0.5), longest_ms: quantile(&mut times, 1.0) })
}

/// Returns the changes a second.
fn churn(lab: &Lab, is_over: &AtomicBool) -> Result<f64> {
    let (mut ip, start, mut changes) = (Batch::start(lab.side(Side::A))?, Instant::now(), 0.0);
    while !is_over.load(Relaxed) {
        let index = fastrand::u32(..OTHER_ROUTES);
        ["del", "add"].into_iter().try_for_each(|verb| other_route(&mut ip, verb, index))?;
        changes += 2.0;
    }
    ip.finish().map(|()| changes / start.elapsed().as_secs_f64())
}

pub fn run() -> Result<Routes> {
    usage::with_steal(measure).map(|(routes, steal_percent)| Routes { steal_percent, ..routes })
}

fn measure() -> Result<Routes> {
    let lab = routed::lab(2)?;
    Side::BOTH.into_iter().try_for_each(|side| routed::route(&lab, side, false, &[0]))?;
    let pair = Vccvd::pair(&lab, |side| {
        let all = (0..PSEUDOWIRES).map(|index| pseudowire(side, index, false, "interval = '50ms'"));
        own_core(side) + &core_interfaces(2) + &all.collect::<String>()
    })?;
    let downs = || pair.iter().map(|daemon| Ok(daemon.stats()?.down_count)).sum::<Result<u64>>();
    wait::pause(Duration::from_secs(2))?;
    let (downs_before, quiet) = (downs()?, time_moves(&lab)?);

    let after_quiet = downs()?;
    let (pid, mut ip) = (pair[0].pid(), Batch::start(lab.side(Side::A))?);
    // This resets the peak.
    std::fs::write(format!("/proc/{pid}/clear_refs"), "5")?;
    let memory_before = usage::memory_mib(pid, "VmRSS:")?;
    (0..OTHER_ROUTES).try_for_each(|index| other_route(&mut ip, "add", index))?;
    ip.finish()?;
    let after_load = downs()?;
    let is_over = AtomicBool::new(false);
    let (churning, rate) = thread::scope(|scope| {
        let churner = scope.spawn(|| churn(&lab, &is_over));
        let moves = time_moves(&lab);
        is_over.store(true, Relaxed);
        (moves, churner.join())
    });
    let false_downs = [after_quiet - downs_before, after_load - after_quiet, downs()? - after_load];
    if false_downs != [0; 3] {
        pair.iter().for_each(|daemon| eprintln!("{}", daemon.process.log()));
    }
    Ok(Routes {
        quiet,
        churning: churning?,
        changes_per_second: rate.map_err(|_| anyhow!("the churn panicked"))??,
        growth_mib: usage::memory_mib(pid, "VmHWM:")? - memory_before,
        false_downs,
        steal_percent: 0.0,
    })
}

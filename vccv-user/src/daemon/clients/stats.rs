//! Builds the reply to `stats`.

use anyhow::Result;
use vccv_common::counters::Counters;

use crate::api;
use crate::daemon::monitors::engines::{Scheduling, StallCause, ThreadStats};
use crate::daemon::shell::Daemon;
use crate::dataplane::now;
use crate::engine::Stats;
use crate::proto::drops::DropReason;
use crate::proto::time::{MICROSECOND, SECOND};

pub async fn stats(daemon: &Daemon) -> Result<api::StatsWithServices> {
    let threads = daemon.engines.stats().await?;
    let (pe, devices) = (daemon.pe(), daemon.devices.summary());
    let (counters, settings) = (daemon.counters.counters()?, pe.settings.daemon());
    let ring_overruns = daemon.counters.ring_overruns()?;
    let in_xdp = |field: &dyn Fn(&Counters) -> u64| counters.iter().map(field).sum::<u64>();
    let in_engines =
        |field: &dyn Fn(&Stats) -> u64| threads.iter().map(|(_, t)| field(&t.engine)).sum::<u64>();
    let count = |reason: DropReason| match reason {
        DropReason::Xdp(reason) => in_xdp(&|c| c.dropped.get(reason)),
        DropReason::RingOverrun => {
            ring_overruns + threads.iter().map(|(_, thread)| thread.overruns).sum::<u64>()
        }
        DropReason::Engine(discard) => in_engines(&|e| e.discards[discard as usize]),
        DropReason::Oam(reason) => pe.drops(reason),
        DropReason::TxFailed => in_engines(&|e| e.tx_failed),
    };
    let (near_misses, near_misses_unlisted) = daemon.near_misses.describe(now(), &pe.tables);
    let stats = api::Stats {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        uptime_s: (now() - daemon.process.started) / SECOND,
        sessions: pe.monitors.len(),
        sessions_up: in_engines(&|e| e.up as u64) as usize,
        down_count: in_engines(&|e| e.down_count),
        passed_packets: in_xdp(&|c| c.passed),
        redirected_packets: in_xdp(&|c| c.redirected),
        absorbed_packets: in_xdp(&|c| c.absorbed),
        tx_packets: in_engines(&|e| e.tx_packets),
        stand_in_packets: in_xdp(&|c| c.stood_in),
        sessions_admin_down: in_engines(&|e| e.admin_down as u64) as usize,
        sessions_with_defects: in_engines(&|e| e.with_defects as u64) as usize,
        sessions_unmonitored: in_engines(&|e| e.unmonitored as u64) as usize,
        hook_failures: daemon.hooks.failures(),
        max_sessions: pe.monitors.capacity(),
        drops: DropReason::all().map(|reason| (reason.name().into(), count(reason))).collect(),
        heartbeat_offload: settings.heartbeat_offload,
        pin_dir: devices.is_pinned.then(|| settings.pin_dir.display().to_string()),
        interfaces: devices.describe(),
        engines: threads.iter().map(engine).collect(),
        near_misses,
        near_misses_unlisted,
    };
    Ok(api::StatsWithServices { stats, services: pe.services.counts() })
}

fn engine((scheduling, thread): &(Scheduling, ThreadStats)) -> api::Engine {
    let (e, [p50_us, p99_us, max_us]) = (&thread.engine, thread.engine.lateness_us);
    api::Engine {
        cpu: scheduling.cpu,
        realtime: scheduling.realtime,
        sessions: e.sessions,
        rx_packets: e.rx_packets,
        tx_packets: e.tx_packets,
        busy_us: e.busy / MICROSECOND,
        timer_lateness: api::Lateness { p50_us, p99_us, max_us },
        stalls: e.stalls,
        longest_stall_us: e.longest_stall / MICROSECOND,
        stretch_percent: e.stretch_percent,
        overloads: e.overloads,
        full: e.is_full,
        sessions_waiting: e.waiting,
        host_stalls: thread.stalls_by_cause[StallCause::Host as usize],
        scheduler_stalls: thread.stalls_by_cause[StallCause::Scheduler as usize],
    }
}

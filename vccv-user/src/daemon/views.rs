//! Builds the replies to `show` and `stats`.

use std::collections::BTreeMap;

use anyhow::Result;
use vccv_common::counters::{Counters, Reason};

use super::engines::SNAPSHOTS_PER_JOB;
use super::messages::DROP_REASONS;
use super::record::Record;
use super::wiring::Wiring;
use super::{Core, explain};
use crate::api;
use crate::config::Kind;
use crate::dataplane::now;
use crate::engine::{Snapshot, Stats};
use crate::proto::bfd::Discard;
use crate::proto::bfd::Role;
use crate::proto::circuit::Circuit;
use crate::proto::mep::Misconnection;
use crate::proto::ping::PingType;
use crate::proto::time::{MICROSECOND, MILLISECOND, SECOND};
use crate::wire::bfd::State;

/// The numbers of the sessions that may pass the filter; their state is not known yet.
pub fn select(core: &Core, filter: &api::Filter) -> Result<Vec<u32>> {
    let table = core.table.borrow();
    let mut numbers = match &filter.name {
        Some(name) => vec![table.find(name)?.0],
        None => table.numbers(),
    };
    if let Some(interface) = &filter.interface {
        numbers
            .retain(|&number| table.get(number).is_some_and(|r| r.config.interface == *interface));
    }
    Ok(numbers)
}

/// For at most `SNAPSHOTS_PER_JOB` numbers.
pub async fn sessions(
    core: &Core,
    numbers: &[u32],
    filter: &api::Filter,
) -> Result<Vec<api::Session>> {
    let snapshots = core.engines.snapshot(numbers).await?;
    let table = core.table.borrow();
    let wanted =
        snapshots.iter().filter(|s| filter.state.is_none_or(|state| state == s.condition.state));
    Ok(wanted
        .filter_map(|s| Some(session(core, table.get(s.session)?, s, filter.name.is_some())))
        .collect())
}

fn session(core: &Core, record: &Record, s: &Snapshot, detailed: bool) -> api::Session {
    let faults = core.interface_faults.borrow();
    api::Session {
        name: record.config.name.clone(),
        kind: record.config.kind,
        interface: record.config.interface.clone(),
        state: s.condition.state,
        remote_state: s.remote.state,
        local_diag: s.condition.diag.code(),
        remote_diag: s.remote.diag.code(),
        defects: s.condition.defects.to_vec(),
        reason: explain::not_up(
            record,
            s,
            faults.get(&record.config.interface).map(String::as_str),
        ),
        state_for_ms: (now() - s.since) / MILLISECOND,
        local_discriminator: s.discriminator,
        remote_discriminator: s.remote.discriminator,
        tx_interval_us: s.tx_interval_us,
        rx_interval_us: s.rx_interval_us,
        detection_time_us: if s.remote.discriminator == 0 {
            0
        } else {
            s.detection_time / MICROSECOND
        },
        rx_packets: s.rx_packets,
        tx_packets: s.tx_packets,
        discarded_packets: s.discarded,
        down_count: s.down_count,
        offloaded: s.offloaded,
        stand_in: s.covered && !core.context.borrow().daemon.restart_grace.is_zero(),
        in_service: s.condition.in_service,
        auth: record.plan().keys.as_ref().map(|keys| keys.kind.name().into()),
        pseudowire: pseudowire(record, s),
        mep: mep(record, s),
        detail: detailed.then(|| detail(record, s)),
    }
}

fn pseudowire(record: &Record, s: &Snapshot) -> Option<api::Pseudowire> {
    let channel = record.channel().filter(|_| record.config.kind == Kind::Pseudowire)?;
    let (labels, signalled) = (channel.labels(), record.signalled());
    Some(api::Pseudowire {
        state: if s.condition.in_service { State::Up } else { State::Down },
        cc: channel.cc.map(|cc| cc.name().into()),
        cv: channel.cv.map(|cv| cv.name()).or(channel.tp.map(|_| "mpls-tp")).map(Into::into),
        pings: PingType::ALL.into_iter().filter(|&kind| channel.pings & kind as u8 != 0).collect(),
        local_label: labels.and_then(|labels| labels.local).map(|label| label.value()),
        remote_label: labels.and_then(|labels| labels.remote).map(|label| label.value()),
        control_word: labels.map(|labels| labels.control_word),
        circuit: Circuit::from_status(s.condition.circuit),
        peer_status: s.condition.peer_status,
        advertised: signalled
            .map(|s| s.advertised)
            .or(record.config.negotiation().map(|n| n.advertised)),
        received: signalled.map(|signalled| signalled.received),
    })
}

fn mep(record: &Record, s: &Snapshot) -> Option<api::Mep> {
    let ids = record.plan().mep.as_ref()?;
    let role = match record.plan().profile.role {
        Role::Sink => "independent",
        Role::Head => "source",
        Role::Tail => "sink",
        _ => "coordinated",
    };
    Some(api::Mep {
        role: role.into(),
        source_state: s.source_state,
        local_id: ids.local.map(|id| id.to_string()),
        remote_id: ids.remote.map(|id| id.to_string()),
        unexpected_id: if let Some(Misconnection::Source(id)) = s.misconnection {
            Some(id.to_string())
        } else {
            None
        },
        blocking: s.blocking,
    })
}

/// Sessions that carry on from another daemon do so without an event, so their records are told here.
pub async fn learn_conditions(core: &Core) -> Result<()> {
    let numbers = core.table.borrow().numbers();
    for chunk in numbers.chunks(SNAPSHOTS_PER_JOB) {
        for snapshot in core.engines.snapshot(chunk).await? {
            core.table
                .borrow_mut()
                .get_mut(snapshot.session)
                .into_iter()
                .for_each(|record| record.condition = snapshot.condition);
        }
    }
    Ok(())
}

fn detail(record: &Record, s: &Snapshot) -> api::Detail {
    let timers = |tx_interval_us, rx_interval_us, multiplier| api::Timers {
        tx_interval_us,
        rx_interval_us,
        multiplier,
    };
    api::Detail {
        encapsulation: explain::encapsulation(record),
        next_hop_mac: record.way_out.as_ref().map(|(_, link)| link.destination.to_string()),
        configured: timers(s.configured.tx, s.configured.rx, s.configured.multiplier),
        received: timers(s.remote.min_tx, s.remote.min_rx, s.remote.multiplier),
        last_discard: s.last_discard.map(str::to_owned),
        usable: record.memo.usable,
        history: record
            .history
            .iter()
            .map(|(sequence, change)| {
                super::events::describe(*sequence, &record.config.name, change)
            })
            .collect(),
        owner: if record.is_added { "controller" } else { "file" }.into(),
        gaps: s.gaps.map(|gaps| api::Gaps {
            min_us: gaps.min,
            mean_us: gaps.mean,
            max_us: gaps.max,
        }),
    }
}

pub async fn stats(core: &Core) -> Result<api::Stats> {
    let mut wiring = core.wiring.lock().await;
    let workers = core.engines.stats().await?;
    let counters = wiring.program.counters()?;
    let xdp = |field: &dyn Fn(&Counters) -> u64| counters.iter().map(field).sum::<u64>();
    let engines =
        |field: &dyn Fn(&Stats) -> u64| workers.iter().map(|w| field(&w.engine)).sum::<u64>();
    let mut drops: BTreeMap<String, u64> = BTreeMap::new();
    drops.extend(Reason::ALL.iter().map(|&r| (r.name().into(), xdp(&|c| c.dropped.get(r)))));
    drops.extend(
        Discard::ALL.iter().map(|&d| (d.name().into(), engines(&|e| e.discards[d as usize]))),
    );
    drops.extend(
        DROP_REASONS.map(|name| {
            (name.into(), core.messages.drops.borrow().get(name).copied().unwrap_or(0))
        }),
    );
    drops.insert("ring_overrun".into(), workers.iter().map(|worker| worker.overruns).sum());
    drops.insert("tx_failed".into(), engines(&|e| e.tx_failed));
    let engine = |(worker, thread): (&super::worker::WorkerStats, &super::engines::Thread)| {
        let (e, [p50_us, p99_us, max_us]) = (&worker.engine, worker.engine.lateness_us);
        api::Engine {
            cpu: thread.cpu,
            realtime: thread.realtime,
            sessions: e.sessions,
            rx_packets: e.rx_packets,
            tx_packets: e.tx_packets,
            busy_us: e.busy / MICROSECOND,
            timer_lateness: api::Lateness { p50_us, p99_us, max_us },
            stalls: e.stalls,
            longest_stall_us: e.longest_stall / MICROSECOND,
            stretch_percent: e.stretch_percent,
            overloads: e.overloads,
        }
    };
    Ok(api::Stats {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        uptime_s: (now() - core.started) / SECOND,
        sessions: core.table.borrow().len(),
        sessions_up: engines(&|e| e.up as u64) as usize,
        down_count: engines(&|e| e.down_count),
        passed_packets: xdp(&|c| c.passed),
        redirected_packets: xdp(&|c| c.redirected),
        absorbed_packets: xdp(&|c| c.absorbed),
        tx_packets: engines(&|e| e.tx_packets),
        stand_in_packets: xdp(&|c| c.stood_in),
        sessions_admin_down: engines(&|e| e.admin_down as u64) as usize,
        sessions_with_defects: engines(&|e| e.with_defects as u64) as usize,
        hook_failures: core.hooks.failures.get(),
        max_sessions: core.shared.capacity(),
        drops,
        heartbeat_offload: core.settings.heartbeat_offload,
        pin_dir: core.pins.as_ref().map(|_| core.settings.pin_dir.display().to_string()),
        interfaces: interfaces(core, &wiring),
        engines: workers.iter().zip(&core.engines.threads).map(engine).collect(),
    })
}

/// The devices that we run on, then the configured interfaces that have a fault.
fn interfaces(core: &Core, wiring: &Wiring) -> Vec<api::Interface> {
    let socket_mode = if core.settings.zero_copy { "zero-copy" } else { "copy" };
    let working =
        wiring.devices.0.values().filter(|device| !device.is_idle).map(|device| api::Interface {
            name: device.name.clone(),
            attach_mode: Some(device.attachment.mode),
            socket_mode: Some(socket_mode.into()),
            queues: device.bound.map_or(0, |(channels, _)| channels.rx),
            note: device.note.clone(),
        });
    let faulty = wiring.interfaces.iter().filter(|(_, interface)| interface.fault.is_some());
    let faulty = faulty.map(|(name, interface)| api::Interface {
        name: name.clone(),
        attach_mode: None,
        socket_mode: None,
        queues: 0,
        note: interface.fault.clone(),
    });
    working.chain(faulty).collect()
}

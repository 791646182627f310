//! Builds the reply to `show`.

use anyhow::Result;

use super::diagnose::Diagnoser;
use super::diagnosis::hints;
use super::events::{describe, describe_next_hop};
use super::{Session, explain};
use crate::api;
use crate::daemon::monitors::MonitorId;
use crate::daemon::pe::Pe;
use crate::daemon::shell::Daemon;
use crate::dataplane::now;
use crate::engine::Snapshot;
use crate::proto::circuit::Circuit;
use crate::proto::mep::Misconnection;
use crate::proto::ping::PingType;
use crate::proto::time::{MICROSECOND, MILLISECOND};
use crate::wire::bfd::State;

/// Returns the sessions that may pass the filter. Their state is not known yet.
pub fn select(pe: &Pe, filter: &api::Filter) -> Result<Vec<MonitorId>> {
    let mut ids = match &filter.name {
        Some(name) => vec![pe.monitors.find(name)?.id()],
        None => pe.monitors.ids(),
    };
    if let Some(interface) = &filter.interface {
        ids.retain(|&id| {
            pe.monitors.get(id).is_some_and(|it| it.interface(&pe.paths) == interface)
        });
    }
    Ok(ids)
}

/// Describes at most `SNAPSHOTS_PER_JOB` sessions, in the order of their IDs.
pub async fn sessions(
    daemon: &Daemon,
    ids: &[MonitorId],
    filter: &api::Filter,
) -> Result<Vec<api::Session>> {
    let snapshots = daemon.engines.snapshot(ids).await?;
    let pe = &*daemon.pe();
    let (diagnoser, has_grace) =
        (Diagnoser::new(pe, &daemon.near_misses), !pe.settings.daemon().restart_grace.is_zero());
    let reply = |(id, s): &(MonitorId, Snapshot)| {
        let is_in_state =
            |state: State| state == s.condition.state && !s.condition.is_unmonitored();
        let session = &Session::new(
            pe,
            pe.monitors.get(*id).filter(|_| filter.state.is_none_or(is_in_state))?,
        );
        let interface = pe.interfaces.find(session.interface());
        let may_stand_in =
            has_grace && interface.is_none_or(|interface| interface.carries_stand_ins());
        let reason =
            explain::not_up(now(), session, s, interface.and_then(|it| it.fault()), &diagnoser);
        let is_beyond_us = reason.as_ref().is_some_and(|reason| reason.is_beyond_us);
        let backup = pe.backup_of(*id).map(|backup| backup.name());
        let shown = api::Session {
            forwarding: session
                .pseudowire()
                .and_then(|it| pe.forwarder.describe(it.id(), session, backup)),
            reason: pe
                .refusal(session)
                .map(|refusal| refusal.words)
                .or(reason.map(|reason| reason.words)),
            ..summary(session, s, may_stand_in)
        };
        let detail = filter.name.is_some().then(|| api::Detail {
            checks: if is_beyond_us { hints::checks(session, s) } else { Vec::new() },
            hints: diagnoser.hints(session, s, &shown),
            ..detail(pe, session, s)
        });
        Some(api::Session { detail, ..shown })
    };
    Ok(snapshots.iter().filter_map(reply).collect())
}

fn summary(session: &Session<'_>, s: &Snapshot, may_stand_in: bool) -> api::Session {
    api::Session {
        name: session.config().name.clone(),
        description: session.config().description.as_deref().map(Into::into),
        kind: session.config().kind,
        interface: session.interface().into(),
        path: path(session, s),
        state: s.condition.state,
        remote_state: s.remote.state,
        local_diag: s.condition.diag.code(),
        remote_diag: s.remote.diag.code(),
        defects: s.condition.defects.to_vec(),
        reason: None,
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
        stand_in: s.covered && may_stand_in,
        in_service: s.condition.in_service,
        monitored: s.condition.monitored,
        auth: session.plan().keys.as_ref().map(|keys| keys.kind.name().into()),
        pseudowire: pseudowire(session, s),
        mep: mep(session, s),
        forwarding: None,
        detail: None,
    }
}

fn path(session: &Session<'_>, s: &Snapshot) -> Option<api::Path> {
    let path = describe_next_hop(session, session.next_hop()?);
    // Answered checks prove that an unlabelled route ends at the far PE.
    let is_proven = s.condition.state == State::Up && session.encapsulation().labels().is_some();
    Some(api::Path { note: path.note.filter(|_| !is_proven), ..path })
}

fn pseudowire(session: &Session<'_>, s: &Snapshot) -> Option<api::Pseudowire> {
    let (channel, own) = (session.channel()?, session.pseudowire()?);
    let signalled = own.learned().round(session.config());
    Some(api::Pseudowire {
        state: if s.condition.in_service { State::Up } else { State::Down },
        cc: channel.cc.map(|cc| cc.name().into()),
        cv: channel.cv.map(|cv| cv.name()).or(channel.tp.map(|_| "mpls-tp")).map(Into::into),
        pings: PingType::ALL.into_iter().filter(|&kind| channel.pings & kind as u8 != 0).collect(),
        local_label: session.local_label(),
        remote_label: session.remote_label(),
        control_word: session.control_word(),
        flow_label: channel.labels().and_then(|labels| Some(labels.flow?.value())),
        circuit: Circuit::from_status(s.condition.circuit),
        peer_status: s.condition.peer_status,
        local_status: own.local_status(session, session.inputs()),
        advertised: signalled
            .map(|s| s.advertised)
            .or(session.config().negotiation().map(|n| n.advertised)),
        received: signalled.map(|signalled| signalled.received),
    })
}

fn mep(session: &Session<'_>, s: &Snapshot) -> Option<api::Mep> {
    let ids = session.plan().mep.as_ref()?;
    Some(api::Mep {
        role: session.plan().profile.role.mep_name().into(),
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

fn detail(pe: &Pe, session: &Session<'_>, s: &Snapshot) -> api::Detail {
    let timers = |tx_interval_us, rx_interval_us, multiplier| api::Timers {
        tx_interval_us,
        rx_interval_us,
        multiplier,
    };
    api::Detail {
        checks: Vec::new(),
        hints: Vec::new(),
        encapsulation: session.config().describe_encapsulation(session.encapsulation()),
        next_hop_mac: session.next_hop_mac().map(|mac| mac.to_string()),
        configured: timers(s.configured.tx, s.configured.rx, s.configured.multiplier),
        received: timers(s.remote.min_tx, s.remote.min_rx, s.remote.multiplier),
        last_discard: s.last_discard.map(str::to_owned),
        usable: pe.actions.usable(session.id()),
        history: session
            .history()
            .iter()
            .map(|(sequence, change)| describe(*sequence, &session.config().name, change))
            .collect(),
        owner: if pe.is_added(session.name()) { "controller" } else { "file" }.into(),
        gaps: s.gaps.map(|gaps| api::Gaps {
            min_us: gaps.min,
            mean_us: gaps.mean,
            max_us: gaps.max,
        }),
    }
}

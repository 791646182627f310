//! Builds the reply to `services`.

use std::cmp::Reverse;

use anyhow::{Context, Result, anyhow};

use crate::api::{self, Order, ServiceQuery, ServiceStatus};
use crate::daemon::pe::Pe;
use crate::daemon::services::{Member, Port, Service, ServiceId};
use crate::daemon::shell::Daemon;
use crate::proto::circuit::Circuit;
use crate::proto::time::MILLISECOND;

/// How many services are searched between two chances for other tasks to run.
const STRIDE: usize = 1024;

/// Takes the name of a service, or of its backup.
pub fn find(pe: &Pe, name: &str) -> Result<ServiceId> {
    let monitor = pe.monitors.named(name);
    let monitor = monitor.ok_or_else(|| {
        anyhow!("there is no service named {name:?}; `vccvctl services` lists them")
    })?;
    let pseudowire = pe.pseudowires.of(monitor.id()).with_context(|| {
        format!("{name:?} is no service, since it is no pseudowire; use `vccvctl show {name}`")
    })?;
    Ok(pe
        .services
        .of(pseudowire.id())
        .with_context(|| format!("{name:?} is being changed; try again"))?
        .0)
}

fn matches(pe: &Pe, service: &Service, lowercase: &str) -> bool {
    let (config, reason) = (service.config(), service.reason());
    let names = service.pseudowires().iter().filter_map(|&id| Some(pe.monitor_of(id)?.name()));
    let others = [config.description.as_deref(), config.attachment_circuit(), Some(&reason)];
    names.chain(others.into_iter().flatten()).any(|words| words.to_lowercase().contains(lowercase))
}

fn rank(service: &Service, order: Option<Order>) -> u64 {
    let history = service.history();
    match (order, history.status()) {
        (Some(Order::Trouble), ServiceStatus::Down) => 3,
        (Some(Order::Trouble), ServiceStatus::Degraded) => 2,
        (Some(Order::Trouble), ServiceStatus::Shutdown) => 1,
        (Some(Order::Downs), _) => history.outages().into(),
        (Some(Order::Recent), _) => history.since().0,
        _ => 0,
    }
}

/// Returns the services that a query chooses, and how many it would without its offset and limit.
pub async fn select(daemon: &Daemon, query: &ServiceQuery) -> Result<(Vec<ServiceId>, usize)> {
    let all: Vec<ServiceId> = match &query.name {
        Some(name) => vec![find(&daemon.pe(), name)?],
        None => daemon.pe().services.iter().map(|(id, _)| id).collect(),
    };
    let search = query.search.as_deref().map(str::to_lowercase);
    let mut ranked: Vec<(Reverse<u64>, Box<str>, ServiceId)> = Vec::new();
    for chunk in all.chunks(STRIDE) {
        ranked.extend(chunk.iter().filter_map(|&id| {
            let pe = daemon.pe();
            let service = pe
                .services
                .get(id)
                .filter(|it| query.status.is_none_or(|status| it.history().status() == status))?;
            let name = if query.order == Some(Order::Name) { service.name() } else { "" };
            let is_found = search.as_ref().is_none_or(|text| matches(&pe, service, text));
            is_found.then(|| (Reverse(rank(service, query.order)), name.into(), id))
        }));
        tokio::task::yield_now().await;
    }
    let (offset, limit) = (query.offset, query.limit.unwrap_or(usize::MAX));
    let mut choose = move || {
        ranked.sort_unstable();
        (ranked.iter().skip(offset).take(limit).map(|&(.., id)| id).collect(), ranked.len())
    };
    Ok(if all.len() > STRIDE { tokio::task::spawn_blocking(choose).await? } else { choose() })
}

pub fn describe(pe: &Pe, id: ServiceId, has_history: bool) -> Option<api::Service> {
    let (service, now) = (pe.services.get(id)?, pe.now());
    let (config, history, port) = (service.config(), service.history(), pe.port_of(service));
    let mut pseudowires = service.pseudowires().iter().filter_map(|&id| pe.pseudowires.get(id));
    let is_up = port == Port::Up && pseudowires.any(|it| it.learned().circuit == Circuit::Up);
    let circuit = config.attachment_circuit().map(|interface| api::ServiceCircuit {
        interface: interface.into(),
        vlans: match config.forward().and_then(|forward| forward.vlan) {
            Some(vlan) => format!("{}VLAN {}", if vlan.service { "802.1ad " } else { "" }, vlan.id),
            None => "all".into(),
        },
        status: if is_up { ServiceStatus::Up } else { ServiceStatus::Down },
    });
    let pseudowire = |member: &Member<'_>| api::ServicePseudowire {
        name: member.name.into(),
        status: member.shown_status(),
        active: member.is_active && port == Port::Up,
    };
    Some(api::Service {
        name: config.name.clone(),
        description: config.description.as_deref().map(Into::into),
        kind: api::ServiceKind::PointToPoint,
        status: history.status(),
        reason: service.reason(),
        status_for_ms: (now - history.since()) / MILLISECOND,
        circuits: circuit.into_iter().collect(),
        pseudowires: pe.members_of(service).iter().map(pseudowire).collect(),
        outages: history.outages().into(),
        unavailable_ms: history.unavailable(now) / MILLISECOND,
        history: has_history.then(|| history.describe(service.name())),
    })
}

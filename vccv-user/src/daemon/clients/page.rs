//! One page of a sorted, filtered list of sessions. It is chosen here so that
//! `vccvctl top` need not fetch them all.

use std::cmp::Reverse;

use anyhow::Result;

use super::show;
use crate::api::{Filter, Order, Page, PageRequest, UNMONITORED};
use crate::daemon::monitors::MonitorId;
use crate::daemon::monitors::engines::SNAPSHOTS_PER_JOB;
use crate::daemon::shell::Daemon;
use crate::wire::bfd::State;

pub async fn page(daemon: &Daemon, request: &PageRequest) -> Result<Page> {
    let text = request.matching.to_lowercase();
    let ids = daemon.pe().monitors.ids();
    let mut ranked: Vec<(Reverse<u64>, MonitorId)> = Vec::new();
    for chunk in ids.chunks(SNAPSHOTS_PER_JOB) {
        let snapshots = daemon.engines.snapshot(chunk).await?;
        let pe = daemon.pe();
        for (id, s, session) in
            snapshots.iter().filter_map(|(id, s)| Some((*id, s, pe.monitors.get(*id)?)))
        {
            let state = s.condition.state;
            let is_named = || {
                [session.name(), session.interface(&pe.paths)]
                    .iter()
                    .any(|word| word.to_lowercase().contains(&text))
            };
            let is_in_state = || {
                if s.condition.is_unmonitored() {
                    text == UNMONITORED
                } else {
                    text == state.to_string()
                }
            };
            let rank = match request.order {
                Order::Trouble if state == State::AdminDown => 1,
                Order::Trouble => 2 * u64::from(!s.condition.in_service),
                Order::Name => 0,
                Order::Downs => s.down_count.into(),
                Order::Recent => s.since.0,
            };
            ranked.extend(
                (text.is_empty() || is_in_state() || is_named()).then_some((Reverse(rank), id)),
            );
        }
    }
    let chosen: Vec<MonitorId> = {
        let pe = daemon.pe();
        let name = |id: MonitorId| pe.monitors.get(id).map(|session| session.name());
        if request.order == Order::Name {
            ranked.sort_by_cached_key(|&(_, id)| name(id));
        } else {
            ranked.sort_unstable();
        }
        ranked
            .iter()
            .skip(request.offset)
            .take(request.limit.min(SNAPSHOTS_PER_JOB))
            .map(|&(_, id)| id)
            .collect()
    };
    let sessions = show::sessions(daemon, &chosen, &Filter::default()).await?;
    Ok(Page { matched: ranked.len(), sessions })
}

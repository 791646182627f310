//! One page of a sorted, filtered list of sessions. It is chosen here so that
//! `vccvctl top` need not fetch them all.

use std::cmp::Reverse;

use anyhow::Result;

use super::engines::SNAPSHOTS_PER_JOB;
use super::{Core, views};
use crate::api::{Filter, Order, Page, PageRequest};
use crate::wire::bfd::State;

pub async fn page(core: &Core, request: &PageRequest) -> Result<Page> {
    let text = request.matching.to_lowercase();
    let numbers = core.table.borrow().numbers();
    let mut ranked: Vec<(Reverse<u64>, u32)> = Vec::new();
    for chunk in numbers.chunks(SNAPSHOTS_PER_JOB) {
        let snapshots = core.engines.snapshot(chunk).await?;
        let table = core.table.borrow();
        for (s, record) in snapshots.iter().filter_map(|s| Some((s, table.get(s.session)?))) {
            let (config, state) = (&record.config, s.condition.state);
            let is_named = || {
                [&config.name, &config.interface]
                    .iter()
                    .any(|word| word.to_lowercase().contains(&text))
            };
            let rank = match request.order {
                Order::Trouble if state == State::AdminDown => 1,
                Order::Trouble => 2 * u64::from(!s.condition.in_service),
                Order::Name => 0,
                Order::Downs => s.down_count.into(),
                Order::Recent => s.since.0,
            };
            ranked.extend(
                (text.is_empty() || text == state.to_string() || is_named())
                    .then_some((Reverse(rank), s.session)),
            );
        }
    }
    let chosen: Vec<u32> = {
        let table = core.table.borrow();
        let name = |number: u32| table.get(number).map(|record| record.config.name.as_str());
        if request.order == Order::Name {
            ranked.sort_by_cached_key(|&(_, number)| name(number));
        } else {
            ranked.sort_unstable();
        }
        ranked
            .iter()
            .skip(request.offset)
            .take(request.limit.min(SNAPSHOTS_PER_JOB))
            .map(|&(_, number)| number)
            .collect()
    };
    let mut sessions = views::sessions(core, &chosen, &Filter::default()).await?;
    sessions.sort_by_cached_key(|session| {
        core.table
            .borrow()
            .number(&session.name)
            .and_then(|number| chosen.iter().position(|&n| n == number))
    });
    Ok(Page { matched: ranked.len(), sessions })
}

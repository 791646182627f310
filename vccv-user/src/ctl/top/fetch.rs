//! The threads of `vccvctl top` that talk to the daemon. They never hold the view while they wait.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;

use super::Shared;
use super::view::{Subject, Wanted};
use crate::api::{
    Filter, Page, PageRequest, Request, ServiceQuery, ServiceRequest, ServiceStatus, Stats,
};
use crate::ctl::stats::Report;
use crate::ctl::{Reply, services, show};

const REFRESH: Duration = Duration::from_secs(1);

pub fn report(socket: &Path) -> Result<Report> {
    Reply::request(socket, &Request::Stats)?.parse()
}

pub(super) fn keep_fetching(socket: &Path, shared: &Shared) {
    let mut earlier: Option<(Instant, [u64; 3])> = None;
    loop {
        if refresh(socket, shared) {
            let mut view = shared.lock();
            let counts = counters(&view.report.stats);
            let (then, old) = *earlier.get_or_insert((Instant::now(), counts));
            if then.elapsed() > REFRESH / 2 {
                view.rates = std::array::from_fn(|i| {
                    counts[i].saturating_sub(old[i]) as f64 / then.elapsed().as_secs_f64()
                });
                earlier = Some((Instant::now(), counts));
            }
        }
        thread::park_timeout(REFRESH);
    }
}

/// Packets received, packets sent, and an engine's mean busy time.
fn counters(stats: &Stats) -> [u64; 3] {
    let busy = stats.engines.iter().map(|engine| engine.busy_us).sum::<u64>()
        / stats.engines.len().max(1) as u64;
    [stats.absorbed_packets + stats.redirected_packets, stats.tx_packets, busy]
}

/// Fetches what the view wants. Returns whether the view has new statistics.
pub(super) fn refresh(socket: &Path, shared: &Shared) -> bool {
    let Wanted { subject, page, detail } = shared.lock().wanted();
    if let Some(name) = detail {
        let text = fetch_detail(socket, subject, &name).unwrap_or_else(|e| format!("{e:#}"));
        let mut view = shared.lock();
        let is_shown = view.subject == subject;
        if let Some(opened) = view.opened.as_mut().filter(|o| is_shown && o.name == name) {
            opened.text = text;
        }
    }
    let listed = fetch_page(socket, shared, subject, page);
    let reported = report(socket).map(|report| shared.lock().report = report);
    let is_fresh = reported.is_ok();
    shared.lock().error = listed.and(reported).err().map(|error| format!("{error:#}"));
    is_fresh
}

fn fetch_page(socket: &Path, shared: &Shared, subject: Subject, page: PageRequest) -> Result<()> {
    match subject {
        Subject::Services => {
            let reply = services::fetch(socket, service_query(page))?;
            let mut view = shared.lock();
            view.list_of(subject).matched = reply.matched.unwrap_or(reply.services.len());
            view.services = reply.services;
        }
        Subject::Sessions => {
            let reply: Page = Reply::request(socket, &Request::Page(page))?.parse()?;
            let mut view = shared.lock();
            view.list_of(subject).matched = reply.matched;
            view.sessions = reply.sessions;
        }
    }
    Ok(())
}

/// A filter that is a status chooses by status, since "down" is in a degraded service's reason too.
fn service_query(PageRequest { matching, order, offset, limit }: PageRequest) -> ServiceQuery {
    let status = ServiceStatus::from_str(&matching, true).ok();
    let search = (status.is_none() && !matching.is_empty()).then_some(matching);
    ServiceQuery { name: None, status, search, order: Some(order), offset, limit: Some(limit) }
}

fn fetch_detail(socket: &Path, subject: Subject, name: &str) -> Result<String> {
    let (name, mut text): (Option<String>, Vec<u8>) = (Some(name.into()), Vec::new());
    match subject {
        Subject::Services => {
            let reply = services::fetch(socket, ServiceQuery { name, ..ServiceQuery::default() })?;
            reply.services.iter().try_for_each(|service| services::detail(&mut text, service))?;
        }
        Subject::Sessions => {
            let request = Request::Show(Filter { name, ..Filter::default() });
            show::sessions(&mut text, &Reply::request(socket, &request)?.parse()?)?;
        }
    }
    Ok(String::from_utf8(text)?)
}

/// Reconnects, so that the events go on through a restart.
pub(super) fn keep_watching(socket: &Path, shared: &Shared) {
    loop {
        watch(socket, shared).ok();
        thread::sleep(REFRESH);
    }
}

/// Records events until the daemon closes the connection.
pub(super) fn watch(socket: &Path, shared: &Shared) -> Result<()> {
    let request = ServiceRequest::Watch { snapshot: false, services: true };
    let mut reply = Reply::request_services(socket, &request)?;
    reply.set_patience(None)?;
    while let Some(line) = reply.next_line()? {
        if let Ok(event) = serde_json::from_str(&line) {
            shared.lock().record(&event);
        }
    }
    Ok(())
}

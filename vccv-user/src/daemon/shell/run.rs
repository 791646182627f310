//! The tasks that run for the daemon's whole life.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use aya_log::EbpfLogger;
use itertools::Itertools;
use nix::sys::signal::{SIGHUP, SIGTERM};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;

use super::Daemon;
use crate::api::{ServiceCounts, ServiceStatus};
use crate::daemon::interfaces::devices::Report;
use crate::daemon::monitors::engines::Delivery;
use crate::daemon::pe::Phase;
use crate::daemon::restart::{self, HandoverSocket, WorthRetrying};
use crate::daemon::{Arguments, clients};
use crate::dataplane::{TappedFrame, readiness};
use crate::engine::{Event, PuntReason};
use crate::netlink::{RouteChanges, Routes, Subscription};

/// How many of netlink's updates are read between two chances for other tasks to run.
const UPDATES_PER_TURN: usize = 256;

/// Where the daemon's inputs come from, besides its engines and its clients.
pub struct Feeds {
    pub subscription: Subscription,
    pub routes: Rc<Routes>,
    pub device_reports: UnboundedReceiver<Report>,
    pub xdp_log: EbpfLogger<&'static dyn log::Log>,
}

pub async fn run(arguments: &Arguments, handover: Option<&HandoverSocket>) -> Result<()> {
    let [mut terminate, mut interrupt, hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (daemon, feeds, start) = restart::prepare(arguments, handover).await?;
    let (daemon, Feeds { subscription, routes, device_reports, mut xdp_log }) =
        (Rc::new(daemon), feeds);
    let life = async {
        let scrapes = start.run(&daemon, handover).await?;
        // The other tasks run on meanwhile, so none is cut off halfway through a change.
        let stopped = async {
            tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };
            daemon.waiting_signals.borrow_mut().insert(SIGTERM);
            daemon.stop().await
        };
        tokio::select! {
            result = serve(&daemon, hangup, scrapes) => result,
            result = stopped => result,
        }
    };
    let relay_xdp_log = async {
        let records = readiness(&xdp_log)?;
        loop {
            records.readable().await?.clear_ready();
            xdp_log.flush();
        }
    };
    let follow_routes = routes.follow(|changes: RouteChanges| {
        if changes.routes || changes.labels {
            daemon.change(|pe| pe.handle_routes(changes));
        }
    });
    // An error here leaves the pins, as a crash would, so the XDP program stands in.
    let result = tokio::select! {
        biased;
        result = daemon.engines.deliver(|delivery| daemon.handle_delivery(delivery)) => result,
        result = daemon.follow_links(subscription) => result,
        result = follow_routes => result,
        result = daemon.follow_devices(device_reports) => result,
        result = daemon.drive() => result,
        result = life => result,
        result = daemon.link_changes.run(&daemon) => result,
        result = daemon.solicitations.run(&daemon) => result,
        result = daemon.hooks.run(&daemon) => result,
        result = daemon.tick() => result,
        result = relay_xdp_log => result,
    };
    let is_running = matches!(daemon.pe().phase(), Phase::Running | Phase::HandingOver);
    result.map_err(
        |error| if is_running { error.context(WorthRetrying("cannot go on")) } else { error },
    )
}

async fn serve(daemon: &Rc<Daemon>, hangup: Signal, scrapes: Option<TcpListener>) -> Result<()> {
    tokio::try_join!(
        clients::metrics::serve(daemon, scrapes),
        clients::serve(daemon),
        daemon.relay_near_misses(),
        daemon.reload_on(hangup),
    )
    .map(drop)
}

impl Daemon {
    fn handle_delivery(&self, delivery: Delivery<'_>) {
        match delivery {
            Delivery::Event(_, Event::Change(change)) => self.change(|pe| pe.handle_change(change)),
            Delivery::Current(current) => self.change(|pe| pe.handle_current(current)),
            Delivery::Stall(stall) => self.pe.borrow_mut().events.stall(stall),
            // Its thread adds the cause, and delivers it as above.
            Delivery::Event(_, Event::Stall(_)) => {}
            Delivery::Full(thread, is_full) => self.pe.borrow_mut().events.full(thread, is_full),
            Delivery::Event(thread, Event::Stretch(percent)) => {
                self.pe.borrow_mut().events.stretch(thread, percent)
            }
            Delivery::Frame(punted) if punted.reason == PuntReason::Message => {
                self.change(|pe| pe.handle_frame(punted.at, punted.frame.as_bytes()))
            }
            Delivery::Frame(punted) => self.captures.handle_frame(punted, &self.pe()),
            Delivery::LostEvents(count) => self.change(|pe| pe.handle_lost_events(count)),
            Delivery::LostCaptures(count) => self.captures.count_lost(count),
        }
    }

    async fn follow_links(&self, mut subscription: Subscription) -> Result<()> {
        loop {
            for _ in 0..UPDATES_PER_TURN {
                let update = subscription.next().await?;
                if self.pe.borrow_mut().handle_update(update) {
                    self.rounds.request();
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn follow_devices(&self, mut reports: UnboundedReceiver<Report>) -> Result<()> {
        loop {
            let report = reports.recv().await.context("the devices' thread has stopped")?;
            self.change(|pe| pe.handle_devices(report));
        }
    }

    async fn relay_near_misses(&self) -> Result<()> {
        let capture = |frames: Vec<TappedFrame>, lost: u64| {
            self.captures.count_lost(lost);
            frames
                .into_iter()
                .for_each(|frame| self.captures.handle_near_miss(frame, &self.pe().tables));
        };
        self.near_misses.relay(capture).await
    }

    async fn reload_on(&self, mut hangup: Signal) -> Result<()> {
        while hangup.recv().await.is_some() {
            self.waiting_signals.borrow_mut().insert(SIGHUP);
            let result = clients::commands::reload(self).await;
            self.waiting_signals.borrow_mut().remove(&SIGHUP);
            if let Err(error) = result {
                let reason = format!("reload refused, and everything runs as before: {error:#}");
                self.change(|pe| pe.events.notice(reason));
            }
        }
        Ok(())
    }

    /// Feeds the watchdog, and keeps the line in `systemctl status` current.
    async fn tick(&self) -> Result<()> {
        let mut shown = String::new();
        loop {
            sleep(Duration::from_secs(1)).await;
            let pe = self.pe();
            self.watchdog.tick(pe.settings.daemon().restart_grace);
            let status = status_line(&pe.services.counts(), &self.devices.summary().slow_nics);
            if pe.phase() == Phase::Running && std::mem::replace(&mut shown, status) != shown {
                sd_notify::notify(&[NotifyState::Status(&shown)]).ok();
            }
        }
    }
}

fn status_line(counts: &ServiceCounts, slow_nics: &[String]) -> String {
    let mut line = String::from("Running");
    if !slow_nics.is_empty() {
        line += &format!(", in slow GENERIC MODE on {}", slow_nics.join(", "));
    }
    if counts.services > 0 {
        let present = ServiceStatus::ALL.into_iter().filter(|&status| counts.of(status) > 0);
        line += &format!(
            "; services: {}",
            present.map(|it| format!("{} {it}", counts.of(it))).join(", ")
        );
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn systemctl_shows_how_many_services_have_each_status() {
        let counts = ServiceCounts { services: 5, services_down: 2, ..ServiceCounts::default() };
        assert_eq!(status_line(&counts, &[]), "Running; services: 3 up, 2 down");
        let slow = status_line(&ServiceCounts::default(), &["eth0".into()]);
        assert_eq!(slow, "Running, in slow GENERIC MODE on eth0");
    }
}

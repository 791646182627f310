//! The tasks that run for the daemon's whole life.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;
use tracing::{error, warn};

use super::engines::{Delivery, Outbound};
use super::restart::{self, HandoverSocket, WorthRetrying};
use super::xdp::Xdp;
use super::{Arguments, Daemon, SessionId, control};
use crate::dataplane::{TappedFrame, now, readiness};
use crate::engine::{Change, Edit, Event, PuntReason};

/// Sessions polled between two chances for other tasks to run.
const POLLS_PER_ROUND: usize = 256;
/// Mappings come in bursts, and one commit serves them all. So do changes of links.
const GATHER_MAPPINGS: Duration = Duration::from_millis(10);
const GATHER_LINK_CHANGES: Duration = Duration::from_millis(2);

pub async fn run(arguments: &Arguments, handover: Option<&HandoverSocket>) -> Result<()> {
    let [mut terminate, mut interrupt, hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (daemon, updates, start) = restart::prepare(arguments, handover).await?;
    let daemon = Rc::new(daemon);
    let mut xdp_log = daemon.xdp.lock().await.program_mut().take_logger()?;
    let life = async {
        let scrapes = start.run(&daemon, handover).await?;
        // The other tasks run on meanwhile, so none is cut off halfway through a change.
        let stopped = async {
            tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };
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
    // An error here leaves the pins, as a crash would, so the XDP program stands in.
    let result = tokio::select! {
        result = life => result,
        result = daemon.engines.deliver(|delivery| daemon.handle_delivery(delivery)) => result,
        result = daemon.netlink.follow(updates) => result,
        // From the start: sessions run before a successor's start-up is over.
        result = daemon.follow_paths() => result,
        result = daemon.watchdog.run(&daemon.settings) => result,
        result = relay_xdp_log => result,
    };
    result.map_err(|error| {
        if daemon.process.is_running() {
            error.context(WorthRetrying("cannot go on"))
        } else {
            error
        }
    })
}

async fn serve(daemon: &Rc<Daemon>, hangup: Signal, scrapes: Option<TcpListener>) -> Result<()> {
    tokio::try_join!(
        control::metrics::serve(daemon, scrapes),
        daemon.actions.hooks().run(&daemon.settings),
        daemon.ldp.run(&daemon.sessions),
        daemon.follow_ldp(),
        control::serve(daemon),
        daemon.poll_sessions(),
        daemon.recover_lost_events(),
        daemon.send_ping_replies(),
        daemon.relay_near_misses(),
        daemon.follow_links(),
        daemon.reload_on(hangup),
        daemon.tick(),
    )
    .map(drop)
}

impl Daemon {
    fn handle_delivery(&self, delivery: Delivery<'_>) {
        match delivery {
            Delivery::Event(_, Event::Change(change)) => self.handle_change(change),
            Delivery::Current(current) => self.handle_current(current),
            Delivery::Stall(stall) => self.events.stall(stall),
            // Its thread adds the cause, and delivers it as above.
            Delivery::Event(_, Event::Stall(_)) => {}
            Delivery::Full(thread, is_full) => self.events.full(thread, is_full),
            Delivery::Event(thread, Event::Stretch(percent)) => {
                self.events.stretch(thread, percent)
            }
            Delivery::Frame(punted) if punted.reason == PuntReason::Message => {
                self.oam.handle_frame(punted.at, punted.frame.as_bytes(), &self.sessions.read())
            }
            Delivery::Frame(punted) => self.captures.handle_frame(punted, &self.sessions.read()),
            Delivery::LostEvents(count) => self.events.lost(count),
            Delivery::LostCaptures(count) => self.captures.count_lost(count),
        }
    }

    fn handle_change(&self, change: Change) {
        let (id, mut table) = (SessionId::new(change.session), self.sessions.write());
        let Some(session) = table.get_mut(id) else { return };
        session.record_change(self.events.state_change(session.name(), &change), change);
        if session.actions().is_some()
            && self.process.is_running()
            && self.actions.update_verdict(now(), id, session).must_save
        {
            self.state_file.save_soon();
        }
        if session.service().is_some() || session.actions().is_some() {
            self.oam.scheduler().poll_now(id);
        }
    }

    fn handle_current(&self, current: Change) {
        let known =
            self.sessions.read().get(SessionId::new(current.session)).map(|s| s.condition());
        if let Some(known) = known.filter(|&known| known != current.new) {
            self.handle_change(Change { old_state: known.state, ..current });
        }
    }

    /// Without this, a lost event would leave a verdict or a status message wrong for good.
    async fn recover_lost_events(&self) -> Result<()> {
        loop {
            self.events.wait_for_loss().await;
            let ids = self.sessions.read().ids();
            self.engines.edit_each(&ids, Edit::Report).await?;
        }
    }

    /// The slow work of sessions: their OAM, what the engines must know of it, and actions.
    async fn poll_sessions(&self) -> Result<()> {
        let scheduler = self.oam.scheduler();
        loop {
            scheduler.wait().await;
            let mut xdp = self.xdp.lock().await;
            let mut frames: Vec<Outbound> = Vec::new();
            let due = std::iter::from_fn(|| scheduler.pop_due(now())).take(POLLS_PER_ROUND);
            let edits: Vec<Edit> =
                due.filter_map(|id| self.poll(id, &mut xdp, &mut frames)).collect();
            self.engines.edit(edits).await?;
            self.engines.send(frames).await?;
            self.actions.carriers().apply(&self.netlink, || self.save()).await;
            drop(xdp);
            tokio::task::yield_now().await;
        }
    }

    /// Returns the edit for its engine, if its inputs have changed.
    fn poll(&self, id: SessionId, xdp: &mut Xdp, frames: &mut Vec<Outbound>) -> Option<Edit> {
        let (now, mut table) = (now(), self.sessions.write());
        let session = table.get_mut(id)?;
        let before = session.inputs();
        self.update_inputs(session);
        let verdict = self.actions.update_verdict(now, id, session);
        let circuit = self.forwarder.poll(now, id, session, self.actions.is_held(id));
        let polled = self.oam.poll(now, id, session, frames);
        self.update_inputs(session);
        self.oam.scheduler().schedule(id, polled.next.min(verdict.next).min(circuit.next));
        circuit.partner.into_iter().for_each(|partner| self.oam.scheduler().poll_now(partner));
        if polled.must_save || verdict.must_save || circuit.must_save {
            self.state_file.save_soon();
        }
        self.ldp.handle_status(session);
        if let Err(error) = self.actions.apply(id, session, circuit.is_carried, xdp.program_mut()) {
            warn!(session = session.name(), "{error:#}");
        }
        (session.inputs() != before).then(|| Edit::Inputs(id.number(), session.inputs()))
    }

    async fn send_ping_replies(&self) -> Result<()> {
        loop {
            self.engines.send(self.oam.next_replies().await).await?;
        }
    }

    async fn relay_near_misses(&self) -> Result<()> {
        let capture = |frames: Vec<TappedFrame>, lost: u64| {
            self.captures.count_lost(lost);
            for frame in frames {
                self.captures.handle_near_miss(frame, &self.netlink.tables());
            }
        };
        self.near_misses.relay(capture).await
    }

    /// A task of its own, so that waiting for the lock delays no keepalive.
    async fn follow_ldp(&self) -> Result<()> {
        loop {
            self.ldp.wait_for_outcomes().await;
            self.apply_ldp_outcomes().await?;
            sleep(GATHER_MAPPINGS).await;
        }
    }

    async fn follow_links(&self) -> Result<()> {
        loop {
            self.netlink.changed().await;
            let mut xdp = self.xdp.lock().await;
            let interfaces = self.update_interfaces(&mut xdp).await;
            if let Err(error) = interfaces.and(self.update_adjacencies(&mut xdp).await) {
                error!("cannot follow a change of links: {error:#}");
            }
            drop(xdp);
            sleep(GATHER_LINK_CHANGES).await;
        }
    }

    async fn reload_on(&self, mut hangup: Signal) -> Result<()> {
        while hangup.recv().await.is_some() {
            if let Err(error) = self.reload().await {
                let reason = format!("reload refused, and everything runs as before: {error:#}");
                self.events.notice(reason);
            }
        }
        Ok(())
    }

    async fn tick(&self) -> Result<()> {
        let mut status = String::new();
        loop {
            sleep(Duration::from_secs(1)).await;
            self.events.tick();
            self.netlink.solicit().await;

            let mut xdp = self.xdp.lock().await;
            let has_trained = self.actions.carriers().end_training(&self.netlink.tables());
            if xdp.recheck(self.surroundings()).await || has_trained {
                self.netlink.announce_change();
            }
            let slow = xdp.slow_nics().join(", ");
            let new = if slow.is_empty() {
                "Running".into()
            } else {
                format!("Running, in slow GENERIC MODE on {slow}")
            };
            if std::mem::replace(&mut status, new) != status {
                sd_notify::notify(&[NotifyState::Status(&status)]).ok();
            }
            if self.state_file.is_outdated()
                && let Err(error) = self.save()
            {
                error!("{error:#}");
            }
        }
    }
}

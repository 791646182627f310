//! Polls the PE, a round at a time, and carries out what it wants.

use std::cell::Cell;
use std::task::Poll;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Mutex, MutexGuard, Notify};

use super::Daemon;
use crate::daemon::pe::{Outbox, Pe, Phase};
use crate::daemon::pseudowires::ldp::{Incoming, Transport};
use crate::dataplane::now;
use crate::netlink::KernelChange;
use crate::proto::drops::OamDrop;
use crate::proto::time::{Instant, MILLISECOND, Nanos};

/// A socket of LDP's that has failed to open wakes nobody, so it is tried again this often.
const REOPEN: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub struct Rounds {
    is_requested: Cell<bool>,
    requested: Notify,
    /// How many rounds have begun, and how many of those have had their orders carried out.
    begun: Cell<u64>,
    ended: Cell<u64>,
    has_ended: Notify,
    turn: Mutex<()>,
}

impl Rounds {
    pub(super) fn request(&self) {
        if !self.is_requested.replace(true) {
            self.requested.notify_one();
        }
    }

    /// No round is in progress, or begins, while the guard lives.
    pub async fn pause(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().await
    }
}

impl Daemon {
    /// Returns once a condition holds, which is looked at now and after each round.
    pub async fn wait_until(&self, holds: impl Fn(&Pe) -> bool) {
        while !holds(&self.pe()) {
            self.rounds.has_ended.notified().await;
        }
    }

    /// Returns once the engines have carried out the orders that follow from what has been
    /// changed so far, and the PE has followed and stored what they reported.
    pub async fn settle(&self) {
        for _ in 0..2 {
            let round = self.rounds.begun.get() + 1;
            self.rounds.request();
            self.wait_until(|_| self.rounds.ended.get() >= round).await;
        }
    }

    /// Runs for ever.
    pub(super) async fn drive(&self) -> Result<()> {
        loop {
            let deadline = self.round().await?;
            let incoming = std::future::poll_fn(|context| {
                let pe = self.pe();
                match self
                    .ldp
                    .as_ref()
                    .filter(|_| pe.phase() == Phase::Running && pe.ldp.can_read())
                {
                    Some(sockets) => {
                        sockets.borrow_mut().poll_incoming(context, |it| pe.ldp.expects(it))
                    }
                    None => Poll::Pending,
                }
            });
            let wait = Duration::from_nanos(deadline - now());
            let is_due = wait.is_zero() || self.rounds.is_requested.get();
            let handle = |all: Vec<Incoming>| {
                self.change(|pe| all.into_iter().for_each(|it| pe.ldp.handle(now(), it)))
            };
            tokio::select! {
                biased;
                all = incoming => handle(all),
                () = std::future::ready(()), if is_due => {}
                () = self.rounds.requested.notified() => {}
                () = tokio::time::sleep(wait), if !is_due => {}
            }
            // Other tasks get their turn between any two rounds, and the kernel's sockets are read.
            tokio::task::yield_now().await;
        }
    }

    /// Returns when the next round is due.
    async fn round(&self) -> Result<Instant> {
        let _turn = self.rounds.pause().await;
        self.rounds.is_requested.set(false);
        self.rounds.begun.update(|count| count + 1);
        let (outbox, deadline) = self.poll();
        let Outbox { orders, kernel_changes, device_requests, settings, routed_replies, .. } =
            outbox;
        settings.into_iter().for_each(|context| self.devices.set_settings(context));
        device_requests.into_iter().for_each(|request| self.devices.request(request));
        for change in kernel_changes {
            let is_solicitation = matches!(change, KernelChange::Solicit(_));
            (if is_solicitation { &self.solicitations } else { &self.link_changes }).push(change);
        }
        for _ in routed_replies.iter().filter(|reply| reply.send().is_err()) {
            self.pe.borrow_mut().count_drop(OamDrop::PingReplyFailed);
        }
        if !self.pe().actions.hooks.is_empty() {
            self.hooks.wake();
        }
        self.engines.carry_out(orders).await?;
        self.rounds.ended.set(self.rounds.begun.get());
        self.rounds.has_ended.notify_waiters();
        Ok(deadline)
    }

    fn poll(&self) -> (Outbox, Instant) {
        let (mut pe, mut sockets) =
            (self.pe.borrow_mut(), self.ldp.as_ref().map(|it| it.borrow_mut()));
        if pe.phase() == Phase::Running && sockets.as_mut().is_some_and(|sockets| sockets.open()) {
            pe.ldp.send_hellos_now();
        }
        let (outbox, deadline) = pe.poll(sockets.as_deref_mut().map(|it| it as &mut dyn Transport));
        let has_fault = sockets.is_some_and(|sockets| sockets.fault.is_some());
        (outbox, if has_fault { deadline.min(now() + REOPEN) } else { deadline })
    }
}

//! A PE's life, from its preparation to its handover or its stop. Only one daemon acts at a time,
//! so what a PE may do depends on its phase.

use anyhow::{Result, bail};

use super::Pe;
use crate::daemon::monitors::Monitor;
use crate::daemon::pseudowires::PseudowireId;
use crate::daemon::restart::store::Key;
use crate::daemon::services::ServiceId;
use crate::daemon::services::forwarder::Predecessors;
use crate::dataplane::PreviousCircuits;
use crate::wire::status::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The PE fills its own maps and engines, which do not run yet. Nothing leaves it.
    Preparing,
    /// Its engines run, but a predecessor could still take everything back.
    TakingOver,
    Running,
    /// A successor is taking over. The PE still tells peers of faults, and changes nothing.
    HandingOver,
    Stopping,
}

/// A peer's status message that the daemon which received it has left to its successor.
#[derive(Clone, Debug, PartialEq)]
pub struct Relayed {
    pub name: String,
    pub message: Message,
}

impl Pe {
    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub(super) fn check_running(&self) -> Result<()> {
        match self.phase {
            Phase::Running => Ok(()),
            Phase::Stopping => bail!("vccvd is stopping, so nothing has changed"),
            _ => bail!("vccvd is restarting, so nothing has changed; try again"),
        }
    }

    pub fn find_predecessors<'a>(&self, previous: &'a dyn PreviousCircuits) -> Predecessors<'a> {
        self.forwarder.find_predecessors(previous, |id| self.monitor_of(id))
    }

    /// This comes just before the engines first run, and after any predecessor's have stopped.
    pub fn take_over(&mut self, predecessors: Option<&Predecessors<'_>>) -> Result<()> {
        if let Some(old) = predecessors {
            let find = |id: PseudowireId| {
                let pseudowire = self.pseudowires.get(id)?;
                Some((pseudowire, self.monitors.get(pseudowire.monitor())?))
            };
            self.forwarder.inherit_selections(self.clock.now(), old, find)?;
        }
        // A session that carries on from another process does so with no event.
        self.monitors.iter_mut().for_each(|monitor| monitor.forget_condition(false));
        self.phase = Phase::TakingOver;
        Ok(())
    }

    /// Starts to act, once no other daemon does.
    pub fn run(&mut self) {
        self.drop_unclaimed();
        self.tidy_actions();
        self.resume();
        self.follow_all();
    }

    fn resume(&mut self) {
        (self.phase, self.interfaces.owns_flags) = (Phase::Running, true);
        self.interfaces.handle_links();
        self.agenda.release_deferred();
        self.maintain_store();
    }

    /// Readies the stored state for a successor that is about to be started.
    pub fn expect_successor(&mut self) -> Result<()> {
        self.write(&[])?;
        self.store.journal.set_shared(true);
        self.store.journal.maintain()
    }

    /// Stops acting, once the successor is ready. All that has been done is stored by then.
    pub fn hand_over(&mut self) -> Result<()> {
        self.ldp.gather_outcomes();
        while self.apply_outcome().is_some() {}
        self.write(&[])?;
        self.services.flush_log();
        (self.phase, self.interfaces.owns_flags) = (Phase::HandingOver, false);
        Ok(())
    }

    pub fn take_relayed(&mut self) -> Vec<Relayed> {
        std::mem::take(&mut self.relayed)
    }

    pub fn handle_relayed(&mut self, Relayed { name, message }: Relayed) {
        self.monitors
            .named(&name)
            .map(Monitor::id)
            .into_iter()
            .for_each(|id| self.handle_status(id, message, true));
    }

    /// Goes on after a successor has failed.
    pub fn take_back(&mut self) {
        self.store.journal.set_shared(false);
        self.resume();
        for Relayed { name, message } in self.take_relayed() {
            self.monitors
                .named(&name)
                .map(Monitor::id)
                .into_iter()
                .for_each(|id| self.handle_status(id, message, false));
        }
    }

    /// Begins a stop. The caller then has the engines tell the peers.
    pub fn stop(&mut self) {
        self.phase = Phase::Stopping;
        for id in self.services.iter().map(|(id, _)| id).collect::<Vec<ServiceId>>() {
            self.services
                .shut_down(self.clock.time(), id)
                .into_iter()
                .for_each(|it| self.publish_change(id, &it));
        }
        self.services.flush_log();
    }

    /// Says goodbye to LDP's neighbours, and gives the ports back as they were.
    pub fn let_go(&mut self) {
        self.ldp.shut_down();
        self.actions.carriers.release_all();
        let flags = self.interfaces.give_up_flags(&self.tables);
        self.change_links(flags);
    }

    /// Leaves in the stored state only what outlasts a stop.
    pub fn close(&mut self) -> Result<()> {
        self.save();
        self.store.write(&[])?;
        // The ports are back, and the next start has no link of ours to wait for.
        self.store.journal.close(|key| key.outlasts_a_stop() && !matches!(key, Key::Held(_)))
    }
}

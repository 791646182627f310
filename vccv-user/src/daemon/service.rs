//! The slow work of a session: its circuit's state, static status messages and
//! periodic pings, which end in the [`Inputs`] that the engine folds into one
//! state; and the actions that follow from that state.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;
use vccv_common::codes::CHANNEL_STATUS;

use super::pings::{self, Periodic};
use super::record::Record;
use super::{Core, Outbound, actions};
use crate::dataplane::now;
use crate::engine::Edit;
use crate::proto::circuit::Circuit;
use crate::proto::limiter::Limiter;
use crate::proto::monitor::Inputs;
use crate::proto::static_status::{DEFAULT_REFRESH, StaticStatus};
use crate::proto::time::{Instant, SECOND};
use crate::wire::bfd::State;
use crate::wire::status::{Message, Status};

/// Sessions served between two chances for other tasks to run.
const STRIDE: usize = 256;

/// What is going on for one pseudowire.
#[derive(Default)]
pub struct Activity {
    /// With the refresh time that it was configured with.
    status: Option<(StaticStatus, u16)>,
    /// Whether the peer could hear us when we last looked.
    was_audible: bool,
    pub periodic: Periodic,
    pub responder: Limiter,
    pub done: actions::Done,
    next_visit: Instant,
}

/// When each session next needs a visit.
#[derive(Default)]
pub struct Agenda {
    due: RefCell<BTreeSet<(Instant, u32)>>,
    changed: Notify,
}

impl Agenda {
    /// Asks for a visit now.
    pub fn touch(&self, number: u32) {
        self.due.borrow_mut().insert((Instant(0), number));
        self.changed.notify_one();
    }

    fn pop(&self, now: Instant) -> Option<u32> {
        let mut due = self.due.borrow_mut();
        due.first().filter(|&&(at, _)| at <= now)?;
        due.pop_first().map(|(_, number)| number)
    }
}

/// The engine has reported a change.
pub fn handle_change(core: &Core, number: u32, record: &mut Record) {
    if record.config.actions.is_some() && core.is_running() {
        let mut activity = record.activity.take().unwrap_or_default();
        actions::judge(core, record, &mut activity.done);
        record.activity = Some(activity);
    }
    if record.service().is_some() || record.config.actions.is_some() {
        core.agenda.touch(number);
    }
}

pub fn inputs(core: &Core, record: &Record) -> Inputs {
    let name = record.service().and_then(|service| service.attachment_circuit.as_deref());
    let has_carrier = name.is_none_or(|name| {
        core.monitor.topology.borrow().has_carrier(name) || core.carriers.is_excused(name)
    });
    let signalled = record.signalled();
    Inputs {
        circuit: record.memo.circuit.status()
            | if has_carrier { Status::CLEAR } else { Circuit::Down.status() },
        peer: record.memo.peer_status
            | signalled.map_or(Status::CLEAR, |signalled| signalled.status),
        reachable: record.activity.as_ref().and_then(|activity| activity.periodic.verdict),
        unsignalled: record.config.negotiation().is_some() && signalled.is_none(),
    }
}

/// What we tell the peer outside BFD: the circuit's faults, and that we do not hear it.
pub fn local_status(record: &Record) -> Status {
    let own = match record.condition {
        condition if condition.state == State::AdminDown => Status::NOT_FORWARDING,
        condition if condition.deaf => Status::PSN_RECEIVE,
        _ => Status::CLEAR,
    };
    record.inputs.circuit | own
}

pub async fn run(core: &Core) -> Result<()> {
    loop {
        let next = core.agenda.due.borrow().first().map_or(Instant::NEVER, |&(at, _)| at);
        let wait = Duration::from_nanos((next - now()).min(60 * SECOND));
        if !wait.is_zero() {
            tokio::time::timeout(wait, core.agenda.changed.notified()).await.ok();
        }
        // Held so that no session's number changes hands between a visit and its edit.
        let mut wiring = core.wiring.lock().await;
        let (mut edits, mut frames): (Vec<Edit>, Vec<Outbound>) = Default::default();
        for number in std::iter::from_fn(|| core.agenda.pop(now())).take(STRIDE) {
            if let Some(record) = core.table.borrow_mut().get_mut(number) {
                visit(core, number, record, &mut edits, &mut frames);
                core.ldp.handle_status(record);
                let Some(mut activity) = record.activity.take() else { continue };
                if let Err(error) =
                    actions::act(core, number, record, &mut activity.done, &mut wiring.program)
                {
                    tracing::warn!(session = record.config.name, "{error:#}");
                }
                record.activity = Some(activity);
            }
        }
        core.engines.edit(edits).await?;
        core.engines.send(frames).await?;
        core.carriers.apply(core).await;
        drop(wiring);
        tokio::task::yield_now().await;
    }
}

fn visit(
    core: &Core,
    number: u32,
    record: &mut Record,
    edits: &mut Vec<Edit>,
    frames: &mut Vec<Outbound>,
) {
    let before = record.inputs;
    record.inputs = inputs(core, record);
    let has_timers = record
        .service()
        .is_some_and(|service| service.status_refresh.is_some() || service.ping_interval.is_some());
    if has_timers || record.config.actions.is_some() || record.activity.is_some() {
        let mut activity = record.activity.take().unwrap_or_default();
        let next = exchange_status(core, number, record, &mut activity, frames)
            .min(pings::keep_pinging(number, record, &mut activity.periodic, frames));
        let next = next.min(actions::judge(core, record, &mut activity.done));
        let mut due = core.agenda.due.borrow_mut();
        due.remove(&(std::mem::replace(&mut activity.next_visit, next), number));
        due.extend((next != Instant::NEVER).then_some((next, number)));
        record.activity = Some(activity);
        record.inputs = inputs(core, record);
    }
    if record.inputs != before {
        edits.push(Edit::Inputs(number, record.inputs));
    }
}

/// Returns when it next has something to do.
fn exchange_status(
    core: &Core,
    number: u32,
    record: &mut Record,
    activity: &mut Activity,
    frames: &mut Vec<Outbound>,
) -> Instant {
    let (now, local) = (now(), local_status(record));
    let refresh = record.service().and_then(|service| service.status_refresh);
    activity.status.take_if(|(_, configured)| Some(*configured) != refresh);
    let Some(refresh) = refresh else {
        record.memo.peer_status = Status::CLEAR;
        return Instant::NEVER;
    };
    let (machine, _) = activity.status.get_or_insert_with(|| {
        let mut machine = StaticStatus::new(now, local, refresh);
        // What the peer said before a restart holds until its next refresh is overdue.
        machine.assume(now, record.memo.peer_status, refresh.max(DEFAULT_REFRESH));
        (machine, refresh)
    });
    machine.set_local(now, local);
    // A peer that could not hear us, or that has just started, lacks our status.
    let is_audible = record.way_out.is_some()
        && (record.condition.state == State::Up || !record.encapsulation().has_bfd());
    if !std::mem::replace(&mut activity.was_audible, is_audible) && is_audible {
        machine.repeat(now);
    }
    while let Some(message) = machine.poll_transmit(now) {
        frames.extend(Outbound::new(number, record, CHANNEL_STATUS, &message.emit()));
    }
    if std::mem::replace(&mut record.memo.peer_status, machine.peer()) != machine.peer() {
        core.save_soon();
    }
    machine.deadline()
}

/// False if the message is malformed.
pub fn handle_status(core: &Core, number: u32, payload: &[u8]) -> bool {
    let Some(message) = Message::parse(payload) else { return false };
    let mut table = core.table.borrow_mut();
    if let Some((machine, _)) =
        table.get_mut(number).and_then(|record| record.activity.as_mut()?.status.as_mut())
    {
        machine.handle_message(now(), message);
        core.agenda.touch(number);
    }
    true
}

//! Turns what the engines report into numbered events, for watchers and the log.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use tokio::sync::broadcast;
use tracing::{info, warn};

use super::logging::Throttle;
use super::{Core, explain, service};
use crate::api;
use crate::dataplane::now;
use crate::engine::{Change, Event, UNSTRETCHED};
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Micros};
use crate::wire::bfd::State;

/// How far a watcher may fall behind before it misses events.
const BACKLOG: usize = 1 << 16;

/// Changes kept for each session.
const HISTORY: usize = 8;

/// An event as a line of JSON, made once for all watchers.
type Line = Rc<[u8]>;

pub struct Events {
    sender: broadcast::Sender<Line>,
    scratch: RefCell<Vec<u8>>,
    sequence: Cell<u64>,
    change_lines: RefCell<Throttle>,
    stall_lines: RefCell<Throttle>,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            sender: broadcast::Sender::new(BACKLOG),
            scratch: RefCell::default(),
            sequence: Cell::new(0),
            change_lines: RefCell::new(Throttle::new("state changes", 100)),
            stall_lines: RefCell::new(Throttle::new("stalls", 1)),
        }
    }
}

pub fn wall_clock(at: Instant) -> String {
    let time = SystemTime::now().checked_sub(Duration::from_nanos(now() - at));
    humantime::format_rfc3339_micros(
        time.unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH),
    )
    .to_string()
}

impl Events {
    /// Also returns the number of the last event that the receiver will not get.
    pub fn subscribe(&self) -> (u64, broadcast::Receiver<Line>) {
        (self.sequence.get(), self.sender.subscribe())
    }

    fn publish(&self, event: &api::Event) {
        let mut line = self.scratch.borrow_mut();
        line.clear();
        if self.sender.receiver_count() > 0 && serde_json::to_writer(&mut *line, event).is_ok() {
            line.push(b'\n');
            self.sender.send(line[..].into()).ok();
        }
    }

    fn next_sequence(&self) -> u64 {
        self.sequence.update(|sequence| sequence + 1);
        self.sequence.get()
    }

    pub fn notice(&self, reason: String) {
        warn!("{reason}");
        let notice =
            api::Notice { sequence: self.next_sequence(), time: wall_clock(now()), reason };
        self.publish(&api::Event::Notice(notice));
    }

    pub fn handle_lost(&self, count: u64) {
        self.sequence.update(|sequence| sequence + count);
        self.publish(&api::Event::Missed { count });
    }

    pub fn handle(&self, core: &Core, thread: usize, event: Event) {
        match event {
            Event::Change(change) => self.handle_change(core, &change),
            // Shorter stalls are routine on a shared host; `stats` counts them all.
            Event::Stall(span) if span >= 5 * MILLISECOND && self.stall_lines.borrow_mut().admit() => {
                warn!("engine {thread} could not run for {}; the host is busy or paused", Micros(span / MICROSECOND));
            }
            Event::Stall(_) => {}
            Event::Stretch(UNSTRETCHED) => self.notice(format!("engine {thread} is no longer overloaded")),
            Event::Stretch(percent) => self.notice(format!(
                "engine {thread} is overloaded: intervals are {percent} % of those configured; add cpus or lengthen intervals"
            )),
        }
    }

    fn handle_change(&self, core: &Core, change: &Change) {
        let mut table = core.table.borrow_mut();
        let Some(record) = table.get_mut(change.session) else { return };
        let sequence = self.next_sequence();
        record.condition = change.new;
        record.history.drain(..record.history.len().saturating_sub(HISTORY - 1));
        record.history.reserve_exact(1);
        record.history.push_back((sequence, *change));
        service::handle_change(core, change.session, record);
        // Init is a step of the handshake, and no news.
        let logs = change.new.state != State::Init && self.change_lines.borrow_mut().admit();
        if !logs && self.sender.receiver_count() == 0 {
            return;
        }
        let event = describe(sequence, &record.config.name, change);
        let (session, from, to, reason) =
            (&event.name, event.old_state, event.new_state, &event.reason);
        if logs && change.new.defects.is_empty() {
            info!(session, %from, %to, "{reason}");
        } else if logs {
            warn!(session, %from, %to, "{reason}");
        }
        self.publish(&api::Event::State(event));
    }

    pub fn signalling(&self, core: &Core, number: u32) {
        let table = core.table.borrow();
        let Some(record) = table.get(number) else { return };
        let (labels, signalled) = (record.encapsulation().labels(), record.signalled().is_some());
        let event = api::Signalling {
            sequence: self.next_sequence(),
            time: wall_clock(now()),
            name: record.config.name.clone(),
            signalled,
            local_label: labels.and_then(|labels| labels.local).map(|label| label.value()),
            remote_label: labels.and_then(|labels| labels.remote).map(|label| label.value()),
            control_word: labels.filter(|_| signalled).map(|labels| labels.control_word),
            reason: if signalled {
                format!("signalled: {}", explain::encapsulation(record))
            } else {
                explain::unsignalled(record)
            },
        };
        if self.change_lines.borrow_mut().admit() {
            info!(session = event.name, "{}", event.reason);
        }
        self.publish(&api::Event::Signalling(event));
    }

    /// Called once a second.
    pub fn tick(&self) {
        self.change_lines.borrow_mut().tick();
        self.stall_lines.borrow_mut().tick();
    }
}

pub fn describe(sequence: u64, name: &str, change: &Change) -> api::StateChange {
    api::StateChange {
        sequence,
        time: wall_clock(change.at),
        name: name.to_owned(),
        old_state: change.old_state,
        new_state: change.new.state,
        remote_state: change.remote_state,
        local_diag: change.new.diag.code(),
        remote_diag: change.remote_diag.code(),
        defects: change.new.defects.to_vec(),
        in_service: change.new.in_service,
        reason: explain::change(change),
        silence_us: (change.silence_us > 0).then_some(change.silence_us),
    }
}

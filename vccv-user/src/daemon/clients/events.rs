//! Turns what happens into numbered events, for watchers and the log.

use std::net::IpAddr;
use std::rc::Rc;

use serde::Serialize;
use tokio::sync::broadcast;
use tracing::{info, warn};

use crate::api;
use crate::config::{self, Kind};
use crate::daemon::clock::{Clock, SystemClock, Time};
use crate::daemon::logging::Throttle;
use crate::daemon::monitors::engines::{Stall, StallCause};
use crate::daemon::monitors::{Monitor, explain};
use crate::daemon::paths::{Fault, NextHop, Status};
use crate::daemon::pseudowires::Pseudowire;
use crate::daemon::services::{self, rfc3339};
use crate::engine::{Change, UNSTRETCHED};
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Micros};
use crate::wire::bfd::State;

/// How far a watcher may fall behind before it misses events.
const BACKLOG: usize = 1 << 16;

/// An event as a line of JSON, made once for all watchers.
type JsonLine = Rc<[u8]>;

pub struct Events {
    /// The first is for the watchers that have not asked for services, and the second for the rest.
    senders: [broadcast::Sender<JsonLine>; 2],
    scratch: Vec<u8>,
    sequence: u64,
    change_lines: Throttle,
    stall_lines: Throttle,
    failure_lines: Throttle,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            senders: [(); 2].map(|()| broadcast::Sender::new(BACKLOG)),
            scratch: Vec::new(),
            sequence: 0,
            change_lines: Throttle::new("state changes", 100),
            stall_lines: Throttle::new("stalls", 1),
            failure_lines: Throttle::new("failures to write a map", 1),
        }
    }
}

fn wall_clock(at: Instant) -> String {
    rfc3339(SystemClock.time().to_wall(at))
}

fn time_now() -> String {
    rfc3339(SystemClock.time().wall_us)
}

impl Events {
    fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    pub fn is_watched(&self) -> bool {
        self.senders.iter().any(|sender| sender.receiver_count() > 0)
    }

    fn publish(&mut self, event: &api::Event) {
        self.send(event, 0);
    }

    /// Sends an event to the senders from this position on.
    fn send(&mut self, event: &impl Serialize, first: usize) {
        self.scratch.clear();
        if self.is_watched() && serde_json::to_writer(&mut self.scratch, event).is_ok() {
            self.scratch.push(b'\n');
            let line: JsonLine = self.scratch[..].into();
            self.senders[first..].iter().for_each(|sender| drop(sender.send(line.clone())));
        }
    }

    /// Also returns the number of the last event that the receiver will not get.
    pub fn subscribe(&self, wants_services: bool) -> (u64, broadcast::Receiver<JsonLine>) {
        (self.sequence, self.senders[usize::from(wants_services)].subscribe())
    }

    pub fn notice(&mut self, reason: String) {
        warn!("{reason}");
        let (sequence, time) = (self.next_sequence(), time_now());
        self.publish(&api::Event::Notice(api::Notice { sequence, time, reason }));
    }

    pub fn lost(&mut self, count: u64) {
        self.sequence += count;
        self.publish(&api::Event::Missed { count });
    }

    pub fn log_failure(&mut self, session: &str, error: &anyhow::Error) {
        if self.failure_lines.admit() {
            warn!(session = Some(session).filter(|name| !name.is_empty()), "{error:#}");
        }
    }

    /// The services log their own changes.
    pub fn service(&mut self, time: Time, change: &services::Change) {
        if self.senders[1].receiver_count() > 0 {
            let name = change.config.name.clone();
            let event = api::ServiceStatusChange {
                time: rfc3339(time.wall_us),
                old_status: change.old,
                new_status: change.new,
                reason: change.reason.text(&name),
                name,
            };
            self.send(&api::ServiceEvent::Service(event), 1);
        }
    }

    pub fn stall(&mut self, Stall { thread, realtime, span, cause }: Stall) {
        // Shorter stalls are routine on a shared host; `stats` counts them all.
        if span >= 5 * MILLISECOND && self.stall_lines.admit() {
            let why = match cause {
                StallCause::Host => "its CPU stood still, so the host was busy or paused",
                StallCause::Scheduler if realtime => {
                    "the kernel throttled real-time threads, or ran more urgent work on its CPU"
                }
                StallCause::Scheduler => "other tasks had its CPU; set realtime_priority",
                StallCause::Busy => "its CPU was busy with interrupts or with its own work",
            };
            warn!("engine {thread} could not run for {}: {why}", Micros(span / MICROSECOND));
        }
    }

    pub fn full(&mut self, thread: usize, is_full: bool) {
        let remedy = "add cpus, lengthen intervals or raise overload_limit";
        self.notice(if is_full {
            format!("engine {thread} is full: no more sessions come Up or get faster; {remedy}")
        } else {
            format!("engine {thread} is no longer full")
        });
    }

    pub fn stretch(&mut self, thread: usize, percent: u16) {
        self.notice(if percent == UNSTRETCHED {
            format!("engine {thread} is no longer overloaded")
        } else {
            format!(
                "engine {thread} is overloaded: the busiest sessions have {percent} % of their configured intervals; add cpus or lengthen intervals"
            )
        });
    }

    /// Returns the event's number. A pseudowire's changes are logged as those of its service.
    pub fn state_change(&mut self, config: &config::Session, change: &Change) -> u64 {
        let (sequence, session) = (self.next_sequence(), &config.name[..]);
        // Init is a step of the handshake, and not worth a line.
        let logs = config.kind != Kind::Pseudowire
            && change.new.state != State::Init
            && self.change_lines.admit();
        if logs || self.is_watched() {
            let event = describe(sequence, session, change);
            let (from, to, reason) = (event.old_state, event.new_state, &event.reason);
            match (logs, from == to, change.new.defects.is_empty()) {
                (false, ..) => {}
                (_, false, true) => info!(session, %from, %to, "{reason}"),
                (_, false, false) => warn!(session, %from, %to, "{reason}"),
                (_, true, true) => info!(session, state = %to, "{reason}"),
                (_, true, false) => warn!(session, state = %to, "{reason}"),
            }
            self.publish(&api::Event::State(event));
        }
        sequence
    }

    pub fn signalling(&mut self, pseudowire: &Pseudowire, monitor: &Monitor) {
        let (sequence, logs) = (self.next_sequence(), self.change_lines.admit());
        if !logs && !self.is_watched() {
            return;
        }
        let signalled = pseudowire.learned().round(monitor.config()).is_some();
        let event = api::Signalling {
            sequence,
            time: time_now(),
            name: monitor.name().to_owned(),
            signalled,
            local_label: monitor.local_label(),
            remote_label: monitor.remote_label(),
            control_word: monitor.control_word().filter(|_| signalled),
            reason: if signalled {
                format!(
                    "signalled: {}",
                    monitor.config().describe_encapsulation(monitor.encapsulation())
                )
            } else {
                pseudowire.why_unsignalled()
            },
        };
        if logs {
            info!(session = event.name, "{}", event.reason);
        }
        self.publish(&api::Event::Signalling(event));
    }

    /// Logs one line for all the pseudowires that share a path.
    pub fn log_path(&mut self, far_pe: IpAddr, before: &Status, after: &Status) {
        if !is_routed(before, after) || !self.change_lines.admit() {
            return;
        }
        match after {
            Ok(hops) => {
                let all: Vec<String> = hops.members().iter().map(|hop| hop.words()).collect();
                info!("path to {far_pe}: {}", all.join(", and "));
            }
            Err(fault) => warn!("path to {far_pe}: {}", fault.words()),
        }
    }

    /// Does nothing unless this session's own next hop has changed.
    pub fn path(&mut self, monitor: &Monitor, before: &Status, after: &Status) {
        let [old, new] =
            [before, after].map(|status| status.as_ref().map(|hops| hops.get(monitor.bucket())));
        let is_same = match (old, new) {
            (Ok(Some(old)), Ok(Some(new))) => {
                (old.interface, old.address, &old.labels)
                    == (new.interface, new.address, &new.labels)
            }
            _ => old == new,
        };
        if is_same || !is_routed(before, after) {
            return;
        }
        let event = api::PathChange {
            sequence: self.next_sequence(),
            time: time_now(),
            name: monitor.name().to_owned(),
            path: new.ok().flatten().map(|hop| describe_next_hop(monitor, hop)),
            reason: match new {
                Ok(hop) => format!("path: {}", hop.map(|hop| hop.words()).unwrap_or_default()),
                Err(fault) => format!("no path: {}", fault.words()),
            },
        };
        self.publish(&api::Event::Path(event));
    }

    /// This is called once a second.
    pub fn tick(&mut self) {
        for throttle in [&mut self.change_lines, &mut self.stall_lines, &mut self.failure_lines] {
            throttle.tick();
        }
    }
}

/// A far PE on the session's own link comes and goes as any neighbour does, which is no event.
fn is_routed(before: &Status, after: &Status) -> bool {
    [before, after].into_iter().any(|status| match status {
        Ok(hops) => hops.members().iter().any(|hop| hop.is_from_route),
        Err(fault) => matches!(fault, Fault::NoRoute(_)),
    })
}

pub fn describe_next_hop(monitor: &Monitor, hop: &NextHop) -> api::Path {
    let configured = monitor.encapsulation().labels().into_iter().flat_map(|labels| &labels.tunnel);
    api::Path {
        interface: hop.interface_name.to_string(),
        next_hop: hop.address_words(),
        tunnel_labels: hop.labels.iter().chain(configured).map(|label| label.value()).collect(),
        note: hop.note.as_deref().map(String::from),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_run_on_unwatched_and_through_lost_events() {
        let mut events = Events::default();
        events.notice("unseen".into());
        let (last, mut watcher) = events.subscribe(false);
        events.lost(3);
        events.stretch(0, 150);
        let mut next =
            || serde_json::from_slice::<serde_json::Value>(&watcher.try_recv().unwrap()).unwrap();
        assert_eq!(
            (last, next()["count"].as_u64(), next()["sequence"].as_u64()),
            (1, Some(3), Some(5))
        );
    }
}

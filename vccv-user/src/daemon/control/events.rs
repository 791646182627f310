//! Turns what the engines report into numbered events, for watchers and the log.

use std::cell::RefCell;
use std::fmt::Write;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use tokio::sync::{Notify, broadcast};
use tracing::{info, warn};

use crate::api;
use crate::daemon::engines::{Stall, StallCause};
use crate::daemon::logging::Throttle;
use crate::daemon::sessions::{Leg, PathFault, PathState, Session, explain};
use crate::dataplane::now;
use crate::engine::{Change, UNSTRETCHED};
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Micros};
use crate::wire::bfd::State;

/// How far a watcher may fall behind before it misses events.
const BACKLOG: usize = 1 << 16;

/// An event as a line of JSON, made once for all watchers.
type JsonLine = Rc<[u8]>;

struct Publisher {
    sender: broadcast::Sender<JsonLine>,
    scratch: Vec<u8>,
    sequence: u64,
    change_lines: Throttle,
    stall_lines: Throttle,
}

impl Publisher {
    fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    fn is_watched(&self) -> bool {
        self.sender.receiver_count() > 0
    }

    fn publish(&mut self, event: &api::Event) {
        self.scratch.clear();
        if self.is_watched() && serde_json::to_writer(&mut self.scratch, event).is_ok() {
            self.scratch.push(b'\n');
            self.sender.send(self.scratch[..].into()).ok();
        }
    }
}

pub struct Events {
    publisher: RefCell<Publisher>,
    loss: Notify,
}

impl Default for Events {
    fn default() -> Self {
        let publisher = RefCell::new(Publisher {
            sender: broadcast::Sender::new(BACKLOG),
            scratch: Vec::new(),
            sequence: 0,
            change_lines: Throttle::new("state changes", 100),
            stall_lines: Throttle::new("stalls", 1),
        });
        Self { publisher, loss: Notify::new() }
    }
}

fn wall_clock(at: Instant) -> String {
    let time = SystemTime::now().checked_sub(Duration::from_nanos(now() - at));
    let time = time.unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH);
    let mut text = String::with_capacity(32);
    write!(text, "{}", humantime::format_rfc3339_micros(time)).ok();
    text
}

impl Events {
    /// Also returns the number of the last event that the receiver will not get.
    pub fn subscribe(&self) -> (u64, broadcast::Receiver<JsonLine>) {
        let publisher = self.publisher.borrow();
        (publisher.sequence, publisher.sender.subscribe())
    }

    pub fn notice(&self, reason: String) {
        warn!("{reason}");
        let mut publisher = self.publisher.borrow_mut();
        let (sequence, time) = (publisher.next_sequence(), wall_clock(now()));
        publisher.publish(&api::Event::Notice(api::Notice { sequence, time, reason }));
    }

    pub fn lost(&self, count: u64) {
        let mut publisher = self.publisher.borrow_mut();
        publisher.sequence += count;
        publisher.publish(&api::Event::Missed { count });
        self.loss.notify_one();
    }

    /// Returns once an engine's events have been lost since the last call returned.
    pub async fn wait_for_loss(&self) {
        self.loss.notified().await
    }

    pub fn stall(&self, Stall { thread, realtime, span, cause }: Stall) {
        // Shorter stalls are routine on a shared host; `stats` counts them all.
        if span >= 5 * MILLISECOND && self.publisher.borrow_mut().stall_lines.admit() {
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

    pub fn full(&self, thread: usize, is_full: bool) {
        let remedy = "add cpus, lengthen intervals or raise overload_limit";
        self.notice(if is_full {
            format!("engine {thread} is full: no more sessions come Up or get faster; {remedy}")
        } else {
            format!("engine {thread} is no longer full")
        });
    }

    pub fn stretch(&self, thread: usize, percent: u16) {
        self.notice(if percent == UNSTRETCHED {
            format!("engine {thread} is no longer overloaded")
        } else {
            format!(
                "engine {thread} is overloaded: the busiest sessions have {percent} % of their configured intervals; add cpus or lengthen intervals"
            )
        });
    }

    /// Returns the event's number.
    pub fn state_change(&self, session: &str, change: &Change) -> u64 {
        let mut publisher = self.publisher.borrow_mut();
        let sequence = publisher.next_sequence();
        // Init is a step of the handshake, and no news.
        let logs = change.new.state != State::Init && publisher.change_lines.admit();
        if logs || publisher.is_watched() {
            let event = describe(sequence, session, change);
            let (from, to, reason) = (event.old_state, event.new_state, &event.reason);
            if logs && change.new.defects.is_empty() {
                info!(session, %from, %to, "{reason}");
            } else if logs {
                warn!(session, %from, %to, "{reason}");
            }
            publisher.publish(&api::Event::State(event));
        }
        sequence
    }

    pub fn signalling(&self, session: &Session) {
        let (mut publisher, signalled) =
            (self.publisher.borrow_mut(), session.signalled().is_some());
        let event = api::Signalling {
            sequence: publisher.next_sequence(),
            time: wall_clock(now()),
            name: session.name().to_owned(),
            signalled,
            local_label: session.local_label(),
            remote_label: session.remote_label(),
            control_word: session.control_word().filter(|_| signalled),
            reason: if signalled {
                format!(
                    "signalled: {}",
                    session.config().describe_encapsulation(session.encapsulation())
                )
            } else {
                explain::unsignalled(session)
            },
        };
        if publisher.change_lines.admit() {
            info!(session = event.name, "{}", event.reason);
        }
        publisher.publish(&api::Event::Signalling(event));
    }

    /// One line for all the pseudowires that share a path.
    pub fn log_path(&self, far_pe: IpAddr, before: &PathState, after: &PathState) {
        if !is_routed(before, after) || !self.publisher.borrow_mut().change_lines.admit() {
            return;
        }
        match after {
            Ok(legs) => {
                let all: Vec<String> = legs.members().iter().map(|leg| explain::leg(leg)).collect();
                info!("path to {far_pe}: {}", all.join(", and "));
            }
            Err(fault) => warn!("path to {far_pe}: {}", fault.words()),
        }
    }

    /// Does nothing unless this session's own next hop has changed.
    pub fn path(&self, session: &Session, before: &PathState, after: &PathState) {
        let [old, new] =
            [before, after].map(|state| state.as_ref().map(|legs| legs.get(session.bucket())));
        let is_same = match (old, new) {
            (Ok(Some(old)), Ok(Some(new))) => {
                (&old.interface, old.next_hop, &old.labels)
                    == (&new.interface, new.next_hop, &new.labels)
            }
            _ => old == new,
        };
        if is_same || !is_routed(before, after) {
            return;
        }
        let mut publisher = self.publisher.borrow_mut();
        let sequence = publisher.next_sequence();
        if publisher.is_watched() {
            publisher.publish(&api::Event::Path(api::PathChange {
                sequence,
                time: wall_clock(now()),
                name: session.name().to_owned(),
                path: new.ok().flatten().map(|leg| describe_leg(session, leg)),
                reason: match new {
                    Ok(leg) => {
                        format!("path: {}", leg.map(|leg| explain::leg(leg)).unwrap_or_default())
                    }
                    Err(fault) => format!("no path: {}", fault.words()),
                },
            }));
        }
    }

    /// Called once a second.
    pub fn tick(&self) {
        let mut publisher = self.publisher.borrow_mut();
        publisher.change_lines.tick();
        publisher.stall_lines.tick();
    }
}

/// A far PE on the session's own link comes and goes as any neighbour does, which is no news.
fn is_routed(before: &PathState, after: &PathState) -> bool {
    [before, after].into_iter().any(|state| match state {
        Ok(legs) => legs.members().iter().any(|leg| leg.is_from_route),
        Err(fault) => matches!(fault, PathFault::NoRoute(_)),
    })
}

/// Those that are configured.
pub fn tunnel_labels(session: &Session) -> impl Iterator<Item = u32> {
    session
        .encapsulation()
        .labels()
        .into_iter()
        .flat_map(|labels| &labels.tunnel)
        .map(|label| label.value())
}

pub fn describe_leg(session: &Session, leg: &Leg) -> api::Path {
    api::Path {
        interface: leg.interface.clone(),
        next_hop: leg.next_hop.to_string(),
        tunnel_labels: leg
            .labels
            .iter()
            .map(|label| label.value())
            .chain(tunnel_labels(session))
            .collect(),
        note: leg.note.clone(),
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
        let events = Events::default();
        events.notice("unseen".into());
        let (last, mut watcher) = events.subscribe();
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

use futures_util::FutureExt;

use super::*;
use crate::daemon::sessions::samples;
use crate::proto::circuit::Circuit;
use crate::proto::time::SECOND;
use crate::wire::status::{self, Status};

const ID: SessionId = SessionId::new(0);

struct End {
    oam: Oam,
    sessions: SessionTable,
}

impl End {
    fn new(keys: &str) -> Self {
        Self { oam: Oam::default(), sessions: samples::table(&[keys]) }
    }

    fn session(&mut self) -> &mut Session {
        self.sessions.get_mut(ID).unwrap()
    }

    fn poll(&mut self, second: u64) -> Vec<Outbound> {
        let (mut frames, session) = (Vec::new(), self.sessions.get_mut(ID).unwrap());
        session.update_inputs(samples::LINKS_UP);
        self.oam.poll(Instant(second * SECOND), ID, session, &mut frames);
        session.update_inputs(samples::LINKS_UP);
        frames
    }

    /// Tags the frames as the XDP program would, and returns the replies to pings.
    fn receive(&self, second: u64, message: Message, frames: Vec<Outbound>) -> Vec<Outbound> {
        for Outbound { mut frame, .. } in frames {
            let tag = Tag { session: 0, message, ip_at: 0, payload_at: 22 };
            frame[..Tag::LEN].copy_from_slice(&tag.to_bytes());
            self.oam.handle_frame(Instant(second * SECOND), &frame, &self.sessions);
        }
        self.oam.next_replies().now_or_never().unwrap_or_default()
    }
}

#[test]
fn a_circuit_fault_reaches_the_peer_and_ends_with_static_status_itself() {
    let [mut near, mut far] = ["static_status = true"; 2].map(End::new);
    far.poll(0);
    near.session().set_circuit(Circuit::RxFault);
    far.receive(1, Message::Status, near.poll(1));
    assert_eq!(far.oam.scheduler().pop_due(Instant(0)), Some(ID));
    far.poll(1);
    assert_eq!(far.session().inputs().peer, Status::AC_RECEIVE);
    far.sessions.set_config(ID, samples::config(0, ""));
    assert!(far.poll(2).is_empty() && far.session().inputs().peer == Status::CLEAR);
}

#[test]
fn the_peers_status_keeps_its_own_refresh_time_through_a_restart() {
    for (refresh_seconds, lasts) in [(0, true), (10, false), (2000, true)] {
        let mut end = End::new("static_status = true");
        end.poll(0);
        let message = status::Message {
            refresh_seconds,
            is_acknowledgement: false,
            status: Status::AC_RECEIVE,
        };
        let frame = outbound(ID, end.session(), CHANNEL_STATUS, &message.emit()).unwrap();
        end.receive(0, Message::Status, vec![frame]);
        end.poll(0);
        end.oam = Oam::default();
        for (second, holds) in [(1, true), (6000, lasts)] {
            end.poll(second);
            assert_eq!(end.session().inputs().peer, Status::AC_RECEIVE.when(holds));
        }
    }
}

/// Its far end is its own address, so that it answers its own pings.
fn pinging_itself(keys: &str) -> End {
    let mut end = End::new("");
    let mut config = samples::config(0, &format!("ping = ['icmp']\nping_interval = '1s'\n{keys}"));
    config.service.as_mut().unwrap().remote_address = Some([192, 0, 2, 1].into());
    end.sessions.set_config(ID, config);
    end
}

#[test]
fn periodic_pings_find_a_pseudowire_reachable_and_then_lost() {
    let mut end = pinging_itself("");
    let requests = end.poll(0);
    assert_eq!(end.session().inputs().reachable, None);
    end.receive(0, Message::Ping, end.receive(0, Message::Ping, requests));
    let after = |second| {
        end.poll(second);
        end.session().inputs().reachable
    };
    assert_eq!([1, 2, 3, 4].map(after), [true, true, true, false].map(Some));
}

#[test]
fn requests_beyond_the_limit_are_dropped_and_counted() {
    let mut end = pinging_itself("ping_limit = 100");
    let requests: Vec<Outbound> = (0..5).flat_map(|second| end.poll(second)).collect();
    assert_eq!(requests[0].frame.len(), 50);
    assert_eq!(end.receive(9, Message::Ping, requests).len(), 2);
    assert_eq!(end.oam.drops(OamDrop::PingRateLimited), 3);
}

#[test]
fn the_scheduler_keeps_one_time_for_each_session() {
    let (scheduler, other) = (Scheduler::default(), SessionId::new(1));
    scheduler.schedule(ID, Instant(5));
    scheduler.schedule(ID, Instant(9));
    scheduler.schedule(other, Instant(7));
    assert_eq!([8, 8, 9].map(|at| scheduler.pop_due(Instant(at))), [Some(other), None, Some(ID)]);
}

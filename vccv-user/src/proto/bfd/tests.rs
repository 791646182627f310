//! One session against a scripted peer.

use super::*;
use crate::proto::time::{MILLISECOND, SECOND};

const T0: Instant = Instant(SECOND);
const FAST: Timers = Timers { tx: 10_000, rx: 10_000, multiplier: 3 };

fn peer(state: State) -> Control {
    Control {
        state,
        multiplier: 3,
        length: 24,
        my_discriminator: 77,
        your_discriminator: 1,
        desired_min_tx: 10_000,
        required_min_rx: 10_000,
        ..Control::default()
    }
}

fn final_packet() -> Control {
    Control { is_final: true, ..peer(State::Up) }
}

fn in_state(state: State) -> Session {
    let mut session = Session::new(1, Profile::default(), FAST, T0, 9);
    match state {
        State::AdminDown => session.set_enabled(false),
        State::Down => {}
        State::Init => session.handle_packet(T0, &peer(State::Down)),
        State::Up => {
            session.handle_packet(T0, &peer(State::Init));
            assert!(session.poll_transmit(T0, Pacing::default()).unwrap().poll);
            session.handle_packet(T0, &final_packet());
            session.handle_packet(T0, &peer(State::Up));
        }
    }
    session.poll_transmit(T0, Pacing::default());
    session
}

fn next(session: &mut Session) -> Control {
    session.poll_transmit(session.transmit_deadline().max(T0), Pacing::default()).unwrap()
}

#[test]
fn every_arc_of_the_state_machine() {
    use State::*;
    let received = [AdminDown, Down, Init, Up];
    for (from, outcomes) in [
        (AdminDown, [(AdminDown, 7); 4]),
        (Down, [(Down, 0), (Init, 0), (Up, 0), (Down, 0)]),
        (Init, [(Down, 3), (Init, 0), (Up, 0), (Up, 0)]),
        (Up, [(Down, 3), (Down, 3), (Up, 0), (Up, 0)]),
    ] {
        for (state, outcome) in received.into_iter().zip(outcomes) {
            let mut session = in_state(from);
            session.handle_packet(T0, &peer(state));
            assert_eq!((session.state(), session.diag().code()), outcome, "{from} hears {state}");
        }
    }
    for (from, to, diag) in
        [(AdminDown, AdminDown, 7), (Down, Down, 1), (Init, Down, 1), (Up, Down, 1)]
    {
        let mut session = in_state(from);
        session.handle_timeout();
        assert_eq!((session.state(), session.diag().code()), (to, diag));
        assert_eq!(session.remote().discriminator, 0);
    }
}

#[test]
fn each_reception_check_has_its_reason() {
    let session = in_state(State::Up);
    let good = peer(State::Up);
    for (packet, reason) in [
        (Control { multiplier: 0, ..good }, Discard::ZeroMultiplier),
        (Control { multipoint: true, ..good }, Discard::Multipoint),
        (Control { my_discriminator: 0, ..good }, Discard::ZeroDiscriminator),
        (Control { your_discriminator: 2, ..good }, Discard::WrongDiscriminator),
        (Control { your_discriminator: 0, ..good }, Discard::UpWithoutDiscriminator),
        (Control { your_discriminator: 0, ..peer(State::Init) }, Discard::UpWithoutDiscriminator),
    ] {
        assert_eq!(session.check(&packet), Err(reason));
    }
    assert_eq!(session.check(&good), Ok(()));
    assert_eq!(session.check(&Control { your_discriminator: 0, ..peer(State::AdminDown) }), Ok(()));
}

#[test]
fn slower_transmit_and_faster_receive_wait_for_final() {
    let mut session = in_state(State::Up);
    let hasty = |packet| Control { desired_min_tx: 1000, ..packet };
    session.set_timers(Timers { tx: 50_000, rx: 2_000, multiplier: 3 });
    // No Poll has left, so this Final is a stray.
    session.handle_packet(T0, &hasty(final_packet()));
    let sent = next(&mut session);
    assert!(sent.poll && sent.desired_min_tx == 50_000 && sent.required_min_rx == 2_000);
    assert_eq!((session.tx_interval(), session.detection_time()), (10_000, 30 * MILLISECOND));
    session.handle_packet(T0, &hasty(final_packet()));
    assert_eq!((session.tx_interval(), session.detection_time()), (50_000, 6 * MILLISECOND));
    assert!(!next(&mut session).poll);
}

#[test]
fn a_change_during_a_poll_gets_a_poll_of_its_own() {
    let mut session = in_state(State::Up);
    session.set_timers(Timers { tx: 20_000, ..FAST });
    next(&mut session);
    session.set_timers(Timers { tx: 90_000, ..FAST });
    assert_eq!(next(&mut session).desired_min_tx, 20_000);
    session.handle_packet(T0, &final_packet());
    session.handle_packet(T0, &final_packet());
    assert_eq!(session.tx_interval(), 20_000);
    session.handle_packet(T0, &peer(State::Up));
    let sent = next(&mut session);
    assert!(sent.poll && sent.desired_min_tx == 90_000);
    session.handle_packet(T0, &final_packet());
    assert_eq!(session.tx_interval(), 90_000);
}

#[test]
fn final_goes_at_once_with_poll_clear_and_moves_no_timer() {
    let mut session = in_state(State::Up);
    session.set_timers(Timers { tx: 20_000, ..FAST });
    let periodic = session.transmit_deadline();
    session.handle_packet(T0 + 5, &Control { poll: true, ..peer(State::Up) });
    let sent = session.poll_transmit(T0 + 5, Pacing::default()).unwrap();
    assert!(sent.is_final && !sent.poll);
    assert_eq!(session.transmit_deadline(), periodic);
}

#[test]
fn a_lower_remote_receive_interval_applies_at_once() {
    let mut session = in_state(State::Up);
    session.handle_packet(T0, &Control { required_min_rx: 5_000_000, ..peer(State::Up) });
    assert!(session.transmit_deadline() > T0 + 3 * SECOND);
    session.handle_packet(T0 + SECOND, &peer(State::Up));
    assert!(session.poll_transmit(T0 + SECOND, Pacing::default()).is_some());
}

#[test]
fn demand_mode_stops_periodic_packets_except_polls() {
    let mut session = in_state(State::Up);
    let demand = |packet| Control { demand: true, ..packet };
    session.handle_packet(T0, &demand(Control { poll: true, ..peer(State::Up) }));
    assert!(next(&mut session).is_final);
    assert_eq!(session.transmit_deadline(), Instant::NEVER);
    assert_eq!(session.detection_deadline(), T0 + 30 * MILLISECOND);
    session.set_timers(Timers { multiplier: 5, ..FAST });
    assert!(next(&mut session).poll && next(&mut session).poll);
    session.handle_packet(T0, &demand(final_packet()));
    assert_eq!(session.transmit_deadline(), Instant::NEVER);
    session.handle_packet(T0, &peer(State::Up));
    assert_ne!(session.transmit_deadline(), Instant::NEVER);
}

#[test]
fn a_request_for_no_packets_holds_until_the_peer_is_gone() {
    let mut session = in_state(State::Up);
    session.handle_packet(T0, &Control { required_min_rx: 0, ..peer(State::Up) });
    assert_eq!(session.transmit_deadline(), Instant::NEVER);
    session.handle_timeout();
    assert_eq!(next(&mut session).state, State::Down);
    assert!(session.transmit_deadline() <= T0 + SECOND);
}

#[test]
fn the_largest_timers_do_not_overflow() {
    let mut session = in_state(State::Up);
    let huge = Control {
        multiplier: 255,
        desired_min_tx: u32::MAX,
        required_min_rx: u32::MAX,
        ..peer(State::Up)
    };
    session.handle_packet(T0, &huge);
    let interval = u64::from(u32::MAX) * 1000;
    assert_eq!(session.detection_deadline(), T0 + 255 * interval);
    assert!((interval / 4 * 3..=interval).contains(&(session.transmit_deadline() - T0)));
}

#[test]
fn a_peer_that_shuts_down_and_leaves_is_no_defect() {
    let mut session = in_state(State::Up);
    session.handle_packet(T0, &Control { diag: Diag::ADMIN_DOWN, ..peer(State::AdminDown) });
    assert!(session.state() == State::Down && session.defects().is_empty());
    session.handle_timeout();
    assert!(session.defects().is_empty());
}

#[test]
fn a_peer_that_is_never_heard_is_a_receive_defect() {
    let mut session = in_state(State::Down);
    assert_eq!(session.detection_deadline(), T0 + 3 * SECOND);
    session.handle_timeout();
    assert_eq!(session.defects().to_vec(), [Defect::Receive]);
}

#[test]
fn every_pacing_keeps_to_the_jitter_range() {
    for (thrifty, grid) in [(true, 0), (false, 4), (true, 4), (false, 9)] {
        let (mut session, mut now) = (in_state(State::Up), T0);
        for _ in 0..1000 {
            let next = session.transmit_deadline();
            assert!((7_500_000..=10_000_000).contains(&(next - now)));
            now = next;
            session.poll_transmit(now, Pacing { thrifty, grid }).unwrap();
        }
    }
}

/// A session of a role, driven to a state.
fn role_in_state(role: Role, state: State) -> Session {
    let mut session =
        Session::new(1, Profile { role, transport: true, ..Profile::default() }, FAST, T0, 9);
    match state {
        State::Init => session.handle_packet(T0, &peer(State::Down)),
        State::Up => session
            .handle_packet(T0, &peer(if role == Role::Tail { State::Up } else { State::Init })),
        _ => {}
    }
    assert_eq!(session.state(), state);
    session
}

#[test]
fn every_arc_of_the_mpls_tp_diagrams() {
    use State::*;
    // After AdminDown, Down, Init and Up from the peer; then after the timer, and after a defect.
    for (role, from, outcomes) in [
        // RFC 6428 figure 7, and the draft's figure 1.
        (Role::Peer, Down, [Down, Init, Up, Down, Down, Down]),
        (Role::Peer, Init, [Down, Init, Up, Up, Down, Down]),
        (Role::Peer, Up, [Down, Down, Up, Up, Down, Down]),
        // Figure 8.
        (Role::Source, Down, [Down, Init, Up, Down, Down, Down]),
        (Role::Source, Init, [Down, Init, Up, Up, Down, Down]),
        (Role::Source, Up, [Down, Up, Up, Up, Up, Up]),
        // Figure 9.
        (Role::Sink, Down, [Down, Init, Up, Up, Down, Down]),
        (Role::Sink, Init, [Down, Init, Up, Up, Down, Down]),
        (Role::Sink, Up, [Down, Down, Up, Up, Down, Down]),
        // The draft's figure 2.
        (Role::Tail, Down, [Down, Down, Down, Up, Down, Down]),
        (Role::Tail, Up, [Down, Down, Up, Up, Down, Down]),
    ] {
        for (input, expected) in outcomes.into_iter().enumerate() {
            let mut session = role_in_state(role, from);
            match input {
                ..4 => session.handle_packet(T0, &peer(State::from_bits(input as u8))),
                4 if session.detection_deadline() != Instant::NEVER => session.handle_timeout(),
                4 => {}
                _ => session.hold_down(Some(Diag::PATH_DOWN)),
            }
            assert_eq!(session.state(), expected, "{role:?} in {from}, input {input}");
        }
    }
}

#[test]
fn a_defect_holds_the_session_down_whatever_the_peer_says() {
    for role in [Role::Peer, Role::Source, Role::Sink, Role::Tail] {
        let mut session = role_in_state(role, State::Down);
        session.hold_down(Some(Diag::MISCONNECTIVITY));
        [State::Down, State::Init, State::Up]
            .into_iter()
            .for_each(|state| session.handle_packet(T0, &peer(state)));
        session.handle_timeout();
        assert_eq!((session.state(), session.diag()), (State::Down, Diag::MISCONNECTIVITY));
    }
}

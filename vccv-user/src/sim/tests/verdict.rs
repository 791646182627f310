//! For any history, a path that cannot carry traffic stops being usable within its
//! detection time, and one that can becomes usable again.

use proptest::prelude::*;

use super::*;
use crate::proto::monitor::Inputs;
use crate::proto::ping::{PeriodicPing, PingRecord, Schedule};
use crate::proto::verdict::{Policy, Usability};
use crate::wire::bfd::Diag;
use crate::wire::status::Status;

const STEP: Nanos = 20 * MILLISECOND;
const PINGS: Schedule = Schedule { interval: 100 * MILLISECOND, multiplier: 3, is_required: true };
/// The detection time of a session that is not Up, from the peer's next packet.
const SLOW_DETECTION: Nanos = 5 * SECOND;
const RECOVERY: Nanos = 9 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Check {
    Bfd,
    Coordinated,
    Independent,
    Pings,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Wait(u64),
    Cut(usize, bool),
    /// The peer says Down for ever, with this diagnostic, as if it had never heard us.
    BrokenPeer(Option<u8>),
    PeerRestart,
    PeerShutDown(bool),
    Restart {
        crash: bool,
        gap_ms: u64,
    },
    PeerStatus(u32),
    CircuitFault(bool),
    Unsignalled(bool),
    LinkDown(bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let rarely = || prop::bool::weighted(0.4);
    let step = prop_oneof![
        8 => prop::sample::select(&[20, 200, 600, 2000, 6000][..]).prop_map(Step::Wait),
        3 => (0..2usize, any::<bool>()).prop_map(|(side, is_cut)| Step::Cut(side, is_cut)),
        2 => prop::option::of(0..9u8).prop_map(Step::BrokenPeer),
        1 => Just(Step::PeerRestart),
        2 => rarely().prop_map(Step::PeerShutDown),
        3 => (any::<bool>(), prop::sample::select(&[0, 20, 4000][..]))
            .prop_map(|(crash, gap_ms)| Step::Restart { crash, gap_ms }),
        1 => prop::sample::select(&[0, 0, 0, 1, 8, 0x20, 0x40][..]).prop_map(Step::PeerStatus),
        1 => rarely().prop_map(Step::CircuitFault),
        1 => rarely().prop_map(Step::Unsignalled),
        1 => rarely().prop_map(Step::LinkDown),
    ];
    prop::collection::vec(step, 1..14)
}

/// End A, with as much of a control plane as a verdict needs, and the truth about its path.
struct World {
    check: Check,
    pair: Pair,
    inputs: Inputs,
    ping: PeriodicPing,
    usability: Usability,
    /// One of the peer's frames, for a broken peer to alter.
    frame: Vec<u8>,
    cuts: [bool; 2],
    broken_peer: Option<u8>,
    is_peer_shut_down: bool,
    /// The last that A can have heard is AdminDown, after which "hold" promises nothing.
    is_held: bool,
    /// When a path that has been dead since the last step must have been found so.
    deadline: Instant,
}

impl World {
    fn new(check: Check, admin_down_fails: bool) -> Self {
        let pair = Pair::new(&config(check, A), &config(check, B), 1).unwrap();
        let mut world = Self {
            check,
            inputs: Inputs {
                admin_down_fails,
                awaits_pings: check == Check::Pings,
                ..Inputs::default()
            },
            ping: PeriodicPing::new(PingRecord::default(), pair.now),
            pair,
            usability: Usability::default(),
            frame: Vec::new(),
            cuts: [false; 2],
            broken_peer: None,
            is_peer_shut_down: false,
            is_held: false,
            deadline: Instant::NEVER,
        };
        world.pair.from[B].tap = Some(Vec::new());
        world.wait(4 * SECOND);
        // CC packets are the shortest.
        let sent = world.pair.from[B].tap.take().unwrap().into_iter().map(|(_, frame)| frame);
        world.frame = sent.rev().min_by_key(Vec::len).unwrap_or_default();
        assert_eq!(world.usability.usable(), Some(true));
        world
    }

    fn has_bfd(&self) -> bool {
        !matches!(self.check, Check::Pings | Check::Nothing)
    }

    fn is_dead(&self) -> bool {
        self.cuts != [false; 2] || self.inputs.link_down || self.broken_peer.is_some()
    }

    /// Faults that need no detecting.
    fn is_reported_faulty(&self) -> bool {
        let Inputs { circuit, peer, unsignalled, link_down, .. } = self.inputs;
        circuit.0 | peer.0 & !0x40 != 0 || unsignalled || (link_down && !self.has_bfd())
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Wait(ms) => return self.wait(ms * MILLISECOND),
            Step::PeerStatus(bits) => return self.inputs.peer = Status(bits),
            Step::CircuitFault(is) => return self.inputs.circuit = Status::AC_RECEIVE.when(is),
            Step::Unsignalled(is) => return self.inputs.unsignalled = is,
            Step::Cut(side, is_cut) => self.cuts[side] = is_cut,
            Step::LinkDown(is) => self.inputs.link_down = is,
            Step::BrokenPeer(diag) => self.broken_peer = diag,
            Step::PeerShutDown(is) => self.is_peer_shut_down = is,
            Step::PeerRestart => {
                self.pair.nodes[B] = Node::new(&config(self.check, B), self.pair.now, 7).unwrap();
            }
            Step::Restart { crash, gap_ms } => self.restart(crash, gap_ms * MILLISECOND),
        }
        self.pair.nodes[B].edit(Edit::Enable(0, !self.is_peer_shut_down));
        self.is_held |= self.is_peer_shut_down && self.has_bfd() && !self.inputs.admin_down_fails;
        let ends = [A, B].map(|side| first(&self.pair, side));
        let detection_time = match self.check {
            Check::Pings => 4 * PINGS.interval,
            _ if ends.iter().any(|end| end.condition.state != State::Up) => SLOW_DETECTION,
            _ => ends[A].detection_time.max(ends[B].detection_time),
        };
        self.deadline = self.pair.now + detection_time + 2 * STEP;
    }

    fn restart(&mut self, crash: bool, gap: Nanos) {
        let (config, absent) = (config(self.check, A), Node::new("", self.pair.now, 0).unwrap());
        let mut old = std::mem::replace(&mut self.pair.nodes[A], absent);
        self.pair.run(gap);
        let now = self.pair.now;
        let new = if crash {
            Node::recover(&old, &config, now)
        } else {
            Node::succeed(&mut old, &config, now)
        };
        self.pair.nodes[A] = new.unwrap();
        self.pair.nodes[A].edit(Edit::Inputs(0, self.inputs));
        self.pair.nodes[A].wire.events.clear();
        self.ping = PeriodicPing::new(self.ping.record(), now);
        self.usability = Usability::resume(
            self.usability.usable(),
            self.usability.waiting(),
            &first(&self.pair, A).condition,
        );
    }

    fn wait(&mut self, span: Nanos) {
        for _ in 0..span / STEP {
            self.run_step();
            let is_usable = self.usability.usable() == Some(true);
            assert!(!(is_usable && self.is_reported_faulty()));
            let is_found =
                self.check != Check::Nothing && !self.is_held && self.pair.now >= self.deadline;
            assert!(!(is_usable && is_found && self.is_dead()), "{:?}", first(&self.pair, A));
        }
        let is_heard = !self.cuts[B] && !self.inputs.link_down && span >= 2 * SECOND;
        if is_heard && !self.is_peer_shut_down && std::mem::take(&mut self.is_held) {
            self.deadline = self.pair.now + SLOW_DETECTION;
        }
    }

    fn run_step(&mut self) {
        let (now, is_cut) = (self.pair.now, self.cuts.map(|cut| cut || self.inputs.link_down));
        self.pair.from[A].loss = u8::from(is_cut[A]).into();
        self.pair.from[B].loss = u8::from(is_cut[B] || self.broken_peer.is_some()).into();
        if let Some(diag) = self.broken_peer.filter(|_| !is_cut[B] && self.has_bfd()) {
            self.pair.nodes[A].arrive(now, said_down(&self.frame, diag));
        }
        if self.check == Check::Pings {
            let sent = self.ping.poll(now, PINGS, 0.0);
            if sent.is_some() && !self.is_dead() {
                self.ping.handle_reply(sent);
            }
            self.inputs.reachable = self.ping.record().reachable;
        }
        self.pair.nodes[A].edit(Edit::Inputs(0, self.inputs));
        self.pair.run(STEP);
        let changes: Vec<_> = self.pair.nodes[A].changes().map(|change| change.new).collect();
        self.pair.nodes[A].wire.events.clear();
        for condition in changes.into_iter().chain([first(&self.pair, A).condition]) {
            self.usability.handle(self.pair.now, &condition, Policy::default());
        }
    }
}

fn config(check: Check, side: usize) -> String {
    match check {
        Check::Bfd => pseudowires(1, true, "interval = '100ms'"),
        Check::Coordinated => mep::mep(side, "interval = '100ms'"),
        Check::Independent => mep::mep(side, "interval = '100ms'\nrole = 'independent'"),
        Check::Pings | Check::Nothing => pseudowires(1, true, "cv = 'none'"),
    }
}

fn said_down(frame: &[u8], diag: u8) -> Vec<u8> {
    let (state, diag) = (State::Down, Diag::from_bits(diag));
    let packet = Control { state, diag, your_discriminator: 0, ..control(frame) };
    [&frame[..frame.len() - 24], &packet.emit()].concat()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_dead_path_is_not_usable_and_a_mended_one_is(
        check in prop::sample::select(
            &[Check::Bfd, Check::Coordinated, Check::Independent, Check::Pings, Check::Nothing][..]
        ),
        admin_down_fails: bool,
        steps in steps(),
    ) {
        let mut world = World::new(check, admin_down_fails);
        steps.into_iter().chain([Step::Wait(6000)]).for_each(|step| world.take(step));
        use Step::*;
        let repairs = [
            Cut(A, false), Cut(B, false), BrokenPeer(None), PeerShutDown(false),
            PeerStatus(0x40), CircuitFault(false), Unsignalled(false), LinkDown(false),
        ];
        repairs.into_iter().for_each(|step| world.take(step));
        world.wait(RECOVERY);
        prop_assert_eq!(world.usability.usable(), Some(true));
    }
}

#[test]
fn any_departure_from_up_but_admin_down_fails_at_once() {
    for (check, diag) in [Check::Bfd, Check::Coordinated].into_iter().flat_map(|c| [(c, 0), (c, 5)])
    {
        let mut world = World::new(check, false);
        world.take(Step::BrokenPeer(Some(diag)));
        for ms in [20, 20_000] {
            world.take(Step::Wait(ms));
            assert_eq!(world.usability.usable(), Some(false));
        }
    }
}

#[test]
fn admin_down_holds_the_verdict_or_fails_it_and_the_peers_return_is_checked() {
    for fails in [false, true] {
        let mut world = World::new(Check::Bfd, fails);
        [Step::PeerShutDown(true), Step::Wait(20_000)].into_iter().for_each(|s| world.take(s));
        assert_eq!(world.usability.usable(), Some(!fails));
        [Step::BrokenPeer(Some(0)), Step::Wait(3100)].into_iter().for_each(|s| world.take(s));
        assert_eq!(world.usability.usable(), Some(false));
    }
}

use std::collections::VecDeque;

use super::*;
use crate::proto::assessment::Assessment;
use crate::proto::monitor::Condition;
use crate::wire::status::Status;

const REVERTIVE: Policy = Policy { is_revertive: true, hold_down: 2 * SECOND };
const STAYING: Policy = Policy { is_revertive: false, ..REVERTIVE };

struct End {
    selection: Selection,
    protection: Protection,
    policy: Policy,
    wake: Instant,
    works: [bool; 2],
    heard: [Status; 2],
    told: [Option<Status>; 2],
    /// The peer's status messages on their way here.
    inbox: VecDeque<(Instant, usize, Status)>,
}

impl End {
    fn report(&mut self, place: usize) {
        let assessment = if self.works[place] { Assessment::Working } else { Assessment::Failed };
        let condition =
            Condition { assessment, peer_status: self.heard[place], ..Condition::default() };
        self.selection.members[place].follow(&condition);
        self.selection.settle();
        self.wake = Instant(0);
    }
}

/// Two PEs, polled only when they ask to be or have news.
struct Pair {
    now: Instant,
    ends: [End; 2],
    delay: Nanos,
    /// What each place takes beyond that.
    lags: [Nanos; 2],
    /// Milliseconds in which one end sent where the other did not listen.
    lossy_ms: u64,
}

impl Pair {
    fn new(policies: [Policy; 2]) -> Self {
        let member = Member { standing: Standing::Unknown, ..Member::default() };
        let selection =
            Selection { members: [member; 2], has_one_peer: true, ..Selection::default() };
        let end = |policy| End {
            selection,
            protection: Protection::new(Instant(0), &selection),
            policy,
            wake: Instant(0),
            works: [false; 2],
            heard: [Status::CLEAR; 2],
            told: [None; 2],
            inbox: VecDeque::new(),
        };
        Self {
            now: Instant(0),
            ends: policies.map(end),
            delay: 5 * MILLISECOND,
            lags: [0; 2],
            lossy_ms: 0,
        }
    }

    fn working(policies: [Policy; 2]) -> Self {
        let mut pair = Self::new(policies);
        pair.set(1, true);
        pair.run(500);
        pair.set(0, true);
        pair.run(5000);
        pair.lossy_ms = 0;
        pair
    }

    fn set_at(&mut self, end: usize, place: usize, works: bool) {
        let end = &mut self.ends[end];
        (end.works[place], end.told[place]) = (works, None);
        end.report(place);
    }

    fn set(&mut self, place: usize, works: bool) {
        (0..2).for_each(|end| self.set_at(end, place, works));
    }

    fn command(&mut self, end: usize) {
        let end = &mut self.ends[end];
        end.protection.switch_over(self.now, &end.selection);
        end.wake = Instant(0);
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.now = self.now + MILLISECOND;
            (0..2).for_each(|end| self.step(end));
            let [a, b] = self.ends.each_ref().map(|end| end.selection.to_word().to_ne_bytes());
            self.lossy_ms += u64::from(a[0] & b[1] == 0 || b[0] & a[1] == 0);
        }
    }

    fn step(&mut self, index: usize) {
        let Ok([end, peer]) = self.ends.get_disjoint_mut([index, 1 - index]) else { panic!() };
        while let Some((_, place, status)) = end.inbox.pop_front_if(|(at, ..)| *at <= self.now) {
            end.heard[place] = status;
            end.report(place);
        }
        if end.wake > self.now {
            return;
        }
        end.wake = end.protection.poll(self.now, &mut end.selection, end.policy);
        assert_eq!(Selection::from_word(end.selection.to_word()), end.selection);
        // As static status, it travels on the pseudowire itself.
        for place in (0..2).filter(|&place| end.works[place]) {
            let role = end.protection.role(self.now, &end.selection, place);
            let status =
                Status::STANDBY.when(role.standby) | Status::REQUEST_SWITCHOVER.when(role.requests);
            if end.told[place].replace(status) != Some(status) {
                peer.inbox.push_back((self.now + self.delay + self.lags[place], place, status));
                peer.inbox.make_contiguous().sort_by_key(|&(at, ..)| at);
            }
        }
    }

    fn active(&self) -> [Option<usize>; 2] {
        self.ends.each_ref().map(|end| end.selection.active())
    }
}

#[test]
fn a_failure_moves_both_ends_before_any_poll_and_the_way_back_loses_nothing() {
    let mut pair = Pair::working([REVERTIVE, Policy { hold_down: 9 * SECOND, ..REVERTIVE }]);
    assert_eq!((pair.active(), pair.ends[0].selection.moves), ([Some(0); 2], 0));
    pair.set(0, false);
    assert_eq!(pair.active(), [Some(1); 2]);
    pair.run(10_000);
    pair.set(0, true);
    pair.run(1990);
    assert_eq!(pair.active(), [Some(1); 2]);
    pair.run(30);
    assert_eq!((pair.active(), pair.lossy_ms), ([Some(0); 2], 0));
}

#[test]
fn without_reverting_the_backup_stays_until_it_fails() {
    let mut pair = Pair::working([STAYING; 2]);
    for place in [0, 1] {
        pair.set(place, false);
        pair.run(100);
        pair.set(place, true);
        pair.run(60_000);
        assert_eq!((pair.active(), pair.lossy_ms), ([Some(1 - place); 2], 0));
    }
}

#[test]
fn a_switchover_loses_nothing_and_outlasts_a_flap_of_the_primary() {
    let mut pair = Pair::working([REVERTIVE; 2]);
    pair.command(0);
    pair.run(20);
    for works in [false, true] {
        pair.set(0, works);
        pair.run(30_000);
        assert_eq!(pair.active(), [Some(1); 2]);
    }
    pair.command(1);
    pair.run(20);
    assert_eq!((pair.active(), pair.lossy_ms), ([Some(0); 2], 0));
}

#[test]
fn a_primary_that_never_comes_up_has_only_its_head_start() {
    let mut pair = Pair::new([REVERTIVE; 2]);
    pair.set(1, true);
    pair.run(1990);
    assert_eq!(pair.active(), [None; 2]);
    pair.run(20);
    assert_eq!(pair.active(), [Some(1); 2]);
}

#[test]
fn a_peer_that_locks_the_primary_is_followed_and_not_asked_for_it() {
    let mut pair = Pair::working([REVERTIVE; 2]);
    for (is_locked, place) in [(true, 1), (false, 0)] {
        pair.ends[1].selection.members[0].is_locked = is_locked;
        pair.ends[1].report(0);
        for _ in 0..300 {
            pair.run(100);
            assert!(!is_locked || !pair.ends[0].protection.is_requesting());
        }
        assert_eq!(pair.active(), [Some(place); 2]);
    }
}

#[test]
fn a_peer_with_two_addresses_is_not_asked_and_the_ends_revert_if_both_want_to() {
    for (policy, place) in [(REVERTIVE, 0), (STAYING, 1)] {
        let mut pair = Pair::working([REVERTIVE, policy]);
        pair.ends.iter_mut().for_each(|end| end.selection.has_one_peer = false);
        pair.set(0, false);
        pair.run(5000);
        pair.set(0, true);
        for _ in 0..20_000 {
            pair.run(1);
            assert!(!pair.ends[0].protection.is_requesting());
        }
        assert_eq!(pair.active(), [Some(place); 2]);
    }
}

#[test]
fn the_backup_stays_in_use_when_the_failure_cuts_off_the_status_too() {
    let mut pair = Pair::working([REVERTIVE; 2]);
    pair.delay = 100 * SECOND;
    pair.set(0, false);
    pair.run(30_000);
    assert_eq!((pair.active(), pair.lossy_ms), ([Some(1); 2], 0));
}

#[test]
fn two_far_pes_are_never_heard_together() {
    let works = Member { standing: Standing::Works, ..Member::default() };
    for (has_one_peer, peer_standby, receives) in
        [(true, true, 3), (true, false, 1), (false, true, 1)]
    {
        let members = [works, Member { peer_standby, ..works }];
        let selection =
            Selection { members, has_one_peer, is_moving: true, ..Selection::default() };
        assert_eq!(selection.to_word().to_ne_bytes()[..2], [1, receives]);
    }
}

#[test]
fn after_any_history_both_ends_come_to_rest_on_the_same_pseudowire() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pair = Pair::new([(); 2].map(|()| if rng.bool() { REVERTIVE } else { STAYING }));
        pair.delay = rng.u64(1..400) * MILLISECOND;
        for _ in 0..12 {
            let (end, place) = (rng.usize(..2), rng.usize(..2));
            match rng.u8(..4) {
                0 if pair.ends[end].selection.other().can_carry() => pair.command(end),
                1 => pair.set_at(end, place, rng.bool()),
                _ => pair.set(place, rng.bool()),
            }
            let most = [3, 300, 3000][rng.usize(..3)];
            pair.run(rng.u64(..most));
        }
        (0..2).for_each(|place| pair.set(place, true));
        pair.run(16_000);
        let moves = |pair: &Pair| pair.ends.each_ref().map(|end| end.selection.moves);
        let (before, [a, b]) = ((moves(&pair), pair.lossy_ms), pair.active());
        pair.run(12_000);
        assert!(a.is_some() && a == b && (moves(&pair), pair.lossy_ms) == before, "seed {seed}");
    }
}

#[test]
fn a_switchover_between_paths_of_unequal_delay_loses_no_frame_in_flight() {
    for lags in [[0, 20], [20, 0]] {
        let mut pair = Pair::working([REVERTIVE; 2]);
        (pair.delay, pair.lags) = (0, lags.map(|lag| lag * MILLISECOND));
        let mut sent: Vec<[Option<usize>; 2]> = Vec::new();
        for now in 0..10_000 {
            if now % 5000 == 100 {
                pair.command(0);
            }
            pair.run(1);
            sent.push(pair.active());
            for (from, place) in [(0, 0), (0, 1), (1, 0), (1, 1)].into_iter().filter(|_| now >= 20)
            {
                let receives = pair.ends[1 - from].selection.to_word().to_ne_bytes()[1];
                let arrives = sent[now - lags[place] as usize][from] == Some(place);
                assert!(!arrives || receives >> place & 1 == 1, "{lags:?} at {now}");
            }
        }
        assert_eq!([sent[4999], sent[9999]], [[Some(1); 2], [Some(0); 2]]);
    }
}

#[test]
fn a_handshake_after_the_peers_shutdown_is_no_failure_but_a_new_session_must_prove_itself() {
    for (has_been_up, standing) in [(true, Standing::Works), (false, Standing::Failed)] {
        let mut member = Member { standing: Standing::Works, ..Member::default() };
        for assessment in [Assessment::Held, Assessment::Starting] {
            member.follow(&Condition { assessment, has_been_up, ..Condition::default() });
        }
        assert_eq!(member.standing, standing);
    }
}

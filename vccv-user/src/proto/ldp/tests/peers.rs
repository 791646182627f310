//! End 1 against a scripted peer of another make.

use super::*;
use crate::proto::ldp::binding::{about, element};
use crate::wire::ldp::Hello;

const PEER: LdpId = LdpId { lsr: Ipv4Addr::new(192, 0, 2, 1), space: 0 };

/// A session in which end 0 has mapped nothing, and hears no more.
fn scripted(prefers_control_word: bool) -> Pair {
    let mut pair = Pair::new([local(0), Local { prefers_control_word, ..local(1) }]);
    pair.ends[0].set_pseudowire(&ID, None, false);
    pair.run(1);
    Pair { carries_tcp: false, ..pair }
}

/// Returns the kind and the C bit of each answer.
fn say(pair: &mut Pair, kind: Kind, control_word: bool, status: Option<u32>) -> Vec<(Kind, bool)> {
    let (before, label) = (pair.sent[1].len(), if kind == Kind::Release { 1001 } else { 1000 });
    let message = about(kind, element(&ID, 5, control_word), Some(label), status);
    pair.inject(&ldp::emit(PEER, &[message], 4096)[10..]);
    let answer = |message: &Message| match &message.fec {
        Some(Element::Pseudowire(pw)) => (message.kind, pw.control_word),
        other => panic!("{other:?}"),
    };
    pair.sent[1][before..].iter().map(answer).collect()
}

fn control_word(pair: &Pair) -> Result<bool, Trouble> {
    pair.outcome(1).map(|agreement| agreement.control_word)
}

#[test]
fn a_release_that_answers_a_wrong_c_bit_withdrawal_leaves_the_new_mapping_standing() {
    use Kind::*;
    for bit in [false, true] {
        let mut pair = scripted(true);
        assert_eq!(say(&mut pair, Mapping, false, None), [(Withdraw, true), (Mapping, false)]);
        assert_eq!(say(&mut pair, Release, bit, None).len(), usize::from(!bit));
        assert_eq!(control_word(&pair), Ok(false));
        assert_eq!(say(&mut pair, Release, false, None), []);
        assert_eq!(control_word(&pair), Err(Trouble::Released(0)));
    }
    let mut pair = scripted(true);
    say(&mut pair, Mapping, false, None);
    say(&mut pair, Release, false, Some(code::VCCV_TYPE_ERROR));
    assert_eq!(control_word(&pair), Err(Trouble::Released(code::VCCV_TYPE_ERROR)));
}

#[test]
fn a_peer_that_maps_again_with_a_control_word_is_answered_once() {
    use Kind::*;
    let mut pair = scripted(true);
    say(&mut pair, Mapping, false, None);
    assert_eq!(say(&mut pair, Mapping, true, None), [(Withdraw, false), (Mapping, true)]);
    assert_eq!(control_word(&pair), Ok(true));

    let mut pair = scripted(false);
    say(&mut pair, Mapping, false, None);
    assert_eq!(say(&mut pair, Mapping, true, None), [(Mapping, false)]);
    assert_eq!(say(&mut pair, Mapping, true, None), []);
    assert_eq!(control_word(&pair), Err(Trouble::ControlWord));

    // Following a peer that is itself following us would never end.
    let mut pair = scripted(true);
    say(&mut pair, Mapping, false, None);
    say(&mut pair, Withdraw, false, Some(code::WRONG_C_BIT));
    assert_eq!(say(&mut pair, Mapping, true, None), [(Mapping, false)]);
}

#[test]
fn the_address_goes_before_the_mapping() {
    let kinds: Vec<Kind> = scripted(true).sent[1].iter().map(|message| message.kind).collect();
    assert_eq!(kinds, [Kind::Initialization, Kind::KeepAlive, Kind::Address, Kind::Mapping]);
}

#[test]
fn a_hello_with_our_transport_address_is_named_until_its_hold_time_ends() {
    let hello = Some(Hello { hold_seconds: 15, targeted: true });
    let hello = Message { hello, transport: Some(address(1)), ..Message::new(Kind::Hello) };
    let mut end = speaker(1, Instant(0));
    end.handle_hello(Instant(0), address(0), &ldp::emit(PEER, &[hello], 4096));
    assert!(end.reason(Instant(14 * SECOND)).unwrap().contains("our own transport address"));
    assert_eq!(end.reason(Instant(15 * SECOND)).unwrap(), "no hello from it");
}

#[test]
fn a_withdrawal_for_the_c_bit_is_released_only_if_no_mapping_follows() {
    for maps_again in [true, false] {
        let mut pair = scripted(false);
        say(&mut pair, Kind::Mapping, true, None);
        for _ in 0..2 {
            assert_eq!(say(&mut pair, Kind::Withdraw, true, Some(code::WRONG_C_BIT)), []);
        }
        if maps_again {
            say(&mut pair, Kind::Mapping, false, None);
        }
        pair.run(3);
        let releases = pair.sent[1].iter().filter(|message| message.kind == Kind::Release);
        assert_eq!(releases.count(), usize::from(!maps_again));
    }
}

#[test]
fn a_release_long_after_our_withdrawal_starts_a_renegotiation() {
    use Kind::*;
    let mut pair = scripted(true);
    say(&mut pair, Mapping, false, None);
    pair.run(11);
    assert_eq!(say(&mut pair, Release, false, None), []);
    say(&mut pair, Withdraw, false, None);
    assert_eq!(say(&mut pair, Request, true, None), [(Mapping, true)]);
}

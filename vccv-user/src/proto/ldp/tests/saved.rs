//! Handing a session to a successor.

use super::*;

/// What version 2 of the handover stores for end 1 of `Pair::up`, halfway through a PDU.
const VERSION_2: &str = r#"{"lsr_id":"192.0.2.2","transport":"192.0.2.2","configuration":0,"peer_lsr_id":"192.0.2.1","peer_label_space":0,"peer_transport":"192.0.2.1","peer_configuration":0,"hello_hold_ns":45000000000,"keepalive_ns":30000000000,"since_ns":0,"max_pdu":4096,"last_message_id":5,"has_stale":false,"received":"0001000ec0","bindings":[{"fec":"0001001e00000000000004010014000000000100000c800000040000000000000064","sent":"000100360000000000000400002c00000000010000148080050c0000000000000064010405dc0c04071402000004000003e9896a000400000000","remote":"000100360000000000000400002c00000000010000148080050c0000000000000064010405dc0c04071402000004000003e8896a000400000000","offer":"000100360000000000000400002c00000000010000148080050c0000000000000064010405dc0c04071402000004000003e9896a000400000000","released":null,"c_bit":{"was_preferred":true,"was_agreed":true,"may_be_released":false,"peer_withdrew":false,"unreleased_label":null},"releases_due":0,"has_type_error":false,"withdraws":false}]}"#;
const KEEPALIVE: [u8; 18] = [0, 1, 0, 14, 192, 0, 2, 1, 0, 0, 2, 1, 0, 4, 0, 0, 0, 9];

/// Returns the kinds of message other than KeepAlive that the successor sends in ten minutes.
fn succeed(pair: &mut Pair, saved: &str, id: &PwId, local: Option<Local>) -> Vec<Kind> {
    let saved = serde_json::from_str(saved).unwrap();
    pair.ends[1] = Neighbor::restore(settings(1), pair.now, &saved).unwrap();
    pair.ends[1].set_pseudowire(id, local, true);
    pair.ends[1].withdraw_unconfigured();
    pair.ends[1].handle_bytes(pair.now, &KEEPALIVE[5..]);
    (pair.sent, pair.outcomes) = Default::default();
    pair.run(600);
    assert_eq!((pair.connects.len(), pair.ends[0].phase()), (1, Phase::Operational));
    pair.sent[1]
        .iter()
        .map(|message| message.kind)
        .filter(|&kind| kind != Kind::KeepAlive)
        .collect()
}

fn save(pair: &mut Pair) -> String {
    pair.ends[1].handle_bytes(pair.now, &KEEPALIVE[..5]);
    serde_json::to_string(&pair.ends[1].save().unwrap()).unwrap()
}

#[test]
fn version_2_carries_on_and_only_what_has_changed_is_sent() {
    assert_eq!(save(&mut Pair::up([local(0), local(1)])), VERSION_2);
    for (new, expected) in [
        (Some(local(1)), &[][..]),
        (Some(Local { status: Status::AC_RECEIVE, ..local(1) }), &[Kind::Notification]),
        (Some(Local { label: 77, ..local(1) }), &[Kind::Withdraw, Kind::Mapping]),
    ] {
        let mut pair = Pair::up([local(0), local(1)]);
        assert_eq!(succeed(&mut pair, VERSION_2, &ID, new), expected);
        assert_eq!(pair.outcome(1).unwrap().remote_label, 1000);
    }
    let mut pair = Pair::up([local(0), local(1)]);
    let kinds = succeed(&mut pair, VERSION_2, &PwId::Fec128(7), Some(local(1)));
    assert_eq!(kinds, [Kind::Mapping, Kind::Withdraw]);
}

#[test]
fn a_generalized_fec_without_a_control_word_carries_on() {
    let part = |value: u8| Attachment { kind: 1, value: vec![value; 4] };
    let id = PwId::Fec129 { group: part(0), source: part(1), target: part(2) };
    let mut pair = Pair::new([local(0), local(1)]);
    pair.ends.iter_mut().for_each(|end| end.set_pseudowire(&ID, None, false));
    let theirs = Local { prefers_control_word: false, ..local(0) };
    pair.ends[0].set_pseudowire(&id.reversed(), Some(theirs), false);
    pair.ends[1].set_pseudowire(&id, Some(local(1)), false);
    pair.run(1);
    let (before, saved) = (pair.outcome(1), save(&mut pair));
    assert_eq!(succeed(&mut pair, &saved, &id, Some(local(1))), []);
    assert!(before.is_ok() && pair.outcomes == [vec![], vec![before]]);
}

#[test]
fn another_identity_does_not_carry_on() {
    let saved = serde_json::from_str(VERSION_2).unwrap();
    assert!(Neighbor::restore(settings(0), Instant(0), &saved).is_err());
}

#[test]
fn a_released_label_stays_so_unless_the_successor_offers_something_else() {
    for (mtu, expected) in [(1500, &[][..]), (9000, &[Kind::Mapping])] {
        let mut pair = Pair::up([local(0), local(1)]);
        let release = Message { fec: Some(Element::Wildcard), ..Message::new(Kind::Release) };
        pair.inject(&ldp::emit(LdpId { lsr: address(0), space: 0 }, &[release], 4096)[10..]);
        let saved = save(&mut pair);
        assert_eq!(succeed(&mut pair, &saved, &ID, Some(Local { mtu, ..local(1) })), expected);
    }
}

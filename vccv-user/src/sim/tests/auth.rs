use super::*;
use crate::config::Config;
use crate::proto::auth::{AuthType, Authenticator};

fn config(auth: &str) -> String {
    pseudowires(1, true, &format!("interval = '10ms'\ncv = 'bfd-udp'\nauth = {{ {auth} }}"))
}

#[test]
fn each_type_survives_loss_a_cut_and_a_peer_restart() {
    for kind in AuthType::ALL {
        let config = config(&format!("type = '{}', key_id = 1, key = 'k'", kind.name()));
        let mut pair = brought_up(&config, &config);
        assert!(!first(&pair, A).offloaded && !first(&pair, A).covered);
        for (loss, span) in [(1.0, 20 * SECOND), (0.0, 3 * SECOND)] {
            pair.from[A].loss = loss;
            pair.run(span);
        }
        assert_all_up(&pair);
        pair.nodes[B] = Node::new(&config, pair.now, 7).unwrap();
        pair.run(3 * SECOND);
        assert_all_up(&pair);
        assert_eq!(downs(&pair)[A], 2);
    }
}

#[test]
fn each_mismatch_stays_down_with_its_reason() {
    let ours = "type = 'keyed-md5', key_id = 1, key = 'k'";
    for (a, b, reason) in [
        (ours, "type = 'keyed-md5', key_id = 1, key = 'x'", "auth_failed"),
        (ours, "type = 'keyed-md5', key_id = 2, key = 'k'", "auth_unknown_key"),
        (ours, "type = 'keyed-sha1', key_id = 1, key = 'k'", "auth_wrong_type"),
        (ours, "type = 'none'", "auth_missing"),
        ("type = 'none'", ours, "auth_unexpected"),
    ] {
        let mut pair = Pair::new(&config(a), &config(b), 1).unwrap();
        pair.run(10 * SECOND);
        let session = first(&pair, A);
        assert_eq!(
            (session.condition.state, session.rx_packets, session.last_discard),
            (State::Down, 0, Some(reason))
        );
    }
}

#[test]
fn replayed_packets_do_not_keep_a_meticulous_session_up() {
    let config = config("type = 'meticulous-sha1', key_id = 1, key = 'k'");
    let mut pair = brought_up(&config, &config);
    let frame = tap(&mut pair, A, 20 * MILLISECOND).pop().unwrap().1;
    pair.from[A].loss = 1.0;
    for _ in 0..8 {
        pair.run(4 * MILLISECOND);
        pair.nodes[B].arrive(pair.now, frame.clone());
    }
    assert_eq!(downs(&pair)[B], 1);
}

#[test]
fn keys_roll_over_without_a_flap() {
    let auth = |keys: &str| config(&format!("type = 'meticulous-md5', {keys}"));
    let (old, new) = ("key_id = 1, key = 'old'", "key_id = 2, key = 'newer'");
    let mut pair = brought_up(&auth(old), &auth(old));
    for step in [
        format!("{old}, accept = [{{ {new} }}]"),
        format!("{new}, accept = [{{ {old} }}]"),
        new.into(),
    ] {
        for side in [A, B] {
            let keys = Config::parse(&auth(&step), "t".as_ref())
                .unwrap()
                .sessions
                .remove(0)
                .plan
                .keys
                .unwrap();
            pair.nodes[side].edit(Edit::Keys(0, Some(Box::new(Authenticator::new(keys, 0)))));
            pair.run(SECOND);
        }
    }
    assert_eq!(
        (downs(&pair), first(&pair, A).discarded, first(&pair, B).discarded),
        ([0, 0], 0, 0)
    );
}

#[test]
fn a_successor_refuses_a_replay_from_before_the_restart() {
    let config = config("type = 'meticulous-sha1', key_id = 1, key = 'k'");
    let mut pair = Pair::new(&config, &config, 1).unwrap();
    let handshake = tap(&mut pair, B, 5 * SECOND).remove(0).1;
    pair.nodes[A] = Node::recover(&pair.nodes[A], &config, pair.now).unwrap();
    pair.nodes[A].arrive(pair.now, handshake);
    pair.run(SECOND);
    assert_eq!((downs(&pair), first(&pair, A).discarded), ([0, 0], 1));
}

//! Bytes from a peer, as a hello and as the stream of a session that is up.
#![no_main]

use std::net::Ipv4Addr;

use vccv_user::proto::ldp::{Action, Local, Neighbor, Settings};
use vccv_user::proto::time::Instant;
use vccv_user::wire::capability::Capabilities;
use vccv_user::wire::fec::PwId;
use vccv_user::wire::status::Status;

const NOW: Instant = Instant(0);

fn address(side: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, side as u8 + 1)
}

fn speaker(side: usize) -> Neighbor {
    let settings = Settings {
        lsr_id: address(side),
        transport: address(side),
        hello_hold_seconds: 45,
        keepalive_seconds: 30,
        restart_hold: 0,
    };
    let capabilities = Capabilities { cc: 0x0f, cv: 0x14, extended_cv: 0 };
    let local = Local {
        label: 16,
        pw_type: 5,
        prefers_control_word: true,
        mtu: 1500,
        capabilities,
        status: Status::CLEAR,
    };
    let mut neighbor = Neighbor::new(settings, NOW, 0);
    neighbor.set_pseudowire(&PwId::Fec128(1), Some(local), false);
    neighbor
}

/// Lets the two talk until neither has more to say.
fn converse(ends: &mut [Neighbor; 2]) {
    for _ in 0..10_000 {
        let Some((side, action)) = (0..2).find_map(|side| Some((side, ends[side].poll(NOW)?)))
        else {
            return;
        };
        match action {
            Action::Hello(bytes) => ends[1 - side].handle_hello(NOW, address(side), &bytes),
            Action::Connect(_) => ends.iter_mut().for_each(|end| _ = end.handle_connected(NOW)),
            Action::Send(bytes) => ends[1 - side].handle_bytes(NOW, &bytes),
            _ => ends[1 - side].handle_closed(NOW, String::new()),
        }
    }
    panic!("the two never fall quiet");
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut ends = [0, 1].map(speaker);
    converse(&mut ends);
    assert!(ends[0].take_changes().last().is_some_and(|(_, outcome)| outcome.is_ok()));
    let length = (bytes.len() as u16 + 6).to_be_bytes();
    let pdu = [&[0, 1][..], &length, &address(1).octets(), &[0, 0], bytes].concat();
    for input in [&pdu, bytes] {
        ends[0].handle_bytes(NOW, input);
        ends[0].handle_hello(NOW, address(1), input);
        converse(&mut ends);
    }
});

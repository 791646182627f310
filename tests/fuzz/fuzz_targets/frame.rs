//! A frame, through the classifier, a running engine, the ping responder and the decoder.
//! The first byte picks headers to put in front, so that the inner parsers are reached.
#![no_main]

use std::cell::RefCell;

use vccv_common::classify::describe_near_miss;
use vccv_common::near_miss::NearMiss;
use vccv_user::ctl::decode::dissect;
use vccv_user::proto::ping::{Reply, Responder};
use vccv_user::sim::Pair;
use vccv_user::wire::ip::{Addresses, Header, Packet, udp_datagram};

const SESSIONS: &str = "
pseudowire = [
  { name = 'a', interface = 'e', next_hop = '192.0.2.2', local_label = 16, remote_label = 16, static_status = true },
  { name = 'b', interface = 'e', next_hop = '192.0.2.2', local_label = 17, remote_label = 17, auth = { type = 'keyed-md5', key_id = 1, key = 'k' } },
  { name = 'c', interface = 'e', next_hop = '192.0.2.2', local_label = 18, remote_label = 18, cv = 4, local_address = '192.0.2.1' },
  { name = 'd', interface = 'e', local_address = '192.0.2.1', remote_address = '192.0.2.2', l2tpv3 = { local_session_id = 1, remote_session_id = 1 } },
]
ip_peer = [{ name = 'e', interface = 'e', local_address = '192.0.2.1', remote_address = '192.0.2.2' }]
mep = [{ name = 'f', interface = 'e', next_hop = '192.0.2.2', path = 'pseudowire', mode = 'cc', role = 'independent', local_label = 19, remote_label = 19 }]
";
const CHANNELS: [u8; 7] = [0x07, 0x21, 0x22, 0x23, 0x27, 0x57, 0x58];
const PORTS: [u16; 4] = [646, 1701, 3503, 3784];

thread_local!(static PAIR: RefCell<Pair> = RefCell::new(Pair::new(SESSIONS, "", 1).unwrap()));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let (local, low) = ([192, 0, 2, 1].into(), usize::from(choice & 31));
    let header = Header::new(Addresses::V4([192, 0, 2, 2].into(), local), 17, 255);
    let frame = match choice >> 5 {
        0 => bytes.to_vec(),
        1 | 2 => {
            [&[2; 12][..], &[8, 0], &header.packet(&udp_datagram(1701, PORTS[low % 4], bytes))]
                .concat()
        }
        _ => [
            &[2; 12][..],
            &[0x88, 0x47, 0, 1, (choice & 3) << 4 | 1, 255, 0x10, 0, 0, CHANNELS[low / 4 % 7]],
            bytes,
        ]
        .concat(),
    };
    for link_type in [1, 9, 101, 113, 276] {
        dissect(link_type, &frame);
    }
    for dropped in [0, 1] {
        let mut seen = NearMiss { dropped, ..NearMiss::default() };
        if describe_near_miss(&&frame[..], 1, &mut Default::default(), &mut seen).is_some() {
            assert!(seen.bfd_at as usize <= frame.len());
        }
    }
    Reply::from_datagram(bytes);
    if let Some(packet) = frame.get(14..).and_then(Packet::parse) {
        Responder {
            local_address: local.into(),
            fec: None,
            is_mapped: &|_| true,
            expired: true,
            time: 0,
        }
        .answer(&packet);
    }
    PAIR.with_borrow_mut(|pair| {
        pair.nodes[0].arrive(pair.now, frame);
        pair.run(1_000_000);
        pair.nodes[0].drops.clear();
        pair.nodes[0].wire.events.clear();
    });
});

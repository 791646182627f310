use proptest::prelude::*;

use super::*;
use crate::wire::fec::{Attachment, PwId};
use crate::wire::lsp_ping::*;

fn addresses(v6: bool) -> Addresses {
    let [a, b] = if v6 { ["2001:db8::1", "2001:db8::2"] } else { ["192.0.2.1", "192.0.2.2"] };
    Addresses::new(a.parse().unwrap(), b.parse().unwrap()).unwrap()
}

fn fec128(id: u32) -> Fec {
    Fec { addresses: Some(addresses(false)), pw_type: 5, id: PwId::Fec128(id) }
}

/// The far end, which also has pseudowire 200.
fn answer(request: &[u8], fec: &Fec) -> Option<Answer> {
    let packet = Packet::parse(request)?;
    let local_address = addresses(packet.header.addresses.source().is_ipv6()).destination();
    let is_mapped = &|other: &Fec| *other == fec128(200).reversed();
    Responder { local_address, fec: Some(&fec.reversed()), is_mapped, expired: false, time: 9 }
        .answer(&packet)
}

fn in_band(answer: Option<Answer>) -> Vec<u8> {
    match answer {
        Some(Answer::InBand(packet)) => packet,
        other => panic!("{other:?}"),
    }
}

fn probe(fec: &Fec, v6: bool, deprecated_fec: bool) -> Probe {
    let lsp =
        LspProbe { fec: fec.clone(), deprecated_fec, reply_mode: ReplyMode::InBand, port: 50_000 };
    Probe { addresses: addresses(v6), handle: 7, size: 0, lsp: Some(lsp) }
}

fn code(request: &[u8], fec: &Fec) -> (u8, u8) {
    Reply::from_packet(&Packet::parse(&in_band(answer(request, fec))).unwrap())
        .unwrap()
        .code
        .unwrap()
}

/// A request for pseudowire 100, with its UDP payload changed.
fn altered(change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let request = probe(&fec128(100), false, false).request(1, 0);
    let packet = Packet::parse(&request).unwrap();
    let mut payload = packet.udp().unwrap().payload.to_vec();
    change(&mut payload);
    packet.header.packet(&udp_datagram(50_000, 3503, &payload))
}

#[test]
fn every_form_of_fec_is_validated_against_the_pseudowire() {
    let id = |kind, value: &[u8]| Attachment { kind, value: value.into() };
    let fec129 =
        PwId::Fec129 { group: id(1, &[1; 8]), source: id(1, &[2; 4]), target: id(2, &[3; 11]) };
    let l2vpn = PwId::L2vpn { distinguisher: [4; 8], source: 1, target: 2 };
    let cases = [
        (PwId::Fec128(1), false, false, (10, 14)),
        (PwId::Fec128(1), false, true, (9, 10)),
        (PwId::Fec128(1), true, false, (24, 38)),
        (fec129.clone(), false, false, (11, 16 + 23)),
        (fec129, true, false, (25, 40 + 23)),
        (l2vpn, false, false, (8, 14)),
    ];
    for (id, v6, deprecated, form) in cases {
        let fec = Fec { addresses: (form.0 != 8).then(|| addresses(v6)), pw_type: 5, id };
        assert_eq!((fec.emit(deprecated).0, fec.emit(deprecated).1.len()), form);
        let request = probe(&fec, v6, deprecated).request(1, 0);
        assert_eq!(code(&request, &fec), (3, 1));
        assert_eq!(code(&request, &fec.reversed()), (4, 1));
        assert_eq!(code(&request, &Fec { pw_type: 4, ..fec }), (4, 1));
    }
    assert_eq!(code(&probe(&fec128(200), false, false).request(1, 0), &fec128(100)), (10, 1));
}

#[test]
fn malformed_and_unknown_parts_get_their_codes() {
    let fec = fec128(100);
    assert_eq!(code(&altered(|p| p.truncate(32)), &fec), (1, 0));
    assert_eq!(code(&altered(|p| p.truncate(45)), &fec), (1, 0));
    assert_eq!(code(&altered(|p| p[1] = 2), &fec), (1, 0));
    assert_eq!(code(&altered(|p| p[37] = 99), &fec), (2, 0));
    assert_eq!(code(&altered(|p| p[37] = 1), &fec), (4, 1));
    assert_eq!(code(&altered(|p| p[37] = 16), &fec128(5)), (3, 1));
    assert_eq!(code(&altered(|p| emit_tlv(0x8001, &[1], p)), &fec), (3, 1));
    let reply = in_band(answer(&altered(|p| emit_tlv(77, &[1], p)), &fec));
    assert_eq!((reply[34], &reply[60..]), (2, &[0, 9, 0, 8, 0, 77, 0, 1, 1, 0, 0, 0][..]));
}

#[test]
fn reply_modes_and_the_t_flag() {
    let fec = fec128(100);
    assert_eq!(answer(&altered(|p| p[5] = MODE_SILENT), &fec), Some(Answer::Nothing));
    assert_eq!(answer(&altered(|p| p[3] = 2), &fec), Some(Answer::Nothing));
    assert_eq!(answer(&altered(|p| p[4] = REPLY), &fec), None);
    let routed = answer(
        &altered(|p| {
            p[5] = MODE_IP_ALERT;
            emit_tlv(TLV_REPLY_TOS, &[0x20, 0, 0, 0], p)
        }),
        &fec,
    );
    let Some(Answer::Routed { to, class: 0x20, router_alert: true, .. }) = routed else {
        panic!("{routed:?}")
    };
    assert_eq!(to.to_string(), "192.0.2.1:50000");
}

proptest! {
    #![proptest_config(crate::sim::seeded())]

    #[test]
    fn requests_of_any_size_are_echoed(v6: bool, is_lsp: bool, size in 160usize..1400, sequence: u16) {
        let fec = Fec { addresses: Some(addresses(v6)), ..fec128(1) };
        let lsp = probe(&fec, v6, false).lsp.filter(|_| is_lsp);
        let request = Probe { addresses: addresses(v6), handle: 7, size, lsp }.request(sequence, 0);
        prop_assert!((size..size + 4).contains(&request.len()));
        let packet = in_band(answer(&request, &fec));
        let reply = Reply::from_packet(&Packet::parse(&packet).unwrap()).unwrap();
        prop_assert!(reply.is_good() && (reply.handle, reply.sequence) == (7, sequence) && packet.len() + 64 > size);
    }

    #[test]
    fn any_tlvs_get_a_reply_that_parses(tail in prop::collection::vec(0u8..20, 0..60)) {
        let request = altered(|p| { p.truncate(32); p.extend(tail) });
        prop_assert!([1, 2, 3, 4, 10].contains(&code(&request, &fec128(100)).0));
    }
}

#[test]
fn a_request_may_name_a_bfd_discriminator() {
    let request = altered(|payload| payload.extend([0, 15, 0, 4, 0, 0, 0, 9]));
    assert_eq!(code(&request, &fec128(100)), (CODE_EGRESS, 1));
}

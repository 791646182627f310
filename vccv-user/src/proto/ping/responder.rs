//! Answers ping requests that arrive on a pseudowire.

use std::net::{IpAddr, SocketAddr};

use vccv_common::codes::{PORT_LSP_PING, PROTOCOL_UDP};

use crate::wire::fec::{Fec, PSEUDOWIRE_TYPES};
use crate::wire::icmp;
use crate::wire::ip::{Addresses, Header, NETWORK_CONTROL, Packet, udp_datagram};
use crate::wire::lsp_ping::*;

/// The FECs of RFC 8029 §3.2 that are not pseudowires. We understand them, and map none.
const OTHER_FECS: [u16; 10] = [1, 2, 3, 4, 6, 7, 12, 13, 14, 15];

pub struct Responder<'a> {
    pub local_address: IpAddr,
    /// The pseudowire that the request came on, as this end names it.
    pub fec: Option<&'a Fec>,
    /// Whether any pseudowire here has this FEC.
    pub is_mapped: &'a dyn Fn(&Fec) -> bool,
    /// The pseudowire label's TTL was 1.
    pub expired: bool,
    /// The time of day, in NTP's format.
    pub time: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// An IP packet for the control channel.
    InBand(Vec<u8>),
    /// A UDP payload for the kernel to route.
    Routed { to: SocketAddr, payload: Vec<u8>, class: u8, router_alert: bool },
    /// The request asked for none.
    Nothing,
}

impl Responder<'_> {
    /// `None` if the packet is no request.
    pub fn answer(&self, packet: &Packet<'_>) -> Option<Answer> {
        let (requester, target) =
            (packet.header.addresses.source(), packet.header.addresses.destination());
        let back = Addresses::new(self.local_address, requester)?;
        if let Some(echo) = icmp::Echo::parse(packet) {
            let is_ours = target == self.local_address || target.to_canonical().is_loopback();
            return (is_ours && !echo.is_reply)
                .then(|| Answer::InBand(icmp::Echo { is_reply: true, ..echo }.packet(back)));
        }
        let udp = packet.verified_udp().filter(|udp| udp.destination_port == PORT_LSP_PING)?;
        let request = Echo::parse(udp.payload).filter(|echo| echo.kind == REQUEST)?;
        if request.reply_mode == MODE_SILENT
            || (request.flags & FLAG_ONLY_IF_EXPIRED != 0 && !self.expired)
        {
            return Some(Answer::Nothing);
        }
        let (mut tlvs, mut class) = (Vec::new(), NETWORK_CONTROL);
        let code =
            self.return_code(&request, requester, &mut tlvs, &mut class).unwrap_or(CODE_MALFORMED);
        // The subcode is the depth of the FEC that was checked, counted from the bottom.
        let subcode = u8::from(code >= CODE_EGRESS);
        let payload = Echo {
            version: 1,
            flags: 0,
            kind: REPLY,
            code,
            subcode,
            received: self.time,
            tlvs: &tlvs,
            ..request
        }
        .emit();
        if !matches!(request.reply_mode, MODE_IP | MODE_IP_ALERT) {
            let header = Header { class, ..Header::new(back, PROTOCOL_UDP, 255) };
            return Some(Answer::InBand(header.packet(&udp_datagram(
                PORT_LSP_PING,
                udp.source_port,
                &payload,
            ))));
        }
        // A request must not be able to aim us at a local service or at a group.
        let address = requester.to_canonical();
        let is_routable =
            !(address.is_loopback() || address.is_multicast() || address.is_unspecified());
        let (to, router_alert) =
            (SocketAddr::new(requester, udp.source_port), request.reply_mode == MODE_IP_ALERT);
        is_routable.then_some(Answer::Routed { to, payload, class, router_alert })
    }

    /// The return code (RFC 8029 §4.4), or `None` if the request is malformed.
    fn return_code(
        &self,
        request: &Echo<'_>,
        sender: IpAddr,
        reply_tlvs: &mut Vec<u8>,
        class: &mut u8,
    ) -> Option<u8> {
        if request.version != 1 || !(MODE_IP..=MODE_IN_BAND).contains(&request.reply_mode) {
            return None;
        }
        let (mut stack, mut errored) = (Vec::new(), Vec::new());
        for (kind, value) in parse_tlvs(request.tlvs)? {
            let is_known_fec = |&(kind, _): &(u16, &[u8])| {
                PSEUDOWIRE_TYPES.contains(&kind) || OTHER_FECS.contains(&kind) || kind == FEC_NIL
            };
            match kind {
                TLV_FEC_STACK => {
                    stack = parse_tlvs(value)?;
                    stack.retain(|fec| fec.0 < FIRST_OPTIONAL);
                    if !stack.iter().all(is_known_fec) {
                        emit_tlv(kind, value, &mut errored);
                    }
                }
                TLV_PAD if *value.first()? == PAD_COPY => emit_tlv(kind, value, reply_tlvs),
                TLV_REPLY_TOS => *class = *value.first()?,
                // Some routers name their BFD session so (RFC 5884). The label finds it for us.
                TLV_PAD | TLV_VENDOR | TLV_BFD_DISCRIMINATOR | FIRST_OPTIONAL.. => {}
                _ => emit_tlv(kind, value, &mut errored),
            }
        }
        let (&(top, _), &(kind, value)) = (stack.first()?, stack.last()?);
        if !errored.is_empty() {
            emit_tlv(TLV_ERRORED, &errored, reply_tlvs);
            return Some(CODE_NOT_UNDERSTOOD);
        }
        if top == FEC_NIL {
            return Some(CODE_EGRESS);
        }
        if !PSEUDOWIRE_TYPES.contains(&kind) {
            return Some(if kind == FEC_NIL { CODE_WRONG_LABEL } else { CODE_NO_MAPPING });
        }
        let named = Fec::parse(kind, value, sender)?.reversed();
        Some(match self.fec {
            Some(fec) if *fec == named => CODE_EGRESS,
            _ if (self.is_mapped)(&named) => CODE_WRONG_LABEL,
            _ => CODE_NO_MAPPING,
        })
    }
}

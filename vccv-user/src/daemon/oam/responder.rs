//! Answers the peers' pings, within rate limits.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use vccv_common::codes::PORT_LSP_PING;

use super::outbound;
use super::ping::time_of_day;
use crate::daemon::SessionId;
use crate::daemon::engines::Outbound;
use crate::daemon::sessions::SessionTable;
use crate::dataplane::set_router_alert;
use crate::proto::drops::OamDrop;
use crate::proto::limiter::Limiter;
use crate::proto::ping::{self, Answer};
use crate::proto::time::Instant;
use crate::wire::ip::{NETWORK_CONTROL, Packet};
use crate::wire::mpls;

/// Bytes a second that one pseudowire's responder may send: 5 % of 2 Mbit/s (RFC 5085 §9).
const DEFAULT_PING_LIMIT: u32 = 12_500;
/// Replies a second over all pseudowires.
const TOTAL_REPLIES: u64 = 20_000;

#[derive(Default)]
pub struct Responder {
    by_session: HashMap<SessionId, Limiter>,
    total: Limiter,
}

impl Responder {
    pub fn forget(&mut self, id: SessionId) {
        self.by_session.remove(&id);
    }

    /// Returns the reply if it goes on the pseudowire. `packet` is the request in `frame`.
    pub fn answer(
        &mut self,
        id: SessionId,
        at: Instant,
        frame: &[u8],
        packet: &Packet<'_>,
        sessions: &SessionTable,
    ) -> Result<Option<Outbound>, OamDrop> {
        let session = sessions.get(id).ok_or(OamDrop::PingInvalid)?;
        let limit = session.service().and_then(|pw| pw.ping_limit).unwrap_or(DEFAULT_PING_LIMIT);
        if !(self.by_session.entry(id).or_default().admit(at, frame.len() as u64, limit.into())
            && self.total.admit(at, 1, TOTAL_REPLIES))
        {
            return Err(OamDrop::PingRateLimited);
        }
        let local_address = session.channel().and_then(|channel| channel.local_address);
        let responder = ping::Responder {
            local_address: local_address.ok_or(OamDrop::PingInvalid)?,
            fec: session.fec(),
            is_mapped: &|fec| sessions.has_fec(fec),
            expired: mpls::stack_of(frame)
                .any(|entry| Some(entry.label.value()) == session.local_label() && entry.ttl == 1),
            time: time_of_day(),
        };
        match responder.answer(packet).ok_or(OamDrop::PingInvalid)? {
            Answer::Nothing => Ok(None),
            Answer::InBand(reply) => {
                outbound(id, session, packet.header.addresses.channel(), &reply)
                    .map(Some)
                    .ok_or(OamDrop::PingReplyFailed)
            }
            Answer::Routed { to, payload, class, router_alert } => {
                // Unless the request named a class.
                let class = if class == NETWORK_CONTROL {
                    session.config().traffic_class << 5
                } else {
                    class
                };
                route(responder.local_address, to, &payload, class, router_alert)
                    .map(|()| None)
                    .map_err(|_| OamDrop::PingReplyFailed)
            }
        }
    }
}

/// Sends an LSP ping reply through the kernel (RFC 8029 §4.5).
fn route(
    from: IpAddr,
    to: SocketAddr,
    payload: &[u8],
    class: u8,
    router_alert: bool,
) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    let any: IpAddr = if to.is_ipv4() {
        socket.set_ttl_v4(255).and(socket.set_tos_v4(class.into()))?;
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        socket.set_unicast_hops_v6(255).and(socket.set_tclass_v6(class.into()))?;
        Ipv6Addr::UNSPECIFIED.into()
    };
    // The inner source address need not be one that the kernel knows.
    let bind = |address: IpAddr| socket.bind(&SocketAddr::new(address, PORT_LSP_PING).into());
    bind(from).or_else(|_| bind(any))?;
    if router_alert {
        set_router_alert(&socket, to.is_ipv4())?;
    }
    socket.send_to(payload, &to.into()).map(drop)
}

//! Answers the peers' pings, within rate limits.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use vccv_common::codes::PORT_LSP_PING;

use super::{Pinger, time_of_day};
use crate::daemon::monitors::engines::Outbound;
use crate::daemon::monitors::{MonitorId, Monitors};
use crate::daemon::paths::Paths;
use crate::dataplane::set_router_alert;
use crate::proto::drops::OamDrop;
use crate::proto::ping;
use crate::proto::time::Instant;
use crate::wire::ip::{NETWORK_CONTROL, Packet};
use crate::wire::mpls;

/// Bytes a second that one pseudowire's responder may send: 5 % of 2 Mbit/s (RFC 5085 §9).
const DEFAULT_PING_LIMIT: u32 = 12_500;
/// Replies a second over all pseudowires.
const TOTAL_REPLIES: u64 = 20_000;

pub enum Answer {
    Nothing,
    InBand(Outbound),
    Routed(RoutedReply),
}

/// An LSP ping reply that goes through the kernel (RFC 8029 §4.5).
pub struct RoutedReply {
    from: IpAddr,
    to: SocketAddr,
    payload: Vec<u8>,
    class: u8,
    router_alert: bool,
}

impl Pinger {
    /// `packet` is the request in `frame`, which arrived at `at`.
    pub fn answer(
        &mut self,
        id: MonitorId,
        (at, frame): (Instant, &[u8]),
        packet: &Packet<'_>,
        monitors: &mut Monitors,
        paths: &Paths,
    ) -> Result<Answer, OamDrop> {
        let monitor = monitors.get_mut(id).ok_or(OamDrop::PingInvalid)?;
        let limit =
            monitor.config().vccv().and_then(|it| it.ping_limit).unwrap_or(DEFAULT_PING_LIMIT);
        if !(monitor.pings.replies.admit(at, frame.len() as u64, limit.into())
            && self.all_replies.admit(at, 1, TOTAL_REPLIES))
        {
            return Err(OamDrop::PingRateLimited);
        }
        let monitor = monitors.get(id).ok_or(OamDrop::PingInvalid)?;
        let local_address = monitor.channel().and_then(|channel| channel.local_address);
        let responder = ping::Responder {
            local_address: local_address.ok_or(OamDrop::PingInvalid)?,
            fec: monitor.config().fec(),
            is_mapped: &|fec| monitors.has_fec(fec),
            expired: mpls::stack_of(frame)
                .any(|entry| Some(entry.label.value()) == monitor.local_label() && entry.ttl == 1),
            time: time_of_day(),
        };
        match responder.answer(packet).ok_or(OamDrop::PingInvalid)? {
            ping::Answer::Nothing => Ok(Answer::Nothing),
            ping::Answer::InBand(reply) => monitor
                .outbound(paths, packet.header.addresses.channel(), &reply)
                .map(Answer::InBand)
                .ok_or(OamDrop::PingReplyFailed),
            ping::Answer::Routed { to, payload, class, router_alert } => {
                // The reply has the monitor's class, unless the request named one.
                let own_class = monitor.config().traffic_class << 5;
                let class = if class == NETWORK_CONTROL { own_class } else { class };
                let (from, payload) = (responder.local_address, payload.to_vec());
                Ok(Answer::Routed(RoutedReply { from, to, payload, class, router_alert }))
            }
        }
    }
}

impl RoutedReply {
    pub fn send(&self) -> io::Result<()> {
        let Self { from, to, class, .. } = *self;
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
        if self.router_alert {
            set_router_alert(&socket, to.is_ipv4())?;
        }
        socket.send_to(&self.payload, &to.into()).map(drop)
    }
}

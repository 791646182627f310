//! Pings and status messages that the engines hand up, and the frames that go back.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tokio::sync::Notify;
use vccv_common::codes::PORT_LSP_PING;
use vccv_common::tag::{Message, Tag};

use super::record::Record;
use super::{Core, pings, service};
use crate::dataplane::set_router_alert;
use crate::engine::PortId;
use crate::proto::limiter::Limiter;
use crate::proto::ping::{Answer, Reply, Responder};
use crate::proto::time::Instant;
use crate::wire::ip::Packet;
use crate::wire::mpls;

/// Bytes a second that one pseudowire's responder may send: 5 % of 2 Mbit/s (RFC 5085 §9).
const DEFAULT_PING_LIMIT: u32 = 12_500;
/// Replies a second over all pseudowires.
const TOTAL_REPLIES: u64 = 20_000;

pub const DROP_REASONS: [&str; 4] =
    ["ping_rate_limited", "ping_invalid", "ping_reply_failed", "status_invalid"];

/// A frame for an engine to send.
pub struct Outbound {
    pub session: u32,
    pub port: PortId,
    pub frame: bytes::BytesMut,
}

impl Outbound {
    /// `None` if the session has no way out.
    pub fn new(session: u32, record: &Record, channel_type: u16, message: &[u8]) -> Option<Self> {
        let (port, link) = record.way_out.as_ref()?;
        Some(Self {
            session,
            port: *port,
            frame: record.channel()?.frame(link, channel_type, message)?.bytes,
        })
    }
}

#[derive(Default)]
pub struct Messages {
    replies: RefCell<Vec<Outbound>>,
    has_replies: Notify,
    total: Cell<Limiter>,
    pub drops: RefCell<BTreeMap<&'static str, u64>>,
}

impl Messages {
    pub fn handle(&self, core: &Core, at: Instant, frame: &[u8]) {
        let Some(tag) = Tag::read(frame) else { return };
        let payload = frame.get(tag.payload_at..).unwrap_or_default();
        let result = match tag.message {
            Message::Status => service::handle_status(core, tag.session, payload)
                .then_some(())
                .ok_or("status_invalid"),
            _ => self.handle_ping(core, tag.session, at, frame, payload),
        };
        if let Err(reason) = result {
            *self.drops.borrow_mut().entry(reason).or_default() += 1;
        }
    }

    fn handle_ping(
        &self,
        core: &Core,
        number: u32,
        at: Instant,
        frame: &[u8],
        payload: &[u8],
    ) -> Result<(), &'static str> {
        const INVALID: &str = "ping_invalid";
        let packet = Packet::parse(payload).ok_or(INVALID)?;
        if let Some(reply) = Reply::from_packet(&packet) {
            pings::handle_reply(core, number, reply, at);
            return Ok(());
        }
        self.admit(core, number, at, frame.len()).then_some(()).ok_or("ping_rate_limited")?;
        let table = core.table.borrow();
        let record = table.get(number).ok_or(INVALID)?;
        let channel = record.channel().ok_or(INVALID)?;
        let label = channel.labels().and_then(|labels| labels.local);
        let responder = Responder {
            local_address: channel.local_address.ok_or(INVALID)?,
            fec: record.service().and_then(|service| service.fec.as_ref()),
            is_mapped: &|fec| table.has_fec(fec),
            expired: mpls::stack_of(frame)
                .any(|entry| Some(entry.label) == label && entry.ttl == 1),
            time: pings::time_of_day(),
        };
        match responder.answer(&packet).ok_or(INVALID)? {
            Answer::Nothing => {}
            Answer::InBand(reply) => {
                let frame =
                    Outbound::new(number, record, packet.header.addresses.channel(), &reply)
                        .ok_or("ping_reply_failed")?;
                self.replies.borrow_mut().push(frame);
                self.has_replies.notify_one();
            }
            Answer::Routed { to, payload, class, router_alert } => {
                route(responder.local_address, to, &payload, class, router_alert)
                    .map_err(|_| "ping_reply_failed")?;
            }
        }
        Ok(())
    }

    fn admit(&self, core: &Core, number: u32, at: Instant, bytes: usize) -> bool {
        let mut table = core.table.borrow_mut();
        let Some(record) = table.get_mut(number) else { return false };
        let limit =
            record.service().and_then(|service| service.ping_limit).unwrap_or(DEFAULT_PING_LIMIT);
        let mut total = self.total.get();
        let admitted =
            record.activity.get_or_insert_default().responder.admit(at, bytes as u64, limit.into())
                && total.admit(at, 1, TOTAL_REPLIES);
        self.total.set(total);
        admitted
    }

    pub async fn send_replies(&self, core: &Core) -> Result<()> {
        loop {
            self.has_replies.notified().await;
            core.engines.send(self.replies.take()).await?;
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

//! Makes ping requests, and runs one `vccvctl ping`.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::{Oam, outbound};
use crate::api::{Ping, PingOutcome};
use crate::daemon::SessionId;
use crate::daemon::engines::{Engines, Outbound};
use crate::daemon::sessions::{Session, Sessions};
use crate::dataplane::now;
use crate::proto::ping::{LspProbe, PingType, Probe, Reply, ReplyMode};
use crate::proto::time::{Instant, MICROSECOND};
use crate::wire::ip::Addresses;
use crate::wire::lsp_ping::{code_words, ntp_time};

const LEAST_INTERVAL_MS: u64 = 10;
const MAX_SIZE: usize = 1600;

type Arrival = (Reply, Instant);

/// The on-demand runs in progress, by session and handle.
#[derive(Default)]
pub struct PendingPings(HashMap<(SessionId, u16), mpsc::Sender<Arrival>>);

impl PendingPings {
    /// Returns a free handle, and where its replies arrive.
    fn open(&mut self, id: SessionId) -> (u16, mpsc::Receiver<Arrival>) {
        let is_free = |&handle: &u16| !self.0.contains_key(&(id, handle));
        let handle = std::iter::repeat_with(|| fastrand::u16(1..)).find(is_free).unwrap_or(1);
        let (sender, receiver) = mpsc::channel(64);
        self.0.insert((id, handle), sender);
        (handle, receiver)
    }

    /// False if no run waits for it.
    pub fn deliver(&self, id: SessionId, reply: Reply, at: Instant) -> bool {
        self.0.get(&(id, reply.handle)).map(|run| run.try_send((reply, at))).is_some()
    }
}

pub fn time_of_day() -> u64 {
    ntp_time(UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub fn probe(session: &Session, kind: PingType, handle: u16) -> Result<Probe> {
    let name = session.name();
    let channel = session.channel().filter(|channel| channel.pings & kind as u8 != 0);
    let channel = channel.with_context(|| {
        format!("{name:?} does not allow {0} ping; add ping = [\"{0}\"] at both ends", kind.name())
    })?;
    let addresses = channel
        .local_address
        .zip(session.service().and_then(|service| service.remote_address))
        .and_then(|(local, remote)| Addresses::new(local, remote))
        .with_context(|| format!("{name:?} has no remote_address to ping"))?;
    let lsp = session.fec().filter(|_| kind == PingType::Lsp).map(|fec| LspProbe {
        fec: fec.clone(),
        deprecated_fec: false,
        reply_mode: ReplyMode::InBand,
        port: session.source_port(),
    });
    Ok(Probe { addresses, handle, size: 0, lsp })
}

pub fn request(id: SessionId, session: &Session, probe: &Probe, sequence: u16) -> Option<Outbound> {
    outbound(id, session, probe.addresses.channel(), &probe.request(sequence, time_of_day()))
}

/// One `vccvctl ping`.
pub struct PingRun<'a> {
    oam: &'a Oam,
    sessions: &'a Sessions,
    engines: &'a Engines,
    options: &'a Ping,
    id: SessionId,
    probe: Probe,
    in_band: mpsc::Receiver<Arrival>,
    /// For replies that come as routed packets, which a peer may choose in any mode.
    routed: Option<UdpSocket>,
    sent: u32,
    next_send: Instant,
    /// Sequence numbers that await a reply, with when they left.
    open: Vec<(u16, Instant)>,
}

impl<'a> PingRun<'a> {
    pub async fn start(
        options: &'a Ping,
        oam: &'a Oam,
        sessions: &'a Sessions,
        engines: &'a Engines,
    ) -> Result<Self> {
        ensure!(
            options.interval_ms >= LEAST_INTERVAL_MS,
            "the interval must be at least {LEAST_INTERVAL_MS} ms (RFC 5085 §9)"
        );
        ensure!(options.size <= MAX_SIZE, "the size must be at most {MAX_SIZE} bytes");
        let (id, mut probe) = sessions.read().find(&options.name).and_then(|(id, session)| {
            let only_icmp = session.channel().is_some_and(|c| c.pings == PingType::Icmp as u8);
            let default = if only_icmp { PingType::Icmp } else { PingType::Lsp };
            Ok((id, probe(session, options.kind.unwrap_or(default), 0)?))
        })?;
        let mut routed: Option<UdpSocket> = None;
        if let Some(lsp) = &mut probe.lsp {
            let any: IpAddr = if probe.addresses.source().is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = routed.insert(
                UdpSocket::bind((any, 0)).await.context("cannot open a socket for replies")?,
            );
            (lsp.port, lsp.reply_mode, lsp.deprecated_fec) =
                (socket.local_addr()?.port(), options.reply_mode, options.deprecated_fec);
        }
        let (handle, in_band) = oam.state.borrow_mut().pending_pings.open(id);
        let probe = Probe { handle, size: options.size, ..probe };
        let (sent, next_send, open) = (0, now(), Vec::new());
        Ok(Self {
            oam,
            sessions,
            engines,
            options,
            id,
            probe,
            in_band,
            routed,
            sent,
            next_send,
            open,
        })
    }

    /// The next reply or loss; `None` when every request has had one.
    pub async fn next(&mut self) -> Result<Option<PingOutcome>> {
        loop {
            let millis = |ms: u64| ms.saturating_mul(1000 * MICROSECOND);
            let expiry = self
                .open
                .first()
                .map_or(Instant::NEVER, |&(_, at)| at + millis(self.options.timeout_ms));
            let send = if self.sent < self.options.count { self.next_send } else { Instant::NEVER };
            if self.open.is_empty() && send == Instant::NEVER {
                return Ok(None);
            }
            let Ok((reply, at, routed)) = tokio::time::timeout(
                Duration::from_nanos(expiry.min(send) - now()),
                self.receive(),
            )
            .await
            else {
                if expiry <= send {
                    let (sequence, _) = self.open.remove(0);
                    return Ok(Some(PingOutcome {
                        sequence,
                        good: false,
                        rtt_us: None,
                        routed: false,
                        return_code: None,
                        return_subcode: None,
                        result: "no reply".into(),
                    }));
                }
                self.next_send = now() + millis(self.options.interval_ms);
                self.send().await?;
                continue;
            };
            let Some(index) = self.open.iter().position(|&(sequence, _)| {
                (sequence, self.probe.handle) == (reply.sequence, reply.handle)
            }) else {
                continue;
            };
            let (sequence, sent_at) = self.open.remove(index);
            return Ok(Some(PingOutcome {
                sequence,
                good: reply.is_good(),
                rtt_us: Some((at - sent_at).div_ceil(MICROSECOND)),
                routed,
                return_code: reply.code.map(|(code, _)| code),
                return_subcode: reply.code.map(|(_, subcode)| subcode),
                result: reply.code.map_or("echo reply", |(code, _)| code_words(code)).into(),
            }));
        }
    }

    async fn send(&mut self) -> Result<()> {
        self.sent += 1;
        let name = &self.options.name;
        let frame = self.sessions.read().find(name).and_then(|(id, session)| {
            ensure!(id == self.id, "the session was replaced");
            request(id, session, &self.probe, self.sent as u16)
                .with_context(|| format!("{name:?} has no way out; `vccvctl show` says why"))
        })?;
        let sent_at = self.engines.send(vec![frame]).await?;
        self.open.push((self.sent as u16, sent_at));
        Ok(())
    }

    /// Also says whether the reply was routed.
    async fn receive(&mut self) -> (Reply, Instant, bool) {
        let mut buffer = [0; 2048];
        loop {
            let routed = async { Some(self.routed.as_ref()?.recv(&mut buffer).await) };
            tokio::select! {
                Some((reply, at)) = self.in_band.recv() => return (reply, at, false),
                Some(result) = routed => {
                    if let Some(reply) = result.ok().and_then(|len| Reply::from_datagram(&buffer[..len])) {
                        return (reply, now(), true);
                    }
                }
                else => std::future::pending().await,
            }
        }
    }
}

impl Drop for PingRun<'_> {
    fn drop(&mut self) {
        self.oam.state.borrow_mut().pending_pings.0.remove(&(self.id, self.probe.handle));
    }
}

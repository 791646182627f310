//! Runs one `vccvctl ping`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::api::{Ping, PingOutcome};
use crate::daemon::monitors::MonitorId;
use crate::daemon::monitors::pings::Arrival;
use crate::daemon::shell::Daemon;
use crate::dataplane::now;
use crate::proto::ping::{PingType, Probe, Reply};
use crate::proto::time::{Instant, MICROSECOND};
use crate::wire::lsp_ping::code_words;

const LEAST_INTERVAL_MS: u64 = 10;
const MAX_SIZE: usize = 1600;

/// One `vccvctl ping`.
pub struct PingRun<'a> {
    daemon: &'a Daemon,
    options: &'a Ping,
    id: MonitorId,
    probe: Probe,
    in_band: mpsc::Receiver<Arrival>,
    /// This socket is for replies that come as routed packets, which a peer may choose in any mode.
    routed: Option<UdpSocket>,
    sent: u32,
    next_send: Instant,
    /// Sequence numbers that await a reply, with when they left.
    open: Vec<(u16, Instant)>,
}

impl<'a> PingRun<'a> {
    pub async fn start(options: &'a Ping, daemon: &'a Daemon) -> Result<Self> {
        ensure!(
            options.interval_ms >= LEAST_INTERVAL_MS,
            "the interval must be at least {LEAST_INTERVAL_MS} ms (RFC 5085 §9)"
        );
        ensure!(options.size <= MAX_SIZE, "the size must be at most {MAX_SIZE} bytes");
        let (id, mut probe) = daemon.pe().monitors.find(&options.name).and_then(|session| {
            let only_icmp = session.channel().is_some_and(|c| c.pings == PingType::Icmp as u8);
            let default = if only_icmp { PingType::Icmp } else { PingType::Lsp };
            Ok((session.id(), session.probe(options.kind.unwrap_or(default), 0)?))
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
        let (handle, in_band) = daemon.change(|pe| pe.pinger.open_run(id));
        let probe = Probe { handle, size: options.size, ..probe };
        let (sent, next_send, open) = (0, now(), Vec::new());
        Ok(Self { daemon, options, id, probe, in_band, routed, sent, next_send, open })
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
        let frame = {
            let pe = self.daemon.pe();
            let monitor = pe.monitors.find(name)?;
            ensure!(monitor.id() == self.id, "the session was replaced");
            let request = monitor.ping_request(&pe.paths, &self.probe, self.sent as u16);
            request.with_context(|| format!("{name:?} has no way out; `vccvctl show` says why"))?
        };
        let sent_at = self.daemon.engines.send(frame).await?;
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
        self.daemon.change(|pe| pe.pinger.close_run(self.id, self.probe.handle));
    }
}

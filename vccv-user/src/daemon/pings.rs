//! Sends pings, on demand and periodically, and hands replies to whoever waits for them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::record::Record;
use super::{Core, Outbound};
use crate::api::{Ping, PingOutcome};
use crate::dataplane::now;
use crate::proto::ping::{LspProbe, PingType, Probe, Reply, ReplyMode};
use crate::proto::time::{Instant, MICROSECOND};
use crate::wire::bfd::State;
use crate::wire::ip::Addresses;
use crate::wire::lsp_ping::{code_words, ntp_time};

/// The handle of every periodic ping.
const PERIODIC: u16 = 0;
const LEAST_INTERVAL_MS: u64 = 10;
const MAX_SIZE: usize = 1600;

/// The on-demand runs in progress, by session and handle.
#[derive(Default)]
pub struct Waiting(RefCell<HashMap<(u32, u16), Waiter>>);

type Waiter = mpsc::Sender<(Reply, Instant)>;

#[derive(Default)]
pub struct Periodic {
    /// Whether the pseudowire answers; `None` until that is known.
    pub verdict: Option<bool>,
    sequence: u16,
    unanswered: u8,
    next: Instant,
}

pub fn time_of_day() -> u64 {
    ntp_time(UNIX_EPOCH.elapsed().unwrap_or_default())
}

fn probe(record: &Record, kind: PingType, handle: u16) -> Result<Probe> {
    let name = &record.config.name;
    let channel = record.channel().filter(|channel| channel.pings & kind as u8 != 0);
    let channel = channel.with_context(|| {
        format!("{name:?} does not allow {0} ping; add ping = [\"{0}\"] at both ends", kind.name())
    })?;
    let service = record.service();
    let addresses = channel
        .local_address
        .zip(service.and_then(|s| s.remote_address))
        .and_then(|(l, r)| Addresses::new(l, r));
    let addresses = addresses.with_context(|| format!("{name:?} has no remote_address to ping"))?;
    let fec = service.and_then(|service| service.fec.clone()).filter(|_| kind == PingType::Lsp);
    let lsp = fec.map(|fec| LspProbe {
        fec,
        deprecated_fec: false,
        reply_mode: ReplyMode::InBand,
        port: record.flow.source_port,
    });
    Ok(Probe { addresses, handle, size: 0, lsp })
}

fn request(number: u32, record: &Record, probe: &Probe, sequence: u16) -> Option<Outbound> {
    Outbound::new(
        number,
        record,
        probe.addresses.channel(),
        &probe.request(sequence, time_of_day()),
    )
}

/// Sends the periodic ping that is due. Returns when the next one is.
pub fn keep_pinging(
    number: u32,
    record: &Record,
    state: &mut Periodic,
    frames: &mut Vec<Outbound>,
) -> Instant {
    let interval = record
        .service()
        .and_then(|service| service.ping_interval)
        .filter(|_| record.condition.state != State::AdminDown);
    // LSP ping also checks that the label leads to the right pseudowire.
    let probe =
        probe(record, PingType::Lsp, PERIODIC).or_else(|_| probe(record, PingType::Icmp, PERIODIC));
    let (Some(interval), Ok(probe)) = (interval, probe) else {
        *state = Periodic::default();
        return Instant::NEVER;
    };
    if state.next <= now() {
        if state.unanswered >= record.plan().timers.multiplier {
            state.verdict = Some(false);
        }
        (state.sequence, state.unanswered) =
            (state.sequence.wrapping_add(1), state.unanswered.saturating_add(1));
        state.next = now() + interval.mul_f64(1.0 - fastrand::f64() / 10.0).as_nanos() as u64;
        frames.extend(request(number, record, &probe, state.sequence));
    }
    state.next
}

pub fn handle_reply(core: &Core, number: u32, reply: Reply, at: Instant) {
    let waiting = core.waiting.0.borrow();
    let waiter = waiting.get(&(number, reply.handle));
    if let Some(activity) =
        core.table.borrow_mut().get_mut(number).and_then(|record| record.activity.as_mut())
    {
        let state = &mut activity.periodic;
        let is_awaited = reply.handle == PERIODIC
            && state.sequence.wrapping_sub(reply.sequence) < state.unanswered.into();
        // An operator's pings may use up the peer's allowance, so their replies count too.
        if reply.is_good() && (is_awaited || (waiter.is_some() && state.verdict == Some(true))) {
            (state.unanswered, state.verdict) = (0, Some(true));
            core.agenda.touch(number);
        }
    }
    if let Some(waiter) = waiter {
        waiter.try_send((reply, at)).ok();
    }
}

/// One `vccvctl ping`.
pub struct Run<'a> {
    core: &'a Core,
    options: &'a Ping,
    number: u32,
    probe: Probe,
    in_band: mpsc::Receiver<(Reply, Instant)>,
    /// For replies that come as routed packets, which a peer may choose in any mode.
    routed: Option<UdpSocket>,
    sent: u32,
    next_send: Instant,
    /// Sequence numbers that await a reply, with when they left.
    open: Vec<(u16, Instant)>,
}

impl<'a> Run<'a> {
    pub async fn start(core: &'a Core, options: &'a Ping) -> Result<Self> {
        ensure!(
            options.interval_ms >= LEAST_INTERVAL_MS,
            "the interval must be at least {LEAST_INTERVAL_MS} ms (RFC 5085 §9)"
        );
        ensure!(options.size <= MAX_SIZE, "the size must be at most {MAX_SIZE} bytes");
        let (number, mut probe) = {
            let table = core.table.borrow();
            let (number, record) = table.find(&options.name)?;
            let is_free = |handle: &u16| !core.waiting.0.borrow().contains_key(&(number, *handle));
            let handle = std::iter::repeat_with(|| fastrand::u16(1..)).find(is_free).unwrap_or(1);
            let only_icmp =
                record.channel().is_some_and(|channel| channel.pings == PingType::Icmp as u8);
            (
                number,
                probe(
                    record,
                    options.kind.unwrap_or(if only_icmp { PingType::Icmp } else { PingType::Lsp }),
                    handle,
                )?,
            )
        };
        probe.size = options.size;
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
        let (sender, in_band) = mpsc::channel(64);
        core.waiting.0.borrow_mut().insert((number, probe.handle), sender);
        Ok(Self {
            core,
            options,
            number,
            probe,
            in_band,
            routed,
            sent: 0,
            next_send: now(),
            open: Vec::new(),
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
        let frame = {
            let table = self.core.table.borrow();
            let (number, record) = table.find(&self.options.name)?;
            ensure!(number == self.number, "the session was replaced");
            request(number, record, &self.probe, self.sent as u16)
        };
        let Some(frame) = frame else {
            bail!("{:?} has no way out; `vccvctl show` says why", self.options.name)
        };
        let sent_at = self.core.engines.send(vec![frame]).await?;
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

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.core.waiting.0.borrow_mut().remove(&(self.number, self.probe.handle));
    }
}

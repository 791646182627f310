//! ICMP and LSP pings on a monitor's control channel: the periodic ones, an operator's, and the
//! answers to the peer's.

mod periodic;
mod responder;

use std::collections::HashMap;
use std::time::SystemTime;

use anyhow::{Context, Result};
pub(super) use periodic::Pings;
use periodic::Spacer;
pub use responder::{Answer, RoutedReply};
use tokio::sync::mpsc;

use super::engines::Outbound;
use super::{Monitor, MonitorId};
use crate::daemon::paths::Paths;
use crate::proto::limiter::Limiter;
use crate::proto::ping::{LspProbe, PingType, Probe, Reply, ReplyMode};
use crate::proto::time::Instant;
use crate::wire::ip::Addresses;
use crate::wire::lsp_ping::ntp_time;

/// A reply, with when it arrived.
pub type Arrival = (Reply, Instant);

/// What all monitors' pings share.
#[derive(Default)]
pub struct Pinger {
    spacer: Spacer,
    all_replies: Limiter,
    /// The operators' runs in progress, by monitor and handle.
    runs: HashMap<(MonitorId, u16), mpsc::Sender<Arrival>>,
}

impl Pinger {
    /// Returns a free handle for an operator's run, and where its replies arrive.
    pub fn open_run(&mut self, id: MonitorId) -> (u16, mpsc::Receiver<Arrival>) {
        let is_free = |&handle: &u16| !self.runs.contains_key(&(id, handle));
        let handle = std::iter::repeat_with(|| fastrand::u16(1..)).find(is_free).unwrap_or(1);
        let (sender, receiver) = mpsc::channel(64);
        self.runs.insert((id, handle), sender);
        (handle, receiver)
    }

    pub fn close_run(&mut self, id: MonitorId, handle: u16) {
        self.runs.remove(&(id, handle));
    }

    /// Returns true if the reply counts for the periodic pings.
    pub fn handle_reply(&self, monitor: &mut Monitor, reply: Reply, at: Instant) -> bool {
        let run = self.runs.get(&(monitor.id, reply.handle));
        let is_on_demand = run.map(|run| run.try_send((reply, at))).is_some();
        monitor.pings.handle_reply(reply, is_on_demand)
    }
}

fn time_of_day() -> u64 {
    ntp_time(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

impl Monitor {
    pub fn probe(&self, kind: PingType, handle: u16) -> Result<Probe> {
        let name = self.name();
        let channel = self.channel().filter(|channel| channel.pings & kind as u8 != 0);
        let channel = channel.with_context(|| {
            format!(
                "{name:?} does not allow {0} ping; add ping = [\"{0}\"] at both ends",
                kind.name()
            )
        })?;
        let addresses = channel
            .local_address
            .zip(self.config().vccv().and_then(|vccv| vccv.remote_address))
            .and_then(|(local, remote)| Addresses::new(local, remote))
            .with_context(|| format!("{name:?} has no remote_address to ping"))?;
        let lsp = self.config().fec().filter(|_| kind == PingType::Lsp).map(|fec| LspProbe {
            fec: fec.clone(),
            deprecated_fec: false,
            reply_mode: ReplyMode::InBand,
            port: self.source_port(),
        });
        Ok(Probe { addresses, handle, size: 0, lsp })
    }

    pub fn ping_request(&self, paths: &Paths, probe: &Probe, sequence: u16) -> Option<Outbound> {
        self.outbound(paths, probe.addresses.channel(), &probe.request(sequence, time_of_day()))
    }
}

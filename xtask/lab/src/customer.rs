//! A customer's host, and a stream of numbered frames between two of them.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use crate::{Namespace, RawSocket};

/// For local experiments.
pub const ETHERTYPE: [u8; 2] = [0x88, 0xb5];
const PERIOD: Duration = Duration::from_millis(1);
/// A stream ends this long after its work, at the latest.
const PATIENCE: Duration = Duration::from_secs(20);

/// Its `eth0` sends nothing by itself.
pub struct Customer {
    pub host: Namespace,
}

/// What became of a stream.
pub struct Delivery {
    /// Each frame's time and number.
    arrivals: Vec<(Duration, u32)>,
    vlans: Vec<u16>,
}

impl Customer {
    /// Joins it to a new veth of the PE.
    pub fn attach(pe: &Namespace, circuit: &str) -> Result<Self> {
        let host = Namespace::new()?;
        pe.ip(&format!("link add {circuit} type veth peer name eth0 netns {}", host.path()))?;
        for (namespace, device) in [(pe, circuit), (&host, "eth0")] {
            namespace.set(&format!("ipv6/conf/{device}/disable_ipv6"), 1)?;
            namespace.ip(&format!("link set {device} up"))?;
        }
        Ok(Self { host })
    }

    pub fn socket(&self) -> Result<RawSocket> {
        RawSocket::open(&self.host, "eth0")
    }

    /// Gives it this host number on the customers' network.
    pub fn set_address(&self, host: usize) -> Result<()> {
        self.host.ip(&format!("addr add {}/24 dev eth0", Self::address(host))).map(drop)
    }

    pub fn address(host: usize) -> String {
        format!("203.0.113.{host}")
    }

    /// Sends a frame every millisecond. `work` starts once frames arrive, and the stream ends once
    /// they arrive after it.
    pub fn stream(&self, to: &Self, work: impl FnOnce() -> Result<()>) -> Result<Delivery> {
        self.stream_in(&[], to, work)
    }

    /// Like [`Self::stream`], with a frame every millisecond in each of `vlans`, or an untagged one
    /// if there are none. A frame that arrives in another VLAN than its own counts as lost.
    pub fn stream_in(
        &self,
        vlans: &[u16],
        to: &Self,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Delivery> {
        let (sender, receiver) = (self.socket()?, to.socket()?);
        let at_once = vlans.len().max(1) as u32;
        // The number of the last frame that was sent, and of the last one to send.
        let (sent, last) = (AtomicU32::new(0), AtomicU32::new(600_000 * at_once));
        let arrived = AtomicU32::new(0);
        let receive = || {
            let mut arrivals: Vec<(Duration, u32)> = Vec::new();
            let mut is_over = false;
            while !is_over {
                // One more look follows the end, for frames that a later one has overtaken.
                is_over = sent.load(Relaxed) >= last.load(Relaxed);
                let frames = receiver.collect(10 * PERIOD)?;
                arrivals.extend(
                    frames.iter().filter_map(|(time, frame)| Some((*time, number(frame, vlans)?))),
                );
                arrived.store(arrivals.last().map_or(0, |&(_, number)| number), Relaxed);
            }
            anyhow::Ok(Delivery { arrivals, vlans: vlans.to_vec() })
        };
        let wait_for_frames = || {
            let (goal, start) = (sent.load(Relaxed) + 20, Instant::now());
            while arrived.load(Relaxed) < goal {
                ensure!(start.elapsed() < PATIENCE, "the customer's frames do not get through");
                sleep(PERIOD);
            }
            Ok(())
        };
        let send = || {
            while sent.load(Relaxed) < last.load(Relaxed) {
                for _ in 0..at_once {
                    sender.send(&frame(sent.fetch_add(1, Relaxed) + 1, vlans))?;
                }
                sleep(PERIOD);
            }
            anyhow::Ok(())
        };
        scope(|scope| {
            let (sending, receiving) = (scope.spawn(send), scope.spawn(receive));
            let result = {
                let _end = End(&last);
                wait_for_frames().and_then(|()| work()).and_then(|()| wait_for_frames())
            };
            let delivery = receiving.join().map_err(|_| anyhow!("the receiver panicked"))?;
            sending.join().map_err(|_| anyhow!("the sender panicked"))?.and(result).and(delivery)
        })
    }
}

/// Ends a stream, even if a test's assertion fails.
struct End<'a>(&'a AtomicU32);

impl Drop for End<'_> {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
    }
}

/// The numbers go round the VLANs.
fn vlan_of(number: u32, vlans: &[u16]) -> Option<u16> {
    Some(vlans[(number as usize).checked_rem(vlans.len())?])
}

fn frame(number: u32, vlans: &[u16]) -> Vec<u8> {
    let tag =
        vlan_of(number, vlans).map_or(Vec::new(), |id| [[0x81, 0], id.to_be_bytes()].concat());
    [&[0xff; 6][..], &[2; 6], &tag, &ETHERTYPE, &number.to_be_bytes(), &[0; 42]].concat()
}

/// The number of a frame that is just as it was sent.
fn number(arrived: &[u8], vlans: &[u16]) -> Option<u32> {
    let at = if vlans.is_empty() { 14 } else { 18 };
    let number = u32::from_be_bytes(*arrived.get(at..)?.first_chunk()?);
    (arrived == frame(number, vlans)).then_some(number)
}

impl Delivery {
    fn numbers(&self) -> HashSet<u32> {
        self.arrivals.iter().map(|&(_, number)| number).collect()
    }

    pub fn arrived(&self) -> usize {
        self.arrivals.len()
    }

    /// Between the first and the last that arrived.
    pub fn lost(&self) -> usize {
        let numbers = self.numbers();
        let span =
            numbers.iter().max().zip(numbers.iter().min()).map(|(last, first)| last - first + 1);
        span.unwrap_or(0) as usize - numbers.len()
    }

    pub fn vlans_with_losses(&self) -> BTreeSet<u16> {
        let numbers = Vec::from_iter(BTreeSet::from_iter(self.numbers()));
        let missing = numbers.windows(2).flat_map(|pair| pair[0] + 1..pair[1]);
        missing.filter_map(|number| vlan_of(number, &self.vlans)).collect()
    }

    pub fn duplicates(&self) -> usize {
        self.arrivals.len() - self.numbers().len()
    }

    /// The longest time in which frames were lost and none arrived.
    pub fn outage(&self) -> Duration {
        let gaps = self.arrivals.windows(2).filter(|pair| pair[1].1 > pair[0].1 + 1);
        gaps.map(|pair| pair[1].0.saturating_sub(pair[0].0)).max().unwrap_or_default()
    }
}

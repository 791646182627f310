//! A customer's host, and a stream of numbered frames between two of them.

use std::collections::HashSet;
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
        let (sender, receiver) = (self.socket()?, to.socket()?);
        // The number of the last frame that was sent, and of the last one to send.
        let (sent, last) = (AtomicU32::new(0), AtomicU32::new(600_000));
        let arrived = AtomicU32::new(0);
        let receive = || {
            let mut arrivals: Vec<(Duration, u32)> = Vec::new();
            while sent.load(Relaxed) < last.load(Relaxed) {
                let frames = receiver.collect(10 * PERIOD)?;
                arrivals.extend(
                    frames.iter().filter_map(|(time, frame)| Some((*time, number(frame)?))),
                );
                arrived.store(arrivals.last().map_or(0, |&(_, number)| number), Relaxed);
            }
            anyhow::Ok(Delivery { arrivals })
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
                let number = (sent.fetch_add(1, Relaxed) + 1).to_be_bytes();
                sender.send(&[&[0xff; 6][..], &[2; 6], &ETHERTYPE, &number, &[0; 42]].concat())?;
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

fn number(frame: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*frame.get(12..)?.strip_prefix(&ETHERTYPE)?.first_chunk()?))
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

    pub fn duplicates(&self) -> usize {
        self.arrivals.len() - self.numbers().len()
    }

    /// The longest time in which frames were lost and none arrived.
    pub fn outage(&self) -> Duration {
        let gaps = self.arrivals.windows(2).filter(|pair| pair[1].1 > pair[0].1 + 1);
        gaps.map(|pair| pair[1].0.saturating_sub(pair[0].0)).max().unwrap_or_default()
    }
}

//! Runs `examples/backup`, and measures the outage that a customer sees.
//!
//! Veths play the two data devices, so the kernel needs no L2TP.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::{Lab, RawSocket, Side, Vccvd, wait};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/backup");
/// An EtherType for local experiments.
const CUSTOMER: [u8; 2] = [0x88, 0xb5];

pub struct Failover {
    pub daemons: [Vccvd; 2],
    lab: Lab,
}

impl Failover {
    pub fn start(interval: &str) -> Result<Self> {
        let lab = Lab::bridged()?;
        let far = lab.side(Side::B).path();
        lab.side(Side::A).ip(&format!("link add eth1 type veth peer name eth1 netns {far}\nlink add l2tpeth1 type veth peer name l2tpeth1 netns {far}"))?;
        lab.wire.ip("link add data up type bridge")?;
        for (side, host) in [(Side::A, 1), (Side::B, 2)] {
            lab.cable(side, "l2tpeth0", &format!("data{host}"))?;
            lab.wire.ip(&format!("link set data{host} master data"))?;
            lab.side(side).ip(&format!(
                "link add br-acme up type bridge\nlink add ac up master br-acme type veth peer name customer\nlink set customer up\n\
                 link set l2tpeth1 up\nlink set eth1 up\naddr add 198.51.100.{host}/24 dev eth1"
            ))?;
        }
        let text = fs::read_to_string(Path::new(EXAMPLE).join("pe.toml"))?
            .replace("/usr/local/bin", EXAMPLE)
            .replace("10ms", interval);
        let swapped =
            text.replace("local_", "\0").replace("remote_", "local_").replace('\0', "remote_");
        let daemons = Vccvd::pair(&lab, |side| [&text, &swapped][side as usize].clone())?;
        Ok(Self { daemons, lab })
    }

    /// Cuts the primary under a frame every millisecond, and mends it. Returns the longest gap.
    pub fn cut_primary(&self) -> Result<Duration> {
        for side in Side::BOTH {
            let ports = || self.lab.side(side).run("bridge link");
            wait::until("the primary to be in use", || {
                Ok(ports()?.contains("l2tpeth0") && !ports()?.contains("l2tpeth1"))
            })?;
        }
        let [sender, receiver] =
            Side::BOTH.map(|side| RawSocket::open(self.lab.side(side), "customer"));
        let (sender, receiver) = (sender?, receiver?);
        let frame = [&[0xff; 6][..], &[2; 6], &CUSTOMER, &[0; 50]].concat();
        let mut arrivals: Vec<Duration> = Vec::new();
        let mut stream = |count: usize| {
            let (goal, start) = (arrivals.len() + count, Instant::now());
            while arrivals.len() < goal {
                anyhow::ensure!(
                    start.elapsed().as_secs() < 20,
                    "the customer's frames do not get through"
                );
                sender.send(&frame)?;
                std::thread::sleep(Duration::from_millis(1));
                let frames = receiver.collect(Duration::ZERO)?;
                arrivals.extend(
                    frames
                        .iter()
                        .filter(|(_, frame)| frame[12..14] == CUSTOMER)
                        .map(|(time, _)| *time),
                );
            }
            Ok(())
        };
        let set =
            |state: &str| self.lab.wire.ip(&format!("link set data {state}\nlink set br0 {state}"));
        std::thread::scope(|scope| {
            stream(20)?;
            let cutter = scope.spawn(|| set("down"));
            while !cutter.is_finished() {
                stream(5)?;
            }
            stream(20)
        })?;
        set("up")?;
        arrivals.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).max().context("no frames")
    }
}

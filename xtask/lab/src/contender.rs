//! Starts one make of BFD speaker on both sides of a lab, one core a side.

use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Serialize;

use crate::configs::{ip_peer, mep, pseudowires};
use crate::peers::{Make, Neighbour, Options, Peer};
use crate::usage::CPUS;
use crate::veth::Veth;
use crate::{Lab, Side, Vccvd};

/// These sessions run on `eth1`, through a bridge where the wire can be watched.
pub const WITNESSES: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Contender {
    Pseudowires,
    PlainBfd,
    Bird,
    Frr,
    NoOffload,
    NoBursts,
    Sha1,
    MplsTp,
}

impl Contender {
    pub fn is_ours(self) -> bool {
        !matches!(self, Self::Bird | Self::Frr)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pseudowires => "vccv pseudowires",
            Self::PlainBfd => "vccv plain BFD",
            Self::Bird => "BIRD",
            Self::Frr => "FRR bfdd",
            Self::NoOffload => "vccv, offload off",
            Self::NoBursts => "vccv, AF_XDP only",
            Self::Sha1 => "vccv, meticulous SHA1",
            Self::MplsTp => "vccv MPLS-TP CC/CV",
        }
    }
}

pub enum Speaker {
    Ours(Vccvd),
    Theirs(Peer),
}

fn interface(index: u32) -> &'static str {
    if index < WITNESSES { "eth1" } else { "eth0" }
}

fn mac(side: Side, index: u32) -> &'static str {
    if index < WITNESSES {
        ["02:00:00:00:01:01", "02:00:00:00:01:02"][side as usize]
    } else {
        side.mac()
    }
}

/// In 198.18.0.0/15. Past 65,000 sessions addresses repeat, but never as the same pair.
fn address(side: Side, index: u32) -> String {
    let host = (index + index / 65_000 * side as u32) % 65_000 + 1;
    Ipv4Addr::from_bits(0xc612_0000 + ((side as u32) << 16) + host).to_string()
}

pub fn lab(veth: Veth) -> Result<Lab> {
    let lab = Lab::direct(veth.queues())?;
    veth.apply(&lab)?;
    lab.add_bridge()?;
    for side in Side::BOTH {
        lab.cable_with_queues(side, "eth1", side.name(), Some(veth.queues()))?;
        lab.side(side).ip(&format!("link set lo up\nlink set eth1 address {}", mac(side, 0)))?;
        lab.join_bridge(side.name())?;
    }
    Ok(lab)
}

impl Speaker {
    /// Does not wait for the daemon. `settings` goes into our `[daemon]` table.
    pub fn start(
        contender: Contender,
        lab: &Lab,
        side: Side,
        sessions: u32,
        interval_us: u32,
        settings: &str,
    ) -> Result<Self> {
        let cpu = CPUS[side as usize].to_string();
        let wrapper = ["taskset", "--cpu-list", &cpu];
        let make = match contender {
            Contender::Bird => Make::Bird,
            Contender::Frr => Make::Frr,
            _ => {
                let config =
                    settings.to_owned() + &our_config(contender, side, sessions, interval_us);
                return Vccvd::spawn(lab, lab.side(side), side.name(), &config, &wrapper)
                    .map(Self::Ours);
            }
        };
        let neighbour = |i: u32| Neighbour {
            interface: interface(i),
            local: address(side, i),
            remote: address(side.other(), i),
        };
        let neighbours: Vec<Neighbour> = (0..sessions).map(neighbour).collect();
        let commands = |(index, Neighbour { interface, local, remote }): (u32, &Neighbour)| {
            let mac = mac(side.other(), index);
            format!(
                "addr add {local} peer {remote} dev {interface}\nneigh replace {remote} lladdr {mac} dev {interface}\n"
            )
        };
        lab.side(side).ip(&(0..).zip(&neighbours).map(commands).collect::<String>())?;
        Peer::start(
            make,
            lab,
            side,
            &neighbours,
            &Options { interval_us, bird: "", wrapper: &wrapper },
        )
        .map(Self::Theirs)
    }

    /// Fails if a daemon of ours could not start.
    pub fn ready(self) -> Result<Self> {
        match self {
            Self::Ours(daemon) => daemon.ready().map(Self::Ours),
            theirs => Ok(theirs),
        }
    }

    pub fn pid(&self) -> u32 {
        match self {
            Self::Ours(daemon) => daemon.process.pid(),
            Self::Theirs(peer) => peer.process.pid(),
        }
    }

    pub fn up(&self) -> Result<usize> {
        match self {
            Self::Ours(daemon) => Ok(daemon.stats()?.sessions_up),
            Self::Theirs(peer) => peer.up(),
        }
    }

    pub fn downs(&self) -> Result<u64> {
        match self {
            Self::Ours(daemon) => Ok(daemon.stats()?.down_count),
            Self::Theirs(peer) => peer.downs(),
        }
    }
}

pub fn our_config(contender: Contender, side: Side, sessions: u32, interval_us: u32) -> String {
    let table = |i: u32| {
        let keys = format!(
            "interface = '{}'\nnext_hop_mac = '{}'\ninterval = '{interval_us}us'",
            interface(i),
            mac(side.other(), i)
        );
        match contender {
            Contender::PlainBfd => {
                ip_peer(&format!("ip{i}"), &address(side, i), &address(side.other(), i), &keys)
            }
            Contender::Sha1 => pseudowires(
                side,
                i..i + 1,
                &(keys + "\nauth = { type = 'meticulous-sha1', key_id = 1, key = 'bench' }"),
            ),
            Contender::MplsTp => mep(side, i, "pseudowire", &keys),
            _ => pseudowires(side, i..i + 1, &keys),
        }
    };
    let transmit = if contender == Contender::NoBursts { "af-xdp" } else { "auto" };
    format!("heartbeat_offload = {}\ntransmit = '{transmit}'\n", contender != Contender::NoOffload)
        + &(0..sessions).map(table).collect::<String>()
}

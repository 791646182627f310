//! Decides a pseudowire's status, and gives the cause with it.

use super::Pseudowire;
use crate::config::NextHop;
use crate::daemon::interfaces::Interfaces;
use crate::daemon::monitors::{Monitor, explain};
use crate::daemon::paths::Paths;
use crate::proto::assessment::Assessment;
use crate::proto::circuit::Circuit;
use crate::wire::bfd::State;
use crate::wire::status::Status as Bits;

/// Who keeps a pseudowire that works in standby.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standby {
    Operator,
    Peer,
    /// Its partner carries their circuit.
    Partner,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Status {
    Up,
    /// Its BFD is Up, and a check that has just been added has no result yet.
    Unproven,
    Standby(Standby),
    /// The cause names no pseudowire, so that all which share it can be counted together.
    Down(String),
    Shutdown,
}

/// What the owners to a pseudowire's left and right say about it.
pub struct Circumstances<'a> {
    pub interfaces: &'a Interfaces,
    pub paths: &'a Paths,
    /// Why the forwarder cannot carry its frames.
    pub refusal: Option<String>,
    /// It has recovered, but a hold-down or dampening keeps it out.
    pub is_held: bool,
}

impl Pseudowire {
    pub fn status(&self, monitor: &Monitor, around: Circumstances<'_>) -> Status {
        let condition = monitor.condition();
        match condition.assessment {
            _ if monitor.is_disabled() => Status::Shutdown,
            _ if let Some(why) = around.refusal => Status::Down(why),
            Assessment::Working if self.learned.is_kept_in_standby(monitor.config()) => {
                Status::Standby(Standby::Operator)
            }
            Assessment::Working if around.is_held => {
                Status::Down("it works again, and waits out its hold-down or dampening".into())
            }
            Assessment::Working if condition.peer_status.has(Bits::STANDBY) => {
                Status::Standby(Standby::Peer)
            }
            Assessment::Working if self.learned.is_spare => Status::Standby(Standby::Partner),
            Assessment::Working => Status::Up,
            Assessment::Starting if condition.state == State::Up => Status::Unproven,
            _ => Status::Down(self.why_down(monitor, &around)),
        }
    }

    /// The first cause that holds is the one nearest to this PE.
    fn why_down(&self, monitor: &Monitor, around: &Circumstances<'_>) -> String {
        let (condition, peer) = (monitor.condition(), far_end(monitor));
        let interface = monitor.interface(around.paths);
        let path = around.paths.get(monitor.path).map(|path| path.status());
        let peer_faults = condition.peer_status.faults();
        let runs_bfd = monitor.encapsulation().has_bfd();
        match condition.assessment {
            _ if self.learned.circuit != Circuit::Up => {
                format!("`vccvctl ac` has reported: {}", self.learned.circuit.status().words())
            }
            _ if let Some(fault) = around.interfaces.find(interface).and_then(|it| it.fault()) => {
                format!("interface {interface}: {fault}")
            }
            _ if let Some(fault) = monitor.fault() => fault.into(),
            _ if let Some(Err(fault)) = path => fault.words().into(),
            _ if monitor.inputs().unsignalled => {
                format!("{} (peer {peer})", self.why_unsignalled())
            }
            _ if let Some(words) = explain::held_down(&condition, None) => words,
            _ if condition.deaf && (!runs_bfd || condition.state == State::Up) => {
                format!("pings to the peer {peer} get no good reply")
            }
            _ if condition.deaf => format!("nothing is received from the peer {peer}"),
            _ if peer_faults != Bits::CLEAR => {
                format!("the peer {peer} reports: {}", peer_faults.words())
            }
            _ if condition.circuit != Bits::CLEAR => format!("local {}", condition.circuit.words()),
            Assessment::Held => format!("the peer {peer} is administratively down"),
            Assessment::Starting if !runs_bfd => {
                format!("the peer {peer} has answered no ping yet")
            }
            Assessment::Starting if condition.state == State::Down => {
                format!("BFD with the peer {peer} has not come up yet")
            }
            _ => {
                let latest = monitor.history().last().map(|(_, change)| change);
                let remote =
                    latest.map(|it| explain::peer(it.new.state, it.remote_state, it.remote_diag));
                format!("{} (peer {peer})", remote.as_deref().unwrap_or("BFD is down"))
            }
        }
    }
}

/// Names the far PE, or else the next hop towards it.
fn far_end(monitor: &Monitor) -> String {
    let config = monitor.config();
    match (config.vccv().and_then(|vccv| vccv.remote_address), config.next_hop) {
        (Some(address), _) => address.to_string(),
        (None, NextHop::Address(address)) => format!("by {address}"),
        (None, NextHop::Mac(mac)) => format!("by {mac}"),
    }
}

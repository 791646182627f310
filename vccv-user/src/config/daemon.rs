//! The `[daemon]` table.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use toml::de::DeValue;
use vccv_common::shared::MAX_ENGINES;

use super::MAX_SESSIONS;
use super::error::Problem;
use super::fields::{Convert, Fields};
use super::values::{
    boolean, choice, duration_within, integer, interface, label, list, path, socket_address,
};
use crate::dataplane::{MAX_TUNNEL_LABELS, XdpMode};
use crate::wire::mpls::Label;

pub const DEFAULT_SOCKET: &str = "/run/vccv/vccvd.sock";
pub const DEFAULT_PIN_DIR: &str = "/sys/fs/bpf/vccv";
const MAX_CORE_INTERFACES: usize = 256;
const MAX_INCLUDES: usize = 256;

/// What it takes for a change of a key to have effect, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AppliedBy {
    Reload,
    Restart,
    StopAndStart,
}

/// How the engines' frames leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transmit {
    /// In bursts where that is cheaper.
    Auto,
    AfXdp,
    /// In bursts wherever they work.
    Burst,
}

/// Makes the struct, its defaults, its reader and its comparison from one list.
macro_rules! daemon_keys {
    ($($(#[$doc:meta])* $key:ident: $type:ty = $default:expr, $convert:expr, $by:ident;)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Daemon { $($(#[$doc])* pub $key: $type,)* }

        impl Default for Daemon {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        const KEYS: &[(&str, AppliedBy)] = &[$((stringify!($key), AppliedBy::$by),)*];

        impl Daemon {
            fn read_keys(fields: &Fields<'_>) -> Result<Self, Problem> {
                fields.allow(&[&[$(stringify!($key),)*]])?;
                Ok(Self { $($key: fields.get(stringify!($key), $convert)?.unwrap_or_else(|| $default),)* })
            }

            /// The keys that differ, each with what applies it.
            pub(crate) fn changed_keys(&self, new: &Self) -> impl Iterator<Item = (&'static str, AppliedBy)> {
                let differs = [$(self.$key != new.$key,)*];
                KEYS.iter().zip(differs).filter_map(|(&key, differs)| differs.then_some(key))
            }
        }
    };
}

// key: type = default, converter, what applies a change;
daemon_keys! {
    socket: PathBuf = DEFAULT_SOCKET.into(), path, StopAndStart;
    pin_dir: PathBuf = DEFAULT_PIN_DIR.into(), path, StopAndStart;
    /// One engine thread on each; if empty, one thread that is not pinned.
    cpus: Vec<usize> = Vec::new(), list(MAX_ENGINES, integer(0..=1023)), Restart;
    xdp_mode: XdpMode = XdpMode::Auto, choice(&XDP_MODES), StopAndStart;
    /// Routed pseudowires may send and receive on any of these.
    core_interfaces: Vec<String> = Vec::new(), list(MAX_CORE_INTERFACES, interface), Reload;
    heartbeat_offload: bool = true, boolean, Restart;
    transmit: Transmit = Transmit::Auto, choice(&TRANSMIT), Restart;
    /// The first engine sends on this queue, and the others on those after it.
    transmit_queue: Option<u32> = None, optional(integer(0..=4095)), Restart;
    /// Overload lengthens intervals by at most this factor.
    overload_limit: u8 = 4, integer(1..=64), Reload;
    local_tunnel_labels: BTreeSet<Label> = BTreeSet::new(), label_set, Reload;
    /// 0 is normal scheduling. If unset, a real-time priority is tried but not required.
    realtime_priority: Option<u8> = None, optional(integer(0..=99)), Restart;
    lock_memory: bool = false, boolean, Restart;
    busy_poll: bool = false, boolean, Restart;
    zero_copy: bool = false, boolean, Restart;
    max_sessions: Option<usize> = None, optional(integer(1..=MAX_SESSIONS as u32)), Restart;
    max_circuits: Option<usize> = None, optional(integer(1..=MAX_SESSIONS as u32)), Restart;
    /// The operator has set the offloads of their far ends, which we cannot reach.
    prepared_veths: Vec<String> = Vec::new(), list(MAX_SESSIONS, interface), Reload;
    restart_grace: Duration = Duration::from_secs(3), duration_within("0s", "1h"), Reload;
    /// A pinned XDP program that gets the frames which are not ours.
    next_program: Option<PathBuf> = None, optional(path), Restart;
    metrics: Option<SocketAddr> = None, optional(socket_address), Restart;
    session_metrics: bool = false, boolean, Reload;
    hook_timeout: Duration = Duration::from_secs(5), duration_within("10ms", "1h"), Reload;
    max_hooks: usize = 8, integer(1..=256), Reload;
    /// Patterns for files with more sessions and profiles.
    include: Vec<PathBuf> = Vec::new(), list(MAX_INCLUDES, path), Reload;
}

const XDP_MODES: [(&str, XdpMode); 3] =
    [("auto", XdpMode::Auto), ("driver", XdpMode::Driver), ("generic", XdpMode::Generic)];

const TRANSMIT: [(&str, Transmit); 3] =
    [("auto", Transmit::Auto), ("af-xdp", Transmit::AfXdp), ("burst", Transmit::Burst)];

pub(super) fn is_key(word: &str) -> bool {
    KEYS.iter().any(|&(key, _)| key == word)
}

fn optional<T>(convert: impl Convert<T>) -> impl Convert<Option<T>> {
    move |value: &DeValue<'_>| convert(value).map(Some)
}

fn label_set(value: &DeValue<'_>) -> Result<BTreeSet<Label>, String> {
    list(MAX_TUNNEL_LABELS, label)(value).map(BTreeSet::from_iter)
}

impl Daemon {
    pub(super) fn read(fields: &Fields<'_>) -> Result<Self, Problem> {
        let daemon = Self::read_keys(fields)?;
        if daemon.cpus.iter().collect::<BTreeSet<_>>().len() < daemon.cpus.len() {
            return Err(fields.problem("cpus", "cpus names a CPU twice; list each once"));
        }
        if daemon.socket.as_os_str().len() > 107 {
            return Err(fields
                .problem("socket", "socket: a socket's path has at most 107 bytes; shorten it"));
        }
        if daemon.busy_poll && daemon.realtime_priority.is_some_and(|priority| priority > 0) {
            let message = "busy_poll never sleeps, and Linux stops a real-time thread that never sleeps \
                           for 50 ms a second; remove busy_poll or realtime_priority";
            return Err(fields.problem("busy_poll", message));
        }
        if daemon.zero_copy && daemon.xdp_mode == XdpMode::Generic {
            return Err(fields.problem(
                "zero_copy",
                "zero_copy needs the driver's XDP; use xdp_mode = \"driver\"",
            ));
        }
        if daemon.zero_copy && daemon.transmit == Transmit::Burst {
            return Err(fields.problem(
                "transmit",
                "transmit = \"burst\" copies each frame; remove it or zero_copy",
            ));
        }
        if daemon.transmit_queue.is_some() && daemon.transmit == Transmit::Burst {
            return Err(fields.problem(
                "transmit",
                "the driver picks the queue for transmit = \"burst\"; remove it or transmit_queue",
            ));
        }
        Ok(daemon)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_says_of_every_key_what_applies_it() {
        let manual = include_str!("../../../docs/configuration.md");
        for (key, by) in KEYS {
            let names_it = |row: &&str| {
                row.split('|').nth(1).is_some_and(|cell| cell.contains(&format!("`{key}`")))
            };
            let row = manual.lines().find(names_it).expect(key);
            let words = ["reload", "restart", "stop and start"][*by as usize];
            assert!(row.ends_with(&format!("| {words} |")), "{row}");
        }
    }
}

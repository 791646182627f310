//! The `[daemon]` table.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use vccv_common::shared::MAX_ENGINES;

use super::MAX_SESSIONS;
use super::error::Problem;
use super::fields::Fields;
use super::values::{boolean, choice, duration_within, integer, label, list, path, socket_address};
use crate::wire::mpls::Label;

pub const DEFAULT_SOCKET: &str = "/run/vccv/vccvd.sock";
pub const DEFAULT_PIN_DIR: &str = "/sys/fs/bpf/vccv";
pub const MAX_TUNNEL_LABELS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    Auto,
    Driver,
    Generic,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Daemon {
    pub socket: PathBuf,
    pub pin_dir: PathBuf,
    /// One engine thread on each; if empty, one thread that is not pinned.
    pub cpus: Vec<usize>,
    pub xdp_mode: XdpMode,
    pub heartbeat_offload: bool,
    pub local_tunnel_labels: BTreeSet<Label>,
    /// 0 is normal scheduling. If unset, a real-time priority is tried but not required.
    pub realtime_priority: Option<u8>,
    pub lock_memory: bool,
    pub busy_poll: bool,
    pub zero_copy: bool,
    pub max_sessions: Option<usize>,
    pub restart_grace: Duration,
    pub metrics: Option<SocketAddr>,
    pub session_metrics: bool,
    pub hook_timeout: Duration,
    pub max_hooks: usize,
    /// A pinned XDP program that gets the frames which are not ours.
    pub next_program: Option<PathBuf>,
}

impl Default for Daemon {
    fn default() -> Self {
        Self {
            socket: DEFAULT_SOCKET.into(),
            pin_dir: DEFAULT_PIN_DIR.into(),
            cpus: Vec::new(),
            xdp_mode: XdpMode::Auto,
            heartbeat_offload: true,
            local_tunnel_labels: BTreeSet::new(),
            realtime_priority: None,
            lock_memory: false,
            busy_poll: false,
            zero_copy: false,
            max_sessions: None,
            restart_grace: Duration::from_secs(3),
            next_program: None,
            metrics: None,
            session_metrics: false,
            hook_timeout: Duration::from_secs(5),
            max_hooks: 8,
        }
    }
}

const KEYS: &[&str] = &[
    "socket",
    "pin_dir",
    "cpus",
    "xdp_mode",
    "heartbeat_offload",
    "local_tunnel_labels",
    "realtime_priority",
    "lock_memory",
    "busy_poll",
    "zero_copy",
    "max_sessions",
    "restart_grace",
    "next_program",
    "metrics",
    "session_metrics",
    "hook_timeout",
    "max_hooks",
];

impl Daemon {
    /// The first key that differs, among those that only a restart can apply.
    pub fn needs_restart_for(&self, new: &Self) -> Option<&'static str> {
        macro_rules! first_difference {
            ($($key:ident),*) => { None$(.or((self.$key != new.$key).then_some(stringify!($key))))* };
        }
        first_difference!(
            socket,
            pin_dir,
            cpus,
            xdp_mode,
            heartbeat_offload,
            realtime_priority,
            lock_memory,
            busy_poll,
            zero_copy,
            max_sessions,
            next_program,
            metrics
        )
    }

    pub(super) fn read(fields: &Fields<'_>) -> Result<Self, Problem> {
        fields.allow(&[KEYS])?;
        let default = Self::default();
        let modes =
            [("auto", XdpMode::Auto), ("driver", XdpMode::Driver), ("generic", XdpMode::Generic)];
        let tunnels = fields.get("local_tunnel_labels", list(MAX_TUNNEL_LABELS, label))?;
        let daemon = Self {
            socket: fields.get("socket", path)?.unwrap_or(default.socket),
            pin_dir: fields.get("pin_dir", path)?.unwrap_or(default.pin_dir),
            cpus: fields.get("cpus", list(MAX_ENGINES, integer(0..=1023)))?.unwrap_or_default(),
            xdp_mode: fields.get("xdp_mode", choice(&modes))?.unwrap_or(default.xdp_mode),
            heartbeat_offload: fields
                .get("heartbeat_offload", boolean)?
                .unwrap_or(default.heartbeat_offload),
            local_tunnel_labels: tunnels.into_iter().flatten().collect(),
            realtime_priority: fields.get("realtime_priority", integer(0..=99))?,
            lock_memory: fields.get("lock_memory", boolean)?.unwrap_or_default(),
            busy_poll: fields.get("busy_poll", boolean)?.unwrap_or_default(),
            zero_copy: fields.get("zero_copy", boolean)?.unwrap_or_default(),
            max_sessions: fields.get("max_sessions", integer(1..=MAX_SESSIONS as u32))?,
            restart_grace: fields
                .get("restart_grace", duration_within("0s", "1h"))?
                .unwrap_or(default.restart_grace),
            next_program: fields.get("next_program", path)?,
            metrics: fields.get("metrics", socket_address)?,
            session_metrics: fields.get("session_metrics", boolean)?.unwrap_or_default(),
            hook_timeout: fields
                .get("hook_timeout", duration_within("10ms", "1h"))?
                .unwrap_or(default.hook_timeout),
            max_hooks: fields.get("max_hooks", integer(1..=256))?.unwrap_or(default.max_hooks),
        };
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
        Ok(daemon)
    }
}

//! What the tests share.

pub mod bursts;
pub mod customers;
pub mod frames;
pub mod guest;
pub mod inspect;
pub mod pe;
pub mod peers;
pub mod relay;
pub mod restarts;
pub mod signalling;
pub mod tshark;
pub mod xdp;
pub mod xsk;

pub use std::time::Duration;

pub use nix::sys::signal::Signal;
pub use vccv_lab::Side::{self, A, B};
pub use vccv_lab::configs::*;
pub use vccv_lab::customer::Customer;
pub use vccv_lab::{Lab, RawSocket, Vccvd, binary, install, output, wait};
pub use vccv_user::proto::defects::Defect;
pub use vccv_user::wire::bfd::State;

/// Slow enough that a busy test machine causes no down.
pub const TIMERS: &str = "interval = '100ms'\nmultiplier = 10\n";

/// Such a session discards a frame that is altered, repeated or out of order.
pub const METICULOUS: &str = "auth = { type = 'meticulous-sha1', key_id = 1, key = 'k' }\n";

/// Lines for the `[daemon]` table, for tests that run with heartbeat offload on and off.
pub const OFFLOAD_ON: &str = "heartbeat_offload = true\n";
pub const OFFLOAD_OFF: &str = "heartbeat_offload = false\n";

/// Both ends with `count` pseudowires, all Up.
pub fn simple_pair(lab: &Lab, daemon: &str, count: u32) -> [Vccvd; 2] {
    Vccvd::pair(lab, |side| daemon.to_owned() + &pseudowires(side, 0..count, TIMERS)).unwrap()
}

pub fn drops(daemon: &Vccvd, reason: &str) -> u64 {
    daemon.stats().unwrap().drops[reason]
}

#[track_caller]
pub fn assert_no_downs<'a>(daemons: impl IntoIterator<Item = &'a Vccvd>) {
    for daemon in daemons {
        let stats = daemon.stats().unwrap();
        assert_eq!((stats.down_count, stats.sessions_up), (0, stats.sessions));
    }
}

/// Waits until a session has received for longer than its detection time.
pub fn outlast_detection(daemon: &Vccvd, name: &str) {
    let before = daemon.session(name).unwrap().rx_packets;
    daemon.wait_for(name, |s| s.rx_packets >= before + 16).unwrap();
}

pub fn has_xdp(lab: &Lab, side: Side, interface: &str) -> bool {
    lab.side(side).run(&format!("ip link show {interface}")).unwrap().contains("xdp")
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

pub fn unhex(text: &str) -> Vec<u8> {
    vccv_user::wire::unhex(text).unwrap()
}

/// The address keys of a pseudowire.
pub fn addresses(side: Side, v6: bool) -> String {
    let address = if v6 { Side::ipv6 } else { Side::ipv4 };
    format!("local_address = '{}'\nremote_address = '{}'\n", address(side), address(side.other()))
}

/// Runs `vccvctl`, whatever its exit status, and reads its JSON.
pub fn json_of(daemon: &Vccvd, line: &str) -> serde_json::Value {
    let output = daemon.ctl_command(line).arg("--json").output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

/// What has come in at a tap, and comes in for a little longer.
pub fn tapped(tap: &RawSocket) -> Vec<(Duration, Vec<u8>)> {
    tap.collect(Duration::from_millis(150)).unwrap()
}

/// A file of the repository.
pub fn source(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Fails for an empty list too, which would otherwise prove nothing.
#[track_caller]
pub fn assert_each<T: std::fmt::Debug>(items: &[T], holds: impl Fn(&T) -> bool) {
    assert!(!items.is_empty(), "there is nothing to check");
    for item in items {
        assert!(holds(item), "{item:#?}");
    }
}

/// Waits until a service has a status, and returns the service with its history.
#[track_caller]
pub fn wait_service(daemon: &Vccvd, name: &str, status: &str) -> serde_json::Value {
    let read = || json_of(daemon, &format!("services {name}"))["services"][0].take();
    let result = wait::until("the service", || Ok(read()["status"] == status));
    assert!(result.is_ok(), "it is not {status}: {:#}", read());
    read()
}

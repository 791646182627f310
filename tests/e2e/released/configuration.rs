//! Configuration files that were written for a release still mean what they meant.

use test_case::test_case;
use vccv_user::config::{Config, Session};
use vccv_user::proto::encap::{Flow, Match, ingress};
use vccv_user::proto::monitor::Monitor;
use vccv_user::proto::time::Instant;
use vccv_user::wire::ethernet::Header;

use crate::support::*;

/// A line for each expression, with its text and its value.
macro_rules! describe {
    ($out:ident; $($value:expr),*) => {
        $($out += &format!("  {} = {:?}\n", stringify!($value), $value);)*
    };
}

fn describe_settings(config: &Config) -> String {
    let (mut out, d) = (String::from("daemon\n"), &config.context.daemon);
    describe!(out; d.socket, d.pin_dir, d.cpus, d.xdp_mode, d.heartbeat_offload);
    describe!(out; d.local_tunnel_labels, d.realtime_priority, d.lock_memory, d.busy_poll);
    describe!(out; d.zero_copy, d.max_sessions, d.restart_grace, d.next_program, d.metrics);
    describe!(out; d.session_metrics, d.hook_timeout, d.max_hooks);
    if let Some(ldp) = &config.context.ldp {
        describe!(out; ldp.settings, ldp.passwords);
    }
    out
}

/// The first frame that the session sends, and the classifier's entry for the peer's.
fn describe_wire(s: &Session) -> String {
    let mut monitor = Monitor::new(&s.plan, 7, Instant(0), &mut fastrand::Rng::new());
    monitor.auth.iter_mut().for_each(|auth| auth.next_sequence = 1);
    let link = Header { vlans: s.vlans.clone(), ..Header::default() };
    let frame = monitor
        .poll_transmit(Instant(0), Default::default())
        .and_then(|packet| s.encapsulation.bfd_frame(&link, Flow::new(0, 1), packet.as_bytes()));
    let frame: String = frame.iter().flat_map(|f| &f.bytes).map(|b| format!("{b:02x}")).collect();
    let mut out = String::new();
    describe!(out; frame);
    let channel = match s.encapsulation.to_match(ingress(1, &s.vlans), 0) {
        Some(Match::Label(key, channel)) => {
            describe!(out; key);
            channel
        }
        Some(Match::L2tp(key, l2tp)) => {
            describe!(out; key, l2tp.remote_address, l2tp.remote_port, l2tp.cookie, l2tp.cookie_len);
            l2tp.channel
        }
        entry => {
            describe!(out; entry);
            return out;
        }
    };
    describe!(out; channel.cc, channel.cv, channel.control_word, channel.ip_version);
    describe!(out; channel.path, channel.static_status, channel.cc_channel);
    out
}

fn describe_session(s: &Session) -> String {
    let (mut out, plan) = (format!("{}\n", s.name), &s.plan);
    describe!(out; s.kind, s.interface, s.also_receive_on, s.next_hop, s.discriminator);
    describe!(out; plan.profile, plan.timers, plan.keys, plan.carries_status, plan.mep, plan.blocks);
    if let Some(pw) = &s.service {
        describe!(out; pw.remote_address, pw.fec, pw.attachment_circuit, pw.status_refresh);
        describe!(out; pw.ping_interval, pw.ping_limit);
    }
    if let Some(n) = s.negotiation() {
        describe!(out; n.advertised, n.received, n.ids, n.ldp_mtu);
    }
    if let Some(a) = &s.actions {
        describe!(out; a.hook, a.drop_carrier, a.forwarding_key, a.policy);
    }
    out + &describe_wire(s)
}

/// What the second release added to the settings and to each session.
fn describe_additions(config: &Config) -> String {
    let (mut out, d) = (String::from("added to daemon\n"), &config.context.daemon);
    describe!(out; d.core_interfaces, d.transmit, d.transmit_queue, d.overload_limit);
    describe!(out; d.max_circuits, d.prepared_veths, d.include);
    if let Some(ldp) = &config.context.ldp {
        describe!(out; ldp.vrf);
    }
    for s in &config.sessions {
        out += &format!("added to {}\n", s.name);
        describe!(out; s.description, s.admin_down_fails, s.traffic_class);
        if let Some(routing) = &s.routing {
            describe!(out; routing.vrf, routing.takes_labels);
        }
        if let Some(n) = s.negotiation() {
            describe!(out; n.ignore_mtu);
        }
        let Some(pw) = &s.service else { continue };
        describe!(out; pw.standby, pw.requires_pings);
        if let Some(f) = &pw.forward {
            describe!(out; f.vlan, f.is_tagged_mode, f.keeps_vlan, f.class);
            describe!(out; f.backup_for, f.is_revertive);
        }
    }
    out
}

/// Where the first release was wrong: a session, the text in its lines, and the right text.
const CORRECTIONS: &[[&str; 3]] = &[
    // LSP ping is offered by default.
    ["ldp", "cc: 15, cv: 20,", "cc: 15, cv: 22,"],
    // Every type that was offered is received.
    ["chosen", "channel.cc = 2", "channel.cc = 7"],
    ["chosen", "channel.cv = 4", "channel.cv = 20"],
];

fn corrected(released: &str) -> String {
    let mut session = "";
    let correct = |line| {
        let line: &str = line;
        session = if line.starts_with(' ') { session } else { line };
        let fixes = CORRECTIONS.iter().filter(|[name, ..]| *name == session);
        fixes.fold(line.to_owned(), |line, [_, wrong, right]| line.replace(wrong, right)) + "\n"
    };
    released.lines().map(correct).collect()
}

/// Returns a released file's configuration, and what its release made of it.
fn load(name: &str) -> (Config, String) {
    let path = source(&format!("tests/released/{name}.toml"));
    (Config::load(&path).unwrap(), std::fs::read_to_string(path.with_extension("read")).unwrap())
}

fn describe(config: &Config) -> String {
    describe_settings(config) + &config.sessions.iter().map(describe_session).collect::<String>()
}

#[track_caller]
fn assert_same_lines(read: &str, expected: &str) {
    for (number, (read, expected)) in (1..).zip(read.lines().zip(expected.lines())) {
        assert_eq!(read, expected, "line {number}");
    }
    assert_eq!(read.lines().count(), expected.lines().count());
}

#[test_case("example"; "example")]
#[test_case("backup"; "backup")]
#[test_case("every-key"; "every-key")]
fn a_file_of_the_first_release_reads_as_it_did(name: &str) {
    let (config, released) = load(name);
    assert_same_lines(&describe(&config), &corrected(&released));
}

#[test_case("example"; "example")]
#[test_case("backup"; "backup")]
#[test_case("hook"; "hook")]
#[test_case("lan"; "lan")]
#[test_case("routed"; "routed")]
#[test_case("new-keys"; "new-keys")]
fn a_file_of_the_second_release_reads_as_it_did(name: &str) {
    let (config, released) = load(&format!("second/{name}"));
    assert_same_lines(&(describe(&config) + &describe_additions(&config)), &released);
}

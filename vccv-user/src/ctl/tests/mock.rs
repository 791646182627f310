//! A control socket that answers as a daemon would, and keeps the requests that it got.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use clap::Parser;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::api::{Request, ServiceQuery};
use crate::ctl::{Arguments, run};

pub const TIME: &str = "2026-03-01T09:30:00.000000Z";

pub struct MockDaemon {
    pub socket: PathBuf,
    requests: Arc<Mutex<Vec<Value>>>,
    server: Option<JoinHandle<()>>,
    _dir: TempDir,
}

impl MockDaemon {
    /// `answer` gives the lines of the reply to a request.
    pub fn new(answer: impl Fn(&Value) -> Vec<Value> + Send + 'static) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("vccvd.sock");
        let listener = UnixListener::bind(&socket).unwrap();
        let requests: Arc<Mutex<Vec<Value>>> = Arc::default();
        let kept = requests.clone();
        let server = thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                // A client that sends nothing is the signal to stop.
                let Some(line) = BufReader::new(&stream).lines().next() else { return };
                let request: Value = serde_json::from_str(&line.unwrap()).unwrap();
                kept.lock().unwrap().push(request.clone());
                let reply: String = answer(&request).iter().map(|v| format!("{v}\n")).collect();
                stream.write_all(reply.as_bytes()).ok();
            }
        });
        Self { socket, requests, server: Some(server), _dir: dir }
    }

    /// A daemon with these services, and one session that is Up.
    pub fn with(services: Vec<Value>) -> Self {
        Self::new(move |request| match request["command"].as_str() {
            Some("services") => vec![select(&services, request)],
            Some("stats") => {
                let count =
                    |status: &str| services.iter().filter(|s| s["status"] == status).count();
                let mut stats = stats();
                stats["services"] = services.len().into();
                for status in ["degraded", "down", "standby", "shutdown"] {
                    stats[format!("services_{status}")] = count(status).into();
                }
                vec![stats]
            }
            Some("watch") if request["services"] == true => {
                [released(request), vec![service_event()]].concat()
            }
            _ => released(request),
        })
    }

    /// A daemon from before services.
    pub fn older() -> Self {
        Self::new(released)
    }

    /// Runs `vccvctl`, and returns what it printed and how it ended.
    pub fn attempt(&self, line: &str) -> (String, anyhow::Result<()>) {
        let words = ["vccvctl", "--socket", self.socket.to_str().unwrap()];
        let arguments =
            Arguments::try_parse_from(words.into_iter().chain(line.split(' '))).unwrap();
        let mut out: Vec<u8> = Vec::new();
        let result = run(arguments, &mut out);
        (String::from_utf8(out).unwrap(), result)
    }

    /// Runs `vccvctl` to success.
    pub fn ctl(&self, line: &str) -> String {
        let (printed, result) = self.attempt(line);
        result.unwrap();
        printed
    }

    /// The requests with this command so far.
    pub fn requests(&self, command: &str) -> Vec<Value> {
        self.requests.lock().unwrap().iter().filter(|r| r["command"] == command).cloned().collect()
    }
}

impl Drop for MockDaemon {
    fn drop(&mut self) {
        UnixStream::connect(&self.socket).ok();
        self.server.take().map(JoinHandle::join);
    }
}

/// Answers as the released daemon does, which reads every request as a [`Request`].
pub fn released(request: &Value) -> Vec<Value> {
    match serde_json::from_value(request.clone()) {
        Ok(Request::Show(filter)) if filter.state.is_some() => vec![json!({ "sessions": [] })],
        Ok(Request::Show(_)) => vec![json!({ "sessions": [session()] })],
        Ok(Request::Page(_)) => vec![json!({ "matched": 1, "sessions": [session()] })],
        Ok(Request::Stats) => vec![stats()],
        Ok(Request::Watch { .. }) => vec![
            json!({ "event": "subscribed", "sequence": 0 }),
            json!({
                "event": "state", "sequence": 1, "time": TIME, "name": "acme", "old_state": "init",
                "new_state": "up", "remote_state": "up", "local_diag": 0, "remote_diag": 0,
                "defects": [], "in_service": true, "reason": "the path is up",
            }),
        ],
        Ok(other) => panic!("unexpected request {other:?}"),
        Err(error) => vec![json!({ "error": format!("cannot read the request: {error}") })],
    }
}

fn select(services: &[Value], request: &Value) -> Value {
    let query: ServiceQuery = serde_json::from_value(request.clone()).unwrap();
    if let Some(name) = query.name {
        return match services.iter().find(|s| s["name"] == *name) {
            Some(service) => json!({ "services": [service] }),
            None => json!({ "error": format!("no service is named {name}") }),
        };
    }
    let has_text = |s: &Value, text: &str| s["name"].as_str().unwrap().contains(text);
    let matching: Vec<&Value> = services
        .iter()
        .filter(|s| query.status.is_none_or(|status| s["status"] == status.name()))
        .filter(|s| query.search.as_ref().is_none_or(|text| has_text(s, text)))
        .collect();
    let page = matching.iter().skip(query.offset).take(query.limit.unwrap_or(usize::MAX));
    let mut reply = json!({ "services": page.collect::<Vec<&&Value>>() });
    if query.limit.is_some() {
        reply["matched"] = matching.len().into();
    }
    reply
}

/// A service on all of eth2, with one pseudowire and no outage.
pub fn service(name: &str, status: &str, reason: &str) -> Value {
    json!({
        "name": name, "description": null, "kind": "point-to-point", "status": status,
        "reason": reason, "status_for_ms": 75_000, "outages": 0, "unavailable_ms": 0,
        "circuits": [{ "interface": "eth2", "vlans": "all", "status": "up" }],
        "pseudowires": [{ "name": name, "status": "up", "active": status == "up" }],
    })
}

/// One service whose port is dead, one that is on its backup, and one that works.
pub fn three_services() -> Vec<Value> {
    let mut dead = service("acme", "down", "port eth2 has no carrier");
    dead["circuits"][0]["status"] = "down".into();
    (dead["outages"], dead["unavailable_ms"]) = (1.into(), 75_000.into());
    let mut protected = service("bank", "degraded", "on backup bank-b: pseudowire bank is down");
    protected["description"] = "Bank, Leeds to York".into();
    (protected["outages"], protected["unavailable_ms"]) = (2.into(), 4250.into());
    protected["circuits"] = json!([{ "interface": "eth3", "vlans": "VLAN 100", "status": "up" }]);
    protected["pseudowires"] = json!([
        { "name": "bank", "status": "down", "active": false },
        { "name": "bank-b", "status": "up", "active": true },
    ]);
    protected["history"] = json!([
        { "time": TIME, "status": "up", "reason": "pseudowire bank works" },
        { "time": TIME, "status": "degraded", "reason": protected["reason"] },
    ]);
    let mut working = service("cafe", "up", "pseudowire cafe works");
    (working["circuits"], working["unavailable_ms"]) = (json!([]), 31.into());
    working["outages"] = 1.into();
    vec![dead, protected, working]
}

pub fn service_event() -> Value {
    json!({
        "event": "service", "time": TIME, "name": "acme", "old_status": "up", "new_status": "down",
        "reason": "port eth2 has no carrier",
    })
}

fn session() -> Value {
    json!({
        "name": "acme", "kind": "pseudowire", "interface": "eth0", "state": "up",
        "remote_state": "up", "local_diag": 0, "remote_diag": 0, "defects": [],
        "state_for_ms": 5000, "local_discriminator": 1, "remote_discriminator": 2,
        "tx_interval_us": 100_000, "rx_interval_us": 100_000, "detection_time_us": 300_000,
        "rx_packets": 50, "tx_packets": 50, "discarded_packets": 0, "down_count": 0,
        "offloaded": true, "stand_in": true, "in_service": true,
    })
}

fn stats() -> Value {
    json!({
        "version": "0.1.0", "pid": 7, "uptime_s": 90, "sessions": 1, "sessions_up": 1,
        "sessions_admin_down": 0, "sessions_with_defects": 0, "hook_failures": 0,
        "max_sessions": 1024, "down_count": 0, "passed_packets": 0, "redirected_packets": 5,
        "absorbed_packets": 45, "tx_packets": 50, "stand_in_packets": 0, "drops": {},
        "heartbeat_offload": true, "pin_dir": null, "interfaces": [], "engines": [],
    })
}

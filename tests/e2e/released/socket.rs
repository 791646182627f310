//! The control socket as an outside program sees it, without the library's types.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::support::*;

/// Sends a request, and returns the lines of its reply as they come.
pub fn replies(daemon: &Vccvd, request: &Value) -> impl Iterator<Item = Value> + use<> {
    let mut stream = UnixStream::connect(&daemon.socket).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream.write_all(format!("{request}\n").as_bytes()).unwrap();
    BufReader::new(stream).lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

/// The first line of a reply.
pub fn ask(daemon: &Vccvd, request: &Value) -> Value {
    replies(daemon, request).next().unwrap()
}

pub fn sessions(daemon: &Vccvd) -> Vec<Value> {
    ask(daemon, &json!({ "command": "show" }))["sessions"].as_array().unwrap().clone()
}

/// One session in detail, or null if there is none of that name.
pub fn session(daemon: &Vccvd, name: &str) -> Value {
    ask(daemon, &json!({ "command": "show", "name": name }))["sessions"][0].clone()
}

pub fn ldp_neighbour(daemon: &Vccvd) -> Value {
    ask(daemon, &json!({ "command": "ldp" }))["neighbors"][0].clone()
}

//! Reading a running daemon's maps, metrics, paths and reasons.

use std::io::{Read, Write};
use std::process::Command;

use serde_json::Value;

use crate::support::*;

pub fn dump(daemon: &Vccvd, map: &str) -> Value {
    let mut bpftool = Command::new("/usr/sbin/bpftool");
    serde_json::from_str(
        &output(bpftool.args(["map", "dump", "pinned"]).arg(daemon.pin_dir.join(map))).unwrap(),
    )
    .unwrap()
}

pub fn scrape(lab: &Lab) -> String {
    let mut stream =
        lab.side(A).enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9885")?)).unwrap();
    let mut reply = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply.split_once("\r\n\r\n").unwrap().1.to_owned()
}

pub fn wait_path(daemon: &Vccvd, name: &str, interface: &str) -> vccv_user::api::Path {
    let is_on =
        |s: &vccv_user::api::Session| s.path.as_ref().is_some_and(|p| p.interface == interface);
    daemon.wait_for(name, is_on).unwrap().path.unwrap()
}

pub fn says(daemon: &Vccvd, name: &str, words: &str) {
    daemon
        .wait_for(name, |s| s.reason.as_ref().is_some_and(|reason| reason.contains(words)))
        .unwrap();
}

//! Configurations and status of pseudowires that LDP sets up.

use crate::support::*;

pub fn ldp(side: Side, keys: &str) -> String {
    format!("[ldp]\nlsr_id = '{}'\n{keys}\n", side.ipv4())
}

pub fn signalled(side: Side, index: u32, keys: &str) -> String {
    let id =
        if keys.contains("fec129") { String::new() } else { format!("pw_id = {}\n", index + 100) };
    let ends = format!(
        "signalling = 'ldp'\n{id}local_label = {}\nremote_address = '{}'\n{TIMERS}",
        label(side, index),
        side.other().ipv4()
    );
    table("pseudowire", &format!("pw{index}"), side, &ends, keys)
}

pub fn peer_status(daemon: &Vccvd, name: &str, bits: u32) {
    daemon.wait_for(name, |s| s.pseudowire.as_ref().unwrap().peer_status.0 == bits).unwrap();
}

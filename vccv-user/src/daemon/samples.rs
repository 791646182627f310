//! Configurations for unit tests.

use std::sync::Arc;

use crate::config::{self, Config};

/// Returns pseudowire `pw{index}` on `eth0`, with these keys besides. LDP is on. The pseudowire has
/// a fixed next hop, unless the keys say `# routed`.
pub fn config(index: u32, keys: &str) -> Arc<config::Session> {
    let unless = |word: &str, line: &'static str| if keys.contains(word) { "" } else { line };
    let text = [
        &format!("[ldp]\nlsr_id = '192.0.2.1'\n[[pseudowire]]\nname = 'pw{index}'"),
        &format!("local_address = '192.0.2.1'\nlocal_label = {}", 100 + index),
        unless("interface", "interface = 'eth0'"),
        unless("signalling", "remote_label = 99"),
        unless("remote_address", "remote_address = '192.0.2.2'"),
        unless("# routed", "next_hop = '192.0.2.2'"),
        keys,
    ];
    Arc::new(Config::parse(&text.join("\n"), "sample".as_ref()).unwrap().sessions.remove(0))
}

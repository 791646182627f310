//! Session tables for each side of a lab.

use std::ops::Range;

use crate::Side;

/// The label that `side` receives pseudowire `index` on.
pub fn label(side: Side, index: u32) -> u32 {
    [1000, 510_000][side as usize] + index
}

/// Pseudowires `pw0`, `pw1` and so on. `keys` goes into each.
pub fn pseudowires(side: Side, indices: Range<u32>, keys: &str) -> String {
    let has_next_hop = keys.contains("next_hop");
    let next_hop = if has_next_hop {
        String::new()
    } else {
        format!("next_hop = \"{}\"\n", side.other().ipv4())
    };
    let interface = if keys.contains("interface") { "" } else { "interface = \"eth0\"\n" };
    let table = |index: u32| {
        let (local, remote) = (label(side, index), label(side.other(), index));
        format!(
            "[[pseudowire]]\nname = \"pw{index}\"\n{interface}{next_hop}\
             local_label = {local}\nremote_label = {remote}\n{keys}\n"
        )
    };
    indices.map(table).collect()
}

pub fn ip_peer(name: &str, local: &str, remote: &str, keys: &str) -> String {
    let interface = if keys.contains("interface") { "" } else { "interface = \"eth0\"\n" };
    format!(
        "[[ip_peer]]\nname = \"{name}\"\n{interface}local_address = \"{local}\"\nremote_address = \"{remote}\"\n{keys}\n"
    )
}

/// The `[daemon]` line that gives each side's engine a core of its own, if there are two.
pub fn own_core(side: Side) -> String {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap_or_default();
    let cpus: Vec<usize> = (0..nix::sched::CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    if cpus.len() < 2 { String::new() } else { format!("cpus = [{}]\n", cpus[side as usize]) }
}

//! Session tables for each side of a lab.

use std::ops::Range;

use crate::Side;

/// Makes a stopped daemon fall silent at once.
pub const NO_STAND_IN: &str = "restart_grace = \"0s\"\n";

/// The label that `side` receives pseudowire `index` on.
pub fn label(side: Side, index: u32) -> u32 {
    [1000, 510_000][side as usize] + index
}

/// Pseudowires `pw0`, `pw1` and so on. `keys` goes into each.
pub fn pseudowires(side: Side, indices: Range<u32>, keys: &str) -> String {
    indices
        .map(|index| table("pseudowire", &format!("pw{index}"), side, &labels(side, index), keys))
        .collect()
}

fn labels(side: Side, index: u32) -> String {
    format!("local_label = {}\nremote_label = {}\n", label(side, index), label(side.other(), index))
}

/// A session on `eth0` towards the other side, unless `keys` says otherwise.
pub fn table(kind: &str, name: &str, side: Side, ends: &str, keys: &str) -> String {
    let next_hop = if keys.contains("next_hop") {
        String::new()
    } else {
        format!("next_hop = \"{}\"\n", side.other().ipv4())
    };
    let interface = if keys.contains("interface") { "" } else { "interface = \"eth0\"\n" };
    format!("[[{kind}]]\nname = \"{name}\"\n{interface}{next_hop}{ends}{keys}\n")
}

/// MEP `mep{index}`, with CC and CV, on the labels of the pseudowire with that index.
pub fn mep(side: Side, index: u32, path: &str, keys: &str) -> String {
    let (labels, scope) = match path {
        "section" => (String::new(), format!("if_num = {}", index + 1)),
        "lsp" => (labels(side, index), format!("tunnel = {index}, lsp = 1")),
        // tshark shows the group as text, so this one is.
        _ => (labels(side, index), format!("ac_id = {index}, agi = '4147492d30303031'")),
    };
    let id = |side: Side| format!("{{ global_id = 65001, node_id = '{}', {scope} }}", side.ipv4());
    let ends = format!(
        "path = '{path}'\n{labels}local_id = {}\nremote_id = {}\n",
        id(side),
        id(side.other())
    );
    table("mep", &format!("mep{index}"), side, &ends, keys)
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
    let cpus: Vec<usize> =
        (0..nix::sched::CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    if cpus.len() < 2 { String::new() } else { format!("cpus = [{}]\n", cpus[side as usize]) }
}

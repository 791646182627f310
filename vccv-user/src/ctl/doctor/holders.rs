//! Finds the process that holds an interface's XDP program, which need not answer on any
//! socket that we know.

use std::fs;
use std::path::Path;

pub enum Holder {
    Vccvd(u32),
    Other(u32, String),
    /// Its link is pinned, or it was attached through netlink.
    Nobody,
    /// Some processes could not be looked into.
    Unknown,
}

pub fn of_xdp_program(ifindex: u32) -> Holder {
    let ours = fs::read_link("/proc/thread-self/ns/net").ok();
    let mut holder = Holder::Nobody;
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok()) else {
            continue;
        };
        let name = fs::read_to_string(entry.path().join("comm")).unwrap_or_default();
        match fs::read_link(entry.path().join("ns/net")) {
            Ok(theirs) if Some(&theirs) == ours.as_ref() && holds_link(&entry.path(), ifindex) => {
                return if name.contains("vccvd") {
                    Holder::Vccvd(pid)
                } else {
                    Holder::Other(pid, name.trim().into())
                };
            }
            Err(error)
                if error.kind() == std::io::ErrorKind::PermissionDenied
                    && name.contains("vccvd") =>
            {
                holder = Holder::Unknown
            }
            _ => {}
        }
    }
    holder
}

fn holds_link(process: &Path, ifindex: u32) -> bool {
    let is_the_link = |entry: fs::DirEntry| {
        let info = fs::read_to_string(entry.path()).unwrap_or_default();
        let field =
            |name: &str| info.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        field("link_type:") == Some("xdp") && field("ifindex:") == Some(&ifindex.to_string())
    };
    fs::read_dir(process.join("fdinfo")).into_iter().flatten().flatten().any(is_the_link)
}

//! Refuses to embed an XDP object that is older than its sources.

#[path = "bpf/stamp.rs"]
mod stamp;

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    let workspace = Path::new("..");
    for path in stamp::SOURCES.iter().chain([&stamp::STAMP]) {
        println!("cargo::rerun-if-changed=../{path}");
    }
    if fs::read_to_string(workspace.join(stamp::STAMP))? != stamp::stamp(workspace)? {
        println!(
            "cargo::error=vccv-common or vccv-ebpf changed after the XDP objects were compiled; \
             run `cargo xtask build-ebpf`"
        );
    }
    Ok(())
}

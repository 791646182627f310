//! Builds the release binaries, and runs a task of `vccv-lab`, as root if it needs that.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::setup::{self, Tool};
use crate::shell::{self, cargo, privileged, target_dir};

/// Returns the folder that holds `vccvd`, `vccvctl` and `vccv-lab`.
pub fn build() -> Result<PathBuf> {
    let packages = ["--package", "vccv-user", "--package", "vccv-lab"];
    shell::run(cargo().args(["build", "--locked", "--release"]).args(packages))?;
    Ok(target_dir().join("release"))
}

pub fn run(task: &str, args: &[OsString], tools: &[Tool]) -> Result<()> {
    let program = build()?.join("vccv-lab");
    let mut command = if args.iter().any(|arg| arg == "--help" || arg == "-h") {
        Command::new(program)
    } else {
        setup::install(tools)?;
        if task == "package" { Command::new(program) } else { privileged(program)? }
    };
    shell::run(command.arg(task).args(args))
}

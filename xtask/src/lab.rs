//! Builds the release binaries, and runs `vccv-lab` or `vccv-bench`, as root if they need that.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::setup::{self, Tool};
use crate::shell::{self, cargo, privileged, target_dir};

/// Builds `vccvd`, `vccvctl` and the program of `package`, and returns the folder that holds them.
pub fn build(package: &str) -> Result<PathBuf> {
    let packages = ["--package", "vccv-user", "--package", package];
    shell::run(cargo().args(["build", "--locked", "--release"]).args(packages))?;
    Ok(target_dir().join("release"))
}

/// Runs a task of `vccv-lab`.
pub fn run(task: &str, args: &[OsString], tools: &[Tool]) -> Result<()> {
    let mut command = command("vccv-lab", args, tools, task != "package")?;
    shell::run(command.arg(task).args(args))
}

pub fn bench(args: &[OsString]) -> Result<()> {
    let tools = [setup::LAB, setup::PEERS].concat();
    shell::run(command("vccv-bench", args, &tools, true)?.args(args))
}

fn command(package: &str, args: &[OsString], tools: &[Tool], needs_root: bool) -> Result<Command> {
    let program = build(package)?.join(package);
    if args.iter().any(|arg| arg == "--help" || arg == "-h") {
        return Ok(Command::new(program));
    }
    setup::install(tools)?;
    if needs_root { privileged(program) } else { Ok(Command::new(program)) }
}

//! Runs the unit tests as the user, then the end-to-end tests as root.

use std::env;
use std::path::Path;

use anyhow::Result;
use clap::Args;

use crate::setup::{self, INSPECTORS, LAB, PEERS};
use crate::shell::{self, cargo, is_root};
use crate::{ebpf, lab};

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub fn run(options: &Options) -> Result<()> {
    setup::install(&[LAB, PEERS, INSPECTORS].concat())?;
    let rebuilt = ebpf::compile()?;
    let binaries = lab::build()?;
    shell::run(cargo().args(["test", "--locked", "--lib", "--bins"]).args(&options.filter))?;

    // The variables go on the runner's command line, because sudo drops the environment.
    let variable = |name: &str, path: &Path| format!("{name}={}", path.display());
    let mut runner: Vec<String> = Vec::new();
    if !is_root()? {
        eprintln!("xtask: using sudo to run the end-to-end tests");
        runner.push("sudo".into());
    }
    runner.push("env".into());
    runner.push(variable("VCCV_BIN_DIR", &binaries));
    runner.push(variable("VCCV_REBUILT_OBJECT", &rebuilt));
    let captures = env::var_os("VCCV_CAPTURES").map(std::path::absolute).transpose()?;
    runner.extend(captures.iter().map(|dir| variable("VCCV_CAPTURES", dir)));

    let mut command = cargo();
    command
        .args(["test", "--locked", "--test", "e2e", "--config"])
        .arg(format!("target.'cfg(all())'.runner = {runner:?}"))
        .args(["--", "--include-ignored", "--test-threads=4"])
        .args(&options.filter);
    if captures.is_none() {
        command.args(["--skip", "captures::"]);
        eprintln!("xtask: skipped: the captures:: tests, because VCCV_CAPTURES is not set");
    }
    shell::run(&mut command)
}

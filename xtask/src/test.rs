//! Runs the unit tests as the user, then the end-to-end tests as root or in a virtual machine.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Args;

use crate::setup::{self, INSPECTORS, LAB, PACKAGING, PEERS, VM};
use crate::shell::{self, cargo, privileged};
use crate::{ebpf, lab, released, vm};

const VM_ONLY: &str = "guest::";

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain this
    filter: Option<String>,
    /// Run the tests that depend on the kernel, systemd or real drivers, in Debian 12 guests under QEMU
    #[arg(long)]
    vm: bool,
}

fn variable(name: &str, path: &Path) -> String {
    format!("{name}={}", path.display())
}

/// Builds the end-to-end tests, and returns their program.
fn build_tests() -> Result<String> {
    let arguments = ["test", "--locked", "--no-run", "--message-format=json-render-diagnostics"];
    let messages = shell::output(cargo().args(arguments).stderr(Stdio::inherit()))?;
    let program = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"]
            .as_str()
            .filter(|_| message["target"]["name"] == "e2e")
            .map(String::from)
    };
    messages.lines().find_map(program).context("cargo built no e2e test")
}

/// Paths for the tests, by the names of their variables.
type Paths = Vec<(&'static str, PathBuf)>;

/// All that needs no release build. Returns the end-to-end tests' program.
fn prepare_tests(options: &Options, installed: &Path) -> Result<(String, Paths)> {
    let filter = options.filter.as_deref();
    let (mut paths, program) =
        (vec![("VCCV_REBUILT_OBJECT", ebpf::compile()?.join(ebpf::PRODUCT))], build_tests()?);
    let selected = shell::output(Command::new(&program).arg("--list").args(filter))?;
    if !options.vm {
        shell::run(cargo().args(["test", "--locked", "--lib", "--bins"]).args(filter))?;
    }
    if !options.vm && selected.contains("from_a_git_url") {
        released::install_from_git(installed, None)?;
    }
    if ["upgrade::", "the_released_daemon"].iter().any(|name| selected.contains(name)) {
        paths.push(("VCCV_RELEASED", released::programs()?));
    }
    Ok((program, paths))
}

pub fn run(options: &Options) -> Result<()> {
    let filter = options.filter.as_deref();
    setup::install(&if options.vm {
        [LAB, VM, PACKAGING].concat()
    } else {
        [LAB, PEERS, INSPECTORS, PACKAGING].concat()
    })?;
    let installed = Scratch::new();
    let (binaries, (program, mut paths)) =
        shell::side_by_side(|| lab::build("vccv-lab"), || prepare_tests(options, &installed.0))?;
    paths.push(("VCCV_BIN_DIR", binaries.clone()));
    // The variables go on the command line, because sudo drops the environment.
    let burst_side = env::var("VCCV_BURST_SIDE").unwrap_or("pe-a".into());
    let mut words = vec![format!("VCCV_BURST_SIDE={burst_side}")];
    if options.vm {
        let package = shell::target_dir().join("vm/vccv.deb");
        shell::run(
            Command::new(binaries.join("vccv-lab")).args(["package", "--out"]).arg(&package),
        )?;
        paths.push(("VCCV_PACKAGE", package));
        return vm::test(&paths, &words, &program, filter);
    }
    words.extend(paths.iter().map(|(name, path)| variable(name, path)));
    let captures = env::var_os("VCCV_CAPTURES").map(std::path::absolute).transpose()?;
    words.extend(captures.iter().map(|dir| variable("VCCV_CAPTURES", dir)));
    words.extend([variable("VCCV_INSTALLED", &installed.0), program]);
    let mut command = privileged("env")?;
    command
        .args(words)
        .args(["--include-ignored", "--test-threads=6"])
        .args(["--skip", VM_ONLY])
        .args(filter);
    if captures.is_none() {
        command.args(["--skip", "interop::captures::"]);
        eprintln!("xtask: skipped: the captures:: tests, because VCCV_CAPTURES is not set");
    }
    eprintln!("xtask: the {VM_ONLY} tests run with --vm");
    shell::run(&mut command)
}

/// A folder outside the checkout.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Self {
        Self(env::temp_dir().join(format!("vccv-installed-{}", std::process::id())))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}

//! Builds what a suite of tests needs, and runs it: the unit tests as the user, and the
//! end-to-end tests as root or in a virtual machine.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Args;

use crate::setup::{self, INSPECTORS, LAB, PACKAGE_INSPECTORS, PACKAGING, PEERS, VM};
use crate::shell::{self, cargo, privileged, side_by_side};
use crate::suites::{self, GIT_INSTALL, PACKAGE, Suite, UPGRADES};
use crate::{ebpf, lab, released, vm};

/// An end-to-end test spends most of its time waiting for timers, so many share a core.
const TESTS_AT_ONCE: &str = "--test-threads=12";
const CAPTURE_TESTS: &str = "interop::captures::";

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain this, from any suite
    filter: Option<String>,
    /// Run the tests that build the package, the released commits, or the XDP program
    #[arg(long, conflicts_with = "vm")]
    builds: bool,
    /// Run the tests that depend on the kernel, systemd or real drivers, in Debian 12 guests under QEMU
    #[arg(long)]
    vm: bool,
}

impl Options {
    fn suite(&self) -> Suite {
        match self {
            Self { vm: true, .. } => Suite::Guests,
            Self { builds: true, .. } => Suite::Builds,
            _ => Suite::Everyday,
        }
    }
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

/// Builds the tests, and runs the unit tests if the suite has them. Returns the end-to-end
/// tests' program.
fn build_and_run_unit_tests(suite: Suite, filter: Option<&str>) -> Result<String> {
    let program = build_tests()?;
    if suite == Suite::Everyday {
        shell::run(cargo().args(["test", "--locked", "--lib", "--bins"]).args(filter))?;
    }
    Ok(program)
}

/// Makes what only some of the tests need, if they are among `tests`.
fn build_extras(suite: Suite, tests: &[&str], installed: &Path) -> Result<Paths> {
    let any = |patterns: &[&str]| tests.iter().any(|name| suites::matches(name, patterns));
    let mut paths = Paths::new();
    if suite != Suite::Everyday {
        paths.push(("VCCV_REBUILT_OBJECT", ebpf::compile()?.join(ebpf::PRODUCT)));
    }
    if any(&[GIT_INSTALL]) {
        released::install_from_git(installed, None)?;
        paths.push(("VCCV_INSTALLED", installed.to_owned()));
    }
    if any(&[UPGRADES, "the_released_daemon"]) {
        paths.push(("VCCV_RELEASED", released::programs()?));
    }
    if any(&[PACKAGE]) {
        setup::install(&[PACKAGING, PACKAGE_INSPECTORS].concat())?;
        lab::build("vccv-lab")?;
    }
    if any(&[vm::SERVER_TESTS]) {
        setup::install(PACKAGING)?;
        let package = shell::target_dir().join("vm/vccv.deb");
        let mut command = Command::new(lab::build("vccv-lab")?.join("vccv-lab"));
        fs::create_dir_all(shell::target_dir().join("vm"))?;
        shell::run(command.args(["package", "--out"]).arg(&package))?;
        paths.push(("VCCV_PACKAGE", package));
    }
    Ok(paths)
}

pub fn run(options: &Options) -> Result<()> {
    let (suite, filter) = (options.suite(), options.filter.as_deref());
    let tools = if options.vm { [LAB, VM].concat() } else { [LAB, PEERS, INSPECTORS].concat() };
    // A password is asked for now, before the compilers' output can hide the question.
    if !setup::has(&tools) {
        shell::run(&mut privileged("true")?)?;
    }
    let build = || side_by_side(lab::build_product, || build_and_run_unit_tests(suite, filter));
    let ((binaries, program), ()) = side_by_side(build, || setup::install(&tools))?;
    let listing = shell::output(Command::new(&program).arg("--list"))?;
    let tests = suite.select(&listing, filter)?;
    let installed = Scratch::new();
    let mut paths = build_extras(suite, &tests, &installed.0)?;
    paths.push(("VCCV_BIN_DIR", binaries));
    // The variables go on the command line, because sudo drops the environment.
    let burst_side = env::var("VCCV_BURST_SIDE").unwrap_or("pe-a".into());
    let words = vec![format!("VCCV_BURST_SIDE={burst_side}")];
    if suite == Suite::Guests {
        return vm::test(&paths, &words, &program, &tests);
    }
    run_as_root(paths, &words, &program, tests)?;
    if suite == Suite::Everyday && filter.is_none() {
        eprintln!("xtask: the remaining tests run with --builds and with --vm");
    }
    Ok(())
}

fn run_as_root(mut paths: Paths, words: &[String], program: &str, tests: Vec<&str>) -> Result<()> {
    let captures = env::var_os("VCCV_CAPTURES").map(std::path::absolute).transpose()?;
    let lacks_input = |name: &&str| captures.is_none() && name.starts_with(CAPTURE_TESTS);
    let (skipped, tests): (Vec<&str>, Vec<&str>) = tests.into_iter().partition(lacks_input);
    skipped.iter().for_each(|name| eprintln!("xtask: skipped {name}: VCCV_CAPTURES is not set"));
    paths.extend(captures.map(|dir| ("VCCV_CAPTURES", dir)));
    // Given no name, the program would run every test.
    if tests.is_empty() {
        eprintln!("xtask: there is no end-to-end test to run");
        return Ok(());
    }
    let mut command = privileged("env")?;
    command.args(words).args(paths.iter().map(|(name, path)| variable(name, path))).arg(program);
    shell::run(command.args(["--include-ignored", TESTS_AT_ONCE, "--exact"]).args(tests))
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

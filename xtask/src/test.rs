//! Builds what a suite of tests needs, and runs it: the unit tests as the user, and the
//! end-to-end tests as root or in a virtual machine.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use clap::Args;

use crate::setup::{self, INSPECTORS, LAB, PACKAGE_INSPECTORS, PACKAGING, PEERS, VM};
use crate::shell::{self, privileged, side_by_side};
use crate::suites::{self, GIT_INSTALL, PACKAGE, Suite, UPGRADES};
use crate::test_programs::TestPrograms;
use crate::{ebpf, lab, released, vm};

/// An end-to-end test waits for timers for most of its time, so several share a core.
const TESTS_AT_ONCE: &str = "--test-threads=10";
const CAPTURE_TESTS: &str = "interop::captures::";

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain this, from any suite
    filter: Option<String>,
    /// Run the tests that build the package, the released commits or the XDP program, and the long simulations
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

/// Paths for the tests, by the names of their variables.
type Paths = Vec<(&'static str, PathBuf)>;

/// Makes what only some of the tests need, if they are among `tests`. The package and the guests
/// need a release build, and the tests that run beside them use it too.
fn build_extras(suite: Suite, tests: &[&str], installed: &Path) -> Result<Paths> {
    let any = |patterns: &[&str]| tests.iter().any(|name| suites::matches(name, patterns));
    let is_release = suite != Suite::Everyday || any(&[PACKAGE]);
    let binaries = if is_release { lab::build("vccv-lab")? } else { TestPrograms::folder() };
    let mut paths = vec![("VCCV_BIN_DIR", binaries.clone())];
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
    }
    if any(&[vm::SERVER_TESTS]) {
        setup::install(PACKAGING)?;
        let package = shell::target_dir().join("vm/vccv.deb");
        let mut command = Command::new(binaries.join("vccv-lab"));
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
    let (built, ()) = side_by_side(TestPrograms::build, || setup::install(&tools))?;
    let program = &built.end_to_end;
    let listing = shell::output(Command::new(program).arg("--list"))?;
    let tests = suite.select(&listing, filter)?;
    let installed = Scratch::new();
    let paths = build_extras(suite, &tests, &installed.0)?;
    // The variables go on the command line, because sudo drops the environment.
    let burst_side = env::var("VCCV_BURST_SIDE").unwrap_or("pe-a".into());
    let words = vec![format!("VCCV_BURST_SIDE={burst_side}")];
    if suite == Suite::Guests {
        return vm::test(&paths, &words, program, &tests);
    }
    let unit_tests = || built.run_unit_tests(&suite.unit_test_arguments(filter));
    side_by_side(unit_tests, || run_as_root(paths, &words, program, tests))?;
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

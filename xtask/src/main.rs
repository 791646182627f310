//! `cargo xtask`. It depends on no other crate of ours, so it still builds when
//! a stale XDP object stops them from building.

mod ebpf;
mod fuzz;
mod lab;
mod released;
mod setup;
mod shell;
mod suites;
mod test;
mod test_programs;
mod vm;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Args, Parser};

/// Development tasks for vccv. Each installs what it needs.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install everything that the other tasks need
    Setup,
    /// Compile the XDP programs and update the checked-in objects
    BuildEbpf,
    /// Run the unit and end-to-end tests, those that need root included
    Test(test::Options),
    /// Check that programs written against either release still compile
    CheckReleased,
    /// Run two daemons, cut some pseudowires, and watch a backup take a customer's frames over
    Demo(Forwarded),
    /// Act as the far end of many pseudowires, with traffic, junk and failures
    Load(Forwarded),
    /// Measure vccv beside BIRD, FRR and a bare AF_XDP loop
    Bench(Forwarded),
    /// Look for false downs and leaks through restarts, kills, reloads and floods
    Soak(Forwarded),
    /// Build the Debian package
    Package(Forwarded),
    /// Fuzz the parsers
    Fuzz(fuzz::Options),
}

#[derive(Args)]
#[command(disable_help_flag = true)]
struct Forwarded {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Setup => setup::everything(),
        Task::BuildEbpf => ebpf::update(),
        Task::Test(options) => test::run(&options),
        Task::CheckReleased => released::check_library(),
        Task::Demo(task) => lab::run("demo", &task.args, setup::LAB),
        Task::Load(task) => lab::run("load", &task.args, setup::LAB),
        Task::Soak(task) => {
            lab::run("soak", &task.args, &[setup::LAB, setup::PEERS, setup::FORWARDERS].concat())
        }
        Task::Package(task) => lab::run("package", &task.args, setup::PACKAGING),
        Task::Fuzz(options) => fuzz::run(&options),
        Task::Bench(task) => lab::bench(&task.args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

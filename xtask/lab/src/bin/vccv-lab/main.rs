//! The tasks that need our own crates. `cargo xtask` builds this program and runs it.

mod demo;
mod load;
mod package;
mod soak;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run two daemons, cut some pseudowires, and watch a backup take a customer's frames over
    Demo(demo::Options),
    /// Act as the far end of many pseudowires, with traffic, junk and failures
    Load(load::Options),
    /// Look for false downs and leaks through restarts, kills, reloads and floods
    Soak(soak::Options),
    /// Build the Debian package
    Package(package::Options),
}

fn main() -> ExitCode {
    let task = Task::parse();
    let result = vccv_lab::wait::catch_interrupts().and_then(|()| match task {
        Task::Demo(options) => demo::run(&options),
        Task::Load(options) => load::run(&options),
        Task::Soak(options) => soak::run(&options),
        Task::Package(options) => package::run(&options),
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! The tasks that need root. `cargo xtask` builds this program and runs it.

mod demo;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run two daemons, cut some pseudowires, and watch both ends notice
    Demo(demo::Options),
}

fn main() -> ExitCode {
    let task = Task::parse();
    let result = vccv_lab::wait::catch_interrupts().and_then(|()| match task {
        Task::Demo(options) => demo::run(&options),
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! Runs the targets in `tests/fuzz` with cargo-fuzz.

use std::fs;

use anyhow::Result;
use clap::Args;

use crate::setup;
use crate::shell::{self, cargo, target_dir, workspace};

const TARGETS: [&str; 4] = ["frame", "ldp", "config", "files"];

#[derive(Args)]
pub struct Options {
    /// [default: all]
    #[arg(value_parser = TARGETS)]
    target: Vec<String>,
    /// For each target
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// More inputs to start from
    #[arg(long, value_name = "DIR")]
    seeds: Vec<std::path::PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    setup::fuzzer()?;
    for target in TARGETS
        .into_iter()
        .filter(|t| options.target.is_empty() || options.target.iter().any(|chosen| chosen == t))
    {
        let corpus = target_dir().join("corpus").join(target);
        fs::create_dir_all(&corpus)?;
        // The parsers have no unsafe code, so a sanitizer would find nothing; without one, stable Rust will do.
        shell::run(
            cargo()
                .args([
                    "fuzz",
                    "run",
                    "--sanitizer=none",
                    "--codegen-units=16",
                    "--fuzz-dir=tests/fuzz",
                    "--target-dir",
                ])
                .arg(target_dir().join("fuzz"))
                .arg(target)
                .arg(corpus)
                .args((target == "config").then(|| workspace().join("examples")))
                .args(&options.seeds)
                .args([
                    "--",
                    "-timeout=5",
                    "-max_len=2048",
                    &format!("-max_total_time={}", options.seconds),
                ]),
        )?;
    }
    Ok(())
}

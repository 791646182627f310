//! Builds every test program, with `vccvd` and `vccvctl`, in one run of cargo. Separate runs
//! would choose different features, and so compile most crates again.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{self, cargo, target_dir};

const PROFILE: &str = "suite";

pub struct TestPrograms {
    pub end_to_end: String,
    unit: Vec<String>,
}

impl TestPrograms {
    pub fn build() -> Result<Self> {
        let mut command = cargo();
        command.args(["build", "--locked", "--profile", PROFILE, "--tests"]);
        command.args(["--bin", "vccvd", "--bin", "vccvctl"]);
        command.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit());
        let (mut end_to_end, mut unit) = (None, Vec::new());
        for line in shell::output(&mut command)?.lines() {
            let message: Value = serde_json::from_str(line)?;
            let program = message["executable"].as_str().map(String::from);
            if message["target"]["name"] == "e2e" {
                end_to_end = program.or(end_to_end);
            } else if message["profile"]["test"] == true {
                unit.extend(program);
            }
        }
        ensure!(!unit.is_empty(), "cargo built no unit tests");
        unit.sort();
        Ok(Self { end_to_end: end_to_end.context("cargo built no e2e test")?, unit })
    }

    /// The folder that holds `vccvd` and `vccvctl`.
    pub fn folder() -> PathBuf {
        target_dir().join(PROFILE)
    }

    /// Prints each program's report in one piece, since the end-to-end tests print meanwhile.
    pub fn run_unit_tests(&self, arguments: &[&str]) -> Result<()> {
        let mut failures: Vec<String> = Vec::new();
        for program in &self.unit {
            let output = Command::new(program).args(arguments).output()?;
            let report = [output.stdout, output.stderr].concat();
            let report = format!("{program}:{}", String::from_utf8_lossy(&report));
            if output.status.success() { print!("{report}") } else { failures.push(report) }
        }
        ensure!(failures.is_empty(), "unit tests failed\n{}", failures.concat());
        Ok(())
    }
}

//! Child processes that end with their guard.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait;

/// One of our programs: from `VCCV_BIN_DIR`, or from beside the running one.
pub fn binary(name: &str) -> PathBuf {
    let beside = || {
        let exe = env::current_exe().unwrap_or_default();
        exe.ancestors().skip(1).find(|dir| !dir.ends_with("deps")).unwrap_or(&exe).to_owned()
    };
    env::var_os("VCCV_BIN_DIR").map_or_else(beside, PathBuf::from).join(name)
}

/// Runs a command to success, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Copies a program. Another process does it, because a file that we had open for
/// writing while another thread forked could not be run.
pub fn install(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("install").arg(from).arg(to)).map(drop)
}

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Its output goes to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        let child = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot run {command:?}"))?,
            log: log.to_owned(),
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    pub fn has_exited(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait::until("a process to exit", || Ok(self.has_exited()))?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> =
                log.lines().filter(|line| !line.contains("the path is up")).collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(6)..].join("\n")
            );
        }
    }
}

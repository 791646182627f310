//! Runs a guest, and watches its console for the start of the tests.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::shell;

const BOOTS: u32 = 2;

pub fn read(log: &Path) -> String {
    String::from_utf8_lossy(&fs::read(log).unwrap_or_default()).into_owned()
}

fn has_begun(log: &Path) -> bool {
    read(log).lines().any(|line| line.contains("running ") && line.contains(" test"))
}

/// Runs the guest until it ends. An emulated CPU now and then loses its timer while Linux boots,
/// so a guest that has begun no test within `boot_limit` is booted again. No test runs twice.
pub fn run(qemu: &mut Command, log: &Path, boot_limit: Duration) -> Result<()> {
    for _ in 0..BOOTS {
        fs::remove_file(log).ok();
        let (mut child, start) = (qemu.spawn().context("cannot run QEMU")?, Instant::now());
        let is_stuck = loop {
            if has_begun(log) || child.try_wait()?.is_some() {
                break false;
            } else if start.elapsed() > boot_limit {
                break true;
            }
            sleep(boot_limit / 100);
        };
        if !is_stuck {
            let status = child.wait()?;
            ensure!(status.success(), "QEMU failed ({status})");
            return Ok(());
        }
        eprintln!("xtask: a guest began no test within {boot_limit:?}:\n{}", read(log));
        // `timeout` passes SIGTERM on to QEMU, which it cannot do for the SIGKILL of `Child::kill`.
        shell::run(Command::new("sh").args(["-c", "kill $0", &child.id().to_string()]))?;
        child.wait()?;
    }
    bail!("the guest hung while booting, {BOOTS} times")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a script as the guest, with its console as `$0`. Returns how often it was booted too.
    fn boot(name: &str, script: &str) -> (Result<()>, usize) {
        let log = std::env::temp_dir().join(format!("vccv-{name}-{}", std::process::id()));
        let mut guest = Command::new("sh");
        guest.args(["-c", &format!("echo >> $0.boots; {script}")]).arg(&log);
        let result = run(&mut guest, &log, Duration::from_secs(2));
        let boots = read(&log.with_extension("boots")).len();
        [log.with_extension("boots"), log].iter().for_each(|file| drop(fs::remove_file(file)));
        (result, boots)
    }

    #[test]
    fn a_guest_that_hangs_before_its_tests_is_booted_once_more() {
        let (result, boots) = boot("hung", "exec sleep 30");
        assert!(result.unwrap_err().to_string().contains("hung"));
        assert_eq!(boots, 2);
    }

    #[test]
    fn a_guest_whose_tests_have_begun_is_neither_ended_nor_booted_again() {
        let (result, boots) = boot("slow", "echo running 3 tests > $0; sleep 3; exit 7");
        assert!(result.unwrap_err().to_string().contains('7'));
        assert_eq!(boots, 1);
    }
}

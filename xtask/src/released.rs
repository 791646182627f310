//! The released commit: its programs, which the upgrade tests start from, and its
//! tests and lab, which must still compile against today's library.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo, output, run, target_dir, workspace};

const COMMIT: &str = "566460714b79393204388ecea911827ac1886ba7";

fn git() -> Command {
    let mut command = Command::new("git");
    command.current_dir(workspace());
    command
}

/// The folder for all that is made from the commit.
fn folder() -> Result<PathBuf> {
    output(git().args(["cat-file", "-e", COMMIT])).with_context(|| {
        format!("this clone lacks the released commit, {COMMIT}; run `git fetch --unshallow`")
    })?;
    Ok(target_dir().join("released").join(&COMMIT[..7]))
}

/// Cargo never looks for changes in a git checkout, so it would take another commit's build of
/// `vccv-common` for this one's. A setting that follows the crate's content keeps them apart.
fn codegen_units(revision: &str) -> Result<u32> {
    const CARGOS_DEFAULT: u32 = 256;
    let tree = output(git().args(["rev-parse", &format!("{revision}:vccv-common")]))?;
    let digits = tree.get(..7).context("git gave no object name")?;
    Ok(CARGOS_DEFAULT + 1 + u32::from_str_radix(digits, 16)?)
}

/// Installs `vccvd` and `vccvctl` under `root` from this repository's URL, as a user would.
/// `revision` is the last commit unless it is given.
pub fn install_from_git(root: &Path, revision: Option<&str>) -> Result<()> {
    let url = format!("file://{}", workspace().display());
    let mut command = cargo();
    command.args(["install", "--locked", "--git", &url, "vccv-user", "--root"]).arg(root);
    command.args(revision.iter().flat_map(|revision| ["--rev", revision]));
    let units = codegen_units(revision.unwrap_or("HEAD"))?;
    command.args(["--config", &format!("profile.dev.package.vccv-common.codegen-units={units}")]);
    // Unoptimised, and with the dependencies that are built already, to save minutes.
    run(command.arg("--debug").arg("--target-dir").arg(target_dir()))
}

/// Builds the released programs once, and returns the folder that holds them.
pub fn programs() -> Result<PathBuf> {
    let root = folder()?;
    let programs = root.join("bin");
    if !["vccvd", "vccvctl"].iter().all(|name| programs.join(name).exists()) {
        install_from_git(&root, Some(COMMIT))?;
    }
    Ok(programs)
}

/// Compiles the released tests, fuzz targets and lab against the library in the work tree.
pub fn check_library() -> Result<()> {
    let dir = folder()?.join("callers");
    fs::remove_dir_all(&dir).ok();
    // A folder deeper than in the repository, or cargo would mix them up with today's packages.
    let sources = dir.join("released");
    fs::create_dir_all(&sources)?;
    let archive = dir.join("sources.tar");
    run(git().args(["archive", COMMIT, "tests", "xtask/lab", "--output"]).arg(&archive))?;
    run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&sources))?;

    let library = |name: &str| format!("path = {:?}", workspace().join(name));
    let manifest = output(git().args(["show", &format!("{COMMIT}:Cargo.toml")]))?;
    let shared = manifest.find("[workspace.package]").context("the manifest has no package")?;
    let shared = manifest[shared..]
        .replace("path = \"vccv-common\"", &library("vccv-common"))
        .replace("path = \"vccv-user\"", &library("vccv-user"))
        .replace("path = \"xtask/lab\"", "path = \"released/xtask/lab\"");
    let members = r#"["released/tests", "released/tests/fuzz", "released/xtask/lab"]"#;
    fs::write(
        dir.join("Cargo.toml"),
        format!("[workspace]\nresolver = \"3\"\nmembers = {members}\n{shared}\n"),
    )?;
    let fuzz = sources.join("tests/fuzz/Cargo.toml");
    let fuzz_manifest = fs::read_to_string(&fuzz)?
        .replace("[workspace]\n", "")
        .replace("[profile.release.package.\"*\"]\nopt-level = 0\n", "")
        .replace("path = \"../../vccv-user\"", &library("vccv-user"))
        // Nothing is linked, so libFuzzer itself need not be built.
        .replace("sys = \"0.4\"", "sys = { version = \"0.4\", default-features = false }");
    fs::write(&fuzz, fuzz_manifest)?;
    fs::copy(workspace().join("Cargo.lock"), dir.join("Cargo.lock"))?;

    let mut check = cargo();
    check.args(["check", "--workspace", "--all-targets", "--manifest-path"]);
    run(check.arg(dir.join("Cargo.toml")).arg("--target-dir").arg(target_dir()))
        .context("a program written against the release no longer compiles")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commits_share_a_build_of_the_common_crate_only_if_it_is_the_same() {
        let changes =
            output(git().args(["log", "-2", "--format=%H", "--", "vccv-common"])).unwrap();
        let (latest, earlier) = changes.split_once('\n').unwrap();
        let units = |revision| codegen_units(revision).unwrap();
        assert_eq!(units("HEAD"), units(latest));
        assert_ne!(units("HEAD"), units(earlier));
    }
}

//! The released commits: their programs, which the upgrade tests start from, and their
//! tests and labs, which must still compile against today's library.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo, output, run, target_dir, workspace};

struct Release {
    /// The name of its folders, by which the tests know it.
    name: &'static str,
    commit: &'static str,
}

const RELEASES: [Release; 2] = [
    Release { name: "first", commit: "566460714b79393204388ecea911827ac1886ba7" },
    Release { name: "second", commit: "dfec48476c6cd95fc9056dbcce5de2866d90f460" },
];

fn git() -> Command {
    let mut command = Command::new("git");
    command.current_dir(workspace());
    command
}

fn folder() -> PathBuf {
    target_dir().join("released")
}

impl Release {
    /// The folder for all that is made from its commit.
    fn folder(&self) -> Result<PathBuf> {
        let commit = self.commit;
        output(git().args(["cat-file", "-e", commit])).with_context(|| {
            format!("this clone lacks the released commit {commit}; run `git fetch --unshallow`")
        })?;
        Ok(folder().join(self.name))
    }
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

/// Builds each release's programs once. Returns the folder that holds them, in `NAME/bin`.
pub fn programs() -> Result<PathBuf> {
    for release in &RELEASES {
        let root = release.folder()?;
        if !["vccvd", "vccvctl"].iter().all(|name| root.join("bin").join(name).exists()) {
            install_from_git(&root, Some(release.commit))?;
        }
    }
    Ok(folder())
}

/// Compiles each release's tests, fuzz targets and lab against the library in the work tree.
pub fn check_library() -> Result<()> {
    RELEASES.iter().try_for_each(check_callers)
}

fn check_callers(release: &Release) -> Result<()> {
    let (dir, Release { name, commit }) = (release.folder()?.join("callers"), release);
    fs::remove_dir_all(&dir).ok();
    // Cargo tells packages apart by their paths in the workspace, so each release gets its own.
    let sources = dir.join(name);
    fs::create_dir_all(&sources)?;
    let archive = dir.join("sources.tar");
    run(git().args(["archive", commit, "tests", "xtask/lab", "--output"]).arg(&archive))?;
    run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&sources))?;

    let library = |name: &str| format!("path = {:?}", workspace().join(name));
    let manifest = output(git().args(["show", &format!("{commit}:Cargo.toml")]))?;
    let shared = manifest.find("[workspace.package]").context("the manifest has no package")?;
    let shared = manifest[shared..]
        .replace("path = \"vccv-common\"", &library("vccv-common"))
        .replace("path = \"vccv-user\"", &library("vccv-user"))
        .replace("path = \"xtask/lab\"", &format!("path = \"{name}/xtask/lab\""));
    let members = ["tests", "tests/fuzz", "xtask/lab"].map(|member| format!("{name}/{member}"));
    fs::write(
        dir.join("Cargo.toml"),
        format!("[workspace]\nresolver = \"3\"\nmembers = {members:?}\n{shared}\n"),
    )?;
    let fuzz = sources.join("tests/fuzz/Cargo.toml");
    let fuzz_manifest = fs::read_to_string(&fuzz)?
        .replace("[workspace]\n", "")
        .replace("[profile.release.package.\"*\"]\nopt-level = 0\n", "")
        .replace("path = \"../../vccv-common\"", &library("vccv-common"))
        .replace("path = \"../../vccv-user\"", &library("vccv-user"))
        // Nothing is linked, so libFuzzer itself need not be built.
        .replace("sys = \"0.4\"", "sys = { version = \"0.4\", default-features = false }");
    fs::write(&fuzz, fuzz_manifest)?;
    fs::copy(workspace().join("Cargo.lock"), dir.join("Cargo.lock"))?;

    let mut check = cargo();
    check.args(["check", "--workspace", "--all-targets", "--manifest-path"]);
    run(check.arg(dir.join("Cargo.toml")).arg("--target-dir").arg(target_dir()))
        .with_context(|| format!("a program written against the {name} release no longer compiles"))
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

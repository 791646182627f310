//! Compiles the XDP program.

#[path = "../../vccv-user/bpf/stamp.rs"]
mod stamp;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::setup::{LLVM_BIN, bpf_toolchain};
use crate::shell::{cargo_home, find, run, target_dir, workspace};

const OBJECT: &str = "vccv-user/bpf/vccv.bpf.o";
const TARGET: &str = "bpfel-unknown-none";

/// Replaces the checked-in object and its stamp.
pub fn update() -> Result<()> {
    fs::write(workspace().join(OBJECT), fs::read(compile()?)?)?;
    fs::write(workspace().join(stamp::STAMP), stamp::stamp(workspace())?)?;
    eprintln!("xtask: wrote {OBJECT}");
    Ok(())
}

/// Compiles into the target folder, and returns the object's path.
pub fn compile() -> Result<PathBuf> {
    let toolchain = bpf_toolchain()?;
    let linker = find("bpf-linker").context("bpf-linker is not on PATH")?;
    let mut flags: Vec<String> = vec![
        format!("--cfg=bpf_target_arch=\"{}\"", env::consts::ARCH),
        format!("-Clinker={}", linker.display()),
        "-Clink-arg=--btf".into(),
        "-Ctarget-cpu=v3".into(),
    ];
    // BTF names source files, and the object must not describe the machine that built it.
    let mut remap = |from: &Path, to: &str| {
        flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    };
    remap(&toolchain.sysroot, "rust");
    remap(&toolchain.sysroot.join("lib/rustlib/src/rust").canonicalize()?, "rust");
    for registry in fs::read_dir(cargo_home().join("registry/src")).into_iter().flatten() {
        remap(&registry?.path(), "crates");
    }
    remap(workspace(), ".");

    let dir = target_dir().join("ebpf");
    run(Command::new(&toolchain.cargo)
        .current_dir(workspace())
        .env("RUSTC", &toolchain.rustc)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .args(["build", "--locked", "--package", "vccv-ebpf", "--profile", "bpf"])
        .args(["--target", TARGET, "-Z", "build-std=core", "--target-dir"])
        .arg(&dir))?;
    let object = dir.join("vccv.bpf.o");
    run(Command::new(Path::new(LLVM_BIN).join("llvm-objcopy"))
        .arg("--strip-debug")
        .arg(dir.join(TARGET).join("bpf/vccv-ebpf"))
        .arg(&object))?;
    Ok(object)
}
